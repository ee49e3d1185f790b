"""Subscriptions to sensor drivers, whose message type and QoS are discovered from the ROS graph."""

import struct
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from importlib import import_module
from typing import Any, Generic, TypeVar, cast

import cv2
import numpy as np
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from mcvo.config import Config, RosConfig
from mcvo.errors import InputError
from mcvo.formats.bags import Topic
from mcvo.formats.bags.names import IMAGES
from mcvo.formats.ros_messages import message_stamp_ns
from mcvo.formats.sensors.cameras import choose_cameras
from mcvo.formats.sensors.gnss import FIXES, POSES, choose_gnss, fix_topics
from mcvo.formats.sensors.image_layout import is_scaled, scaling_warning
from mcvo.formats.sensors.imus import IMUS, choose_imu, imu_units
from mcvo.formats.sensors.readers import GnssReader, ImageReader, Reader, imu_reader
from mcvo.formats.sensors.topic_source import SelectionLog, matching_topics
from mcvo.measurements import Frame, GnssFix, GnssPose, ImuSample
from mcvo.rig import Rig
from mcvo.ros import in_vehicle_namespace, vehicle_namespace
from mcvo.ros.inputs.topics import LiveTopics, absolute_topic
from mcvo.ros.outputs.diagnostics import RateMeter
from mcvo.ros.transport.polling import GatedCallbackGroup, take_queued
from mcvo.ros.transport.stamps import JUMP_NS, jumped_back

Reading = TypeVar("Reading", Frame, ImuSample, GnssPose, GnssFix)
_IMAGE_DEPTH = 4
"""Images queued per topic. Few, so that a slow node drops old images rather than lags."""
_IMU_DEPTH = 2000
"""IMU messages queued: 10 s at 200 Hz, so that a busy node loses none."""
_GNSS_DEPTH = 500
"""GNSS messages queued: 50 s at 10 Hz, so that a busy backend loses none."""
_VIDEO_DEPTH = 60
"""Video packets queued. Many, as a lost one corrupts all images up to the next keyframe."""
_REPLAYED_NS = 3 * 10**9
"""Nanoseconds of earlier readings that a newly made stage is given to start from."""
_FRAME_PREFIX = "ros.frame_prefix"


