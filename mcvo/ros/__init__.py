"""Four ROS 2 nodes, each a shell round one stage. `links.py` shows how they are wired."""

NAMESPACE = "/mcvo"
NODES = ("capture", "tracker", "resection", "backend")
DEVICE_SEPARATOR = " + "
