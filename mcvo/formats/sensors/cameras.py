"""Which topics carry a rig's cameras."""

from collections import defaultdict
from collections.abc import Sequence

from mcvo.errors import InputError
from mcvo.formats.bags import Topic
from mcvo.formats.bags.names import (
    IMAGES,
    camera_key,
    device_key,
    is_colour,
    is_depth,
    is_rectified,
    is_truth_or_output,
    side,
    transport,
    without_transport,
    words,
)
from mcvo.formats.sensors.image_layout import holds_all
from mcvo.formats.sensors.readers import first_frame
from mcvo.formats.sensors.topic_source import SelectionLog, TopicSource, alike, listing
from mcvo.rig import Camera

_TRANSPORTS = ("", "zstd", "compressed")
"""From the best. Video comes after them."""
_DEPTH_ENCODINGS = ("16UC1", "32FC1")


def choose_cameras(
    offer: TopicSource, cameras: Sequence[Camera], remarks: SelectionLog, namespace: str = ""
) -> dict[Topic, list[int]]:
    """The indices of the cameras on each topic. Several on one topic share its images.

    `namespace` is that of the default topics.
    """
    names = [c.topic or f"{namespace}/cam{i}/image_raw" for i, c in enumerate(cameras)]
    streams = image_streams(offer)
    found = [_own_topic(offer, streams, *both) for both in zip(names, cameras, strict=True)]
    if not any(alike(list(offer.counts), name) for name in names) and not any(found):
        found = _guessed_topics(offer, streams, cameras, remarks) or found
    missing = [c.topic or c.name for c, topic in zip(cameras, found, strict=True) if not topic]
    if missing:
        problem = f"{offer.path} has no images for {', '.join(missing)}"
        problem += f"; {listing(offer, IMAGES, *missing)}"
        if not any(found):
            raise InputError(f"{problem}. Set each camera's rostopic in the rig file")
        remarks.warnings.append(problem)
    chosen = defaultdict[Topic, list[int]](list)
    for index, topic in enumerate(found):
        if topic:
            chosen[topic].append(index)
            _check_rectification(cameras[index], topic, remarks)
    for topic, indices in chosen.items():
        remarks.take(" and ".join(cameras[index].name for index in indices), topic)
    explain_other_images(offer, list(chosen), remarks)
    return dict(chosen)


def all_cameras(offer: TopicSource) -> list[Topic]:
    """One topic for each camera, raw rather than rectified or compressed."""
    return distinct_cameras(image_streams(offer))


def image_streams(offer: TopicSource) -> list[Topic]:
    """Each stream of a camera's images, by its best transport. Depth images are none."""
    transports = defaultdict[str, list[Topic]](list)
    for topic in offer.topics(*IMAGES):
        if not is_depth(topic.name) and "mcvo" not in words(topic.name).split():
            transports[without_transport(topic.name)].append(topic)
    streams = [_best_transport(offer, topics) for topics in transports.values()]
    # Some cameras call their 16-bit images 16UC1 too, but then there are no others.
    return [topic for topic in streams if not _has_depth_encoding(offer, topic)] or streams


def distinct_cameras(streams: Sequence[Topic], rectified: bool = False) -> list[Topic]:
    """One stream for each camera, raw or else `rectified` if there are both."""
    by_camera = defaultdict[tuple[str, ...], list[Topic]](list)
    for topic in streams:
        if not is_beside_a_pair(topic, streams):
            by_camera[camera_key(topic.name)].append(topic)
    return [
        min(topics, key=lambda t: ("preview" in t.name, is_rectified(t.name) != rectified))
        for topics in by_camera.values()
    ]


def is_beside_a_pair(topic: Topic, streams: Sequence[Topic]) -> bool:
    """Whether it is a stereo camera's colour or joined image.

    That is a twin of the pair's own images, or a camera that is not triggered with them.
    """
    if side(topic.name) or not (is_colour(topic.name) or "stereo" in camera_key(topic.name)):
        return False
    device = device_key(topic.name)
    return {side(t.name) for t in streams if device_key(t.name) == device} >= {"left", "right"}


