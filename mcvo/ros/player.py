"""Publishing measurements as their drivers would, with /clock."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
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

from mcvo.capture.assembler import is_far_ahead
from mcvo.formats.recordings.writers import Messages
from mcvo.measurements import Frame, Measurement
from mcvo.messages import Resected
from mcvo.rig import Rig
from mcvo.ros import NAMESPACE, NODES, links
from mcvo.ros.links import Handover, Inlet, Label, Link
from mcvo.ros.sensors import absolute_topic
from mcvo.ros.stamps import header

_TYPES = {
    kind.__name__: kind
    for kind in (Image, CompressedImage, Imu, NavSatFix, PoseWithCovarianceStamped)
}
_CLOCK_STEP_NS = 20_000_000
_DISCOVERY_S, _SETTLING_S = 3.0, 0.7
_PATIENCE_S, _BACKEND_PATIENCE_S = 20.0, 3.0
_SAME_EXPOSURE_NS = 20_000_000
_MAX_PAUSE_S = 10.0


class Player:
    """Publishes on the topics that the nodes read by default.

    `rate` is a multiple of real time. At 0, each exposure waits until the last one is worked off.
    """

    def __init__(
        self, node: Node, rig: Rig, rate: float, best_effort: bool = False, compressed: bool = False
    ) -> None:
        named = [
            replace(c, topic=c.topic or f"/cam{i}/image_raw") for i, c in enumerate(rig.cameras)
        ]
        self._node, self._rig = node, replace(rig, cameras=tuple(named))
        self._messages = Messages(self._rig, compressed)
        self._reliability = (
            ReliabilityPolicy.BEST_EFFORT if best_effort else ReliabilityPolicy.RELIABLE
        )
        self._publishers: dict[str, Any] = {}
        self._clock, self._clock_ns = node.create_publisher(Clock, "/clock", 1), 0
        self._executor = SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)
        self._rate = rate
        self._resection = None if rate else _Progress(node, links.RESECTED)
        self._backend = None if rate else _Progress(node, links.HANDOVER)
        self._exposed_ns: int | None = None

    def advertise(self, examples: Iterable[Measurement]) -> None:
        """Create the publishers of every camera and of some sensors, so that nodes can connect."""
        blank = np.zeros((8, 8), np.uint8)
        others = {type(m): m for m in examples if not isinstance(m, Frame)}
        for measurement in [
            *(Frame(0, c, blank) for c in range(len(self._rig.cameras))),
            *others.values(),
        ]:
            self._publisher(*self._messages.of(measurement))

    def wait_for_nodes(self, insist: bool = False) -> bool:
        """Wait until all four nodes are ready: if any is there, or if told to `insist`."""
        ready: dict[str, bool] = {}

        def note(message: DiagnosticArray) -> None:
            for status in message.status:
                values = {item.key: item.value for item in status.values}
                ready[status.name] = values.get("ready") == "True"

        subscription = self._node.create_subscription(DiagnosticArray, "/diagnostics", note, 20)
        if there := insist or self.spin_until(self._sees_a_node, _DISCOVERY_S):
            print("mcvo: waiting for the four nodes to be ready", file=sys.stderr, flush=True)
            self.spin_until(lambda: all(ready.get(f"{NAMESPACE}/{name}") for name in NODES))
            publishers = self._publishers.values()
            self.spin_until(
                lambda: all(p.get_subscription_count() for p in publishers), _DISCOVERY_S
            )
            self.spin_until(lambda: False, _SETTLING_S)
        self._node.destroy_subscription(subscription)
        return there

    def play(self, measurements: Iterable[Measurement]) -> None:
        """Publish each at its time."""
        due, newest_ns, rate, exposures = time.monotonic(), None, self._rate, 0
        periods = deque[int](maxlen=2)
        for measurement in measurements:
            t_ns = self._time_of(measurement)
            if rate and newest_ns is not None and t_ns > newest_ns:
                due += min((t_ns - newest_ns) / 1e9, _MAX_PAUSE_S) / rate
                due = max(due, time.monotonic() - 0.1)  # After a stall, go on rather than rush.
                time.sleep(max(due - time.monotonic(), 0))
            if isinstance(measurement, Frame) and not self._is_of_last_exposure(t_ns):
                # Capture needs two exposures to believe a jump of time.
                is_after_jump = len(periods) > 1 and is_far_ahead(periods[-1], periods[-2])
                if not rate and exposures != 1 and not is_after_jump:
                    self.wait_until_done()
                if exposures and self._exposed_ns is not None:
                    periods.append(abs(t_ns - self._exposed_ns))
                self._exposed_ns, exposures = t_ns, exposures + 1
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
        """A measurement's publisher, and its message."""
        topic, message = self._messages.of(measurement)
        data = self._messages.store.serialize_cdr(message, message.__msgtype__)
        return self._publisher(topic, message), bytes(data)

    def wait_until_done(self) -> None:
        """Wait until the nodes have worked off the last exposure, but not for a dead backend."""
        if (t_ns := self._exposed_ns) is None:
            return
        if resection := self._resection:
            self.spin_until(lambda: resection.is_at(t_ns), _PATIENCE_S)
        if (backend := self._backend) and backend.alive:
            backend.alive = self.spin_until(lambda: backend.is_at(t_ns), _BACKEND_PATIENCE_S)

    def finish(self) -> None:
        """Stay until the last messages have arrived and, if the nodes are there, been used."""
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=1))
        if not self._backend and self._sees_a_node():
            self._backend = _Progress(self._node, links.HANDOVER)
        self.wait_until_done()

    def spin_until(self, done: Callable[[], bool], seconds: float = float("inf")) -> bool:
        """Serve the node's callbacks until something holds. False if time ran out first."""
        deadline = time.monotonic() + seconds
        while not done():
            self._executor.spin_once(timeout_sec=0.05)
            if time.monotonic() > deadline:
                return done()
        return True

    def _is_of_last_exposure(self, t_ns: int) -> bool:
        return self._exposed_ns is not None and abs(t_ns - self._exposed_ns) <= _SAME_EXPOSURE_NS

    def _time_of(self, measurement: Measurement) -> int:
        if isinstance(measurement, Frame):
            return measurement.t_ns + self._rig.cameras[measurement.camera].time_shift_ns
        return measurement.t_ns

    def _sees_a_node(self) -> bool:
        present = self._node.get_node_names_and_namespaces()
        return any((name, NAMESPACE) in present for name in NODES)

    def _publisher(self, topic: str, message: Any) -> Any:
        if topic not in self._publishers:
            kind = _TYPES[message.__msgtype__.rpartition("/")[2]]
            qos = QoSProfile(depth=1000 if kind is Imu else 10, reliability=self._reliability)
            self._publishers[topic] = self._node.create_publisher(kind, absolute_topic(topic), qos)
        return self._publishers[topic]


class _Progress:
    """The latest frame set that a node has passed on."""

    def __init__(self, node: Node, link: Link[Any]) -> None:
        self._t_ns: int | None = None
        self.alive = True
        Inlet(node, link, self._note)

    def is_at(self, t_ns: int) -> bool:
        return self._t_ns is not None and abs(self._t_ns - t_ns) <= _SAME_EXPOSURE_NS

    def _note(self, content: Resected | Handover, _: Label) -> None:
        if content.estimate:
            self._t_ns, self.alive = content.estimate.t_ns, True


@contextmanager
def own_node(name: str) -> Iterator[Node]:
    """A node in a context of its own, which leaves signals to Python."""
    context = rclpy.Context()
    rclpy.init(args=[], context=context, signal_handler_options=rclpy.SignalHandlerOptions.NO)
    node = rclpy.create_node(name, namespace=NAMESPACE, context=context)
    try:
        yield node
    finally:
        node.destroy_node()
        context.try_shutdown()
