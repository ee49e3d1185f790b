"""Four ROS 2 nodes, one for each stage. `transport/channels.py` shows how they are wired."""

NAMESPACE = "/mcvo"
NODES = ("capture", "tracker", "resection", "backend")
DEVICE_SEPARATOR = " + "


def vehicle_namespace(namespace: str) -> str:
    """Return the namespace of a vehicle's inputs, given that of its nodes.

    Both /uav1/mcvo and /uav1 give /uav1. /mcvo gives the empty string.
    """
    return f"/{namespace.strip('/')}".removesuffix(NAMESPACE).rstrip("/")


def in_vehicle_namespace(vehicle: str, topic: str) -> str:
    """Prefix an input topic with a vehicle's namespace, unless it is in there already."""
    name = f"/{topic.strip().strip('/')}"
    return name if name.startswith(f"{vehicle}/") else vehicle + name