def explain_other_images(offer: TopicSource, taken: Sequence[Topic], remarks: SelectionLog) -> None:
    """Note why each image topic that was not `taken` is passed over."""
    keys = {camera_key(topic.name) for topic in taken}
    for topic in offer.topics(*IMAGES):
        if topic in taken:
            continue
        if is_depth(topic.name) or _has_depth_encoding(offer, topic):
            reason = "depth images, or others that no camera took"
        elif camera_key(topic.name) in keys:
            reason = "another form of a camera that is read"
        elif is_beside_a_pair(topic, taken):
            reason = "the stereo pair of the same device is read"
        else:
            reason = "no camera of the calibration"
        remarks.pass_over([topic], reason)


def _check_rectification(camera: Camera, topic: Topic, remarks: SelectionLog) -> None:
    if not camera.topic and is_rectified(topic.name) and not _is_undistorted(camera):
        remarks.warnings.append(
            f"{topic.name} is named as rectified, but {camera.name}'s lens has distortion; if the "
            "calibration is that of the raw images, record those, or use the bag's camera_info"
        )


def _own_topic(
    offer: TopicSource, streams: Sequence[Topic], name: str, camera: Camera
) -> Topic | None:
    """The one of that `name`, unless that is a default and another has the camera's name in it."""
    if not camera.topic:
        own = [t for t in streams if camera.name in t.name.split("/")]
        own = distinct_cameras(own, _is_undistorted(camera))
        if len(own) == 1:
            return own[0]
    topics = alike(offer.topics(*IMAGES), name)
    if topics and transport(name) and topics[0].name.strip("/") == name.strip("/"):
        return topics[0]
    return _best_transport(offer, topics) if topics else None


def _guessed_topics(
    offer: TopicSource, streams: Sequence[Topic], cameras: Sequence[Camera], remarks: SelectionLog
) -> list[Topic | None]:
    """For a calibration whose topics are not there: as many as it has cameras, or one for all."""
    streams = [topic for topic in streams if not is_truth_or_output(topic.name)]
    available = distinct_cameras(streams, all(map(_is_undistorted, cameras)))
    if len(available) == 1 and _may_hold_all(offer, available[0], cameras):
        return [available[0]] * len(cameras)
    if any(camera.topic for camera in cameras):
        return []
    if len(cameras) == 2 < len(available):
        available = [topic for topic in available if side(topic.name)]
    if len(available) != len(cameras):
        return []
    names = ", ".join(topic.name for topic in available)
    remarks.warnings.append(f"the calibration names no topics; taking {names} in that order")
    return list(available)


def _may_hold_all(offer: TopicSource, topic: Topic, cameras: Sequence[Camera]) -> bool:
    """Whether its images may be those of several cameras, as far as can be told beforehand."""
    if len(cameras) < 2:
        return False
    frame = first_frame(offer, topic)
    return frame is None or holds_all(cameras, *frame.image.shape[::-1])


def _best_transport(offer: TopicSource, topics: Sequence[Topic]) -> Topic:
    """The least lossy one, unless it has far fewer images than another."""
    most = max(offer.counts[topic] for topic in topics)

    def rank(topic: Topic) -> tuple[bool, int]:
        name = transport(topic.name)
        loss = _TRANSPORTS.index(name) if name in _TRANSPORTS else len(_TRANSPORTS)
        return 2 * offer.counts[topic] < most, loss

    return min(topics, key=rank)


def _has_depth_encoding(offer: TopicSource, topic: Topic) -> bool:
    """By REP 118."""
    if side(topic.name):
        return False
    message = next(offer.messages(topic), None)
    encoding = getattr(message, "encoding", None) or getattr(message, "format", "")
    return str(encoding).upper().startswith(_DEPTH_ENCODINGS)


def _is_undistorted(camera: Camera) -> bool:
    return camera.lens.name == "pinhole" and not any(camera.lens.coefficients)
