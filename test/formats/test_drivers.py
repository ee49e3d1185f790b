"""Which topics of a driver's bag are read, and what its camera_info and tf make of the rig."""

from dataclasses import replace

import numpy as np
import pytest
from drivers import Drivers, header, new

from mcvo.checks import inspect
from mcvo.formats.recordings import open_recording, read_frames
from mcvo.formats.rigs import load_rig
from mcvo.geometry.poses import angle, inverse, pose, rotation_exp
from mcvo.measurements import Frame, GnssFix, GnssPose, ImuSample
from mcvo.rig import Camera, ImuModel, Rig
from mcvo.rig.models import KannalaBrandt, Pinhole
from mcvo.simulation import Flight, Scenario

START_NS = 1_700_000_000 * 10**9
MS = 10**6
CAMERA = Camera("cam0", Pinhole(60.0, 60.0, 24.0, 16.0), 48, 32)
RIGHT = pose(None, (0.05, 0, 0))
PAIR = Rig((CAMERA, replace(CAMERA, name="cam1", T_body_cam=RIGHT)), ImuModel())
FRAMES = [Frame(START_NS + 100 * MS * i, 0, np.full((32, 48), 90, np.uint8)) for i in range(3)]
DEPTHS = [replace(frame, image=frame.image.astype(np.uint16)) for frame in FRAMES]
SAMPLES = [
    ImuSample(START_NS + 5 * MS * i, np.array([0.1, 0.2, 0.3]), np.array([0.01 * i, 1, 9.8]))
    for i in range(41)
]


def add_camera(drivers, topic, frame_id, camera=CAMERA, frames=FRAMES, **info):
    drivers.images(topic, frames, frame_id)
    drivers.info(f"{topic.rpartition('/')[0]}/camera_info", frame_id, camera, **info)


def topics(recording):
    return [camera.topic for camera in recording.rig.cameras]


def relative_pose(rig):
    """Return `T_cam0_cam1`."""
    return inverse(rig.T_body_cams[0]) @ rig.T_body_cams[1]


def realsense():
    drivers = Drivers()
    add_camera(drivers, "/camera/color/image_raw", "color")
    add_camera(drivers, "/camera/infra1/image_rect_raw", "infra1")
    add_camera(drivers, "/camera/infra2/image_rect_raw", "infra1", tx=-0.05)
    add_camera(drivers, "/camera/depth/image_rect_raw", "infra1")
    add_camera(drivers, "/camera/aligned_depth_to_color/image_raw", "color")
    drivers.imu("/camera/gyro/sample", SAMPLES, "gyro", accel=False)
    drivers.imu("/camera/accel/sample", SAMPLES[::4], "accel", gyro=False)
    drivers.tf(dict.fromkeys(("color", "infra1", "gyro", "accel", "imu"), np.eye(4)))
    return drivers


def test_a_realsense_gives_its_infrared_pair_and_its_two_inertial_topics_as_one(tmp_path):
    recording = open_recording(realsense().write(tmp_path))
    assert topics(recording) == [f"/camera/infra{i}/image_rect_raw" for i in (1, 2)]
    np.testing.assert_allclose(relative_pose(recording.rig), RIGHT, atol=1e-12)
    samples = [m for m in recording if isinstance(m, ImuSample)]
    assert [sample.t_ns for sample in samples] == [sample.t_ns for sample in SAMPLES]
    np.testing.assert_allclose([s.accel for s in samples], [s.accel for s in SAMPLES], atol=1e-12)
    np.testing.assert_array_equal(samples[7].gyro, SAMPLES[7].gyro)
    choices = "\n".join(recording.choices)
    assert "the IMU from /camera/gyro/sample and /camera/accel/sample" in choices
    assert "not reading /camera/color/image_raw: the stereo pair" in choices
    assert "/camera/depth/image_rect_raw: depth images" in choices
    assert not recording.warnings


def test_a_combined_imu_topic_is_preferred_to_separate_ones(tmp_path):
    drivers = realsense()
    drivers.imu("/camera/imu", SAMPLES[::2])
    recording = open_recording(drivers.write(tmp_path))
    assert sum(isinstance(m, ImuSample) for m in recording) == len(SAMPLES[::2])


def test_a_calibration_without_topics_takes_the_pair(tmp_path):
    recording = open_recording(realsense().write(tmp_path), PAIR)
    assert (
        "cam0 from /camera/infra1/image_rect_raw, cam1 from /camera/infra2" in recording.choices[0]
    )
    assert {frame.camera for frame in read_frames(tmp_path)} == {0, 1}


