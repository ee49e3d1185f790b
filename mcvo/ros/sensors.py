"""Subscriptions to other people's drivers, whose message type and QoS are found by looking."""

import struct
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from difflib import get_close_matches
from typing import Any, Generic, TypeVar

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.validate_full_topic_name import validate_full_topic_name
from sensor_msgs.msg import CompressedImage, Image, Imu, NavSatFix

from mcvo.config import Config, RosConfig
from mcvo.errors import InputError
from mcvo.formats import ros_messages
from mcvo.formats.bags.names import without_transport
from mcvo.formats.images import BitDepth
from mcvo.measurements import Frame, GnssFix, GnssPose, ImuSample
from mcvo.rig import Rig
from mcvo.ros.health import Rate
from mcvo.ros.polling import Doorbell, waiting
from mcvo.ros.stamps import JUMP_NS, jumped_back

Reading = TypeVar("Reading", Frame, ImuSample, GnssPose, GnssFix)
_IMAGE_DEPTH, _IMU_DEPTH, _GNSS_DEPTH = 4, 2000, 500
_REPLAYED_NS = 3 * 10**9


class Sensor(Generic[Reading]):
    """Subscribes to the first of some `offers` (topic, type) that has a publisher.

    A reliable publisher gets a reliable subscription, since a large image is lost with any one of
    its fragments. Without a `callback`, or with the `bell` off, readings wait for `take`.
    """

    def __init__(
        self,
        node: Node,
        offers: list[tuple[str, Any]],
        convert: Callable[[Any], Reading],
        depth: int,
        callback: Callable[[Reading], None] | None = None,
    ) -> None:
        self._node, self._depth = node, depth
        self._offers = [(absolute_topic(topic), kind) for topic, kind in offers]
        self._convert: Callable[[Any], Reading] = convert
        self._callback: Callable[[Reading], None] | None = callback
        self._subscription: Any = None
        self._chosen: tuple[str, Any, ReliabilityPolicy] | None = None
        self._fault = ""
        self.bell = Doorbell(on=callback is not None)
        self.received, self.malformed, self.unstamped = Rate(), Rate(), Rate()
        self._number = 0
        self.dropped = Rate()
        """Messages that a full queue or the network lost, if all go to the `callback`."""
        self.published = False
        """Whether there was a publisher at the last `look`."""

    def look(self) -> None:
        """Follow the publishers as they come, go and change."""
        found = next(self._publishers(), None)
        self.published = found is not None
        if found and found != self._chosen:
            if self._subscription:
                self._node.destroy_subscription(self._subscription)
            self._chosen = topic, kind, reliability = found
            qos = QoSProfile(depth=self._depth, reliability=reliability)
            self._subscription = self._node.create_subscription(
                kind, topic, self._deliver, qos, callback_group=self.bell, raw=kind is Imu
            )

    def take(self) -> list[Reading]:
        """The readings that are waiting."""
        messages = waiting(self._subscription) if self._subscription else ()
        return [reading for message, _ in messages if (reading := self._read(message))]

    @property
    def troubled(self) -> bool:
        """Whether readings are missing or faulty."""
        return not self.received.recent or self.malformed.recent or self.unstamped.recent

    def describe(self) -> str:
        """What arrives, or why nothing does."""
        topic = self._node.resolve_topic_name((self._chosen or self._offers[0])[0])
        state = self.received.describe()
        if self.malformed.recent:
            state += f", {self.malformed.total} malformed: {self._fault}"
        elif self.unstamped.recent:
            state += ", but stamps are zero, so the time of arrival is used"
        elif not self.published and not self.received.total:
            state = f"no publisher{self._hint(topic)}"
        return f"{topic}: {state}"

    def _publishers(self) -> Iterator[tuple[str, Any, ReliabilityPolicy]]:
        """The topic in use comes first, so that a newcomer does not take its place."""
        in_use = self._chosen and self._chosen[:2]
        for topic, kind in sorted(self._offers, key=lambda offer: offer != in_use):
            offered = {
                publisher.qos_profile.reliability
                for publisher in self._node.get_publishers_info_by_topic(topic)
                if publisher.topic_type == _type_name(kind)
            }
            if offered == {ReliabilityPolicy.RELIABLE}:
                yield topic, kind, ReliabilityPolicy.RELIABLE
            elif offered:
                yield topic, kind, ReliabilityPolicy.BEST_EFFORT

    def _hint(self, topic: str) -> str:
        wanted = {_type_name(kind) for _, kind in self._offers}
        if others := self._node.get_publishers_info_by_topic(topic):
            return f" of {' or '.join(sorted(wanted))}, but one of {others[0].topic_type}"
        own = f"{self._node.get_namespace()}/"
        fitting = [
            name
            for name, kinds in self._node.get_topic_names_and_types()
            if wanted & set(kinds) and not name.startswith(own)
        ]
        similar = get_close_matches(topic, fitting, n=4, cutoff=0)
        return f" (but there is {', '.join(similar)})" if similar else ""

    def _deliver(self, message: Any, info: dict[str, Any]) -> None:
        number, last = info.get("publication_sequence_number") or 0, self._number
        if last and number > last + 1:
            self.dropped.count(number - last - 1)
        self._number = number
        if self._callback and (reading := self._read(message)):
            self._callback(reading)

    def _read(self, message: Any) -> Reading | None:
        try:
            reading = self._convert(message)
        except InputError as error:
            self.malformed.count()
            self._fault = str(error)
            return None
        if not reading.t_ns and (now_ns := self._node.get_clock().now().nanoseconds):
            # One zero may be the true start of a recording; a second shows a lazy driver.
            lazy = self.unstamped.recent
            self.unstamped.count()
            if not lazy:
                return None
            reading = replace(reading, t_ns=now_ns)
        self.received.count()
        return reading


