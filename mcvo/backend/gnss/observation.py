"""A reading as an observation of one keyframe."""

from dataclasses import dataclass
from typing import Self

import gtsam
import numpy as np
from gtsam.symbol_shorthand import X

from mcvo.backend.gnss.receiver import GnssReading
from mcvo.backend.pose_graph import factors
from mcvo.backend.pose_graph.smoother import Factor
from mcvo.backend.pose_history import RelativePose
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import inverse, log, pose, transform_covariance
from mcvo.rig import Rig

GATES = {3: 25.0, 6: 33.0}
"""By degrees of freedom, the squared error that one true reading in 100,000 exceeds."""


@dataclass(frozen=True)
class GnssObservation:
    """The reading, and where odometry had the sensor at its moment, relative to the keyframe."""

    reading: GnssReading
    keyframe: int
    T_keyframe_sensor: Pose
    covariance: Floats
    """Of `T_keyframe_sensor`."""

    @classmethod
    def of(cls, reading: GnssReading, body: RelativePose, rig: Rig) -> Self:
        """Through the lever arm, and for a pose the boresight too."""
        T_body_sensor = rig.T_body_ins if reading.is_pose else pose(None, rig.antenna)
        covariance = transform_covariance(body.covariance, T_body_sensor)
        return cls(reading, body.keyframe, body.T_keyframe_body @ T_body_sensor, covariance)

    def predicted(self, poses: Floats) -> Pose:
        """`T_map_sensor`, given all keyframes' poses."""
        return np.asarray(poses[self.keyframe] @ self.T_keyframe_sensor)

    def offset(self, poses: Floats) -> Floats:
        """From the predicted position to the measured one."""
        return np.asarray(self.reading.position - self.predicted(poses)[:3, 3])

    def normalized_residual(self, poses: Floats) -> Floats:
        """`offset` in standard deviations of the reading."""
        covariance = self.reading.own_covariance
        if self.reading.is_pose:
            covariance = _in_map(covariance, self.reading.T_map_sensor)
        return np.asarray(self.offset(poses) / np.sqrt(covariance.diagonal()))

    def is_plausible(self, poses: Floats, keyframe_covariance: Floats) -> bool:
        """The chi-squared test against the prediction, which loosens as odometry drifts."""
        return self.chi_squared_test(poses, keyframe_covariance)[0]

    def chi_squared_test(self, poses: Floats, keyframe_covariance: Floats) -> tuple[bool, float]:
        """`is_plausible`, and what share of its miss the reading would correct (Kalman's gain)."""
        T = self.predicted(poses)
        reading = self.reading
        movable = transform_covariance(keyframe_covariance, self.T_keyframe_sensor)
        if reading.is_pose:
            miss = log(inverse(T) @ reading.T_map_sensor)
            fixed = self.covariance
        else:
            miss = self.offset(poses)
            fixed = _in_map(self.covariance, T)
            movable = _in_map(movable, T)
        weight = np.linalg.inv(reading.covariance + fixed + movable)
        gain = float(np.vdot(movable, weight)) / len(miss)
        misfit = miss @ np.linalg.solve(reading.own_covariance + fixed + movable, miss)
        return bool(misfit < GATES[len(miss)]), gain

    def factor(self, poses: Floats) -> Factor:
        """For the pose graph."""
        reading = self.reading
        if reading.is_pose:
            T_sensor_keyframe = inverse(self.T_keyframe_sensor)
            covariance = transform_covariance(
                reading.covariance + self.covariance, T_sensor_keyframe
            )
            return factors.pose_prior(
                self.keyframe, reading.T_map_sensor @ T_sensor_keyframe, covariance
            )
        noise = factors.gaussian(
            reading.covariance + _in_map(self.covariance, self.predicted(poses))
        )
        return gtsam.GPSFactorArm(
            X(self.keyframe), reading.position, self.T_keyframe_sensor[:3, 3], noise
        )


def _in_map(covariance: Floats, T: Pose) -> Floats:
    """The position's part of a pose's covariance, along the map's axes."""
    return np.asarray(T[:3, :3] @ covariance[3:, 3:] @ T[:3, :3].T)