def test_a_lone_gyroscope_and_a_missing_imu_give_warnings(tmp_path):
    drivers = realsense()
    drivers.rows = [row for row in drivers.rows if "accel" not in row[1]]
    recording = open_recording(drivers.write(tmp_path), PAIR)
    assert not recording.has_imu
    assert any("only half an IMU" in warning for warning in recording.warnings)
    drivers.rows = [row for row in drivers.rows if "gyro" not in row[1]]
    rig = replace(PAIR, imu=ImuModel(topic="/imu0"))
    recording = open_recording(drivers.write(tmp_path / "none"), rig)
    assert any("no IMU on /imu0, which the rig file names" in w for w in recording.warnings)


@pytest.mark.parametrize(
    "forms",
    [
        ("{}/image_rect_color", "{}_raw/image_raw_color", "{}_gray/image_rect_gray"),
        ("{}/color/rect/image", "{}/color/raw/image", "{}/gray/rect/image"),
    ],
)
def test_a_zed_with_everything_recorded_is_one_rectified_pair(tmp_path, forms):
    drivers = Drivers()
    for name, frame_id, tx in (("left", "left", 0), ("rgb", "left", 0), ("right", "right", -0.12)):
        for form in forms:
            add_camera(drivers, f"/zed/node/{form.format(name)}", frame_id, tx=tx)
            drivers.compressed(f"/zed/node/{form.format(name)}/compressed", START_NS, "jpeg", b"")
    drivers.images("/zed/node/stereo/image_rect_color", FRAMES)
    drivers.pose("/zed/node/pose_with_covariance", START_NS)
    recording = open_recording(drivers.write(tmp_path))
    assert topics(recording) == [f"/zed/node/{forms[0].format(s)}" for s in ("left", "right")]
    assert not recording.has_gnss
    assert not recording.warnings


@pytest.mark.parametrize("tx", [(0, -0.075), (0.075, 0), (0, 0.075), (-0.075, 0), (0, -75.0)])
@pytest.mark.parametrize("tf", ["/tf_static", "/tf"])
def test_r_and_p_give_an_oaks_extrinsics_for_any_sign_and_reference(tmp_path, tx, tf):
    drivers = Drivers()
    rotations = rotation_exp([0.003, 0.004, 0]), rotation_exp([-0.003, -0.002, 0.001])
    for name, own_tx, R in zip(("left", "right"), tx, rotations, strict=True):
        add_camera(drivers, f"/oak/{name}/image_raw", name, tx=own_tx, R=R)
        drivers.images(f"/oak/{name}/image_rect", FRAMES, name)
    drivers.images("/oak/stereo/image_raw", DEPTHS, "right", "16UC1")
    drivers.info("/oak/stereo/camera_info", "right", CAMERA)
    drivers.imu("/oak/imu/data", SAMPLES)
    drivers.tf({"left": np.eye(4), "right": pose(None, (0.075, 0, 0)), "imu": np.eye(4)}, tf)
    recording = open_recording(drivers.write(tmp_path))
    expected = inverse(pose(rotations[0])) @ pose(rotations[1], (0.075, 0, 0))
    np.testing.assert_allclose(relative_pose(recording.rig), expected, atol=1e-9)
    assert topics(recording) == ["/oak/left/image_raw", "/oak/right/image_raw"]
    assert recording.has_imu


def test_without_tf_the_topic_names_give_the_baselines_sign(tmp_path, caplog):
    drivers = Drivers()
    add_camera(drivers, "/left/image_rect", "left")
    add_camera(drivers, "/right/image_rect", "right", tx=0.05)
    np.testing.assert_allclose(relative_pose(load_rig(drivers.write(tmp_path))), RIGHT)
    assert "by the topics' names" in caplog.text


def test_a_frame_that_moves_on_tf_gives_no_extrinsics(tmp_path):
    drivers = realsense()
    drivers.rows = [row for row in drivers.rows if row[1] != "/tf_static"]
    for step in range(2):
        links = {"infra1": pose(rotation_exp([0, 0.1 * step, 0])), "gyro": np.eye(4)}
        drivers.tf(links, "/tf", START_NS + step * MS)
    assert load_rig(drivers.write(tmp_path)).imu is None


