"""Readers that convert a sensor's messages to measurements, keeping state between messages."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from mcvo.core.arrays import Image
from mcvo.errors import InputError
from mcvo.formats import ros_messages
from mcvo.formats.bags import Topic
from mcvo.formats.images import BitDepth
from mcvo.formats.sensors.image_layout import split
from mcvo.formats.sensors.topic_source import TopicSource
from mcvo.formats.sensors.video import VideoDecoder, codec_of
from mcvo.measurements import Frame, ImuSample, Measurement
from mcvo.rig import Camera

_MAX_ACCEL_GAP_NS = 100_000_000
"""The longest gap between accelerometer samples, in nanoseconds, to interpolate across."""
_MAX_BUFFERED_SAMPLES = 2000
"""The most gyroscope or accelerometer samples that are kept while the other sensor is silent."""
_FIRST_MESSAGES = 400
"""The most messages to read for a first image, enough to reach a video's first keyframe."""
_FLU_FROM_FRD = np.array([1.0, -1.0, -1.0])
_OTHER_CLOCK_NS = 10**9
"""Nanoseconds. Times that differ by more are on different clocks, or the clock has jumped."""
_CLOCK_DRIFT = 2e-4
"""The largest relative difference between the rates of two crystals (200 ppm)."""


class Reader(ABC):
    """Converts the messages on the `topics` of one sensor to measurements."""

    uses_arrival = False
    """Whether `read` needs the true time of arrival."""

    def __init__(self, *topics: Topic) -> None:
        self.topics = topics
        self.cameras: Mapping[int, Camera | None] = {}
        """The cameras whose images it reads, by their index in the rig."""

    @abstractmethod
    def read(self, topic: Topic, message: Any, t_ns: int, arrival_ns: int) -> Sequence[Measurement]:
        """Return the measurements that a message stamped `t_ns` completes.

        Raise InputError if the message is malformed.
        """

    def flush(self) -> Sequence[Measurement]:
        """Return the measurements that are still held at the end of the stream."""
        return ()

    @property
    def is_behind(self) -> bool:
        """Whether measurements are held until the next few messages have come."""
        return False


class ImageReader(Reader):
    """Reads images or video, of one camera or of several that share each image."""

    def __init__(self, topic: Topic, cameras: Mapping[int, Camera | None]) -> None:
        """Read `topic` for `cameras`, by index. A camera that is None takes the whole image."""
        super().__init__(topic)
        self.cameras = cameras
        self._depth = BitDepth()
        self._video: VideoDecoder | None = None

    def read(self, topic: Topic, message: Any, t_ns: int, arrival_ns: int) -> list[Frame]:
        codec = codec_of(message)
        if codec is None:
            return self._frames([(t_ns, ros_messages.decode_image(message, self._depth))])
        if self._video is None or self._video.codec != codec:
            self._video = VideoDecoder(codec)
        return self._frames(self._video.decode(bytes(message.data), t_ns))

    def flush(self) -> list[Frame]:
        return self._frames(self._video.flush()) if self._video else []

    def _frames(self, images: list[tuple[int, Image]]) -> list[Frame]:
        cameras = [camera for camera in self.cameras.values() if camera]
        frames = []
        for t_ns, image in images:
            parts = split(image, cameras) if cameras else [image]
            frames += [Frame(t_ns, *part) for part in zip(self.cameras, parts, strict=True)]
        return frames


def first_frame(source: TopicSource, topic: Topic) -> Frame | None:
    """Return the first readable image on a topic, unsplit, or None."""
    reader = ImageReader(topic, {0: None})
    for message in islice(source.messages(topic), _FIRST_MESSAGES):
        with suppress(InputError):
            t_ns = ros_messages.message_stamp_ns(message)
            frames = reader.read(topic, message, t_ns, arrival_ns=0)
            if frames:
                return frames[0]
    with suppress(InputError):
        return next(iter(reader.flush()), None)
    return None


class GnssReader(Reader):
    """Reads GNSS poses or fixes."""

    def read(self, topic: Topic, message: Any, t_ns: int, arrival_ns: int) -> list[Measurement]:
        convert = ros_messages.gnss_fix if hasattr(message, "latitude") else ros_messages.gnss_pose
        return [replace(convert(message), t_ns=t_ns)]


