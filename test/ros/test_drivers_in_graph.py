"""The nodes' sensors, with the test imitating the conventions of real drivers."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from drivers import Drivers, encoded
from ros.bench import Listener

from mcvo.config import Config, RosConfig
from mcvo.geometry.poses import pose
from mcvo.measurements import Frame, ImuSample
from mcvo.rig import Camera, ImuModel, Rig
from mcvo.rig.models import Pinhole
from mcvo.ros.inputs.sensors import camera_sensor, gnss_sensors, imu_sensor
from mcvo.ros.player import standalone_node

LENS = Pinhole(50.0, 50.0, 32.0, 24.0)
MS = 10**6
CAMERAS = tuple(Camera(f"cam{c}", LENS, 64, 48, pose(None, (0.1 * c, 0, 0))) for c in (0, 1))


@pytest.fixture
def listener(domain):
    with standalone_node("test") as node:
        yield Listener(node)


def publish(listener, drivers, sensor):
    """Send all messages, once the sensor has chosen among all their topics."""
    publishers = {}
    for _, topic, kind, _ in drivers.serialized():
        package, _, name = kind.split("/")
        if topic not in publishers:
            message_type = getattr(import_module(f"{package}.msg"), name)
            publishers[topic] = listener.node.create_publisher(message_type, topic, 100)
    listener.until(lambda: all(map(listener.node.count_publishers, publishers)))
    sensor.update_subscriptions()
    listener.until(
        lambda: all(publishers[t.name].get_subscription_count() for t in sensor.reader.topics)
    )
    for _, topic, _, data in drivers.serialized():
        publishers[topic].publish(data)
        listener.executor.spin_once(timeout_sec=0.01)


def test_video_of_two_scaled_cameras_in_one_image_gives_each_its_frames(listener):
    both = np.hstack([np.full((24, 32), level, np.uint8) for level in (60, 180)])
    drivers = Drivers()
    source = [Frame(10**10 + 100 * MS * i, 0, both) for i in range(3)]
    for t_ns, data in encoded(source, "libx264", tune="zerolatency"):
        drivers.compressed("/stereo/image_raw/compressed", t_ns, "h264", data)
    frames = []
    rig = Rig(tuple(replace(camera, topic="/stereo/image_raw") for camera in CAMERAS))
    publish(listener, drivers, camera_sensor(listener.node, rig, 0, frames.append))
    listener.until(lambda: len(frames) == 6)
    assert [(f.t_ns, f.camera) for f in frames] == [(f.t_ns, c) for f in source for c in (0, 1)]
    assert {frame.image.shape for frame in frames} == {(48, 64)}
    assert [frame.image.mean() for frame in frames[-2:]] == pytest.approx([60, 180], abs=2)


@pytest.mark.parametrize("named", [None, "/camera/imu", "/camera/gyro/sample"])
def test_a_gyroscope_and_an_accelerometer_make_one_imu(listener, named):
    sent = [ImuSample(10**10 + 5 * MS * i, np.ones(3), np.full(3, 1.0 + i)) for i in range(9)]
    drivers = Drivers()
    drivers.imu("/camera/gyro/sample", sent, accel=False)
    drivers.imu("/camera/accel/sample", sent[::4], gyro=False)
    samples = []
    rig = Rig(CAMERAS, ImuModel(topic=named))
    publish(listener, drivers, imu_sensor(listener.node, rig, Config(), samples.append))
    listener.until(lambda: len(samples) == len(sent))
    np.testing.assert_allclose([s.accel for s in samples], [s.accel for s in sent])


def test_a_receivers_own_fixes_are_taken_and_an_autopilots_poses_are_not(listener):
    drivers = Drivers()
    drivers.fix("/mavros/global_position/global", 10**10, status=0)
    drivers.fix("/mavros/global_position/raw/fix", 10**10, status=2)
    drivers.pose("/mavros/local_position/pose_cov", 10**10)
    poses, fixes = gnss_sensors(listener.node, RosConfig())
    publish(listener, drivers, fixes)
    assert [fix.status for fix in listener.until(fixes.take)] == [2]
    poses.update_subscriptions()
    assert not poses.published
