"""The topics between the nodes.

            frames           tracks              resected
    capture ------> tracker -------> resection ----------> backend
                            <-------           <----------
                    rejected, calibration       updates, handover

Each carries a stage's dataclass and a `Label`. Queues are short where old data is worthless.
Capture also sends receipts, but only while a player subscribes to them.
"""

import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
from rclpy.duration import Duration
from rclpy.event_handler import SubscriptionEventCallbacks, UnsupportedEventTypeError
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import UInt8MultiArray

from mcvo.core.arrays import Ints
from mcvo.errors import InputError
from mcvo.measurements import FrameSet
from mcvo.messages import Estimate, MapUpdate, Resected, TrackedSet
from mcvo.rig.calibration import Calibration
from mcvo.ros.outputs.diagnostics import RateMeter
from mcvo.ros.transport import clouds, wire
from mcvo.ros.transport.polling import GatedCallbackGroup, take_queued
from mcvo.ros.transport.stamps import header

Content = TypeVar("Content")
_NO_LAYOUT = b"\0\1\0\0" + bytes(8)
"""How a serialized UInt8MultiArray begins if it is little-endian and has no dimensions."""
_LENGTH = struct.Struct("<I")


@dataclass(frozen=True)
class Label:
    """The metadata that the nodes add to the stages' messages."""

    number: int = 0
    """The sequence number on its topic, in which a gap shows a loss."""
    arrived_ns: int = 0
    """The system time at which capture got the last image of the frame set."""
    cpu_ms: dict[str, float] = field(default_factory=dict)
    """The CPU time that each stage has spent on the frame set, in milliseconds."""
    run: int = 0
    """The run's identifier.

    It changes when resection restarts, and the backend then restarts too.
    """
    origin: tuple[float, float, float] | None = None
    """The map frame's last known latitude, longitude and height, for a node started in flight."""
    monotonic_ns: int | None = None
    """The time of `arrived_ns` on the monotonic clock. None in simulated time."""
    stamp_ns: int | None = None
    """The frame set's stamp as capture made it. The estimate's stamp has the time offset added."""

    def with_cpu(self, stage: str, since: float) -> "Label":
        """Return a copy with a stage's CPU time, which began at `time.process_time()` = `since`."""
        return replace(self, cpu_ms=self.cpu_ms | {stage: 1e3 * (time.process_time() - since)})


@dataclass(frozen=True)
class Handover:
    """The backend's latest estimate, if any, from which a respawned resection node resumes."""

    estimate: Estimate | None
    calibration: Calibration | None = None


@dataclass(frozen=True)
class Receipt:
    """Capture's acknowledgement that it has taken an image, or has stopped waiting for one.

    If that released frame sets, the receipt has the label of the last.
    """

    camera: int | None
    t_ns: int | None
    is_waiting: bool
    """Whether a set is still incomplete."""


@dataclass(frozen=True)
class Channel(Generic[Content]):
    """A reliable topic of bytes. A full queue loses its oldest message, and blocks nobody."""

    topic: str
    kind: type
    depth: int
    durability: DurabilityPolicy = DurabilityPolicy.VOLATILE
    message_type: Any = UInt8MultiArray
    lease_s: float = 0.0
    """If not 0, the middleware notices within this time that the sender's process has died."""

    @property
    def qos(self) -> QoSProfile:
        """The QoS profile of both the publisher and the subscriber."""
        lease = Duration(seconds=self.lease_s)
        return QoSProfile(
            depth=self.depth, durability=self.durability, liveliness_lease_duration=lease
        )

    def encode(self, content: Content, label: Label) -> Any:
        """Return the ROS message that carries the content and its label."""
        return UInt8MultiArray(data=wire.pack((content, label)))

    def for_publisher(self, content: Content, label: Label) -> Any:
        """Return the message of `encode` serialized, which spares a frame set three copies."""
        pieces = wire.pieces((content, label))
        return b"".join([_NO_LAYOUT, _LENGTH.pack(sum(map(len, pieces))), *pieces])

    def decode(self, message: Any) -> tuple[Content, Label]:
        """Invert `encode` or `for_publisher`. Raise InputError for any other message."""
        if not isinstance(message, bytes):
            return self._unpack(message.data)
        if message.startswith(_NO_LAYOUT):
            return self._unpack(memoryview(message)[len(_NO_LAYOUT) + _LENGTH.size :])
        try:
            return self._unpack(deserialize_message(message, self.message_type).data)
        except RuntimeError:
            raise InputError("a message that is cut short") from None

    def _unpack(self, data: Any) -> tuple[Content, Label]:
        match wire.unpack(data, self.kind, Label):
            case (content, Label() as label) if isinstance(content, self.kind):
                return content, label  # type: ignore[return-value]
        raise InputError(f"a message that holds no {self.kind.__name__}")