@pytest.mark.parametrize("binning", [0, 2])
def test_the_lens_is_scaled_to_binned_and_scaled_images(tmp_path, binning):
    drivers = Drivers()
    add_camera(drivers, "/cam/image_raw", "cam", CAMERA.resized(96, 64), binning=binning)
    (camera,) = load_rig(drivers.write(tmp_path)).cameras
    assert (camera.width, camera.height) == (48, 32)
    np.testing.assert_allclose(camera.lens.parameters[:4], CAMERA.lens.parameters)


@pytest.mark.parametrize(
    "lens",
    [
        KannalaBrandt(190, 190, 255, 256, (0.003, 0.0007, -0.002, 0.0002)),
        Pinhole(190, 190, 255, 256),
    ],
    ids=["fisheye", "pinhole"],
)
def test_a_fisheye_published_as_plumb_bob_is_detected_from_the_images(tmp_path, lens):
    cameras = [Camera(f"cam{i}", lens, 512, 512, pose(None, (0.1 * i, 0, 0))) for i in (0, 1)]
    scenario = Scenario(path="indoor-loops", duration=0.1, rig=Rig(tuple(cameras)), imu=None)
    frames = list(Flight(scenario).frames())
    drivers = Drivers()
    for camera, frame in zip(cameras, frames, strict=True):
        add_camera(
            drivers, f"/t265/fisheye{frame.camera + 1}/image_raw", camera.name, camera, [frame]
        )
    drivers.tf({camera.name: camera.T_body_cam for camera in cameras})
    rig = load_rig(drivers.write(tmp_path))
    assert [type(camera.lens) for camera in rig.cameras] == [type(lens)] * 2
    assert angle(relative_pose(rig)) == 0
    pinhole = Pinhole(190, 190, 255, 256, lens.coefficients)
    findings = inspect(frames, Rig(tuple(replace(camera, lens=pinhole) for camera in cameras)))
    reports_wrong_model = any("the lens model is wrong" in finding.text for finding in findings)
    assert reports_wrong_model == isinstance(lens, KannalaBrandt)


def test_an_autopilots_poses_are_gnss_only_when_named(tmp_path):
    drivers = realsense()
    drivers.fix("/mavros/global_position/global", START_NS, status=0)
    drivers.fix("/mavros/global_position/raw/fix", START_NS, status=2)
    drivers.pose("/mavros/global_position/local", START_NS)
    drivers.pose("/mavros/local_position/pose_cov", START_NS)
    bag = drivers.write(tmp_path)
    recording = open_recording(bag)
    assert [m.status for m in recording if isinstance(m, GnssFix | GnssPose)] == [2]
    assert any("pose_cov: not known to be a GNSS unit's" in line for line in recording.choices)
    named = open_recording(bag, pose_topic="/mavros/local_position/pose_cov")
    assert any(isinstance(m, GnssPose) for m in named)


@pytest.mark.parametrize("boot_ns", [0, START_NS - 77 * 10**9], ids=["synchronized", "from boot"])
def test_px4_samples_are_converted_to_ros_axes_and_the_host_clock(tmp_path, boot_ns):
    drivers = realsense()
    drivers.rows = [row for row in drivers.rows if "sample" not in row[1]]
    delays_ns = np.random.default_rng(0).integers(0, 4 * MS, len(SAMPLES))
    for sample, delay_ns in zip(SAMPLES, delays_ns.tolist(), strict=True):
        end_ns = sample.t_ns + 5 * MS // 2
        gyro, accel = (np.float32(v * (1, -1, -1)) for v in (sample.gyro, sample.accel))
        fields = (end_ns - boot_ns) // 1000, gyro, 5000, 0, accel, 5000, 0
        message = new("px4_msgs/SensorCombined", *fields)
        drivers.put("/fmu/out/sensor_combined", end_ns + delay_ns, message)
    samples = [m for m in open_recording(drivers.write(tmp_path)) if isinstance(m, ImuSample)]
    for found, true in zip(samples[10:], SAMPLES[10:], strict=True):
        assert abs(found.t_ns - true.t_ns) < 0.3 * MS
        np.testing.assert_allclose([found.gyro, found.accel], [true.gyro, true.accel], atol=1e-6)


def test_a_camera_topic_of_an_unreadable_type_is_reported_with_that_type(tmp_path):
    drivers = Drivers()
    drivers.images("/cam0/image_raw", FRAMES)
    drivers.put("/cam1/image_raw/theora", START_NS, header(START_NS))
    cameras = tuple(replace(c, topic=f"/{c.name}/image_raw") for c in PAIR.cameras)
    (warning,) = open_recording(drivers.write(tmp_path), Rig(cameras)).warnings
    assert "/cam1/image_raw/theora is a std_msgs/msg/Header" in warning
