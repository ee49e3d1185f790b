"""A GNSS reading as an observation of one keyframe."""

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
from mcvo.geometry import linear
from mcvo.geometry.poses import inverse, log, pose, transform_covariance
from mcvo.rig import Rig

CHI_SQUARED_GATES = {3: 25.0, 6: 33.0}
"""By degrees of freedom, the chi-squared value that one valid reading in 100,000 exceeds."""


@dataclass(frozen=True)
class GnssObservation:
    """A reading, with the sensor's pose at its time relative to a keyframe, by odometry."""

    reading: GnssReading
    keyframe: int
    T_keyframe_sensor: Pose
    covariance: Floats
    """The covariance (6, 6) of `T_keyframe_sensor`."""

    @classmethod
    def of(cls, reading: GnssReading, body: RelativePose, rig: Rig) -> Self:
        """Build one from the body's pose, through the lever arm and, for a pose, the boresight."""
        T_body_sensor = rig.T_body_ins if reading.is_pose else pose(None, rig.antenna)
        covariance = transform_covariance(body.covariance, T_body_sensor)
        return cls(reading, body.keyframe, body.T_keyframe_body @ T_body_sensor, covariance)

    def predicted(self, poses: Floats) -> Pose:
        """Return the predicted `T_map_sensor`, given all keyframes' poses."""
        return np.asarray(poses[self.keyframe] @ self.T_keyframe_sensor)

    def offset(self, poses: Floats) -> Floats:
        """Return the measured minus the predicted position (3,), in the map frame."""
        return np.asarray(self.reading.position - self.predicted(poses)[:3, 3])

    def normalized_residual(self, poses: Floats) -> Floats:
        """Return `offset` in standard deviations of the reading."""
        covariance = self.reading.own_covariance
        if self.reading.is_pose:
            covariance = _in_map(covariance, self.reading.T_map_sensor)
        return np.asarray(self.offset(poses) / np.sqrt(covariance.diagonal()))

    def is_inlier(self, poses: Floats, keyframe_covariance: Floats) -> bool:
        """Return whether the reading passes `chi_squared_test`."""
        return self.chi_squared_test(poses, keyframe_covariance)[0]

    def chi_squared_test(self, poses: Floats, keyframe_covariance: Floats) -> tuple[bool, float]:
        """Test the reading against the prediction. The test loosens as the odometry drifts.

        Return whether it passes, and the share of its residual that it would correct (the mean
        Kalman gain).
        """
        T = self.predicted(poses)
        reading = self.reading
        of_keyframe = transform_covariance(keyframe_covariance, self.T_keyframe_sensor)
        if reading.is_pose:
            residual = log(inverse(T) @ reading.T_map_sensor)
            of_odometry = self.covariance
        else:
            residual = self.offset(poses)
            of_odometry = _in_map(self.covariance, T)
            of_keyframe = _in_map(of_keyframe, T)
        information = linear.invert(reading.covariance + of_odometry + of_keyframe)
        gain = float(np.vdot(of_keyframe, information)) / len(residual)
        chi_squared = residual @ linear.solve(
            reading.own_covariance + of_odometry + of_keyframe, residual
        )
        return bool(chi_squared < CHI_SQUARED_GATES[len(residual)]), gain

    def factor(self, poses: Floats) -> Factor:
        """Return the factor for the pose graph."""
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
    """Return the position block (3, 3) of a pose's covariance, along the map's axes."""
    return np.asarray(T[:3, :3] @ covariance[3:, 3:] @ T[:3, :3].T)
