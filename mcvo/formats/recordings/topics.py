"""Which of a bag's topics carry the rig's sensors."""

import re
from collections.abc import Sequence

from mcvo.errors import InputError
from mcvo.formats.bags import Bag, Topic
from mcvo.formats.bags.names import (
    IMAGES,
    image_topics,
    is_truth_or_output,
    sensor_topics,
    without_transport,
    words,
)
from mcvo.formats.recordings.recording import Warnings
from mcvo.rig import Camera, Rig

POSES = ("PoseWithCovarianceStamped", "Odometry")

_GNSS_NAME = re.compile(r"gnss|gps|rtk|navsat|\bins\b")
_EARTH_FRAMES = {"map", "earth", "enu", "utm"}
_OTHER_FRAMES = {"odom", "ned", "ecef"}


def camera_topics(bag: Bag, cameras: Sequence[Camera], warnings: Warnings) -> dict[Topic, int]:
    """The index of the camera on each topic."""
    found = [_camera_topic(bag, camera) for camera in cameras]
    available = image_topics(bag)
    unnamed = not any(found) and not any(camera.topic for camera in cameras)
    if unnamed and len(available) == len(cameras):
        found = list(available)
        names = ", ".join(topic.name for topic in available)
        warnings.add(f"the calibration names no topics; taking {names} in that order")
    missing = [c.topic or c.name for c, topic in zip(cameras, found, strict=True) if not topic]
    problem = f"{bag.path} has no images for {', '.join(missing)}; {_listing(bag, IMAGES)}"
    if not any(found):
        raise InputError(f"{problem}. Set each camera's rostopic in the rig file")
    if missing:
        warnings.add(problem)
    for topic in found:
        if topic and found.count(topic) > 1:
            raise InputError(f"two cameras read {topic.name}; give each its own rostopic")
    return {topic: index for index, topic in enumerate(found) if topic}


def imu_topic(bag: Bag, rig: Rig, name: str | None, warnings: Warnings) -> Topic | None:
    """The topic asked for, or the one in the calibration, or the bag's only IMU."""
    topics = [named(bag, name, "Imu")] if name else sensor_topics(bag, "Imu")
    if not topics:
        return None
    if rig.imu is None:
        warnings.add(f"{topics[0].name} is not used: the calibration has no T_cam_imu")
        return None
    if not name and rig.imu.topic and (topic := _find(bag.topics("Imu"), rig.imu.topic)):
        return topic
    best = max(topics, key=lambda topic: bag.counts[topic])
    if len(topics) > 1 or (rig.imu.topic and not name):
        warnings.add(
            f"taking {best.name} as the IMU ({_listing(bag, ['Imu'])}); "
            "imu0.rostopic in the rig file chooses"
        )
    return best


def gnss_topic(bag: Bag, pose: str | None, fix: str | None, warnings: Warnings) -> Topic | None:
    """The topic asked for, or a georeferenced pose, or bare fixes. Never ground truth."""
    if pose and fix:
        raise InputError("give --pose-topic or --gnss-topic, not both")
    if pose:
        return named(bag, pose, *POSES)
    if fix:
        return named(bag, fix, "NavSatFix")
    poses = [topic for topic in sensor_topics(bag, *POSES) if _is_georeferenced(bag, topic)]
    topics = poses or sensor_topics(bag, "NavSatFix")
    topics.sort(key=lambda topic: not _GNSS_NAME.search(words(topic.name)))
    if len(topics) > 1:
        warnings.add(
            f"taking {topics[0].name} for GNSS, and not {', '.join(t.name for t in topics[1:])}; "
            "--pose-topic or --gnss-topic chooses"
        )
    return topics[0] if topics else None


def named(bag: Bag, name: str, *kinds: str) -> Topic:
    """The topic that a user asked for."""
    if topic := _find(bag.topics(*kinds), name):
        return topic
    raise InputError(f"{bag.path} has no {' or '.join(kinds)} on {name}; {_listing(bag, kinds)}")


def _camera_topic(bag: Bag, camera: Camera) -> Topic | None:
    if camera.topic:
        return _find(bag.topics(*IMAGES), camera.topic)
    topics = [topic for topic in image_topics(bag) if camera.name in topic.name.split("/")]
    return topics[0] if len(topics) == 1 else None


def _find(topics: Sequence[Topic], name: str) -> Topic | None:
    """The topic of that name, with or without the leading slash and /compressed."""
    exact = [topic for topic in topics if topic.name.strip("/") == name.strip("/")]
    stem = without_transport(name)
    alike = [topic for topic in topics if without_transport(topic.name) == stem]
    return next(iter(exact + alike), None)


def _is_georeferenced(bag: Bag, topic: Topic) -> bool:
    message = next(bag.messages(topic), None)
    if message is None or re.search(r"initialpose|goal|amcl|slam", topic.name.lower()):
        return False
    frame, q = words(message.header.frame_id), message.pose.pose.orientation
    # navsat_transform and its like publish a position in a pose's clothes.
    no_attitude = not (q.x or q.y or q.z) and not 0 < message.pose.covariance[35] <= 1
    if no_attitude and bag.topics("NavSatFix"):
        return False
    if is_truth_or_output(frame) or _OTHER_FRAMES & set(frame.split()):
        return False
    return bool(_EARTH_FRAMES & set(frame.split()) or _GNSS_NAME.search(words(topic.name)))


def _listing(bag: Bag, kinds: Sequence[str]) -> str:
    if fitting := bag.topics(*kinds):
        return f"it has {', '.join(topic.name for topic in fitting)}"
    return f"it has only {', '.join(sorted(topic.name for topic in bag.counts)) or 'empty topics'}"
