"""Read the measurements in a bag."""

from collections.abc import Iterator, Mapping, Sequence

from mcvo.errors import InputError
from mcvo.formats.bags import Bag, Topic
from mcvo.formats.recordings.recording import Warnings
from mcvo.formats.ros_messages import message_stamp_ns
from mcvo.formats.sensors.imus import IMUS
from mcvo.formats.sensors.readers import GnssReader, ImageReader, Reader, imu_reader
from mcvo.measurements import Frame, Measurement

_SIMULATED_START_NS = 10**9
"""In a bag recorded within these nanoseconds of time zero, a first stamp of zero is valid."""
_MAX_HELD_FRAMES = 16
"""The most images that wait for a lagging IMU reader, which bounds their memory."""


def read_bag(
    bag: Bag, cameras: Mapping[Topic, int], others: list[Topic], warnings: Warnings
) -> Iterator[Measurement]:
    """Read the unsplit images on `cameras`, and the IMU or GNSS data on `others`."""
    readers: list[Reader] = [ImageReader(topic, {i: None}) for topic, i in cameras.items()]
    for topic in others:
        is_imu = topic in bag.topics(*IMUS)
        readers.append(imu_reader([topic]) if is_imu else GnssReader(topic))
    return read_sensors(bag, readers, warnings)


def read_sensors(bag: Bag, readers: Sequence[Reader], warnings: Warnings) -> Iterator[Measurement]:
    """Yield the readers' measurements, skipping malformed messages.

    Images are held while a reader lags, so that the IMU's samples still come before them.
    """
    held: list[Frame] = []
    for measurement in _in_bag_order(bag, readers, warnings):
        if isinstance(measurement, Frame):
            held.append(measurement)
        else:
            yield measurement
        if not held:
            continue
        if len(held) > _MAX_HELD_FRAMES or not any(reader.is_behind for reader in readers):
            yield from held
            held = []
    yield from held


def _in_bag_order(bag: Bag, readers: Sequence[Reader], warnings: Warnings) -> Iterator[Measurement]:
    """Yield measurements in the bag's order. A zero stamp is replaced using the bag's time."""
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
