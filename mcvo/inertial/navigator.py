"""Dead reckoning from the last pose that vision gave."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcvo.arrays import Floats, Pose, kernel
from mcvo.config import ImuConfig
from mcvo.geometry import lie
from mcvo.geometry.poses import pose, rotation_log
from mcvo.inertial.buffer import ImuBuffer, ImuSteps
from mcvo.inertial.comparison import Comparison, Intervals, VisionErrors, clipping, contradiction
from mcvo.measurements import ImuSample

_COMPARED_S = 2.0
_TRUSTED_AFTER_S = 0.35
"""Soon, as the map is then levelled, which displaces the path flown so far."""
_SETTLED_AFTER_S = 0.9
_MIN_INTERVALS = 4


@dataclass(frozen=True)
class _Felt:
    """The motion over an interval without gravity and initial velocity, in its first body frame."""

    seconds: float
    turn: Floats
    velocity: Floats
    step: Floats

    @classmethod
    def of(cls, steps: ImuSteps, gyro_bias: Floats) -> Self:
        return cls(*_integrate(steps.seconds, steps.gyro - gyro_bias, steps.accel))


class Navigator:
    """Learns bias, velocity and gravity from vision, and predicts only while the two agree."""

    def __init__(self, config: ImuConfig) -> None:
        self._config = config
        self.samples = ImuBuffer()
        self.fit: Comparison | None = None
        """In the world frame of the poses, while the IMU is trusted."""
        self.fault: str | None = None
        """Why the IMU is not trusted, unless it is merely too early to say."""
        self.vision = VisionErrors()
        self._gyro_bias: Floats = np.zeros(3)
        self._intervals: Intervals | None = None
        self._t_ns, self._has_coasted = 0, False
        self._T: Pose = np.eye(4)

    def add(self, sample: ImuSample) -> None:
        """Take a sample."""
        self.samples.add(sample)

    def predict(self, t_ns: int) -> tuple[Pose, Floats] | None:
        """The pose at a later time and the velocity in the world frame, if the IMU can tell."""
        steps = self.samples.steps(self._t_ns, t_ns) if self.fit else None
        if self.fit is None or steps is None:
            return None
        return self._advanced(self.fit, _Felt.of(steps, self._gyro_bias))

    def coast(self, t_ns: int, T: Pose, velocity: Floats | None) -> None:
        """Go on from a pose that vision did not give; without a `velocity`, a guessed one."""
        self._t_ns, self._T, self._intervals = t_ns, T, None
        self._has_coasted = velocity is not None
        if self.fit is None or velocity is None:
            self.fit = None
        else:
            self.fit = replace(self.fit, velocity=velocity)

    def correct(self, t_ns: int, T: Pose, position_sigma: float) -> None:
        """Go on from a pose that vision gave, and compare the IMU with it."""
        steps = self.samples.steps(self._t_ns, t_ns)
        if steps is None:
            self._distrust("the IMU's samples have gaps, or stamps far from the cameras'")
        elif fault := clipping(steps):
            self._distrust(fault)
        else:
            self._compare(_Felt.of(steps, self._gyro_bias), steps, T, position_sigma)
        self._t_ns, self._T = t_ns, T

    def _compare(self, felt: _Felt, steps: ImuSteps, T: Pose, position_sigma: float) -> None:
        R, seconds = self._T[:3, :3], felt.seconds
        seen_rate = rotation_log(R.T @ T[:3, :3]) / seconds
        felt_rate = steps.seconds @ steps.gyro / seconds
        if felt_rate @ felt_rate * seconds**2 < 1:  # Beyond that, a rotation vector may wrap.
            felt_rate = rotation_log(felt.turn) / seconds + self._gyro_bias
        row = (
            seconds,
            seen_rate,
            felt_rate,
            T[:3, 3],
            position_sigma,
            R @ felt.velocity,
            R @ felt.step,
        )
        intervals = Intervals(*(np.array([value]) for value in row))
        if self._intervals is not None:
            too_old = np.count_nonzero(self._intervals.seconds[::-1].cumsum() >= _COMPARED_S)
            intervals = Intervals.concatenate([self._intervals[too_old:], intervals])
        self._intervals = intervals
        # After coasting, a short fit would be worse than what is known already.
        needed = _SETTLED_AFTER_S if self._has_coasted else _TRUSTED_AFTER_S
        if len(intervals) >= _MIN_INTERVALS and intervals.seconds.sum() >= needed:
            fit = Comparison.of(intervals)
            fault = contradiction(intervals, fit, self._config.gravity, self.vision)
            if fault is None:
                self.fit, self.fault, self._gyro_bias = fit, None, fit.gyro_bias
            else:
                # A cause is named once it is clear, and then stays while the trouble lasts.
                is_clear = intervals.seconds.sum() >= _SETTLED_AFTER_S
                self.fit, self.fault = None, self.fault or (fault if is_clear else None)
        elif self.fit:
            velocity = self._advanced(self.fit, felt)[1]
            self.fit = replace(self.fit, velocity=velocity)

    def _advanced(self, fit: Comparison, felt: _Felt) -> tuple[Pose, Floats]:
        R, seconds = self._T[:3, :3], felt.seconds
        step = fit.velocity * seconds + fit.gravity * seconds**2 / 2 + R @ felt.step
        velocity = fit.velocity + fit.gravity * seconds + R @ felt.velocity
        return pose(R @ felt.turn, self._T[:3, 3] + step), velocity

    def _distrust(self, fault: str) -> None:
        self.fit = self._intervals = None
        self.fault = fault if len(self.samples) else None


@kernel
def _integrate(
    seconds: Floats, gyro: Floats, accel: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """For each step: p += v dt + R a dt^2 / 2, v += R a dt and R = R exp(w dt)."""
    xi, velocity, step = np.zeros(6), np.zeros(3), np.zeros(3)
    T = lie.exp(xi)
    for i, dt in enumerate(seconds):
        for a in range(3):
            force = T[a, 0] * accel[i, 0] + T[a, 1] * accel[i, 1] + T[a, 2] * accel[i, 2]
            step[a] += (velocity[a] + force * dt / 2) * dt
            velocity[a] += force * dt
            xi[a] = gyro[i, a] * dt
        T = lie.product(T, lie.exp(xi))
    return seconds.sum(), T[:3, :3].copy(), velocity, step
