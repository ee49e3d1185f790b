"""ROS 1 and ROS 2 bags as streams of messages, without ROS."""

from mcvo.formats.bags.bag import Bag
from mcvo.formats.bags.storage import Topic

__all__ = ["Bag", "Topic"]
