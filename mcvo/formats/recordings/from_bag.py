"""The measurements in a bag."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from mcvo.errors import InputError
from mcvo.formats import ros_messages
from mcvo.formats.bags import Bag, Topic
from mcvo.formats.images import BitDepth
from mcvo.formats.recordings.recording import Warnings
from mcvo.measurements import Frame, Measurement

_SIMULATED_START_NS = 10**9
"""In a bag recorded this soon after time zero, a topic's first stamp may truly be zero."""


def read_bag(
    bag: Bag, cameras: Mapping[Topic, int], others: list[Topic], warnings: Warnings
) -> Iterator[Measurement]:
    """The images of `cameras` and the IMU or GNSS data of `others`, less malformed messages."""
    depths = defaultdict[Topic, BitDepth](BitDepth)
    delays_ns: dict[Topic, int] = {}
    for record in bag.records([*cameras, *others]):
        topic = record.topic
        try:
            measurement = _convert(bag.message(record), cameras.get(topic), depths[topic])
        except InputError as error:
            warnings.add(f"{topic.name}: skipping messages: {error}", (topic, "malformed"))
            continue
        if measurement.t_ns or (topic not in delays_ns and record.t_ns < _SIMULATED_START_NS):
            delays_ns[topic] = record.t_ns - measurement.t_ns
        else:
            warnings.add(f"{topic.name}: header stamps are zero; using the bag's time for them")
            measurement = replace(measurement, t_ns=record.t_ns - delays_ns.get(topic, 0))
        yield measurement


def _convert(message: Any, camera: int | None, depth: BitDepth) -> Measurement:
    if camera is not None:
        t_ns = ros_messages.stamp_ns(message.header)
        return Frame(t_ns, camera, ros_messages.decode_image(message, depth))
    if hasattr(message, "angular_velocity"):
        return ros_messages.imu_sample(message)
    if hasattr(message, "latitude"):
        return ros_messages.gnss_fix(message)
    return ros_messages.gnss_pose(message)
