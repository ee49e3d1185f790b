"""What goes between the nodes, and what comes out of them."""

from array import array
from dataclasses import dataclass, fields, is_dataclass, replace

import numpy as np
import pytest
from flights import flight, tracks
from hypothesis import given
from hypothesis import strategies as st
from rclpy.serialization import deserialize_message, serialize_message
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu

from mcvo.backend import Backend
from mcvo.config import Config, RosConfig
from mcvo.core.arrays import Bools, Bytes, Table
from mcvo.errors import InputError
from mcvo.formats.ros_messages import rigid_motion
from mcvo.geometry.poses import exp, inverse
from mcvo.measurements import FrameSet
from mcvo.messages import Tracks
from mcvo.resection import Resection
from mcvo.rig import Rig
from mcvo.ros.inputs.sensors import imu_from_cdr
from mcvo.ros.outputs.vehicle import Vehicle
from mcvo.ros.transport import channels, clouds, wire
from mcvo.ros.transport.stamps import header

LABEL = channels.Label(
    number=3, arrived_ns=10**18 + 1, cpu_ms={"tracking": 1.5}, run=7, origin=(50.7, 7.1, 60.0)
)
FLIGHT = flight(0.3)


@pytest.fixture(scope="module")
def samples():
    """Real messages of the stages."""
    tracked = tracks(FLIGHT)[0]
    resected = Resection(FLIGHT.rig, Config()).locate(tracked)
    (update,) = Backend(FLIGHT.rig, Config()).add(resected.estimate, resected.keyframe)
    return tracked, resected, update


