"""From the sensors' stamps to resection's steady time, and to the stamps of the estimates."""

from collections.abc import Callable
from dataclasses import replace

from mcvo.core.arrays import Pose
from mcvo.measurements import ImuSample
from mcvo.resection.clock import ClockJump, SteadyClock, is_near
from mcvo.resection.estimate_builder import EstimateBuilder
from mcvo.resection.motion_model import MotionModel, Prediction

_MIN_STAMP_SHIFT_NS = 500_000
"""With a smaller time offset, estimates keep the stamps of their images."""


class TimeBase:
    """Arrival times are on the monotonic clock. A replay has none."""

    def __init__(self, motion: MotionModel, output: EstimateBuilder) -> None:
        self._motion = motion
        self._output = output
        self._samples = motion.filter.samples
        self.clock = SteadyClock()
        self._stamp_ns: int | None = None

    def add_imu(self, sample: ImuSample, arrival_ns: int | None) -> None:
        """Pass a sample on to the navigator, in steady time."""
        step = self.clock.pending("imu")
        self.clock.observe("imu", sample.t_ns, arrival_ns)
        if step and step.is_certain and self.clock.pending("imu"):  # Not for one wild stamp.
            self._accept(step)
        t_ns = self.clock.steady(sample.t_ns)
        self._motion.filter.add(sample if t_ns == sample.t_ns else replace(sample, t_ns=t_ns))

    def set_time_offset(self, stamp_ns: int, offset: float, sigma: float) -> None:
        """Read the IMU at the exposures. The estimates' stamps follow slowly enough to rise."""
        self._samples.time_offset_ns = offset_ns = round(1e9 * offset)
        self._motion.filter.monitor.vision.offset_sigma = sigma
        shift_ns = offset_ns if abs(offset_ns) > _MIN_STAMP_SHIFT_NS else 0
        if self._stamp_ns is not None:
            shift_ns = max(shift_ns, self._output.stamp_shift_ns - (stamp_ns - self._stamp_ns) // 2)
        self._stamp_ns = stamp_ns
        self._output.shift_stamps(shift_ns)

    def of_frame_set(
        self, stamp_ns: int, arrival_ns: int | None, locate: Callable[[Prediction], Pose | None]
    ) -> int:
        """Its steady time.

        In a replay, a jump is a step if `locate` finds the rig where one frame period leads.
        """
        motion = self._motion
        self.clock.observe("cameras", stamp_ns, arrival_ns)
        if step := self.clock.pending("cameras"):
            if step.is_certain or self._follows_on(
                self.clock.steady(stamp_ns) - step.size_ns, locate
            ):
                self._accept(step)
            self.clock.dismiss()
        if self.clock.steady(stamp_ns) <= motion.t_ns and (
            step := self.clock.amend("cameras", motion.t_ns)
        ):
            self._samples.shift(step.after_ns + 1, -step.size_ns)
            self.clock.accept(step)
        return max(self.clock.steady(stamp_ns), motion.t_ns + 1)

    def _follows_on(self, t_ns: int, locate: Callable[[Prediction], Pose | None]) -> bool:
        if t_ns <= self._motion.t_ns:
            return False
        guess = self._motion.at_constant_velocity(t_ns)
        T = locate(guess)
        return T is not None and is_near(self._motion.T, guess.T, T)

    def _accept(self, step: ClockJump) -> None:
        self._samples.shift(self.clock.steady(step.boundary_ns), -step.size_ns)
        self.clock.accept(step)
        self._output.add_event(
            f"the clock has stepped ahead by {step.size_ns / 1e9:,.1f} s; going on"
        )
