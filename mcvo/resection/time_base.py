"""Convert the sensors' stamps to resection's steady time, and to the stamps of the estimates."""

from collections.abc import Callable
from dataclasses import replace

from mcvo.core.arrays import Pose
from mcvo.measurements import ImuSample
from mcvo.resection.clock import ClockJump, SteadyClock, matches_prediction
from mcvo.resection.estimate_builder import EstimateBuilder
from mcvo.resection.motion_model import MotionModel, Prediction

_MIN_STAMP_SHIFT_NS = 500_000
"""With a time offset below this many nanoseconds, estimates keep the stamps of their images."""


class TimeBase:
    """Removes clock steps from the stamps, and applies the time offset of the cameras.

    Arrival times are on the monotonic clock. A replay has none.
    """

    def __init__(self, motion: MotionModel, estimates: EstimateBuilder) -> None:
        self._motion = motion
        self._estimates = estimates
        self._samples = motion.filter.samples
        self.clock = SteadyClock()
        self._stamp_ns: int | None = None

    def add_imu(self, sample: ImuSample, arrival_ns: int | None) -> None:
        """Pass a sample on to the inertial filter, in steady time."""
        step = self.clock.pending("imu")
        self.clock.observe("imu", sample.t_ns, arrival_ns)
        # The next sample must confirm a step, so that a single wrong stamp causes none.
        if step and step.is_certain and self.clock.pending("imu"):
            self._accept(step)
        t_ns = self.clock.steady(sample.t_ns)
        if t_ns != sample.t_ns:
            sample = replace(sample, t_ns=t_ns)
        self._motion.filter.add(sample)

    def set_time_offset(self, stamp_ns: int, offset: float, sigma: float) -> None:
        """Set the time offset and its sigma, in seconds, so that the IMU is read at the exposures.

        The estimates' stamps follow it slowly enough to keep increasing.
        """
        offset_ns = round(1e9 * offset)
        self._samples.time_offset_ns = offset_ns
        self._motion.filter.monitor.vision.offset_sigma = sigma
        shift_ns = offset_ns if abs(offset_ns) > _MIN_STAMP_SHIFT_NS else 0
        if self._stamp_ns is not None:
            max_decrease_ns = (stamp_ns - self._stamp_ns) // 2
            shift_ns = max(shift_ns, self._estimates.stamp_shift_ns - max_decrease_ns)
        self._stamp_ns = stamp_ns
        self._estimates.shift_stamps(shift_ns)

    def frame_set_time(
        self, stamp_ns: int, arrival_ns: int | None, locate: Callable[[Prediction], Pose | None]
    ) -> int:
        """Return the steady time of a frame set.

        In a replay, a jump of the stamps is a clock step if `locate` finds the rig where one frame
        period leads.
        """
        motion = self._motion
        self.clock.observe("cameras", stamp_ns, arrival_ns)
        step = self.clock.pending("cameras")
        if step:
            without_step_ns = self.clock.steady(stamp_ns) - step.size_ns
            if step.is_certain or self._is_continuous(without_step_ns, locate):
                self._accept(step)
            self.clock.dismiss()
        if self.clock.steady(stamp_ns) <= motion.t_ns:
            step_back = self.clock.amend("cameras", motion.t_ns)
            if step_back:
                self._samples.shift(step_back.after_ns + 1, -step_back.size_ns)
                self.clock.accept(step_back)
        return max(self.clock.steady(stamp_ns), motion.t_ns + 1)

    def _is_continuous(self, t_ns: int, locate: Callable[[Prediction], Pose | None]) -> bool:
        """Return whether vision finds the rig where constant velocity puts it at this time."""
        if t_ns <= self._motion.t_ns:
            return False
        guess = self._motion.at_constant_velocity(t_ns)
        T = locate(guess)
        return T is not None and matches_prediction(self._motion.T, guess.T, T)

    def _accept(self, step: ClockJump) -> None:
        self._samples.shift(self.clock.steady(step.boundary_ns), -step.size_ns)
        self.clock.accept(step)
        self._estimates.add_event(
            f"the clock has stepped ahead by {step.size_ns / 1e9:,.1f} s; going on"
        )
