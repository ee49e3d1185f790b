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
_LINEAR_FIRST = [3, 4, 5, 0, 1, 2]


@dataclass(frozen=True)
class BaseOdometry:
    """As in ROS: x ahead, y left and z up, and the linear parts before the angular ones."""

    T_odom_base: Pose
    pose_covariance: Floats
    """(6, 6) Along the axes of odom."""
    twist: Floats
    """(6,) In base_link."""
    twist_covariance: Floats


class BaseMount:
    """The mount is the IMU's frame, or else the first camera's with x ahead and z up."""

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
        """The pose that never jumps."""
        return self._T_odom_start @ estimate.T_odom_body @ self.T_body_base

    def base_covariance(self, T_parent_base: Pose, of_body: Floats) -> Floats:
        """The covariance of base_link's pose as ROS orders it, given that of the body's."""
        return covariance_to_ros(transform_covariance(of_body, self.T_body_base), T_parent_base)

    def base_odometry(self, estimate: Estimate) -> BaseOdometry:
        """The estimate's odometry, moved to base_link."""
        T = self.T_odom_base(estimate)
        return BaseOdometry(
            T_odom_base=T,
            pose_covariance=self.base_covariance(T, estimate.odom_covariance),
            twist=self._to_base @ estimate.twist,
            twist_covariance=self._to_base @ estimate.twist_covariance @ self._to_base.T,
        )
