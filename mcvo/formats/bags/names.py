"""What the names of topics and frames give away."""

import re

from mcvo.formats.bags.bag import Bag
from mcvo.formats.bags.storage import Topic

IMAGES = ("Image", "CompressedImage", "FFMPEGPacket", "CompressedVideo")

_NO_SENSOR = re.compile(
    r"\bmcvo\b|truth|\b(gt|true|vicon|mocap|optitrack|qualisys|leica|vrpn|reference|gazebo)\b"
)
_TRANSPORT = re.compile(r"/(compressed|zstd|ffmpeg|foxglove|h264|h265|theora)\Z")
_DEPTH = re.compile(r"depth|disparit|confidence|\bmask")
_FORMS = {"image", "raw", "preview", "color", "colour", "gray", "grey", "mono"}
"""Words for a form of a camera's images, which do not tell one camera from another."""
_RECTIFIED = {"rect", "rectified", "undistorted"}
_SIDES = {
    **dict.fromkeys(("left", "infra1", "fisheye1"), "left"),
    **dict.fromkeys(("right", "infra2", "fisheye2"), "right"),
}
_PARTS_OF_A_DEVICE = {*_SIDES, "rgb", "ir", "stereo"}


def words(name: str) -> str:
    """/Vicon/body_1 as "vicon body"."""
    return " ".join(re.findall(r"[a-z]+", name.lower()))


def without_transport(name: str) -> str:
    """An image topic less its outer slashes and a suffix such as /compressed."""
    return _TRANSPORT.sub("", name.strip("/"))


def transport(name: str) -> str:
    """That suffix without its slash, or nothing."""
    return name.strip("/").removeprefix(without_transport(name)).strip("/")


def camera_key(name: str) -> tuple[str, ...]:
    """What the topics of one camera have in common, be they raw or rectified, grey or colour."""
    return tuple(token for token in _tokens(name) if token not in _FORMS | _RECTIFIED)


def device_key(name: str) -> tuple[str, ...]:
    """What the cameras of one stereo camera have in common."""
    return tuple(token for token in camera_key(name) if token not in _PARTS_OF_A_DEVICE)


def side(name: str) -> str | None:
    """Whether the last such word makes it the "left" or the "right" camera of a pair."""
    return next((_SIDES[token] for token in reversed(_tokens(name)) if token in _SIDES), None)


def is_rectified(name: str) -> bool:
    """Whether an image topic is named as rectified."""
    return bool(_RECTIFIED & set(_tokens(name)))


def is_colour(name: str) -> bool:
    """Whether an image topic is named as in colour."""
    return bool({"rgb", "color", "colour"} & set(_tokens(name)))


def is_depth(name: str) -> bool:
    """Whether an image topic is named as depth or the like, after the side that it is of."""
    tokens = _tokens(name)
    start = max((i for i, token in enumerate(tokens) if token in _SIDES), default=0)
    return bool(_DEPTH.search(" ".join(tokens[start:])))


def _tokens(name: str) -> list[str]:
    return re.findall(r"[a-z]+\d*|\d+", without_transport(name).lower())


def is_truth_or_output(name: str) -> bool:
    """Whether a name tells of ground truth, or of mcvo's own results."""
    return bool(_NO_SENSOR.search(words(name)))


def sensor_topics(bag: Bag, *kinds: str) -> list[Topic]:
    """The topics of some message types that may be used without being asked for."""
    return [topic for topic in bag.topics(*kinds) if not is_truth_or_output(topic.name)]
