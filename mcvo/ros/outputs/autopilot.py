"""Odometry for an autopilot: on a topic for MAVROS, and by MAVLink."""

from typing import TYPE_CHECKING

from nav_msgs.msg import Odometry
from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from mcvo.autopilot.address import checked_address
from mcvo.autopilot.clock import LinkClock, MonotonicClock, SimulatedClock
from mcvo.autopilot.feed import OdometryFeed
from mcvo.autopilot.reset_counter import counter_file
from mcvo.config import RosConfig
from mcvo.messages import Estimate
from mcvo.ros.outputs.diagnostics import NodeStatus, RateMeter
from mcvo.ros.outputs.vehicle import Vehicle

if TYPE_CHECKING:
    from mcvo.autopilot.connection import MavlinkConnection

_DEPTH = 10
_PREDICTIONS_PER_PERIOD = 4
"""How often a prediction is offered, so that jitter of the timer skips no period."""


class AutopilotOutputs:
    """Both get the same estimates, and cost nothing while neither is in use."""

    def __init__(self, node: Node, vehicle: Vehicle, config: RosConfig) -> None:
        self._vehicle = vehicle
        ros_clock = node.get_clock()
        self._clock: LinkClock = MonotonicClock()
        if ros_clock.ros_time_is_active:
            self._clock = SimulatedClock(lambda: ros_clock.now().nanoseconds)
        self._publisher = node.create_publisher(Odometry, "autopilot_odometry", _DEPTH)
        self._link = self._open_link(node, config) if config.mavlink else None
        rate_hz = self._link.rate_hz if self._link else config.autopilot_hz
        self._feed = OdometryFeed(rate_hz)
        self._passed = RateMeter()
        self._extrapolated = RateMeter()
        self._timer = node.create_timer(
            1 / (_PREDICTIONS_PER_PERIOD * rate_hz),
            self._predict,
            clock=Clock(clock_type=ClockType.STEADY_TIME),
        )
        self._timer.cancel()
        self._period_s = 1 / rate_hz

    @property
    def is_wanted(self) -> bool:
        """Whether there is a link or a subscriber."""
        return bool(self._link or self._publisher.get_subscription_count())

    def is_due(self, t_ns: int) -> bool:
        """Whether `add_extrapolated` would use an estimate with this stamp."""
        return self._feed.is_due(t_ns) and self.is_wanted

    def add_measured(self, estimate: Estimate) -> None:
        """Take a frame set's estimate. Predictions follow it unless the IMU's estimates do."""
        is_wanted = self.is_wanted
        if is_wanted:
            self._send(self._feed.add_measured(estimate, self._clock.now_ns()))
        if not is_wanted or self._extrapolated.silence < 2 * self._period_s:
            self._timer.cancel()
        elif self._timer.is_canceled():
            self._timer.reset()

    def add_extrapolated(self, estimate: Estimate) -> None:
        """Take one that the IMU has carried on."""
        self._extrapolated.count()
        self._send(self._feed.add(estimate))

    def begin_run(self) -> None:
        """Count a jump, and let the stamps begin anew."""
        self._feed.begin_run()
        if self._link:
            self._link.begin_run()

    def add_to(self, report: NodeStatus) -> None:
        """Tell the rate, and the state of the link."""
        if self.is_wanted:
            report.values["autopilot_hz"] = self._passed.hz
        if self._link:
            report.errors += self._link.errors
            report.warnings += self._link.warnings
            report.values |= self._link.figures

    def close(self) -> None:
        """Close the link."""
        if self._link:
            self._link.close()

    def _open_link(self, node: Node, config: RosConfig) -> "MavlinkConnection":
        checked_address(config.mavlink)  # Names a missing pymavlink, before its import fails.
        from mcvo.autopilot.connection import MavlinkConnection

        name = f"{node.context.get_domain_id()}{node.get_fully_qualified_name()}"
        return MavlinkConnection(config, self._vehicle, self._clock, counter_file(name))

    def _predict(self) -> None:
        self._send(self._feed.predict(self._clock.now_ns()))

    def _send(self, estimate: Estimate | None) -> None:
        if estimate is None:
            return
        self._passed.count()
        if self._link:
            self._link.send(estimate)
        if self._publisher.get_subscription_count():
            self._publisher.publish(self._vehicle.odometry(estimate))
