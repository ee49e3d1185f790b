"""Choose the topics of a rig's IMU."""

from collections.abc import Sequence
from itertools import islice
from typing import Literal

from mcvo.formats import ros_messages
from mcvo.formats.bags import Topic
from mcvo.formats.bags.names import is_truth_or_output, words
from mcvo.formats.sensors.topic_source import (
    SelectionLog,
    TopicSource,
    describe_available,
    matching_topics,
    require_topic,
)
from mcvo.rig import Rig

IMUS = ("Imu", "SensorCombined")
_SAMPLED_MESSAGES = 10
"""The number of a topic's first messages that are read to see which sensors it carries."""
_Content = Literal["gyro", "accel", "both"]


def choose_imu(
    source: TopicSource, rig: Rig, name: str | None, selection: SelectionLog
) -> tuple[Topic, ...]:
    """Return the IMU's one topic, or the gyroscope's and the accelerometer's, or none.

    It is the one asked for by `name`, or else the one in the calibration, or else the best.
    """
    units = imu_units(source)
    calibrated = (
        matching_topics(source.topics(*IMUS), rig.imu.topic) if rig.imu and rig.imu.topic else []
    )
    if name:
        unit = _unit_of(require_topic(source, name, *IMUS), source)
    elif calibrated:
        unit = _unit_of(calibrated[0], source)
    else:
        unit = units[0] if units else ()
        _warn_of_guess(source, rig, units, selection)
    if unit and rig.imu is None:
        selection.warnings.append(f"{unit[0].name} is not used: the calibration has no T_cam_imu")
        return ()
    if len(unit) == 1 and _is_half(source, unit[0]):
        selection.warnings.append(
            f"{unit[0].name} is not used: it has only half an IMU, and no topic has the other half"
        )
        return ()
    if unit:
        selection.add_selected("the IMU", *unit)
        others = [topic for topic in source.topics(*IMUS) if topic not in unit]
        selection.add_skipped(others, "one IMU is used; imu0.rostopic in the rig file chooses")
    return unit


def imu_units(source: TopicSource) -> list[tuple[Topic, ...]]:
    """Return the topics of each IMU that may be selected automatically, the best first."""
    topics = [topic for topic in source.topics(*IMUS) if not is_truth_or_output(topic.name)]
    units = dict.fromkeys(_unit_of(topic, source) for topic in topics)

    def rank(unit: tuple[Topic, ...]) -> tuple[bool, bool, int, bool]:
        is_half = len(unit) == 1 and _content(source, unit[0]) != "both"
        return is_half, len(unit) > 1, -source.counts[unit[0]], "raw" not in words(unit[0].name)

    return sorted(units, key=rank)


def _warn_of_guess(
    source: TopicSource, rig: Rig, units: Sequence[tuple[Topic, ...]], selection: SelectionLog
) -> None:
    """Warn if the rig's IMU topic is absent, or if there are several devices to choose from."""
    if rig.imu is None:
        return
    devices = {_device(unit[0]) for unit in units}
    if rig.imu.topic:
        instead = f"taking {units[0][0].name}" if units else "going on without it"
        available = describe_available(source, IMUS, rig.imu.topic)
        selection.warnings.append(
            f"{source.path} has no IMU on {rig.imu.topic}, which the rig file names ({available}); "
            + instead
        )
    elif len(devices) > 1:
        selection.warnings.append(
            f"taking {units[0][0].name} as the IMU ({describe_available(source, IMUS)}); "
            "imu0.rostopic in the rig file chooses"
        )


def _device(topic: Topic) -> str:
    """Return a topic's device: /camera/imu/data_raw and /camera/gyro/sample have the same."""
    parts = topic.name.strip("/").split("/")
    ends = [i for i, part in enumerate(parts) if part.startswith(("imu", "gyro", "accel"))]
    if not ends:
        return topic.name
    digits = "".join(filter(str.isdigit, parts[ends[0]]))
    return "/".join([*parts[: ends[0]], digits])


def _unit_of(topic: Topic, source: TopicSource) -> tuple[Topic, ...]:
    """Return the topic alone, or with its other half if the IMU is split: gyroscope first."""
    content = _content(source, topic)
    others = [
        other for other in source.topics("Imu") if _content(source, other) not in ("both", content)
    ]
    if content == "both" or not others:
        return (topic,)
    other = min(others, key=lambda other: _device(other) != _device(topic))
    return (topic, other) if content == "gyro" else (other, topic)


def _is_half(source: TopicSource, topic: Topic) -> bool:
    """Return whether a topic's messages show only a gyroscope or only an accelerometer.

    The name is not enough: a player may publish complete samples under such a name.
    """
    return _content(source, topic) != "both" and next(source.messages(topic), None) is not None


def _content(source: TopicSource, topic: Topic) -> _Content:
    """Return which sensors a topic carries: by its first messages, and else by its name."""
    if not topic.kind.endswith("/Imu"):
        return "both"
    name = words(topic.name)
    messages = list(islice(source.messages(topic), _SAMPLED_MESSAGES))
    samples = [ros_messages.imu_sample(message) for message in messages]
    if any(sample.gyro.any() and sample.accel.any() for sample in samples):
        return "both"
    if any(sample.gyro.any() for sample in samples):
        return "gyro"
    if ("gyro" in name) != ("accel" in name):
        return "gyro" if "gyro" in name else "accel"
    lacks_gyro = messages and messages[0].angular_velocity_covariance[0] < 0
    return "accel" if lacks_gyro else "both"