@pytest.fixture(params=["sensor_msgs_py", "numpy"])
def either_library(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(clouds, "point_cloud2", None)
    elif clouds.point_cloud2 is None:
        pytest.skip("sensor_msgs_py comes with ROS 2, not with its wheels")


def assert_same(a, b):
    if is_dataclass(a):
        assert type(a) is type(b)
        a, b = ([getattr(one, field.name) for field in fields(one)] for one in (a, b))
    if isinstance(a, np.ndarray):
        np.testing.assert_array_equal(a, b, strict=True)
        assert b.flags.writeable and b.flags.c_contiguous and b.flags.aligned
    elif isinstance(a, tuple | list):
        assert type(a) is type(b)
        for parts in zip(a, b, strict=True):
            assert_same(*parts)
    else:
        assert a == b


def round_trip(message):
    return deserialize_message(serialize_message(message), type(message))


def test_every_channel_carries_its_messages_unchanged(samples, either_library):
    tracked, resected, update = samples
    for channel, content in [
        (channels.FRAMES, FrameSet(5, (np.eye(3, 4, dtype=np.uint8).T, None))),
        (channels.TRACKS, tracked),
        (channels.TRACKS, replace(tracked, tracks=Tracks.empty())),
        (channels.REJECTED, np.array([2**60, 3])),
        (channels.RESECTED, resected),
        (channels.UPDATES, update),
        (channels.HANDOVER, channels.Handover(resected.estimate)),
    ]:
        assert_same((content, LABEL), channel.decode(round_trip(channel.encode(content, LABEL))))


def test_a_message_serialized_by_hand_is_the_one_that_rclpy_makes():
    channel = channels.FRAMES
    content = FrameSet(5, (np.eye(3, 4, dtype=np.uint8).T, None))
    message = channel.encode(content, LABEL)
    data = channel.for_publisher(content, LABEL)
    assert deserialize_message(data, channel.message_type) == message
    assert_same((content, LABEL), channel.decode(serialize_message(message)))
    message.layout.data_offset = 1
    assert_same((content, LABEL), channel.decode(serialize_message(message)))
    for cut in (0, 6, 14, len(data) - 1):
        with pytest.raises(InputError, match="message"):
            channel.decode(data[:cut])


def test_a_table_of_any_columns_is_a_cloud(either_library):
    @dataclass(frozen=True)
    class Novel(Table):
        flags: Bools
        descriptors: Bytes

    table = Novel(np.array([True, False]), np.arange(64, dtype=np.uint8).reshape(2, 32))
    cloud = round_trip(clouds.table_cloud(header(1), table))
    assert [(field.name, field.count) for field in cloud.fields] == [
        ("flags", 1),
        ("descriptors", 32),
    ]
    assert_same(table, clouds.cloud_table(cloud, table[:0]))


def test_other_programs_can_read_the_tracks_and_the_map(samples):
    reason = "sensor_msgs_py comes with ROS 2, not with its wheels"
    read_points = pytest.importorskip("sensor_msgs_py.point_cloud2", reason=reason).read_points
    points = read_points(round_trip(channels.TRACKS.encode(samples[0], LABEL)))
    np.testing.assert_array_equal(points["pixels_1"], samples[0].tracks.pixels[:, 1])
    assert read_points(clouds.xyz_cloud(header(1), np.array([[1.0, 2, 3]]))).tolist() == [(1, 2, 3)]


@given(st.data())
def test_a_damaged_message_is_refused_or_read_but_raises_nothing_else(samples, data):
    message = channels.RESECTED.encode(samples[1], LABEL)
    offset = data.draw(st.integers(0, 1500))
    if data.draw(st.booleans()):
        message.data[offset] = data.draw(st.integers(0, 255))
    else:
        message.data = message.data[:offset]
    try:
        assert isinstance(channels.RESECTED.decode(message)[1], channels.Label)
    except InputError as error:
        assert "message" in str(error)


def test_only_the_expected_classes_are_built(samples):
    with pytest.raises(InputError, match="MapUpdate"):
        wire.unpack(wire.pack(samples[2]), FrameSet)
    with pytest.raises(InputError, match="format"):
        wire.unpack(array("B", b"mcvo" + bytes(20)), FrameSet)


def pose_of(message):
    return rigid_motion(message.pose.pose.position, message.pose.pose.orientation)


@pytest.fixture
def tilted():
    """A rig without an IMU whose first camera is 30 cm ahead and looks 30 degrees down."""
    T_cam_body = inverse(FLIGHT.rig.T_body_cams[0])
    rig = Rig(tuple(replace(c, T_body_cam=T_cam_body @ c.T_body_cam) for c in FLIGHT.rig.cameras))
    start = Resection(rig, Config()).locate(tracks(FLIGHT)[0]).estimate
    return Vehicle(rig, RosConfig(mount_x_m=0.3, mount_pitch_deg=30)), start


def test_odometry_is_for_base_link_when_the_body_is_an_optical_frame(tilted):
    vehicle, start = tilted
    np.testing.assert_allclose(pose_of(vehicle.odometry(start)), np.eye(4), atol=1e-9)
    along_the_axis = np.array([0, 0, 0, 0, 0, 2.0])
    moved = replace(
        start, T_odom_body=start.T_odom_body @ exp(along_the_axis), twist=along_the_axis
    )
    odometry = vehicle.odometry(moved)
    velocity = odometry.twist.twist.linear
    np.testing.assert_allclose(pose_of(odometry)[:3, 3], [3**0.5, 0, -1], atol=1e-9)
    np.testing.assert_allclose([velocity.x, velocity.y, velocity.z], [3**0.5, 0, -1], atol=1e-9)


def test_covariances_describe_the_scatter_of_the_published_pose_and_twist(tilted):
    vehicle, start = tilted
    sigmas = np.array([3, 1, 2, 0.5, 1, 2]) * 1e-3
    covariances = dict.fromkeys(("odom_covariance", "twist_covariance"), np.diag(sigmas**2))
    estimate = replace(
        start, T_odom_body=exp([0.3, -1, 2, 5, 6, 7]), twist=np.zeros(6), **covariances
    )
    published = vehicle.odometry(estimate)
    poses = []
    twists = []
    for xi in np.diag(sigmas):
        other = vehicle.odometry(
            replace(estimate, T_odom_body=estimate.T_odom_body @ exp(xi), twist=xi)
        )
        T = pose_of(published)
        T_other = pose_of(other)
        twist = other.twist.twist
        rotation = Rotation.from_matrix(T_other[:3, :3] @ T[:3, :3].T).as_rotvec()
        poses.append([*(T_other - T)[:3, 3], *rotation])
        twists.append([getattr(v, axis) for v in (twist.linear, twist.angular) for axis in "xyz"])
    for stated, offsets in ((published.pose, np.array(poses)), (published.twist, np.array(twists))):
        np.testing.assert_allclose(stated.covariance.reshape(6, 6), offsets.T @ offsets, atol=1e-8)


def test_corrections_go_into_map_to_odom(tilted):
    vehicle, start = tilted
    corrected = replace(start, T_map_body=exp([0, 0, 1, 40, -3, 2]) @ start.T_map_body)
    transforms = vehicle.transforms(corrected)
    T_map_odom, T_odom_base = (
        rigid_motion(t.transform.translation, t.transform.rotation) for t in transforms
    )
    frames = [(t.header.frame_id, t.child_frame_id) for t in transforms]
    assert frames == [("map", "odom"), ("odom", "base_link")]
    np.testing.assert_allclose(T_odom_base, pose_of(vehicle.odometry(start)), atol=1e-9)
    np.testing.assert_allclose(
        T_map_odom @ T_odom_base, pose_of(vehicle.map_pose(corrected)), atol=1e-9
    )


@pytest.mark.parametrize("frame", ["", "imu", "imu_link", "a_long_name_of_a_frame"])
def test_a_serialized_imu_message_is_read_whatever_its_frames_name(frame):
    message = Imu()
    message.header.frame_id = frame
    message.header.stamp.sec = 7
    message.header.stamp.nanosec = 9
    message.angular_velocity.x = 1.0
    message.angular_velocity.z = 3.0
    message.linear_acceleration.x = 4.0
    message.linear_acceleration.z = 6.0
    sample = imu_from_cdr(serialize_message(message))
    assert (sample.t_ns, *sample.gyro, *sample.accel) == (7_000_000_009, 1, 0, 3, 4, 0, 6)
    with pytest.raises(InputError, match="cut short"):
        imu_from_cdr(serialize_message(message)[:100])