class Sensor(Generic[Reading]):
    """Subscribes to the topics that `choose` finds in the graph, with the reader that it gives.

    A reliable publisher gets a reliable subscription, since a large image is lost with any one of
    its fragments. Without a `callback`, or with the `callback_group` off, readings wait for `take`.
    """

    def __init__(
        self,
        node: Node,
        expected: str,
        kinds: Sequence[str],
        choose: Callable[[LiveTopics, SelectionLog], Reader | None],
        depth: int,
        callback: Callable[[Reading], None] | None = None,
    ) -> None:
        """Store the options.

        Until a topic is found, `describe` names the `expected` one and its `kinds` of message.
        """
        self._node = node
        self._expected = absolute_topic(expected)
        self._kinds = kinds
        self._choose = choose
        self._depth = depth
        self._callback: Callable[[Reading], None] | None = callback
        self.reader: Reader | None = None
        self._reliabilities: list[ReliabilityPolicy | None] = []
        self._subscriptions: dict[Topic, Any] = {}
        self._sequence_numbers: dict[Topic, int] = {}
        self._fault = ""
        self.callback_group = GatedCallbackGroup(on=callback is not None)
        self.received = RateMeter()
        self.malformed = RateMeter()
        self.unstamped = RateMeter()
        self.dropped = RateMeter()
        """Messages lost to a full queue or the network. Valid only if all go to `callback`."""
        self.published = False
        """Whether there was a publisher at the last `update_subscriptions`."""
        self.is_announced = True
        """Whether each choice of topics is logged."""

    def update_subscriptions(self) -> None:
        """Resubscribe as publishers appear, vanish and change. Topics that deliver are kept."""
        reader = self.reader
        selection_log = SelectionLog()
        if not (reader and self.received.is_recent and all(map(self._reliability, reader.topics))):
            reader = self._choose(self._live_topics(), selection_log)
        reliabilities = [self._reliability(topic) for topic in reader.topics] if reader else []
        self.published = bool(reliabilities) and all(reliabilities)
        if reader is None or not self.published:
            return
        old = self.reader
        is_same = old and (old.topics, old.cameras) == (reader.topics, reader.cameras)
        if not is_same or reliabilities != self._reliabilities:
            self._subscribe(reader, reliabilities)
            if self.is_announced:
                for line in selection_log.lines:
                    self._node.get_logger().info(line)
                for line in selection_log.warnings:
                    self._node.get_logger().warning(line)

    def take(self) -> list[Reading]:
        """Take and return the queued readings."""
        return [
            reading
            for topic, subscription in self._subscriptions.items()
            for message, info in take_queued(subscription)
            for reading in self._read(topic, message, info)
        ]

    @property
    def has_problem(self) -> bool:
        """Whether readings are missing or faulty."""
        return not self.received.is_recent or self.malformed.is_recent or self.unstamped.is_recent

    def describe(self) -> str:
        """Describe the message rate, or why nothing arrives."""
        names = [topic.name for topic in self.reader.topics] if self.reader else []
        names = names or [
            in_vehicle_namespace(vehicle_namespace(self._node.get_namespace()), self._expected)
        ]
        topic = " and ".join(map(self._node.resolve_topic_name, names))
        state = self.received.describe()
        if self.malformed.is_recent:
            state += f", {self.malformed.total} malformed: {self._fault}"
        elif self.unstamped.is_recent:
            state += ", but stamps are zero, so the time of arrival is used"
        elif self.published and not self._subscriptions:
            state = self._fault
        elif not self.published and not self.received.total:
            state = f"no publisher{self._hint(self._node.resolve_topic_name(names[0]))}"
        return f"{topic}: {state}"

    def _live_topics(self) -> LiveTopics:
        """List this vehicle's topics. A frame prefix shows that it shares the network."""
        node = self._node
        has_prefix = node.has_parameter(_FRAME_PREFIX) and node.get_parameter(_FRAME_PREFIX).value
        return LiveTopics(node, [self._expected], is_one_of_many=bool(has_prefix))

    def _reliability(self, topic: Topic) -> ReliabilityPolicy | None:
        """Return the reliability that suits all of a topic's publishers; None without any."""
        offered = {
            publisher.qos_profile.reliability
            for publisher in self._node.get_publishers_info_by_topic(topic.name)
            if publisher.topic_type == topic.kind
        }
        if offered == {ReliabilityPolicy.RELIABLE}:
            return ReliabilityPolicy.RELIABLE
        return ReliabilityPolicy.BEST_EFFORT if offered else None

    def _subscribe(self, reader: Reader, reliabilities: list[ReliabilityPolicy | None]) -> None:
        for subscription in self._subscriptions.values():
            self._node.destroy_subscription(subscription)
        self.reader = reader
        self._reliabilities = reliabilities
        self._subscriptions = {}
        for topic, reliability in zip(reader.topics, reliabilities, strict=True):
            package, _, name = topic.kind.split("/")
            try:
                kind = getattr(import_module(f"{package}.msg"), name)
            except (ImportError, AttributeError):
                self._fault = f"its type {topic.kind} is not installed; install {package}"
                return
            depth = _VIDEO_DEPTH if name in ("FFMPEGPacket", "CompressedVideo") else self._depth
            self._subscriptions[topic] = self._node.create_subscription(
                kind,
                topic.name,
                partial(self._deliver, topic),
                QoSProfile(depth=depth, reliability=reliability),
                callback_group=self.callback_group,
                raw=name == "Imu",
            )

    def _hint(self, topic: str) -> str:
        """Describe what is published in place of a missing topic, if anything similar is."""
        others = self._node.get_publishers_info_by_topic(topic)
        if others:
            return f" of {' or '.join(self._kinds)}, but one of {others[0].topic_type}"
        fitting = [topic.name for topic in self._live_topics().topics(*self._kinds)]
        similar = get_close_matches(topic, fitting, n=4, cutoff=0)
        return f" (but there is {', '.join(similar)})" if similar else ""

    def _deliver(self, topic: Topic, message: Any, info: dict[str, Any]) -> None:
        number = info.get("publication_sequence_number") or 0
        last = self._sequence_numbers.get(topic)
        if last and number > last + 1:
            self.dropped.count(number - last - 1)
        self._sequence_numbers[topic] = number
        if self._callback:
            for reading in self._read(topic, message, info):
                self._callback(reading)

    def _read(self, topic: Topic, message: Any, info: dict[str, Any]) -> Sequence[Reading]:
        """Convert a message to readings, and count it. A malformed one gives none."""
        assert self.reader is not None
        try:
            if isinstance(message, bytes):
                message = imu_from_cdr(message)
            t_ns = message.t_ns if isinstance(message, ImuSample) else message_stamp_ns(message)
            needs_arrival = not t_ns or self.reader.uses_arrival
            arrival_ns = self._arrival_ns(info) if needs_arrival else t_ns
            if not t_ns and arrival_ns:
                # One zero may be the true start of a recording; a second means unset stamps.
                is_always_zero = self.unstamped.is_recent
                self.unstamped.count()
                if not is_always_zero:
                    return ()
            readings = self.reader.read(topic, message, t_ns or arrival_ns, arrival_ns)
        except InputError as error:
            self.malformed.count()
            self._fault = str(error)
            return ()
        for _ in {reading.t_ns for reading in readings}:
            self.received.count()
        return cast(Sequence[Reading], readings)

    def _arrival_ns(self, info: dict[str, Any]) -> int:
        """Return when a message arrived, on the node's clock. It may have been queued since."""
        clock = self._node.get_clock()
        received_ns = info.get("received_timestamp")
        if received_ns and not clock.ros_time_is_active:
            return int(received_ns)
        return int(clock.now().nanoseconds)


