"""Publishing measurements as their drivers would, with /clock."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CompressedImage, Image, Imu, NavSatFix

from mcvo.errors import InputError
from mcvo.formats.recordings.writers import Messages
from mcvo.formats.sensors.image_layout import join_frames
from mcvo.measurements import Frame, Measurement
from mcvo.rig import Rig
from mcvo.ros import NAMESPACE, NODES, in_vehicle_namespace, vehicle_namespace
from mcvo.ros.inputs.topics import absolute_topic
from mcvo.ros.transport import channels
from mcvo.ros.transport.channels import Channel, ChannelSubscriber, Label, Receipt
from mcvo.ros.transport.stamps import header

_TYPES = {
    kind.__name__: kind
    for kind in (Image, CompressedImage, Imu, NavSatFix, PoseWithCovarianceStamped)
}
_CLOCK_STEP_NS = 20_000_000
"""Nanoseconds of recorded time between messages on /clock; one per IMU sample would be wasteful."""
_DISCOVERY_S = 3.0
"""Seconds allowed for DDS to discover the nodes or their subscriptions."""
_SETTLING_S = 0.7
"""Seconds to wait after discovery, so that the nodes finish connecting before the first message."""
_RESECTION_TIMEOUT_S = 20.0
"""Seconds to wait in lockstep for a frame set's pose, before it is taken as lost."""
_SHORT_TIMEOUT_S = 3.0
"""Seconds to wait for a node that may be dead, or may not read the camera."""
_BUSY_TIMEOUT_S = 120.0
"""Seconds to wait for a live backend. Saving a long flight takes tens of seconds."""
_SAME_EXPOSURE_NS = 20_000_000
"""An image and a frame set within this many nanoseconds count as one exposure."""
_MAX_PAUSE_S = 10.0
"""Gaps in the recording are cut to this many seconds, so that a clock step stalls no replay."""
_START_TIMEOUT_S = 90.0
"""Seconds for the nodes to get ready, from the start or from the end of their compiling."""
_COMPILE_TIMEOUT_S = 1800.0
"""Seconds after which any wait ends; long enough to compile all kernels on a slow machine."""


