"""From the rig's body frame to base_link, and from estimates to the messages of REP 105."""

from typing import Any

import numpy as np
import pymap3d
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import NavSatFix, NavSatStatus

from mcvo.arrays import Floats, Pose
from mcvo.config import RosConfig
from mcvo.formats.transforms import quaternion
from mcvo.geometry.poses import adjoint, carry_covariance, covariance_to_ros, inverse, pose
from mcvo.messages import Estimate
from mcvo.result import State
from mcvo.rig import Rig
from mcvo.ros.stamps import header

_T_OPTICAL_FLU = pose([[0.0, -1.0, 0.0], [0.0, 0.0, -1.0], [1.0, 0.0, 0.0]])
_LINEAR_FIRST = [3, 4, 5, 0, 1, 2]


class Vehicle:
    """The mount is the IMU's frame, or else the first camera's with x ahead and z up."""

    def __init__(self, rig: Rig, config: RosConfig) -> None:
        self._rig, self._config = rig, config
        self._map_frame = config.frame(config.map_frame)
        self._odom_frame = config.frame(config.odom_frame)
        self._base_frame = config.frame(config.base_frame)
        angles = config.mount_roll_deg, config.mount_pitch_deg, config.mount_yaw_deg
        T_base_mount = pose(
            Rotation.from_euler("xyz", angles, degrees=True).as_matrix(),
            (config.mount_x_m, config.mount_y_m, config.mount_z_m),
        )
        T_body_mount = np.eye(4) if rig.imu else rig.T_body_cams[0] @ _T_OPTICAL_FLU
        self.T_body_base = T_body_mount @ inverse(T_base_mount)
        self._to_base = adjoint(inverse(self.T_body_base))
        # Without an IMU the estimator takes the first camera for level; the vehicle more likely is.
        self._T_odom_start = np.eye(4) if rig.imu else T_base_mount

    def T_odom_base(self, estimate: Estimate) -> Pose:
        """The pose that never jumps."""
        return self._T_odom_start @ estimate.T_odom_body @ self.T_body_base

    def odometry(self, estimate: Estimate) -> Odometry:
        """odom -> base_link, with the twist in base_link."""
        message = Odometry(
            header=header(estimate.t_ns, self._odom_frame),
            child_frame_id=self._base_frame,
        )
        self._fill(message.pose, self.T_odom_base(estimate), estimate.odom_covariance)
        twist = self._to_base @ estimate.twist
        _set_xyz(message.twist.twist.angular, twist[:3])
        _set_xyz(message.twist.twist.linear, twist[3:])
        covariance = self._to_base @ estimate.twist_covariance @ self._to_base.T
        message.twist.covariance = covariance[np.ix_(_LINEAR_FIRST, _LINEAR_FIRST)].ravel()
        return message

    def map_pose(self, estimate: Estimate) -> PoseWithCovarianceStamped:
        """map -> base_link."""
        message = PoseWithCovarianceStamped(header=header(estimate.t_ns, self._map_frame))
        self._fill(message.pose, estimate.T_map_body @ self.T_body_base, estimate.map_covariance)
        return message

    def fix(self, estimate: Estimate, origin: tuple[float, float, float]) -> NavSatFix:
        """The place of base_link in WGS 84, given that of the map frame."""
        T = estimate.T_map_body @ self.T_body_base
        latitude, longitude, height = map(float, pymap3d.enu2geodetic(*T[:3, 3], *origin))
        lost = estimate.state is State.LOST
        status = NavSatStatus.STATUS_NO_FIX if lost else NavSatStatus.STATUS_FIX
        return NavSatFix(
            header=header(estimate.t_ns, self._base_frame),
            status=NavSatStatus(status=status),
            latitude=latitude,
            longitude=longitude,
            altitude=height,
            position_covariance=self._covariance(T, estimate.map_covariance)[:3, :3].ravel(),
            position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN,
        )

    def transforms(self, estimate: Estimate) -> list[TransformStamped]:
        """map -> odom, which takes every correction, and odom -> base_link."""
        T_odom_base = self.T_odom_base(estimate)
        T_map_odom = estimate.T_map_body @ self.T_body_base @ inverse(T_odom_base)
        return [
            _transform(estimate.t_ns, self._map_frame, self._odom_frame, T_map_odom),
            _transform(estimate.t_ns, self._odom_frame, self._base_frame, T_odom_base),
        ]

    def camera_transforms(self) -> list[TransformStamped]:
        """base_link -> each camera's optical frame."""
        T_base_cams = inverse(self.T_body_base) @ self._rig.T_body_cams
        return [
            _transform(0, self._base_frame, self._config.frame(f"{camera.name}_optical"), T)
            for camera, T in zip(self._rig.cameras, T_base_cams, strict=True)
        ]

    def _covariance(self, T_parent_base: Pose, of_body: Floats) -> Floats:
        return covariance_to_ros(carry_covariance(of_body, self.T_body_base), T_parent_base)

    def _fill(self, uncertain: Any, T_parent_base: Pose, covariance_of_body: Floats) -> None:
        set_pose(uncertain.pose.position, uncertain.pose.orientation, T_parent_base)
        uncertain.covariance = self._covariance(T_parent_base, covariance_of_body).ravel()


def set_pose(position: Any, orientation: Any, T: Pose) -> None:
    """Fill in a Point or Vector3 and a Quaternion."""
    _set_xyz(position, T[:3, 3])
    orientation.x, orientation.y, orientation.z, orientation.w = quaternion(T).tolist()


def _set_xyz(vector: Any, values: Floats) -> None:
    vector.x, vector.y, vector.z = values.tolist()


def _transform(t_ns: int, parent: str, child: str, T: Pose) -> TransformStamped:
    message = TransformStamped(header=header(t_ns, parent), child_frame_id=child)
    set_pose(message.transform.translation, message.transform.rotation, T)
    return message
