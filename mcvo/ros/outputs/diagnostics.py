"""A node's status, on /diagnostics and in its log."""

import time
from collections import deque
from dataclasses import dataclass, field

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from mcvo.ros.transport.stamps import header

RECENT_S = 3.0
"""Seconds for which an event counts as recent: a few reports, so that none misses it."""
_LOG_PAUSE_S = 3.0
"""The least seconds between log lines, so that a changing status does not flood the log."""
_LOG_REPEAT_S = 30.0
"""Seconds after which an unchanged error is logged again, as a reminder."""
_LOG_PROGRESS_S = 10.0
"""Seconds between log lines while compiling, which show that the node is not stuck."""


class RateMeter:
    """Counts events, and measures their rate over the last `RECENT_S` seconds."""

    def __init__(self) -> None:
        self.total = 0
        self._times: deque[float] = deque(maxlen=200)

    def count(self, events: int = 1) -> None:
        """Count events that happened just now."""
        self.total += events
        self._times.append(time.monotonic())

    @property
    def seconds_since_last(self) -> float:
        """Seconds since the last event."""
        return time.monotonic() - self._times[-1] if self._times else float("inf")

    @property
    def is_recent(self) -> bool:
        """Whether there was an event in the last `RECENT_S` seconds."""
        return self.seconds_since_last < RECENT_S

    @property
    def hz(self) -> float:
        """Events per second."""
        since = time.monotonic() - RECENT_S
        times = [t for t in self._times if t > since]
        return (len(times) - 1) / (times[-1] - times[0] + 1e-9) if times else 0.0

    def describe(self) -> str:
        """Describe the rate, or that the events have stopped or never began."""
        if self.is_recent:
            return f"{self.hz:.1f} Hz"
        return f"stopped after {self.total} messages" if self.total else "no message yet"


@dataclass
class NodeStatus:
    """A node's status. Errors mean that no usable pose comes out; warnings, a degraded one."""

    summary: str = "running"
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    values: dict[str, object] = field(default_factory=dict)


class DiagnosticsPublisher:
    """Publishes every report, and logs those that differ from the last one logged."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._logged = ""
        self._logged_at = time.monotonic()

    def publish(self, report: NodeStatus, urgent: bool = False) -> None:
        """Publish on /diagnostics, and log too if `urgent` or if the last line was a while ago."""
        text = "; ".join(report.errors + report.warnings) or report.summary
        level = DiagnosticStatus.WARN if report.warnings else DiagnosticStatus.OK
        status = DiagnosticStatus(
            level=DiagnosticStatus.ERROR if report.errors else level,
            name=self._node.get_fully_qualified_name(),
            hardware_id="mcvo",
            message=text,
            values=[KeyValue(key=key, value=_text(value)) for key, value in report.values.items()],
        )
        now = header(self._node.get_clock().now().nanoseconds)
        self._publisher.publish(DiagnosticArray(header=now, status=[status]))
        if urgent or time.monotonic() > self._logged_at + _LOG_PAUSE_S:
            self._log(report, text)

    def _log(self, report: NodeStatus, text: str) -> None:
        """Log a text, unless only its numbers have changed. Errors and progress are repeated."""
        without_digits = "".join(letter for letter in text if not letter.isdigit())
        silence_s = time.monotonic() - self._logged_at
        is_error_due = report.errors and silence_s > _LOG_REPEAT_S
        is_progress_due = report.values.get("compiling") and silence_s > _LOG_PROGRESS_S
        if without_digits == self._logged and not (is_error_due or is_progress_due):
            return
        self._logged = without_digits
        self._logged_at = time.monotonic()
        # rclpy wants a line of code of its own for each severity.
        if report.errors:
            self._node.get_logger().error(text)
        elif report.warnings:
            self._node.get_logger().warning(text)
        else:
            self._node.get_logger().info(text)


def _text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
