"""Which topics carry a rig's IMU."""

from collections.abc import Sequence
from itertools import islice
from typing import Literal

from mcvo.formats import ros_messages
from mcvo.formats.bags import Topic
from mcvo.formats.bags.names import is_truth_or_output, words
from mcvo.formats.sensors.topic_source import SelectionLog, TopicSource, alike, listing, named
from mcvo.rig import Rig

IMUS = ("Imu", "SensorCombined")
_LOOKED_AT = 10
_Content = Literal["gyro", "accel", "both"]


def choose_imu(
    offer: TopicSource, rig: Rig, name: str | None, remarks: SelectionLog
) -> tuple[Topic, ...]:
    """One topic, or the gyroscope's and the accelerometer's, or none.

    It is the one asked for by `name`, or else the one in the calibration, or else the best.
    """
    units = imu_units(offer)
    if name:
        unit = _unit_of(named(offer, name, *IMUS), offer)
    elif rig.imu and rig.imu.topic and (stated := alike(offer.topics(*IMUS), rig.imu.topic)):
        unit = _unit_of(stated[0], offer)
    else:
        unit = units[0] if units else ()
        _warn_of_guess(offer, rig, units, remarks)
    if unit and rig.imu is None:
        remarks.warnings.append(f"{unit[0].name} is not used: the calibration has no T_cam_imu")
        return ()
    if len(unit) == 1 and _is_half(offer, unit[0]):
        remarks.warnings.append(
            f"{unit[0].name} is not used: it has only half an IMU, and no topic has the other half"
        )
        return ()
    if unit:
        remarks.take("the IMU", *unit)
        others = [topic for topic in offer.topics(*IMUS) if topic not in unit]
        remarks.pass_over(others, "one IMU is used; imu0.rostopic in the rig file chooses")
    return unit


def imu_units(offer: TopicSource) -> list[tuple[Topic, ...]]:
    """The IMUs that may be used without being asked for, from the best."""
    topics = [topic for topic in offer.topics(*IMUS) if not is_truth_or_output(topic.name)]
    units = dict.fromkeys(_unit_of(topic, offer) for topic in topics)

    def rank(unit: tuple[Topic, ...]) -> tuple[bool, bool, int, bool]:
        is_half = len(unit) == 1 and _content(offer, unit[0]) != "both"
        return is_half, len(unit) > 1, -offer.counts[unit[0]], "raw" not in words(unit[0].name)

    return sorted(units, key=rank)


def _warn_of_guess(
    offer: TopicSource, rig: Rig, units: Sequence[tuple[Topic, ...]], remarks: SelectionLog
) -> None:
    if rig.imu is None:
        return
    devices = {_device(unit[0]) for unit in units}
    if rig.imu.topic:
        instead = f"taking {units[0][0].name}" if units else "going on without it"
        there = listing(offer, IMUS, rig.imu.topic)
        remarks.warnings.append(
            f"{offer.path} has no IMU on {rig.imu.topic}, which the rig file names ({there}); "
            + instead
        )
    elif len(devices) > 1:
        remarks.warnings.append(
            f"taking {units[0][0].name} as the IMU ({listing(offer, IMUS)}); "
            "imu0.rostopic in the rig file chooses"
        )


def _device(topic: Topic) -> str:
    """/camera of /camera/imu/data_raw and of /camera/gyro/sample."""
    parts = topic.name.strip("/").split("/")
    ends = [i for i, part in enumerate(parts) if part.startswith(("imu", "gyro", "accel"))]
    if not ends:
        return topic.name
    digits = "".join(filter(str.isdigit, parts[ends[0]]))
    return "/".join([*parts[: ends[0]], digits])


def _unit_of(topic: Topic, offer: TopicSource) -> tuple[Topic, ...]:
    """The topic alone, or the two halves of which it is one, with the gyroscope first."""
    content = _content(offer, topic)
    others = [t for t in offer.topics("Imu") if _content(offer, t) not in ("both", content)]
    if content == "both" or not others:
        return (topic,)
    other = min(others, key=lambda other: _device(other) != _device(topic))
    return (topic, other) if content == "gyro" else (other, topic)


def _is_half(offer: TopicSource, topic: Topic) -> bool:
    """A name alone does not settle it: a player may publish whole samples under a half's name."""
    return _content(offer, topic) != "both" and next(offer.messages(topic), None) is not None


def _content(offer: TopicSource, topic: Topic) -> _Content:
    """By its first messages, and else by its name."""
    if not topic.kind.endswith("/Imu"):
        return "both"
    name = words(topic.name)
    messages = list(islice(offer.messages(topic), _LOOKED_AT))
    samples = [ros_messages.imu_sample(message) for message in messages]
    if any(sample.gyro.any() and sample.accel.any() for sample in samples):
        return "both"
    if any(sample.gyro.any() for sample in samples):
        return "gyro"
    if ("gyro" in name) != ("accel" in name):
        return "gyro" if "gyro" in name else "accel"
    lacks_gyro = messages and messages[0].angular_velocity_covariance[0] < 0
    return "accel" if lacks_gyro else "both"
