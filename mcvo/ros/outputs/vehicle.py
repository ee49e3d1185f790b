"""From estimates to the messages of REP 105."""

from typing import Any

import pymap3d
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import NavSatFix, NavSatStatus

from mcvo.autopilot.mount import BaseMount
from mcvo.config import RosConfig
from mcvo.core.arrays import Floats, Pose
from mcvo.formats.transforms import quaternion
from mcvo.geometry.poses import inverse
from mcvo.messages import Estimate
from mcvo.result import State
from mcvo.rig import Rig
from mcvo.ros.transport.stamps import header


class Vehicle(BaseMount):
    """A `BaseMount` with the names of its frames, which builds the ROS messages."""

    def __init__(self, rig: Rig, config: RosConfig) -> None:
        super().__init__(rig, config)
        self._rig = rig
        self._config = config
        self._map_frame = config.frame(config.map_frame)
        self._odom_frame = config.frame(config.odom_frame)
        self._base_frame = config.frame(config.base_frame)

    def odometry(self, estimate: Estimate) -> Odometry:
        """Return odom -> base_link, with the twist in base_link."""
        message = Odometry(
            header=header(estimate.t_ns, self._odom_frame),
            child_frame_id=self._base_frame,
        )
        base = self.base_odometry(estimate)
        _set_pose_with_covariance(message.pose, base.T_odom_base, base.pose_covariance)
        _set_xyz(message.twist.twist.linear, base.twist[:3])
        _set_xyz(message.twist.twist.angular, base.twist[3:])
        message.twist.covariance = base.twist_covariance.ravel()
        return message

    def map_pose(self, estimate: Estimate) -> PoseWithCovarianceStamped:
        """Return map -> base_link."""
        message = PoseWithCovarianceStamped(header=header(estimate.t_ns, self._map_frame))
        T = estimate.T_map_body @ self.T_body_base
        _set_pose_with_covariance(message.pose, T, self.base_covariance(T, estimate.map_covariance))
        return message

    def fix(self, estimate: Estimate, origin: tuple[float, float, float]) -> NavSatFix:
        """Return the position of base_link in WGS 84, given that of the map frame's origin."""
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
            position_covariance=self.base_covariance(T, estimate.map_covariance)[:3, :3].ravel(),
            position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN,
        )

    def transforms(self, estimate: Estimate) -> list[TransformStamped]:
        """Return map -> odom, which takes every correction, and odom -> base_link."""
        T_odom_base = self.T_odom_base(estimate)
        T_map_odom = estimate.T_map_body @ self.T_body_base @ inverse(T_odom_base)
        return [
            _transform(estimate.t_ns, self._map_frame, self._odom_frame, T_map_odom),
            _transform(estimate.t_ns, self._odom_frame, self._base_frame, T_odom_base),
        ]

    def camera_transforms(self) -> list[TransformStamped]:
        """Return base_link -> each camera's optical frame."""
        T_base_cams = inverse(self.T_body_base) @ self._rig.T_body_cams
        return [
            _transform(0, self._base_frame, self._config.frame(f"{camera.name}_optical"), T)
            for camera, T in zip(self._rig.cameras, T_base_cams, strict=True)
        ]


def set_pose(position: Any, orientation: Any, T: Pose) -> None:
    """Fill in a Point or Vector3 and a Quaternion."""
    _set_xyz(position, T[:3, 3])
    orientation.x, orientation.y, orientation.z, orientation.w = quaternion(T).tolist()


def _set_pose_with_covariance(message: Any, T: Pose, covariance: Floats) -> None:
    set_pose(message.pose.position, message.pose.orientation, T)
    message.covariance = covariance.ravel()


def _set_xyz(vector: Any, values: Floats) -> None:
    vector.x, vector.y, vector.z = values.tolist()


def _transform(t_ns: int, parent: str, child: str, T: Pose) -> TransformStamped:
    message = TransformStamped(header=header(t_ns, parent), child_frame_id=child)
    set_pose(message.transform.translation, message.transform.rotation, T)
    return message
