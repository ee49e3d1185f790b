"""Compare the last seconds of the IMU and of vision, to tell which of the two is at fault."""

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
"""The span of the intervals that are compared, in seconds."""
_FIRST_TEST_S = 0.3
"""The least span that is tested at all, in seconds."""
_CONFIRMED_S = 0.9
"""The least span over which a disagreement counts as a fault, in seconds."""
_TEST_PERIOD_S = 0.25
"""The seconds between tests while the two agree. The gate on each pose does not wait for them."""
_MIN_INTERVALS = 3
"""The intervals that a parabola needs. Its residuals can be tested only with more."""
_MAX_INTERVAL_S = 0.6
"""In seconds. Over a longer interval, the gyroscope's unknown bias spoils the comparison."""
_ONSET_S = 0.5
"""How many seconds back the onset of a disagreement is looked for."""
_ABRUPT_FACTOR = 1.5
"""Vision is abrupt if its motion changes by more than this multiple of the IMU's change."""


class ImuMonitor:
    """Tests the IMU against vision, independently of the filter.

    It assumes no bias, velocity or gravity, and none of its estimates is published.
    """

    def __init__(self, gravity: float) -> None:
        self._gravity = gravity
        self.vision = VisionErrors()
        self.T: Pose = np.eye(4)
        """The body's pose from vision alone: the product of all motions that were added."""
        self.disagreement: str | None = None
        """The latest diagnosis, however short the span that it rests on."""
        self.fault: str | None = None
        """The diagnosis once it is confirmed. It stays while the disagreement lasts."""
        self._intervals: Intervals | None = None
        self._gyro_bias: Floats = np.zeros(3)
        self._untested_s = 0.0

    @property
    def is_imu_at_fault(self) -> bool:
        """Whether a mistake of units, axes or stamps explains the disagreement."""
        return self.fault is not None and self.fault not in UNEXPLAINED

    def restart(self) -> None:
        """Drop the intervals so far, as after one that either sensor missed."""
        self._intervals = None

    def add(self, motion: Pose, position_sigma: float, steps: ImuSteps) -> None:
        """Add the next interval's motion from vision and its IMU readings, and test them."""
        if steps.seconds.sum() > _MAX_INTERVAL_S:
            self.T = self.T @ motion
            self.restart()
            return
        intervals = self._extended(motion, position_sigma, steps)
        self._intervals = intervals
        self.T = self.T @ motion
        seconds = intervals.seconds.sum()
        if len(intervals) <= _MIN_INTERVALS or seconds < _FIRST_TEST_S:
            return
        self._untested_s += float(steps.seconds.sum())
        is_steady = self.disagreement is None and seconds >= _CONFIRMED_S
        if is_steady and self._untested_s < _TEST_PERIOD_S:
            return
        self._untested_s = 0.0
        fit = ImuVisionFit.of(intervals)
        self.disagreement = diagnose_imu(intervals, fit, self._gravity, self.vision)
        if self.disagreement is None:
            self.fault = None
            self._gyro_bias = fit.gyro_bias
        elif seconds >= _CONFIRMED_S and not self.is_imu_at_fault:
            self.fault = self.disagreement

    def is_vision_abrupt(
        self, motion: Pose, steps: ImuSteps, gravity: Floats
    ) -> tuple[bool, bool] | None:
        """Return whether, with one more interval, vision shows a change that the IMU does not.

        That happens when the scene begins to move. The two flags are for the angular rate and for
        the velocity. `gravity` is in the body frame at the interval's start. Return None if too few
        intervals are known.
        """
        intervals = self._extended(motion, 0.0, steps)
        count = max(int((intervals.seconds[::-1].cumsum() <= _ONSET_S).sum()), _MIN_INTERVALS)
        if len(intervals) < _MIN_INTERVALS:
            return None
        recent = intervals[-count:]
        velocities = np.diff(recent.position, axis=0) / recent.seconds[1:, None]
        by_gravity = np.outer(recent.seconds[1:], self.T[:3, :3] @ gravity)
        velocity_changes = recent.delta_velocity[1:] + by_gravity
        imu_change = velocity_changes.sum(axis=0) - (velocity_changes[0] + velocity_changes[-1]) / 2
        is_rate_abrupt = _exceeds(
            recent.vision_rate[-1] - recent.vision_rate[0],
            recent.gyro_rate[-1] - recent.gyro_rate[0],
        )
        is_velocity_abrupt = _exceeds(velocities[-1] - velocities[0], imu_change)
        return is_rate_abrupt, is_velocity_abrupt

    def _extended(self, motion: Pose, position_sigma: float, steps: ImuSteps) -> Intervals:
        """Return the intervals with a new one appended, and without those that are too old."""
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
    return math.hypot(*by_vision) > _ABRUPT_FACTOR * math.hypot(*by_imu)