class Player:
    """Publishes on the topics that the nodes in its node's namespace read by default.

    `rate` is a multiple of real time. At 0, each image waits until the nodes have processed
    the frame sets so far. Capture's receipts say which those are, however it groups the images.
    """

    def __init__(
        self, node: Node, rig: Rig, rate: float, best_effort: bool = False, compressed: bool = False
    ) -> None:
        named = [
            replace(c, topic=c.topic or f"/cam{i}/image_raw") for i, c in enumerate(rig.cameras)
        ]
        self._node = node
        self._rig = replace(rig, cameras=tuple(named))
        self._messages = Messages(self._rig, compressed)
        self._reliability = (
            ReliabilityPolicy.BEST_EFFORT if best_effort else ReliabilityPolicy.RELIABLE
        )
        self._publishers: dict[str, Any] = {}
        self._clock = node.create_publisher(Clock, "/clock", 1)
        self._clock_ns = 0
        self._executor = SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)
        self._rate = rate
        self._lockstep = None if rate else _Lockstep(node, len(rig.cameras), self.spin_until)
        self._backend: _Progress | None = None
        self._exposed_ns: int | None = None
        """The exposure time of the last image, on the IMU's clock."""

    def advertise(self, examples: Iterable[Measurement]) -> None:
        """Create the publishers of every camera and of some sensors, so that nodes can connect."""
        blank = np.zeros((8, 8), np.uint8)
        others = {type(m): m for m in examples if not isinstance(m, Frame)}
        for measurement in [
            *(Frame(0, c, blank) for c in range(len(self._rig.cameras))),
            *others.values(),
        ]:
            self._publisher(*self._messages.of(measurement))

    def wait_for_nodes(self, insist: bool = False, seconds: float = _START_TIMEOUT_S) -> bool:
        """Wait until all four nodes are ready. Without `insist`, return False if none is there.

        Raise InputError if one is not ready after `seconds`, not counting the time of compiling.
        """
        are_present = insist or self.spin_until(self._any_node_is_present, _DISCOVERY_S)
        if are_present:
            print("mcvo: waiting for the four nodes to be ready", file=sys.stderr, flush=True)
            with closing(_Readiness(self._node, seconds)) as nodes:
                self.spin_until(lambda: not nodes.unready or nodes.is_overdue, _COMPILE_TIMEOUT_S)
            if nodes.unready:
                raise InputError(f"{'; '.join(nodes.unready)}; is `mcvo live` running there?")
            publishers = self._publishers.values()
            self.spin_until(
                lambda: all(p.get_subscription_count() for p in publishers), _DISCOVERY_S
            )
            self.spin_until(lambda: False, _SETTLING_S)
        return are_present

    def play(self, measurements: Iterable[Measurement]) -> None:
        """Publish each measurement at its time."""
        due = time.monotonic()
        newest_ns = None
        rate = self._rate
        for measurement in join_frames(measurements, self._rig.cameras):
            t_ns = self._time_of(measurement)
            if rate and newest_ns is not None and t_ns > newest_ns:
                due += min((t_ns - newest_ns) / 1e9, _MAX_PAUSE_S) / rate
                due = max(due, time.monotonic() - 0.1)  # After a stall, go on rather than rush.
                time.sleep(max(due - time.monotonic(), 0))
            if isinstance(measurement, Frame):
                self._exposed_ns = t_ns
                if self._lockstep:
                    self._lockstep.wait()
                    self._lockstep.expect(measurement)
            newest_ns = t_ns if newest_ns is None else max(newest_ns, t_ns)
            if abs(newest_ns - self._clock_ns) >= _CLOCK_STEP_NS:
                self._clock_ns = newest_ns
                self._clock.publish(Clock(clock=header(newest_ns).stamp))
            self.publish(measurement)

    def publish(self, measurement: Measurement) -> None:
        """Publish one measurement now."""
        publisher, data = self.serialized(measurement)
        publisher.publish(data)

    def serialized(self, measurement: Measurement) -> tuple[Any, bytes]:
        """Return a measurement's publisher and its serialized message."""
        topic, message = self._messages.of(measurement)
        data = self._messages.store.serialize_cdr(message, message.__msgtype__)
        return self._publisher(topic, message), bytes(data)

    def wait_until_done(self) -> None:
        """Wait until the nodes have processed the last image, but not for a dead backend."""
        if self._lockstep:
            self._lockstep.wait(for_incomplete_sets=True)
        elif self._exposed_ns is not None and self._any_node_is_present():
            if self._backend is None:
                self._backend = _Progress(self._node, channels.HANDOVER)
            backend = self._backend
            t_ns = self._exposed_ns
            self.spin_until(lambda: backend.is_near(t_ns), _SHORT_TIMEOUT_S)

    def finish(self) -> None:
        """Wait until the last messages have arrived and, if the nodes are there, been processed."""
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=1))
        self.wait_until_done()

    def spin_until(self, done: Callable[[], bool], seconds: float = _COMPILE_TIMEOUT_S) -> bool:
        """Serve the node's callbacks until `done` is true. Return False on timeout."""
        deadline = time.monotonic() + seconds
        while not done():
            self._executor.spin_once(timeout_sec=0.05)
            if time.monotonic() > deadline:
                return done()
        return True

    def _time_of(self, measurement: Measurement) -> int:
        if isinstance(measurement, Frame):
            return measurement.t_ns + self._rig.cameras[measurement.camera].time_shift_ns
        return measurement.t_ns

    def _any_node_is_present(self) -> bool:
        present = self._node.get_node_names_and_namespaces()
        return any((name, self._node.get_namespace()) in present for name in NODES)

    def _publisher(self, topic: str, message: Any) -> Any:
        if topic not in self._publishers:
            kind = _TYPES[message.__msgtype__.rpartition("/")[2]]
            qos = QoSProfile(depth=1000 if kind is Imu else 10, reliability=self._reliability)
            name = in_vehicle_namespace(
                vehicle_namespace(self._node.get_namespace()), absolute_topic(topic)
            )
            self._publishers[topic] = self._node.create_publisher(kind, name, qos)
        return self._publishers[topic]


class _Readiness:
    """The readiness that the four nodes report on /diagnostics."""

    def __init__(self, node: Node, seconds: float) -> None:
        self._node = node
        self._seconds = seconds
        self._deadline = time.monotonic() + seconds
        self._faults: dict[str, str | None] = {
            f"{node.get_namespace().rstrip('/')}/{name}": "has not been heard from"
            for name in NODES
        }
        self._subscription = node.create_subscription(
            DiagnosticArray, "/diagnostics", self._note, 20
        )

    @property
    def unready(self) -> list[str]:
        """A line for each node that is not ready; if any is missing, for the missing only."""
        lines = [f"the node {name} {fault}" for name, fault in self._faults.items() if fault]
        return [line for line in lines if line.endswith("heard from")] or lines

    @property
    def is_overdue(self) -> bool:
        return time.monotonic() > self._deadline

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)

    def _note(self, message: DiagnosticArray) -> None:
        for status in message.status:
            if status.name not in self._faults:
                continue
            values = {item.key: item.value for item in status.values}
            is_ready = values.get("ready") == "True"
            self._faults[status.name] = None if is_ready else f"is not ready ({status.message})"
            if values.get("compiling") == "True":
                self._deadline = time.monotonic() + self._seconds