class RecentReadings(Generic[Reading]):
    """A sensor's latest readings, kept for a stage that is created after they arrived."""

    def __init__(self) -> None:
        self._readings: deque[Reading] = deque(maxlen=_IMU_DEPTH)

    def add(self, reading: Reading) -> None:
        """Keep a reading. If time has jumped back, forget all earlier ones."""
        if self._readings and jumped_back(self._readings[-1].t_ns, reading.t_ns):
            self._readings.clear()
        self._readings.append(reading)

    def up_to(self, t_ns: int) -> list[Reading]:
        """Return the readings from `_REPLAYED_NS` before a time until `JUMP_NS` after it."""
        return [one for one in self._readings if -_REPLAYED_NS < one.t_ns - t_ns < JUMP_NS]


class _CalibratedImageReader(ImageReader):
    """Scales images to the calibrated size, which the other nodes have already fixed."""

    def __init__(self, node: Node, topic: Topic, rig: Rig, indices: list[int]) -> None:
        super().__init__(topic, {index: rig.cameras[index] for index in indices})
        self._log = node.get_logger()
        self._rig = rig
        self._scaled = set[int]()

    def read(self, topic: Topic, message: Any, t_ns: int, arrival_ns: int) -> list[Frame]:
        return [self._calibrated(f) for f in super().read(topic, message, t_ns, arrival_ns)]

    def _calibrated(self, frame: Frame) -> Frame:
        camera = self._rig.cameras[frame.camera]
        height, width = frame.image.shape
        if not is_scaled(camera, width, height):
            camera.check_size(frame.image)
            return frame
        if frame.camera not in self._scaled:
            self._scaled.add(frame.camera)
            self._log.warning(scaling_warning(camera, width, height))
        method = cv2.INTER_AREA if width > camera.width else cv2.INTER_CUBIC
        image = cv2.resize(frame.image, (camera.width, camera.height), interpolation=method)
        return replace(frame, image=np.asarray(image, np.uint8))


def camera_sensor(
    node: Node, rig: Rig, index: int, callback: Callable[[Frame], None]
) -> Sensor[Frame]:
    """Create a camera's sensor. Of cameras that share a topic, the first reads it for all."""

    def choose(source: LiveTopics, selection_log: SelectionLog) -> Reader | None:
        cameras = [replace(c, topic=c.topic and source.resolve(c.topic)) for c in rig.cameras]
        with suppress(InputError):
            for topic, indices in choose_cameras(
                source, cameras, selection_log, source.vehicle
            ).items():
                if indices[0] == index:
                    return _CalibratedImageReader(node, topic, rig, indices)
        return None

    expected = rig.cameras[index].topic or f"/cam{index}/image_raw"
    sensor = Sensor(
        node, expected, kinds=IMAGES, choose=choose, depth=_IMAGE_DEPTH, callback=callback
    )
    sensor.is_announced = index == 0
    return sensor


