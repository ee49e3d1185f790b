"""Choose the topics of a rig's cameras."""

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
from mcvo.formats.sensors.image_layout import is_shared_image
from mcvo.formats.sensors.readers import first_frame
from mcvo.formats.sensors.topic_source import (
    SelectionLog,
    TopicSource,
    describe_available,
    matching_topics,
)
from mcvo.rig import Camera

_TRANSPORTS = ("", "zstd", "compressed")
"""The image transports, least lossy first. Video comes after them."""
_DEPTH_ENCODINGS = ("16UC1", "32FC1")


def choose_cameras(
    source: TopicSource, cameras: Sequence[Camera], selection: SelectionLog, namespace: str = ""
) -> dict[Topic, list[int]]:
    """Return the indices of the cameras on each topic. Several on one topic share its images.

    `namespace` is that of the default topics.
    """
    names = [
        camera.topic or f"{namespace}/cam{index}/image_raw" for index, camera in enumerate(cameras)
    ]
    streams = image_streams(source)
    found = [
        _own_topic(source, streams, name, camera)
        for name, camera in zip(names, cameras, strict=True)
    ]
    if not any(matching_topics(list(source.counts), name) for name in names) and not any(found):
        found = _guessed_topics(source, streams, cameras, selection) or found
    missing = [
        camera.topic or camera.name
        for camera, topic in zip(cameras, found, strict=True)
        if not topic
    ]
    if missing:
        problem = f"{source.path} has no images for {', '.join(missing)}"
        problem += f"; {describe_available(source, IMAGES, *missing)}"
        if not any(found):
            raise InputError(f"{problem}. Set each camera's rostopic in the rig file")
        selection.warnings.append(problem)
    chosen = defaultdict[Topic, list[int]](list)
    for index, topic in enumerate(found):
        if topic:
            chosen[topic].append(index)
            _check_rectification(cameras[index], topic, selection)
    for topic, indices in chosen.items():
        selection.add_selected(" and ".join(cameras[index].name for index in indices), topic)
    log_unused_images(source, list(chosen), selection)
    return dict(chosen)


def all_cameras(source: TopicSource) -> list[Topic]:
    """Return one topic for each camera, raw rather than rectified or compressed."""
    return distinct_cameras(image_streams(source))


def image_streams(source: TopicSource) -> list[Topic]:
    """Return the best transport of each image stream, leaving out depth images."""
    transports = defaultdict[str, list[Topic]](list)
    for topic in source.topics(*IMAGES):
        if not is_depth(topic.name) and "mcvo" not in words(topic.name).split():
            transports[without_transport(topic.name)].append(topic)
    streams = [_best_transport(source, topics) for topics in transports.values()]
    # Some cameras call their 16-bit images 16UC1 too, but then there are no others.
    return [topic for topic in streams if not _has_depth_encoding(source, topic)] or streams


def distinct_cameras(streams: Sequence[Topic], rectified: bool = False) -> list[Topic]:
    """Return one stream for each camera. Of raw and rectified ones, `rectified` chooses."""
    by_camera = defaultdict[tuple[str, ...], list[Topic]](list)
    for topic in streams:
        if not is_auxiliary_stream(topic, streams):
            by_camera[camera_key(topic.name)].append(topic)
    return [
        min(topics, key=lambda each: ("preview" in each.name, is_rectified(each.name) != rectified))
        for topics in by_camera.values()
    ]


def is_auxiliary_stream(topic: Topic, streams: Sequence[Topic]) -> bool:
    """Return whether a topic is the colour or joined image of a device with a stereo pair.

    Such a topic duplicates the pair's own images, or is a camera that is not triggered with them.
    """
    if side(topic.name) or not (is_colour(topic.name) or "stereo" in camera_key(topic.name)):
        return False
    device = device_key(topic.name)
    sides = {side(stream.name) for stream in streams if device_key(stream.name) == device}
    return sides >= {"left", "right"}


