"""The IMU beside vision over a few seconds: what that reveals, and where the two disagree."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcvo.arrays import Floats, Table
from mcvo.geometry.poses import nearest_rotation
from mcvo.inertial.buffer import ImuSteps

_MAX_GYRO_BIAS = 0.2
_RATE_SLACK = 0.03
"""In rad/s. A tenth of the rate is allowed on top."""
_POSITION_SLACK_M = 0.03
_GRAVITY_SLACK = 0.15
_CLIPPED_STEPS = 5


@dataclass(frozen=True)
class Intervals(Table):
    """N successive intervals between frame sets. All but the rates are in the world frame."""

    seconds: Floats
    seen_rate: Floats
    """(N, 3) The mean angular rate by vision."""
    felt_rate: Floats
    """(N, 3) The same by the gyroscope, bias included."""
    position: Floats
    """(N, 3) At the interval's end, by vision."""
    position_sigma: Floats
    felt_velocity: Floats
    """(N, 3) The integral of the specific force."""
    felt_step: Floats
    """(N, 3) Its double integral."""


@dataclass(frozen=True)
class Comparison:
    """The IMU's unknowns after some intervals. `gravity` absorbs the accelerometer's bias."""

    gyro_bias: Floats
    velocity: Floats
    gravity: Floats
    gravity_sigma: float
    position_misfit: float

    @classmethod
    def of(cls, intervals: Intervals) -> Self:
        """Fit position - felt path = p + v t + g t^2 / 2, with t = 0 at the end."""
        seconds = intervals.seconds
        felt_velocity = np.cumsum(intervals.felt_velocity, axis=0)
        at_start = felt_velocity - intervals.felt_velocity
        felt_path = np.cumsum(at_start * seconds[:, None] + intervals.felt_step, axis=0)
        t = np.cumsum(seconds) - seconds.sum()
        design = np.column_stack([np.ones_like(t), t, t**2 / 2])
        falling = intervals.position - felt_path
        solution = np.linalg.lstsq(design, falling, rcond=None)[0]
        return cls(
            seconds @ (intervals.felt_rate - intervals.seen_rate) / seconds.sum(),
            solution[1] + felt_velocity[-1],
            solution[2],
            float(intervals.position_sigma.max() * np.sqrt(np.linalg.inv(design.T @ design)[2, 2])),
            _rms(falling - design @ solution),
        )


def contradiction(intervals: Intervals, fit: Comparison, gravity: float) -> str | None:
    """Why the IMU cannot be believed, if so."""
    seen, felt = intervals.seen_rate, intervals.felt_rate
    slack = _RATE_SLACK + 0.1 * _rms(seen)
    if _rms(felt - fit.gyro_bias - seen) > slack or np.linalg.norm(fit.gyro_bias) > _MAX_GYRO_BIAS:
        return _gyro_fault(intervals, slack)
    noise, felt_gravity = float(intervals.position_sigma.max()), float(np.linalg.norm(fit.gravity))
    if abs(felt_gravity - gravity) > _GRAVITY_SLACK * gravity + 3 * fit.gravity_sigma:
        if abs(felt_gravity - 1) < 0.5:
            return "the accelerometer reports in g; it must be m/s^2"
        return f"the accelerometer feels {felt_gravity:.1f} m/s^2 of gravity; check units and axes"
    if fit.position_misfit > _POSITION_SLACK_M + 3 * noise:
        return "the accelerometer disagrees with vision; check its axes, range and mounting"
    return None


def clipping(steps: ImuSteps) -> str | None:
    """Which sensor, if any, sits at the end of its range: a large reading that repeats exactly."""
    sensors = ("gyroscope", steps.gyro, 0.2), ("accelerometer", steps.accel, 10.0)
    for name, readings, large in sensors:
        size, same = np.abs(readings), np.diff(readings, axis=0) == 0
        # A reading that is merely sent again repeats on every axis.
        stuck = same & ~same.all(axis=1, keepdims=True) & (size[1:] == size.max(axis=0))
        if (stuck & (size[1:] > large)).sum(axis=0).max() >= _CLIPPED_STEPS:
            return f"the {name} clips; choose a wider range"
    return None


def _gyro_fault(intervals: Intervals, slack: float) -> str:
    seen, felt = intervals.seen_rate, intervals.felt_rate
    if _rms(np.radians(felt) - seen) < slack + 0.1 and _rms(felt) > 10 * _rms(seen):
        return "the gyroscope reports in degrees/s; it must be rad/s"
    change = np.gradient(seen, np.cumsum(intervals.seconds), axis=0)
    miss = felt - seen - (felt - seen).mean(axis=0)
    lag = -float(np.sum(miss * change) / max(np.sum(change**2), 1e-12))
    if _rms(miss + lag * change) < 0.5 * _rms(miss):
        return (
            f"the IMU's stamps are about {1e3 * lag:+.0f} ms off the cameras'; set the time shift"
        )
    for sign in (1, -1):
        if _rms(sign * felt @ nearest_rotation(sign * seen.T @ felt).T - seen) < slack:
            return "the gyroscope's axes are not those of the rig file; check T_cam_imu"
    return "the gyroscope disagrees with vision; check its units, axes and time stamps"


def _rms(vectors: Floats) -> float:
    return float(np.sqrt(np.sum(vectors**2) / len(vectors)))