def imu_sensor(
    node: Node, rig: Rig, config: Config, callback: Callable[[ImuSample], None] | None = None
) -> Sensor[ImuSample] | None:
    """Create the IMU's sensor. Return None if the rig has no IMU or it is switched off.

    No other device stands in for one that is named, as its driver may only be late.
    """
    if not (rig.imu and config.imu.enabled):
        return None
    named = config.ros.imu_topic or rig.imu.topic
    expected = absolute_topic(named or "/imu/data")

    def choose(source: LiveTopics, selection_log: SelectionLog) -> Reader | None:
        units = imu_units(source)
        if matching_topics(source.topics(*IMUS), source.resolve(expected)):
            name = source.resolve(expected)
        elif named:
            folder = source.resolve(expected).rpartition("/")[0] + "/"
            halves = (unit[0].name for unit in units if len(unit) == 2)
            name = next((half for half in halves if half.startswith(folder)), "")
        else:
            name = units[0][0].name if _is_one_device(source, [unit[0] for unit in units]) else ""
        topics = choose_imu(source, rig, name, selection_log) if name else ()
        return imu_reader(topics) if topics else None

    sensor = Sensor(node, expected, kinds=IMUS, choose=choose, depth=_IMU_DEPTH, callback=callback)
    sensor.is_announced = callback is not None  # One of the three nodes that read it is enough.
    return sensor


def imu_from_cdr(data: bytes) -> ImuSample:
    """Parse a serialized sensor_msgs/Imu, which costs far less than building the message.

    After 4 bytes of preamble come the stamp and the frame's name, and then, aligned to 8 bytes,
    orientation, angular velocity and acceleration, each followed by nine covariances.
    """
    try:
        order = "<" if data[1] & 1 else ">"
        seconds, nanoseconds, name_length = struct.unpack_from(f"{order}iII", data, 4)
        values = np.frombuffer(data, f"{order}f8", 37, 4 + (12 + name_length + 7) // 8 * 8)
    except (struct.error, ValueError, IndexError):
        raise InputError("the message is cut short") from None
    gyro = values[13:16].astype(float)
    accel = values[25:28].astype(float)
    return ImuSample(seconds * 10**9 + nanoseconds, gyro, accel)


def gnss_sensors(node: Node, config: RosConfig) -> list[Sensor[Any]]:
    """Create the sensors for GNSS poses and fixes, in that order. An empty topic omits one.

    While the topic of the fixes is the default and has no publisher, any one receiver's is taken.
    """

    def choose_poses(source: LiveTopics, selection_log: SelectionLog) -> Reader | None:
        with suppress(InputError):
            topic = choose_gnss(source, source.resolve(config.pose_topic), None, selection_log)
            return GnssReader(topic) if topic else None
        return None

    def choose_fixes(source: LiveTopics, selection_log: SelectionLog) -> Reader | None:
        name = source.resolve(config.gnss_topic)
        others = fix_topics(source)
        may_substitute = config.gnss_topic == RosConfig().gnss_topic and not matching_topics(
            others, name
        )
        with suppress(InputError):
            if may_substitute and _is_one_device(source, others):
                name = others[0].name
            topic = choose_gnss(source, None, name, selection_log)
            return GnssReader(topic) if topic else None
        return None

    sensors: list[Sensor[Any]] = []
    if config.pose_topic:
        sensors.append(
            Sensor(node, config.pose_topic, kinds=POSES, choose=choose_poses, depth=_GNSS_DEPTH)
        )
    if config.gnss_topic:
        sensors.append(
            Sensor(node, config.gnss_topic, kinds=FIXES, choose=choose_fixes, depth=_GNSS_DEPTH)
        )
    return sensors


def _is_one_device(source: LiveTopics, topics: Sequence[Topic]) -> bool:
    """Return whether there are topics, all in one namespace. Others may be another vehicle's."""
    return len({topic.name.removeprefix(source.vehicle).split("/")[1] for topic in topics}) == 1
