"""What the names of topics and frames give away."""

import re

from mcvo.formats.bags.bag import Bag
from mcvo.formats.bags.storage import Topic

IMAGES = ("Image", "CompressedImage")

_NO_SENSOR = re.compile(
    r"^mcvo\b|truth|\b(gt|true|vicon|mocap|optitrack|qualisys|leica|vrpn|reference|gazebo)\b"
)


def words(name: str) -> str:
    """/Vicon/body_1 as "vicon body"."""
    return " ".join(re.findall(r"[a-z]+", name.lower()))


def without_transport(name: str) -> str:
    """An image topic less its outer slashes and /compressed."""
    return name.strip("/").removesuffix("/compressed")


def is_truth_or_output(name: str) -> bool:
    """Whether a name tells of ground truth, or of mcvo's own results."""
    return bool(_NO_SENSOR.search(words(name)))


def sensor_topics(bag: Bag, *kinds: str) -> list[Topic]:
    """The topics of some message types that may be used without being asked for."""
    return [topic for topic in bag.topics(*kinds) if not is_truth_or_output(topic.name)]


def image_topics(bag: Bag) -> list[Topic]:
    """One topic for each stream of images, raw rather than compressed, and no depth images."""
    streams: dict[str, Topic] = {}
    for topic in bag.topics(*IMAGES):
        if not re.search(r"depth|^mcvo\b", words(topic.name)):
            streams.setdefault(without_transport(topic.name), topic)
    return list(streams.values())