class Backlog(Generic[Reading]):
    """The last readings of a sensor, for a stage that is made after they came."""

    def __init__(self) -> None:
        self._readings: deque[Reading] = deque(maxlen=_IMU_DEPTH)

    def add(self, reading: Reading) -> None:
        """Keep a reading, and forget those from before a jump of time."""
        if self._readings and jumped_back(self._readings[-1].t_ns, reading.t_ns):
            self._readings.clear()
        self._readings.append(reading)

    def up_to(self, t_ns: int) -> list[Reading]:
        """Those of the seconds before a time, and of the moment after it."""
        return [one for one in self._readings if -_REPLAYED_NS < one.t_ns - t_ns < JUMP_NS]


def camera_sensor(
    node: Node, rig: Rig, index: int, callback: Callable[[Frame], None]
) -> Sensor[Frame]:
    """A camera's raw or compressed images, whichever the rig file names if there are both."""
    named, depth = rig.cameras[index].topic or f"/cam{index}/image_raw", BitDepth()
    raw = without_transport(named)
    offers = [(raw, Image), (f"{raw}/compressed", CompressedImage), (raw, CompressedImage)]
    offers.sort(key=lambda offer: offer[0] != named.strip("/"))

    def convert(message: Any) -> Frame:
        image = ros_messages.decode_image(message, depth)
        rig.cameras[index].check_size(image)
        return Frame(ros_messages.stamp_ns(message.header), index, image)

    return Sensor(node, offers, convert, _IMAGE_DEPTH, callback)


def imu_sensor(
    node: Node, rig: Rig, config: Config, callback: Callable[[ImuSample], None] | None = None
) -> Sensor[ImuSample] | None:
    """The IMU, if the calibration places one and it is not switched off."""
    if not (rig.imu and config.imu.enabled):
        return None
    topic = config.ros.imu_topic or rig.imu.topic or "/imu/data"
    return Sensor(node, [(topic, Imu)], imu_from_cdr, _IMU_DEPTH, callback)


def imu_from_cdr(data: bytes) -> ImuSample:
    """A serialized sensor_msgs/Imu. Building the message would cost far more than reading it.

    After 4 bytes of preamble come the stamp and the frame's name, and then, aligned to 8 bytes,
    orientation, angular velocity and acceleration, each followed by nine covariances.
    """
    try:
        order = "<" if data[1] & 1 else ">"
        seconds, nanoseconds, name_length = struct.unpack_from(f"{order}iII", data, 4)
        values = np.frombuffer(data, f"{order}f8", 37, 4 + (12 + name_length + 7) // 8 * 8)
    except (struct.error, ValueError, IndexError):
        raise InputError("the message is cut short") from None
    gyro, accel = values[13:16].astype(float), values[25:28].astype(float)
    return ImuSample(seconds * 10**9 + nanoseconds, gyro, accel)


def gnss_sensors(node: Node, config: RosConfig) -> list[Sensor[Any]]:
    """Poses, then fixes. An empty topic leaves its kind out."""
    sensors: list[Sensor[Any]] = []
    if topic := config.pose_topic:
        offers = [(topic, PoseWithCovarianceStamped), (topic, Odometry)]
        sensors.append(Sensor(node, offers, ros_messages.gnss_pose, _GNSS_DEPTH))
    if topic := config.gnss_topic:
        sensors.append(Sensor(node, [(topic, NavSatFix)], ros_messages.gnss_fix, _GNSS_DEPTH))
    return sensors


def absolute_topic(topic: str) -> str:
    """A topic of a rig file or a setting, with its leading slash. InputError if it is none."""
    name = f"/{topic.strip().strip('/')}"
    try:
        validate_full_topic_name(name)
    except NameValidationException:
        raise InputError(f"{topic!r} is no topic name; use letters, digits, _ and /") from None
    return name


def _type_name(kind: type) -> str:
    return f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"
