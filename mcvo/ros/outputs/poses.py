"""The topics that carry the vehicle's pose."""

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import NavSatFix

from mcvo.config import RosConfig
from mcvo.messages import Estimate
from mcvo.ros.outputs.vehicle import Vehicle

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

_DEPTH = 10
"""Messages queued on each topic; ROS's usual depth."""


class PoseOutputs:
    """Odometry, pose, fix and /tf. The publishers are reliable, which suits every subscriber."""

    def __init__(self, node: Node, vehicle: Vehicle, config: RosConfig) -> None:
        self._vehicle = vehicle
        # A little short, so that jitter in the stamps does not skip the sample that is due.
        self._imu_period_ns = 0.95e9 / config.imu_odometry_hz
        self._imu_ns: int | None = None
        self._odometry = node.create_publisher(Odometry, "odometry", _DEPTH)
        self._imu_odometry = node.create_publisher(Odometry, "imu_odometry", _DEPTH)
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "pose", _DEPTH)
        self._fix = node.create_publisher(NavSatFix, "fix", _DEPTH)
        self._tf = None
        if TFMessage:
            latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            static = node.create_publisher(TFMessage, "/tf_static", latched)
            static.publish(TFMessage(transforms=vehicle.camera_transforms()))
            self._tf = node.create_publisher(TFMessage, "/tf", 100) if config.publish_tf else None
        elif config.publish_tf:
            node.get_logger().warning(
                "/tf is not published, because the package tf2_msgs is missing; "
                "it comes with ROS 2 Jazzy, but not with its wheels on PyPI"
            )

    @property
    def wants_imu_rate(self) -> bool:
        """Whether odometry at the IMU's rate has a subscriber."""
        return bool(self._imu_odometry.get_subscription_count())

    def imu_odometry_is_due(self, t_ns: int) -> bool:
        """Return whether a period has passed on imu_odometry, whose stamps only rise in a run."""
        return self._imu_ns is None or t_ns > self._imu_ns + self._imu_period_ns

    def begin_run(self) -> None:
        """Allow the stamps to restart."""
        self._imu_ns = None

    def publish_odometry(self, estimate: Estimate) -> None:
        """Publish a frame set's odometry; on imu_odometry too, if that has nothing newer."""
        self._odometry.publish(self._vehicle.odometry(estimate))
        if self.wants_imu_rate and self.imu_odometry_is_due(estimate.t_ns):
            self.publish_imu_odometry(estimate)

    def publish_imu_odometry(self, estimate: Estimate) -> None:
        """Publish on imu_odometry, usually an estimate extrapolated to the latest IMU sample."""
        self._imu_ns = estimate.t_ns
        self._imu_odometry.publish(self._vehicle.odometry(estimate))

    def publish_map_pose(
        self, estimate: Estimate, origin: tuple[float, float, float] | None
    ) -> None:
        """Publish the pose in the map frame, on /tf too, and as a fix once it is georeferenced."""
        self._pose.publish(self._vehicle.map_pose(estimate))
        if self._tf:
            self._tf.publish(TFMessage(transforms=self._vehicle.transforms(estimate)))
        if estimate.georeferenced and origin:
            self._fix.publish(self._vehicle.fix(estimate, origin))
