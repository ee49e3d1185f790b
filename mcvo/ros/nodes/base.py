"""What the four nodes have in common."""

import logging
import time
from abc import ABC, abstractmethod
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from mcvo.core.jit.progress import Compilation
from mcvo.core.process import tune_process
from mcvo.ros import environment
from mcvo.ros.nodes.parameters import declare_parameters
from mcvo.ros.outputs.diagnostics import DiagnosticsPublisher, NodeStatus
from mcvo.ros.transport.channels import ChannelPublisher, ChannelSubscriber

_TICK_S = 0.25
"""Seconds between calls of `tick`, which bounds the delay until a new publisher is noticed."""
_REPORT_S = 1.0
"""Seconds between reports on /diagnostics, at the 1 Hz that is customary in ROS."""


class StageNode(ABC):
    """A node's parameters, diagnostics, and a timer that runs even if simulated time stops."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.log = node.get_logger()
        logging.getLogger("mcvo").addHandler(_ToRosLog(self.log))
        parameters = declare_parameters(node)
        self.rig = parameters.rig
        self.config = parameters.config
        self.out = parameters.out
        if environment.link_can_block():
            self.log.warning(
                "with ROS_STATIC_PEERS and the discovery range LOCALHOST, a stalled link to a peer "
                "stalls the odometry; set ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET"
            )
        self.channels: list[ChannelSubscriber[Any] | ChannelPublisher[Any]] = []
        self._diagnostics = DiagnosticsPublisher(node)
        self._report_limiter = RateLimiter(_REPORT_S)
        node.create_timer(_TICK_S, self._on_tick, clock=Clock(clock_type=ClockType.STEADY_TIME))

    @abstractmethod
    def tick(self) -> None:
        """Do the node's periodic work; called a few times a second."""

    @abstractmethod
    def report(self) -> NodeStatus:
        """Return the node's current status."""

    def close(self) -> None:
        """Finish, before the process ends."""
        self.log.info("stopped")

    @property
    def ready(self) -> bool:
        """Whether a frame set that came now would be handled and passed on."""
        return all(channel.connected for channel in self.channels)

    def warm_up(self) -> None:
        """Load or compile the kernels.

        The nodes do so one at a time, so only the first compiles.
        """
        from mcvo import warmup
        from mcvo.core.jit.workers import run_parts

        tune_process()
        values: dict[str, object] = {"ready": False, "compiling": False}
        self._diagnostics.publish(NodeStatus("loading the kernels", values=values), urgent=True)
        with Compilation(self._report_compilation) as compilation:
            run_parts(warmup.PARTS, compilation)

    def monotonic_ns(self) -> int | None:
        """Return the monotonic time, or None if the stamps follow a simulated clock."""
        return None if self.node.get_clock().ros_time_is_active else time.monotonic_ns()

    def input_report(self, subscriber: ChannelSubscriber[Any]) -> NodeStatus:
        """Return a status that describes the main input, for a node to add to."""
        report = NodeStatus(
            values={"rate_hz": subscriber.received.hz, "dropped": subscriber.dropped.total}
        )
        if not subscriber.received.is_recent:
            report.errors.append(f"no input: {subscriber.describe()}")
        if subscriber.dropped.is_recent:
            report.warnings.append(
                f"overloaded: {subscriber.dropped.total} frame sets dropped so far"
            )
        return report

    def _report_compilation(self, compilation: Compilation) -> None:
        values: dict[str, object] = {"ready": False, "compiling": True}
        self._diagnostics.publish(NodeStatus(compilation.describe(), values=values))

    def _on_tick(self) -> None:
        self.tick()
        is_due = self._report_limiter.due()
        if is_due:
            report = self.report()
            report.values["ready"] = self.ready
            report.values["compiling"] = False
            self._diagnostics.publish(report)


class RateLimiter:
    """Limits how often something is done."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._next = 0.0

    def due(self) -> bool:
        """Return whether the period has passed, and if so start the next one."""
        now = time.monotonic()
        if now < self._next:
            return False
        self._next = max(self._next, now - self._seconds / 2) + self._seconds
        return True


class _ToRosLog(logging.Handler):
    """Forwards the warnings of the readers and the stages to the ROS log."""

    def __init__(self, log: Any) -> None:
        super().__init__(logging.WARNING)
        self._log = log

    def emit(self, record: logging.LogRecord) -> None:
        self._log.warning(record.getMessage())