class _Progress:
    """The latest frame set that a node has passed on."""

    def __init__(self, node: Node, channel: Channel[Any]) -> None:
        self._label = Label()
        self.is_overdue = False
        """Set when waiting for the node has timed out, and cleared by its next message."""
        self.subscriber = ChannelSubscriber(node, channel, self._note)

    def is_at(self, label: Label) -> bool:
        """Return whether this set is the latest. Its arrival time rules out an earlier replay's."""
        return (self._label.stamp_ns, self._label.arrived_ns) == (label.stamp_ns, label.arrived_ns)

    def is_near(self, t_ns: int) -> bool:
        stamp_ns = self._label.stamp_ns
        return stamp_ns is not None and abs(stamp_ns - t_ns) <= _SAME_EXPOSURE_NS

    def _note(self, _: object, label: Label) -> None:
        self._label = label
        self.is_overdue = False


class _Lockstep:
    """Waits for capture's receipt of each image, and for the backend to get each frame set."""

    def __init__(
        self, node: Node, cameras: int, spin_until: Callable[[Callable[[], bool], float], bool]
    ) -> None:
        self._cameras = cameras
        self._spin_until = spin_until
        self._image: Frame | None = None
        """The image whose receipt is awaited."""
        self._ignored = set[int]()
        """The cameras whose last image got no receipt."""
        self._is_capture_waiting = False
        self._released: Label | None = None
        """The label of the newest frame set, until it has been waited for."""
        ChannelSubscriber(node, channels.RECEIPTS, self._note)
        self._resection = _Progress(node, channels.RESECTED)
        self._backend = _Progress(node, channels.HANDOVER)

    def expect(self, image: Frame) -> None:
        """Note the image that goes out next. The nodes take a stamp of zero for a missing one."""
        is_ignored = image.camera in self._ignored and len(self._ignored) < self._cameras
        self._image = None if is_ignored or not image.t_ns else image

    def wait(self, for_incomplete_sets: bool = False) -> None:
        """Wait until all sets so far are processed.

        Capture releases incomplete ones after a pause.
        """
        image = self._image
        if image and not self._spin_until(lambda: self._image is None, _SHORT_TIMEOUT_S):
            self._ignored.add(image.camera)
            self._image = None
        if for_incomplete_sets:
            self._spin_until(lambda: not self._is_capture_waiting, _SHORT_TIMEOUT_S)
        if self._released is None:
            return
        if self._spin_until(partial(self._is_done, self._resection), _RESECTION_TIMEOUT_S):
            self._wait_for_backend()
        self._released = None

    def _wait_for_backend(self) -> None:
        """Wait for a slow backend, such as one that is saving a run, but not for a dead one."""
        backend = self._backend
        is_done = partial(self._is_done, backend)
        if backend.is_overdue or self._spin_until(is_done, _SHORT_TIMEOUT_S):
            return
        self._spin_until(
            lambda: is_done() or not backend.subscriber.is_sender_alive, _BUSY_TIMEOUT_S
        )
        backend.is_overdue = not is_done()

    def _is_done(self, progress: _Progress) -> bool:
        return self._released is None or progress.is_at(self._released)

    def _note(self, receipt: Receipt, label: Label) -> None:
        self._ignored -= {receipt.camera}
        self._is_capture_waiting = receipt.is_waiting
        if label.stamp_ns is not None:
            self._released = label
        image = self._image
        if image and (image.camera, image.t_ns) == (receipt.camera, receipt.t_ns):
            self._image = None


@contextmanager
def standalone_node(name: str, namespace: str = NAMESPACE) -> Iterator[Node]:
    """Create a node in a context of its own, which leaves signals to Python."""
    context = rclpy.Context()
    rclpy.init(args=[], context=context, signal_handler_options=rclpy.SignalHandlerOptions.NO)
    node = rclpy.create_node(name, namespace=namespace, context=context)
    try:
        yield node
    finally:
        node.destroy_node()
        context.try_shutdown()
