"""Four ROS 2 nodes, one for each stage. `transport/channels.py` shows how they are wired."""

NAMESPACE = "/mcvo"
NODES = ("capture", "tracker", "resection", "backend")
DEVICE_SEPARATOR = " + "


def vehicle_namespace(namespace: str) -> str:
    """That of the inputs of nodes in a namespace: /uav1 for /uav1/mcvo or /uav1, or nothing."""
    return f"/{namespace.strip('/')}".removesuffix(NAMESPACE).rstrip("/")


def within(vehicle: str, topic: str) -> str:
    """An input's topic in a vehicle's namespace, unless it is there already."""
    name = f"/{topic.strip().strip('/')}"
    return name if name.startswith(f"{vehicle}/") else vehicle + name