class _TracksChannel(Channel[TrackedSet]):
    """A PointCloud2 with a point per track. All other data is in the padding at its row's end."""

    def encode(self, content: TrackedSet, label: Label) -> Any:
        cloud = clouds.table_cloud(header(content.t_ns), content.tracks)
        cloud.data.extend(wire.pack((replace(content, tracks=content.tracks[:0]), label)))
        cloud.row_step = len(cloud.data)
        return cloud

    def for_publisher(self, content: TrackedSet, label: Label) -> Any:
        return self.encode(content, label)

    def decode(self, message: Any) -> tuple[TrackedSet, Label]:
        rest, label = self._unpack(memoryview(message.data)[message.width * message.point_step :])
        try:
            return replace(rest, tracks=clouds.cloud_table(message, rest.tracks)), label
        except ValueError as error:
            raise InputError(str(error)) from None


FRAMES = Channel[FrameSet]("frames", FrameSet, depth=2)
TRACKS = _TracksChannel("tracks", TrackedSet, depth=3, message_type=PointCloud2)
REJECTED = Channel[Ints]("rejected", np.ndarray, depth=10)
RESECTED = Channel[Resected](
    "resected", Resected, depth=300, durability=DurabilityPolicy.TRANSIENT_LOCAL
)
"""Resection keeps the last messages, so that a respawned backend gets those that it missed."""
CALIBRATION = Channel[Calibration](
    "calibration", Calibration, depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL
)
UPDATES = Channel[MapUpdate]("updates", MapUpdate, depth=10)
HANDOVER = Channel[Handover](
    "handover", Handover, depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL, lease_s=2.0
)
RECEIPTS = Channel[Receipt]("receipts", Receipt, depth=10)


class ChannelPublisher(Generic[Content]):
    """The sending end of a channel."""

    def __init__(self, node: Node, channel: Channel[Content]) -> None:
        self._channel = channel
        self._publisher = node.create_publisher(channel.message_type, channel.topic, channel.qos)
        self.sent = RateMeter()

    @property
    def connected(self) -> bool:
        """Whether the topic has a subscriber."""
        return bool(self._publisher.get_subscription_count())

    def send(self, content: Content, label: Label) -> None:
        """Publish a message without blocking."""
        self.sent.count()
        label = replace(label, number=self.sent.total)
        self._publisher.publish(self._channel.for_publisher(content, label))


class ChannelSubscriber(Generic[Content]):
    """The receiving end of a channel. Without a `callback`, messages wait for `take`."""

    def __init__(
        self,
        node: Node,
        channel: Channel[Content],
        callback: Callable[[Content, Label], None] | None = None,
    ) -> None:
        def deliver(message: Any) -> None:
            if callback is None:
                return
            decoded = self._decode(message)
            if decoded:
                callback(*decoded)

        self._channel = channel
        self._last_number = 0
        self.is_sender_alive = False
        """Whether the sender holds its lease, as a busy one does. Known only with a `callback`."""
        subscribe = partial(
            node.create_subscription,
            channel.message_type,
            channel.topic,
            deliver,
            channel.qos,
            callback_group=GatedCallbackGroup(on=callback is not None),
            raw=channel.message_type is UInt8MultiArray,
        )
        events = SubscriptionEventCallbacks(liveliness=self._on_liveliness)
        try:
            self._subscription = subscribe(event_callbacks=events if channel.lease_s else None)
        except UnsupportedEventTypeError:
            self._subscription = subscribe()
        self.received = RateMeter()
        self.unreadable = RateMeter()
        self.dropped = RateMeter()
        """Messages that were pushed out of a full queue, or lost on the way."""
        self._fault = ""

    @property
    def connected(self) -> bool:
        """Whether the topic has a publisher."""
        return bool(self._subscription.get_publisher_count())

    def take(self) -> Iterator[tuple[Content, Label]]:
        """Take and decode the queued messages, skipping unreadable ones."""
        return filter(
            None, (self._decode(message) for message, _ in take_queued(self._subscription))
        )

    def describe(self) -> str:
        """Describe the message rate, or why nothing arrives."""
        if self.unreadable.is_recent:
            state = self._fault
        elif self.connected:
            state = self.received.describe()
        else:
            state = "no publisher; is the node before this one running?"
        return f"{self._subscription.topic_name}: {state}"

    def _on_liveliness(self, change: Any) -> None:
        self.is_sender_alive = change.alive_count > 0

    def _decode(self, message: Any) -> tuple[Content, Label] | None:
        """Decode and count a message. Return None if it is unreadable."""
        try:
            content, label = self._channel.decode(message)
        except InputError as error:
            self.unreadable.count()
            self._fault = str(error)
            return None
        if self._last_number and label.number > self._last_number + 1:
            self.dropped.count(label.number - self._last_number - 1)
        self._last_number = label.number
        self.received.count()
        return content, label