def log_unused_images(source: TopicSource, taken: Sequence[Topic], selection: SelectionLog) -> None:
    """Log why each image topic that is not among `taken` is not read."""
    keys = {camera_key(topic.name) for topic in taken}
    for topic in source.topics(*IMAGES):
        if topic in taken:
            continue
        if is_depth(topic.name) or _has_depth_encoding(source, topic):
            reason = "depth images, or others that no camera took"
        elif camera_key(topic.name) in keys:
            reason = "another form of a camera that is read"
        elif is_auxiliary_stream(topic, taken):
            reason = "the stereo pair of the same device is read"
        else:
            reason = "no camera of the calibration"
        selection.add_skipped([topic], reason)


def _check_rectification(camera: Camera, topic: Topic, selection: SelectionLog) -> None:
    """Warn if a guessed topic is named as rectified but the camera's lens has distortion."""
    if not camera.topic and is_rectified(topic.name) and not _is_undistorted(camera):
        selection.warnings.append(
            f"{topic.name} is named as rectified, but {camera.name}'s lens has distortion; if the "
            "calibration is that of the raw images, record those, or use the bag's camera_info"
        )


def _own_topic(
    source: TopicSource, streams: Sequence[Topic], name: str, camera: Camera
) -> Topic | None:
    """Return the topic `name`, or None.

    For a camera without a rostopic, the one topic that has the camera's name in it is preferred.
    """
    if not camera.topic:
        matching = [topic for topic in streams if camera.name in topic.name.split("/")]
        matching = distinct_cameras(matching, rectified=_is_undistorted(camera))
        if len(matching) == 1:
            return matching[0]
    topics = matching_topics(source.topics(*IMAGES), name)
    if topics and transport(name) and topics[0].name.strip("/") == name.strip("/"):
        return topics[0]
    return _best_transport(source, topics) if topics else None


def _guessed_topics(
    source: TopicSource,
    streams: Sequence[Topic],
    cameras: Sequence[Camera],
    selection: SelectionLog,
) -> list[Topic | None]:
    """Guess the topics if the calibration's are absent: one for each camera, or one for all."""
    streams = [topic for topic in streams if not is_truth_or_output(topic.name)]
    available = distinct_cameras(streams, rectified=all(map(_is_undistorted, cameras)))
    if len(available) == 1 and _may_hold_all(source, available[0], cameras):
        return [available[0]] * len(cameras)
    if any(camera.topic for camera in cameras):
        return []
    if len(cameras) == 2 < len(available):
        available = [topic for topic in available if side(topic.name)]
    if len(available) != len(cameras):
        return []
    names = ", ".join(topic.name for topic in available)
    selection.warnings.append(f"the calibration names no topics; taking {names} in that order")
    return list(available)


def _may_hold_all(source: TopicSource, topic: Topic, cameras: Sequence[Camera]) -> bool:
    """Return whether a topic's images may hold all the cameras' images, by the first of them."""
    if len(cameras) < 2:
        return False
    frame = first_frame(source, topic)
    return frame is None or is_shared_image(cameras, *frame.image.shape[::-1])


def _best_transport(source: TopicSource, topics: Sequence[Topic]) -> Topic:
    """Return the least lossy transport, unless it has under half as many images as another."""
    most = max(source.counts[topic] for topic in topics)

    def rank(topic: Topic) -> tuple[bool, int]:
        name = transport(topic.name)
        loss = _TRANSPORTS.index(name) if name in _TRANSPORTS else len(_TRANSPORTS)
        return 2 * source.counts[topic] < most, loss

    return min(topics, key=rank)


def _has_depth_encoding(source: TopicSource, topic: Topic) -> bool:
    """Return whether a topic's first image has one of REP 118's depth encodings."""
    if side(topic.name):
        return False
    message = next(source.messages(topic), None)
    encoding = getattr(message, "encoding", None) or getattr(message, "format", "")
    return str(encoding).upper().startswith(_DEPTH_ENCODINGS)


def _is_undistorted(camera: Camera) -> bool:
    return camera.lens.name == "pinhole" and not any(camera.lens.coefficients)
