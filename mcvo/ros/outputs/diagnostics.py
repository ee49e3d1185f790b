"""What a node says about itself, on /diagnostics and in its log."""

import time
from collections import deque
from dataclasses import dataclass, field

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from mcvo.ros.transport.stamps import header

RECENT_S = 3.0
_LOG_PAUSE_S = 3.0
_LOG_REPEAT_S = 30.0
_LOG_PROGRESS_S = 10.0


class RateMeter:
    """Counts events, and knows how often they came in the last seconds."""

    def __init__(self) -> None:
        self.total = 0
        self._times: deque[float] = deque(maxlen=200)

    def count(self, events: int = 1) -> None:
        """Note that something happened just now."""
        self.total += events
        self._times.append(time.monotonic())

    @property
    def silence(self) -> float:
        """Seconds since the last event."""
        return time.monotonic() - self._times[-1] if self._times else float("inf")

    @property
    def recent(self) -> bool:
        """Whether there was an event in the last seconds."""
        return self.silence < RECENT_S

    @property
    def hz(self) -> float:
        """Events per second."""
        since = time.monotonic() - RECENT_S
        times = [t for t in self._times if t > since]
        return (len(times) - 1) / (times[-1] - times[0] + 1e-9) if times else 0.0

    def describe(self) -> str:
        """In a few words."""
        if self.recent:
            return f"{self.hz:.1f} Hz"
        return f"stopped after {self.total} messages" if self.total else "no message yet"


@dataclass
class NodeStatus:
    """Errors mean that no usable pose comes out, and warnings that it could be better."""

    summary: str = "running"
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    values: dict[str, object] = field(default_factory=dict)


class DiagnosticsPublisher:
    """Publishes every report, and logs those that are news."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._logged = ""
        self._logged_at = time.monotonic()

    def publish(self, report: NodeStatus, urgent: bool = False) -> None:
        """Tell /diagnostics, and the log too unless it has just been told."""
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
        """A text that differs only in its numbers is no news. Errors and progress are repeated."""
        gist = "".join(letter for letter in text if not letter.isdigit())
        silence_s = time.monotonic() - self._logged_at
        is_error_due = report.errors and silence_s > _LOG_REPEAT_S
        is_progress_due = report.values.get("compiling") and silence_s > _LOG_PROGRESS_S
        if gist == self._logged and not (is_error_due or is_progress_due):
            return
        self._logged = gist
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
