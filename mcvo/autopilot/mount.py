"""From the rig's body frame to the vehicle's base_link."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from mcvo.config import RosConfig
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import adjoint, covariance_to_ros, inverse, pose, transform_covariance
from mcvo.messages import Estimate
from mcvo.rig import Rig

_T_OPTICAL_FLU = pose([[0.0, -1.0, 0.0], [0.0, 0.0, -1.0], [1.0, 0.0, 0.0]])
"""The rotation from forward-left-up axes to a camera's optical axes."""
_LINEAR_FIRST = [3, 4, 5, 0, 1, 2]
"""Reorders a twist from mcvo's (angular, linear) to ROS's (linear, angular)."""


@dataclass(frozen=True)
class BaseOdometry:
    """Odometry of base_link as in ROS: x ahead, y left, z up, and linear parts before angular."""

    T_odom_base: Pose
    pose_covariance: Floats
    """(6, 6) The pose's covariance, along the axes of odom."""
    twist: Floats
    """(6,) The velocity in m/s and the angular velocity in rad/s, in base_link."""
    twist_covariance: Floats


class BaseMount:
    """Converts estimates of the body frame to base_link.

    The settings give the pose of the mount frame in base_link. That is the IMU's frame, or else the
    first camera's with x ahead and z up.
    """

    def __init__(self, rig: Rig, config: RosConfig) -> None:
        angles = config.mount_roll_deg, config.mount_pitch_deg, config.mount_yaw_deg
        T_base_mount = pose(
            Rotation.from_euler("xyz", angles, degrees=True).as_matrix(),
            (config.mount_x_m, config.mount_y_m, config.mount_z_m),
        )
        T_body_mount = np.eye(4) if rig.imu else rig.T_body_cams[0] @ _T_OPTICAL_FLU
        self.T_body_base = T_body_mount @ inverse(T_base_mount)
        self._to_base = adjoint(inverse(self.T_body_base))[_LINEAR_FIRST]
        # Without an IMU the estimator takes the first camera for level; the vehicle more likely is.
        self._T_odom_start = np.eye(4) if rig.imu else T_base_mount

    def T_odom_base(self, estimate: Estimate) -> Pose:
        """Return the pose of base_link in the continuous odom frame."""
        return self._T_odom_start @ estimate.T_odom_body @ self.T_body_base

    def base_covariance(self, T_parent_base: Pose, body_covariance: Floats) -> Floats:
        """Convert the covariance (6, 6) of the body's pose to that of base_link, in ROS's order."""
        return covariance_to_ros(
            transform_covariance(body_covariance, self.T_body_base), T_parent_base
        )

    def base_odometry(self, estimate: Estimate) -> BaseOdometry:
        """Convert an estimate's odometry to base_link."""
        T = self.T_odom_base(estimate)
        return BaseOdometry(
            T_odom_base=T,
            pose_covariance=self.base_covariance(T, estimate.odom_covariance),
            twist=self._to_base @ estimate.twist,
            twist_covariance=self._to_base @ estimate.twist_covariance @ self._to_base.T,
        )