class ImuReader(Reader):
    """Reads sensor_msgs/Imu, or an `ImuSample` that was already converted from one."""

    def read(self, topic: Topic, message: Any, t_ns: int, arrival_ns: int) -> list[ImuSample]:
        sample = message if isinstance(message, ImuSample) else ros_messages.imu_sample(message)
        return [sample if sample.t_ns == t_ns else replace(sample, t_ns=t_ns)]


class SplitImuReader(ImuReader):
    """Reads a gyroscope's topic, and interpolates an accelerometer's to its times."""

    def __init__(self, gyro: Topic, accel: Topic) -> None:
        super().__init__(gyro, accel)
        self._gyros = deque[ImuSample](maxlen=_MAX_BUFFERED_SAMPLES)
        self._accels = deque[ImuSample](maxlen=_MAX_BUFFERED_SAMPLES)

    @property
    def is_behind(self) -> bool:
        if not (self._gyros and self._accels):
            return False
        return 0 < self._gyros[-1].t_ns - self._accels[-1].t_ns <= _MAX_ACCEL_GAP_NS

    def read(self, topic: Topic, message: Any, t_ns: int, arrival_ns: int) -> list[ImuSample]:
        gyros = self._gyros
        accels = self._accels
        queue = gyros if topic == self.topics[0] else accels
        if queue and t_ns <= queue[-1].t_ns:
            if queue[-1].t_ns - t_ns < _OTHER_CLOCK_NS:
                return []
            queue.clear()  # A replay has begun again, or the last stamp was an outlier.
        queue += super().read(topic, message, t_ns, arrival_ns)
        samples = []
        while gyros and len(accels) > 1:
            before = accels[0]
            after = accels[1]
            if gyros[0].t_ns > after.t_ns:
                accels.popleft()
                continue
            gyro = gyros.popleft()
            span_ns = after.t_ns - before.t_ns
            if gyro.t_ns >= before.t_ns and span_ns <= _MAX_ACCEL_GAP_NS:
                fraction = (gyro.t_ns - before.t_ns) / span_ns
                accel = before.accel + fraction * (after.accel - before.accel)
                samples.append(ImuSample(gyro.t_ns, gyro.gyro, accel))
        return samples


class Px4ImuReader(Reader):
    """Reads px4_msgs/SensorCombined: means over an interval, with x forward, y right, z down.

    The samples have ROS's axes, as MAVROS gives them. Stamps that count from the autopilot's boot
    are moved by the least delay that any message has had, which follows the clocks' drift.
    """

    uses_arrival = True

    def __init__(self, topic: Topic) -> None:
        super().__init__(topic)
        self._offset_ns = 0
        self._stamp_ns: int | None = None
        self._last_ns = 0

    def read(self, topic: Topic, message: Any, t_ns: int, arrival_ns: int) -> list[ImuSample]:
        is_in_order = self._stamp_ns is None or t_ns > self._stamp_ns
        end_ns = self._to_host_clock(t_ns, arrival_ns)
        # The stamp ends an interval that is given in microseconds; the sample is at its middle.
        t_ns = end_ns - 500 * int(message.gyro_integral_dt)
        gyro = _FLU_FROM_FRD * np.asarray(message.gyro_rad, float)
        accel = _FLU_FROM_FRD * np.asarray(message.accelerometer_m_s2, float)
        if is_in_order and 0 <= self._last_ns - t_ns < _OTHER_CLOCK_NS:
            return []  # The offset has just fallen.
        self._last_ns = t_ns
        return [ImuSample(t_ns, gyro, accel)]

    def _to_host_clock(self, stamp_ns: int, arrival_ns: int) -> int:
        """Update the offset to the host's clock, and return the stamp on that clock."""
        previous_ns = self._stamp_ns
        self._stamp_ns = stamp_ns
        delay_ns = arrival_ns - stamp_ns
        if previous_ns is None or abs(stamp_ns - previous_ns) > _OTHER_CLOCK_NS:
            self._offset_ns = delay_ns if abs(delay_ns) > _OTHER_CLOCK_NS else 0
        elif self._offset_ns:
            drifted_ns = self._offset_ns + round(_CLOCK_DRIFT * (stamp_ns - previous_ns))
            self._offset_ns = min(drifted_ns, delay_ns)
        return stamp_ns + self._offset_ns


def imu_reader(topics: Sequence[Topic]) -> Reader:
    """Return the reader for the topics that `choose_imu` chose."""
    if len(topics) == 2:
        return SplitImuReader(*topics)
    return Px4ImuReader(topics[0]) if topics[0].kind.endswith("Combined") else ImuReader(*topics)
