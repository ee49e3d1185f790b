"""Odometry for an autopilot: on a topic for MAVROS, and by MAVLink."""

from typing import TYPE_CHECKING

from nav_msgs.msg import Odometry
from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from mcvo.autopilot.address import parse_address
from mcvo.autopilot.clock import MavlinkClock, MonotonicClock, SimulatedClock
from mcvo.autopilot.feed import OdometryFeed
from mcvo.autopilot.reset_counter import counter_file
from mcvo.config import RosConfig
from mcvo.messages import Estimate
from mcvo.ros.outputs.diagnostics import NodeStatus, RateMeter
from mcvo.ros.outputs.vehicle import Vehicle

if TYPE_CHECKING:
    from mcvo.autopilot.connection import MavlinkConnection

_DEPTH = 10
"""Messages queued on the topic; ROS's usual depth."""
_PREDICTIONS_PER_PERIOD = 4
"""Attempts to predict per output period, so that jitter of the timer skips no period."""


class AutopilotOutputs:
    """The topic and the MAVLink connection.

    Both get the same estimates, and cost nothing unused.
    """

    def __init__(self, node: Node, vehicle: Vehicle, config: RosConfig) -> None:
        self._vehicle = vehicle
        ros_clock = node.get_clock()
        self._clock: MavlinkClock = MonotonicClock()
        if ros_clock.ros_time_is_active:
            self._clock = SimulatedClock(lambda: ros_clock.now().nanoseconds)
        self._publisher = node.create_publisher(Odometry, "autopilot_odometry", _DEPTH)
        self._connection = self._connect(node, config) if config.mavlink else None
        rate_hz = self._connection.rate_hz if self._connection else config.autopilot_hz
        self._feed = OdometryFeed(rate_hz)
        self._sent = RateMeter()
        self._extrapolated = RateMeter()
        self._timer = node.create_timer(
            1 / (_PREDICTIONS_PER_PERIOD * rate_hz),
            self._predict,
            clock=Clock(clock_type=ClockType.STEADY_TIME),
        )
        self._timer.cancel()
        self._period_s = 1 / rate_hz

    @property
    def is_in_use(self) -> bool:
        """Whether there is a MAVLink connection or a subscriber."""
        return bool(self._connection or self._publisher.get_subscription_count())

    def is_due(self, t_ns: int) -> bool:
        """Return whether `add_extrapolated` would use an estimate with this stamp."""
        return self._feed.is_due(t_ns) and self.is_in_use

    def add_measured(self, estimate: Estimate) -> None:
        """Take a frame set's estimate. Predictions follow it unless the IMU's estimates do."""
        is_wanted = self.is_in_use
        if is_wanted:
            self._send(self._feed.add_measured(estimate, self._clock.now_ns()))
        if not is_wanted or self._extrapolated.seconds_since_last < 2 * self._period_s:
            self._timer.cancel()
        elif self._timer.is_canceled():
            self._timer.reset()

    def add_extrapolated(self, estimate: Estimate) -> None:
        """Take an estimate that was extrapolated with the IMU."""
        self._extrapolated.count()
        self._send(self._feed.add(estimate))

    def begin_run(self) -> None:
        """Count a pose jump, and allow the stamps to restart."""
        self._feed.begin_run()
        if self._connection:
            self._connection.begin_run()

    def add_to_status(self, report: NodeStatus) -> None:
        """Add the output rate and the connection's state to a report."""
        if self.is_in_use:
            report.values["autopilot_hz"] = self._sent.hz
        if self._connection:
            report.errors += self._connection.errors
            report.warnings += self._connection.warnings
            report.values |= self._connection.diagnostic_values

    def close(self) -> None:
        """Close the MAVLink connection."""
        if self._connection:
            self._connection.close()

    def _connect(self, node: Node, config: RosConfig) -> "MavlinkConnection":
        parse_address(config.mavlink)  # Names a missing pymavlink, before its import fails.
        from mcvo.autopilot.connection import MavlinkConnection

        name = f"{node.context.get_domain_id()}{node.get_fully_qualified_name()}"
        return MavlinkConnection(config, self._vehicle, self._clock, counter_file(name))

    def _predict(self) -> None:
        self._send(self._feed.predict(self._clock.now_ns()))

    def _send(self, estimate: Estimate | None) -> None:
        if estimate is None:
            return
        self._sent.count()
        if self._connection:
            self._connection.send(estimate)
        if self._publisher.get_subscription_count():
            self._publisher.publish(self._vehicle.odometry(estimate))
