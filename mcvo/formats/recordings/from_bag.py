"""The measurements in a bag."""

from collections.abc import Iterator, Mapping, Sequence

from mcvo.errors import InputError
from mcvo.formats.bags import Bag, Topic
from mcvo.formats.recordings.recording import Warnings
from mcvo.formats.ros_messages import message_stamp_ns
from mcvo.formats.sensors.imus import IMUS
from mcvo.formats.sensors.readers import GnssReader, ImageReader, Reader, imu_reader
from mcvo.measurements import Frame, Measurement

_SIMULATED_START_NS = 10**9
"""In a bag recorded this soon after time zero, a topic's first stamp may truly be zero."""
_MAX_HELD_FRAMES = 16


def read_bag(
    bag: Bag, cameras: Mapping[Topic, int], others: list[Topic], warnings: Warnings
) -> Iterator[Measurement]:
    """The whole images of `cameras`, and the IMU or GNSS data of `others`."""
    readers: list[Reader] = [ImageReader(topic, {i: None}) for topic, i in cameras.items()]
    readers += [imu_reader([t]) if t in bag.topics(*IMUS) else GnssReader(t) for t in others]
    return read_sensors(bag, readers, warnings)


def read_sensors(bag: Bag, readers: Sequence[Reader], warnings: Warnings) -> Iterator[Measurement]:
    """What the readers make of their topics, less malformed messages.

    Images wait for a reader that is behind, so that the IMU's samples still come before them.
    """
    held: list[Frame] = []
    for measurement in _as_read(bag, readers, warnings):
        if isinstance(measurement, Frame):
            held.append(measurement)
        else:
            yield measurement
        if held and (len(held) > _MAX_HELD_FRAMES or not any(r.is_behind for r in readers)):
            yield from held
            held = []
    yield from held


def _as_read(bag: Bag, readers: Sequence[Reader], warnings: Warnings) -> Iterator[Measurement]:
    by_topic = {topic: reader for reader in readers for topic in reader.topics}
    delays_ns: dict[Topic, int] = {}
    for record in bag.records(list(by_topic)):
        topic = record.topic
        try:
            message = bag.message(record)
            t_ns = message_stamp_ns(message)
            if t_ns or (topic not in delays_ns and record.t_ns < _SIMULATED_START_NS):
                delays_ns[topic] = record.t_ns - t_ns
            else:
                warnings.add(f"{topic.name}: header stamps are zero; using the bag's time for them")
                t_ns = record.t_ns - delays_ns.get(topic, 0)
            yield from by_topic[topic].read(topic, message, t_ns, record.t_ns)
        except InputError as error:
            warnings.add(f"{topic.name}: skipping messages: {error}", (topic, "malformed"))
    for reader in readers:
        try:
            yield from reader.flush()
        except InputError as error:
            topic = reader.topics[0]
            warnings.add(f"{topic.name}: skipping messages: {error}", (topic, "malformed"))
