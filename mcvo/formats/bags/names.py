"""Heuristics that classify topics and frames by their names."""

import re

from mcvo.formats.bags.bag import Bag
from mcvo.formats.bags.storage import Topic

IMAGES = ("Image", "CompressedImage", "FFMPEGPacket", "CompressedVideo")

_TRUTH_OR_OUTPUT = re.compile(
    r"\bmcvo\b|truth|\b(gt|true|vicon|mocap|optitrack|qualisys|leica|vrpn|reference|gazebo)\b"
)
_TRANSPORT = re.compile(r"/(compressed|zstd|ffmpeg|foxglove|h264|h265|theora)\Z")
_DEPTH = re.compile(r"depth|disparit|confidence|\bmask")
_VARIANT_WORDS = {"image", "raw", "preview", "color", "colour", "gray", "grey", "mono"}
"""Words for a form of a camera's images, which do not tell one camera from another."""
_RECTIFIED = {"rect", "rectified", "undistorted"}
_SIDES = {
    **dict.fromkeys(("left", "infra1", "fisheye1"), "left"),
    **dict.fromkeys(("right", "infra2", "fisheye2"), "right"),
}
_PARTS_OF_A_DEVICE = {*_SIDES, "rgb", "ir", "stereo"}


def words(name: str) -> str:
    """Return the lower-case words of a name: /Vicon/body_1 gives "vicon body"."""
    return " ".join(re.findall(r"[a-z]+", name.lower()))


def without_transport(name: str) -> str:
    """Strip an image topic of its outer slashes and of a suffix such as /compressed."""
    return _TRANSPORT.sub("", name.strip("/"))


def transport(name: str) -> str:
    """Return an image topic's transport, such as "compressed", or "" for raw images."""
    return name.strip("/").removeprefix(without_transport(name)).strip("/")


def camera_key(name: str) -> tuple[str, ...]:
    """Return the tokens that one camera's topics share, raw or rectified, grey or colour."""
    return tuple(token for token in _tokens(name) if token not in _VARIANT_WORDS | _RECTIFIED)


def device_key(name: str) -> tuple[str, ...]:
    """Return the tokens that the cameras of one stereo device share."""
    return tuple(token for token in camera_key(name) if token not in _PARTS_OF_A_DEVICE)


def side(name: str) -> str | None:
    """Return "left" or "right" by the last word of a name that gives a side, or None."""
    return next((_SIDES[token] for token in reversed(_tokens(name)) if token in _SIDES), None)


def is_rectified(name: str) -> bool:
    """Return whether an image topic is named as rectified."""
    return bool(_RECTIFIED & set(_tokens(name)))


def is_colour(name: str) -> bool:
    """Return whether an image topic is named as colour."""
    return bool({"rgb", "color", "colour"} & set(_tokens(name)))


def is_depth(name: str) -> bool:
    """Return whether a name says depth, disparity, confidence or mask, after its side if any."""
    tokens = _tokens(name)
    start = max((i for i, token in enumerate(tokens) if token in _SIDES), default=0)
    return bool(_DEPTH.search(" ".join(tokens[start:])))


def _tokens(name: str) -> list[str]:
    return re.findall(r"[a-z]+\d*|\d+", without_transport(name).lower())


def is_truth_or_output(name: str) -> bool:
    """Return whether a name suggests ground truth or mcvo's own output."""
    return bool(_TRUTH_OR_OUTPUT.search(words(name)))


def sensor_topics(bag: Bag, *kinds: str) -> list[Topic]:
    """Return the topics of some message types that may be selected automatically."""
    return [topic for topic in bag.topics(*kinds) if not is_truth_or_output(topic.name)]
