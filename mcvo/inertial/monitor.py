"""Keeps the last seconds of the IMU beside vision, to tell which of the two is at fault."""

import math

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import rotation_log
from mcvo.inertial.buffer import ImuSteps
from mcvo.inertial.comparison import (
    UNEXPLAINED,
    ImuVisionFit,
    Intervals,
    VisionErrors,
    diagnose_imu,
)
from mcvo.inertial.state import integrate

_COMPARED_S = 2.0
_FIRST_VERDICT_S = 0.3
_CLEAR_VERDICT_S = 0.9
_VERDICT_EVERY_S = 0.25
"""While the two agree. The test of each pose against its prediction does not wait for it."""
_MIN_INTERVALS = 3
_LONGEST_INTERVAL_S = 0.6
"""Over a longer one, the unknown bias of the gyroscope spoils the comparison."""
_ONSET_S = 0.5
"""How far back the onset of a disagreement is looked for."""
_ABRUPT = 1.5
"""A sensor whose motion changes by this multiple of the other's shows a change of its own."""


class ImuMonitor:
    """Its comparison assumes no bias, velocity or gravity, and none of it is published."""

    def __init__(self, gravity: float) -> None:
        self._gravity = gravity
        self.vision = VisionErrors()
        self.T: Pose = np.eye(4)
        """The body by vision alone: the product of all motions that were added."""
        self.disagreement: str | None = None
        """The latest verdict, however little it rests on."""
        self.fault: str | None = None
        """The verdict once it is clear. It stays while the disagreement lasts."""
        self._intervals: Intervals | None = None
        self._gyro_bias: Floats = np.zeros(3)
        self._unjudged_s = 0.0

    @property
    def is_imu_at_fault(self) -> bool:
        """Whether a mistake of units, axes or stamps explains the disagreement."""
        return self.fault is not None and self.fault not in UNEXPLAINED

    def restart(self) -> None:
        """After an interval that one of the sensors missed."""
        self._intervals = None

    def add(self, motion: Pose, position_sigma: float, steps: ImuSteps) -> None:
        """Take vision's motion over the next interval, and the IMU's readings in it."""
        if steps.seconds.sum() > _LONGEST_INTERVAL_S:
            self.T = self.T @ motion
            self.restart()
            return
        self._intervals = intervals = self._extended(motion, position_sigma, steps)
        self.T = self.T @ motion
        seconds = intervals.seconds.sum()
        if len(intervals) <= _MIN_INTERVALS or seconds < _FIRST_VERDICT_S:
            return
        self._unjudged_s += float(steps.seconds.sum())
        is_steady = self.disagreement is None and seconds >= _CLEAR_VERDICT_S
        if is_steady and self._unjudged_s < _VERDICT_EVERY_S:
            return
        self._unjudged_s = 0.0
        fit = ImuVisionFit.of(intervals)
        self.disagreement = diagnose_imu(intervals, fit, self._gravity, self.vision)
        if self.disagreement is None:
            self.fault = None
            self._gyro_bias = fit.gyro_bias
        elif seconds >= _CLEAR_VERDICT_S and not self.is_imu_at_fault:
            self.fault = self.disagreement

    def is_vision_abrupt(
        self, motion: Pose, steps: ImuSteps, gravity: Floats
    ) -> tuple[bool, bool] | None:
        """Whether, with one more interval, vision shows a change that the IMU does not.

        That is told for the angular rate and for the velocity. It is what happens when the scene
        begins to move. `gravity` is in the body frame at the interval's start. None if too
        few intervals are known.
        """
        intervals = self._extended(motion, 0.0, steps)
        count = max(int((intervals.seconds[::-1].cumsum() <= _ONSET_S).sum()), _MIN_INTERVALS)
        if len(intervals) < _MIN_INTERVALS:
            return None
        recent = intervals[-count:]
        velocities = np.diff(recent.position, axis=0) / recent.seconds[1:, None]
        gains = recent.delta_velocity[1:] + np.outer(recent.seconds[1:], self.T[:3, :3] @ gravity)
        imu_gain = gains.sum(axis=0) - (gains[0] + gains[-1]) / 2
        return (
            _exceeds(
                recent.vision_rate[-1] - recent.vision_rate[0],
                recent.gyro_rate[-1] - recent.gyro_rate[0],
            ),
            _exceeds(velocities[-1] - velocities[0], imu_gain),
        )

    def _extended(self, motion: Pose, position_sigma: float, steps: ImuSteps) -> Intervals:
        seconds = float(steps.seconds.sum())
        imu_motion, imu_velocity = integrate(steps, self._gyro_bias)
        imu_rate = steps.seconds @ steps.gyro / seconds
        if imu_rate @ imu_rate * seconds**2 < 1:  # Beyond that, a rotation vector may wrap.
            imu_rate = rotation_log(imu_motion[:3, :3]) / seconds + self._gyro_bias
        R = self.T[:3, :3]
        newest = Intervals(
            seconds=np.array([seconds]),
            vision_rate=rotation_log(motion[:3, :3])[None] / seconds,
            gyro_rate=imu_rate[None],
            position=(self.T[:3] @ motion[:, 3])[None],
            position_sigma=np.array([position_sigma]),
            delta_velocity=(R @ imu_velocity)[None],
            delta_position=(R @ imu_motion[:3, 3])[None],
        )
        if self._intervals is None:
            return newest
        too_old = np.count_nonzero(self._intervals.seconds[::-1].cumsum() >= _COMPARED_S)
        return Intervals.concatenate([self._intervals[too_old:], newest])


def _exceeds(by_vision: Floats, by_imu: Floats) -> bool:
    return math.hypot(*by_vision) > _ABRUPT * math.hypot(*by_imu)
