"""Default settings on real images. The bounds are at least as tight as ORB-SLAM3's errors."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from flights import run
from mistakes import opening, turn

from benchmarks.inertial import on_euroc
from benchmarks.rigs import located
from benchmarks.self_calibration import turned, wrongly_tracking
from mcvo.evaluation import evaluate
from mcvo.formats.recordings import open_recording
from mcvo.formats.trajectories import read_trajectory
from mcvo.geometry.poses import pose
from mcvo.geometry.trajectory import Trajectory
from mcvo.measurements import Frame
from mcvo.result import State
from mcvo.simulation.scenario import Outage


@pytest.mark.parametrize(
    ("name", "bound"), [("kitti-0039", 0.25), ("kitti-05", 0.087), ("euroc-mh01", 0.0037)]
)
def test_images_alone_track_within_the_error_bound(shared, name, bound):
    recording = open_recording(shared / "data" / name, imu=False, gnss=False)
    _, result = run(recording.rig, recording)
    # On a narrow pair, only travel shows that the toe-in is right.
    assert set(result.states[:3]) <= {State.TRACKING, State.DEGRADED}
    assert set(result.states[3:]) == {State.TRACKING}
    assert not result.warnings
    assert result.missing_images == ((1, 1) if name == "kitti-0039" else (0, 0))
    truth = read_trajectory(shared / "data" / name / "truth.tum")
    assert evaluate(truth, result.online).rmse <= bound


@pytest.mark.parametrize(
    ("name", "degrees", "bound"),
    [
        ("kitti-05", (0, 0.3, 0), 0.146),
        ("kitti-05", (0, -0.3, 0), 0.146),
        ("kitti-05", (2, 0, 0), 0.146),
        ("euroc-mh01", (0, -0.3, 0), 0.0068),
        ("euroc-mh01", (0.3, 0, 0), 0.0068),
    ],
)
def test_a_rotated_camera_costs_at_most_twice_the_error(shared, name, degrees, bound):
    recording = open_recording(shared / "data" / name, imu=False, gnss=False)
    _, result = run(turned(recording.rig, np.array(degrees)), recording)
    errors = evaluate(read_trajectory(shared / "data" / name / "truth.tum"), result.online)
    assert errors.rmse <= bound
    assert wrongly_tracking(result, errors) <= 0.02


def test_self_calibration_improves_karlsruhe_and_raises_no_warning(shared):
    recording = open_recording(shared / "data/karlsruhe-0019", gnss=False)
    _, result = run(recording.rig, recording)
    truth = read_trajectory(shared / "data/karlsruhe-0019/truth.tum")
    assert evaluate(truth, result.online).rmse < 1.1
    assert not result.warnings


def test_a_knock_on_real_images_is_reported(shared):
    rig, frames = opening(shared / "data/euroc-mh01", 200)
    lens = rig.cameras[1].lens
    v, u = np.mgrid[:480:2, :752:2]
    rays = lens.unproject(np.column_stack([u.ravel(), v.ravel()]) + 0.5)[0]
    pixels = lens.project(rays @ turn(0.5, 0, 0)[:3, :3])[0].reshape(*u.shape, 2)
    warp = cv2.resize(pixels.astype(np.float32), (752, 480))
    for index in range(100, len(frames)):
        frame = frames[index]
        if frame.camera:
            warped = cv2.remap(frame.image, warp, None, cv2.INTER_LINEAR)
            frames[index] = replace(frame, image=warped)
    estimates, result = run(rig, frames)
    assert not any(estimate.warnings for estimate in estimates[:50])
    assert result.warnings[-1].startswith(("cam1 is turned by 0.5", "cam1 is turned by 0.49"))


def test_real_cameras_that_barely_overlap_need_not_match(shared):
    rig, frames = opening(shared / "data/hilti-5cam-still", 5)
    at_rest = [
        Frame(frame.t_ns + repeat * 2 * 10**8, frame.camera, frame.image)
        for repeat in range(16)
        for frame in frames
    ]
    assert not run(rig, at_rest)[1].warnings


@pytest.mark.parametrize("name", ["hilti-5cam-still", "euroc-v101-still"])
def test_a_rig_at_rest_has_stereo_points_and_stays_put(shared, name):
    recording = open_recording(shared / "data" / name, imu=False)
    _, result = run(recording.rig, recording)
    assert set(result.states) == {State.TRACKING}
    assert (result.points[:, 3] > 0).sum() > 50
    assert np.ptp(result.online.positions, axis=0).max() < 0.002


def test_gnss_keeps_kitti_near_its_fixes_and_lowers_the_error(shared):
    folder = shared / "data" / "kitti-0039"
    recording = open_recording(folder)
    truth = read_trajectory(folder / "truth.tum")
    measurements = list(recording)
    result = run(recording.rig, measurements)[1]
    without_gnss = run(recording.rig, measurements, gnss={"enabled": False})[1]
    fixes = Trajectory(result.gnss.t_ns, np.array([pose(None, p) for p in result.gnss.positions]))
    for name in ("online", "smoothed"):
        trajectory = getattr(result, name)
        gaps = []
        for t_ns, position in zip(trajectory.t_ns, trajectory.positions, strict=True):
            T_fix = fixes.at(t_ns)
            if T_fix is not None:
                gaps.append(T_fix[:3, 3] - position)
        assert np.sqrt(np.mean(np.sum(np.square(gaps), axis=1))) < 0.4
        assert evaluate(truth, trajectory).rmse < evaluate(truth, getattr(without_gnss, name)).rmse


def test_a_rig_at_rest_stays_put_with_its_imu(shared):
    recording = open_recording(shared / "data" / "euroc-v101-still")
    estimates, result = run(recording.rig, recording)
    assert estimates[-1].imu_trusted
    assert not result.warnings
    assert np.ptp(result.online.positions, axis=0).max() < 0.002


def test_a_real_imu_carries_the_pose_through_four_black_seconds(shared):
    errors, result, odometry = on_euroc(shared, "euroc-mh01", black=Outage(start=2.5, duration=4))
    assert errors.rmse < 0.05
    assert evaluate(errors.truth, result.smoothed).rmse < 0.015
    assert odometry[-1].resets == 0


def test_one_real_camera_tracks_with_its_imu(shared, tmp_path):
    folder = shared / "data/euroc-mh01"
    (tmp_path / "mav0").mkdir()
    (tmp_path / "mav0/cam0").symlink_to(folder / "mav0/cam0")
    (tmp_path / "mav0/imu0").symlink_to(shared / "data/euroc-imus/mh01/imu0")
    recording = open_recording(tmp_path)
    result = run(recording.rig, recording)[1]
    online = located(result).online
    assert len(online) > 0.85 * len(result.online)
    assert evaluate(read_trajectory(folder / "truth.tum"), online).rmse < 0.03


def test_a_real_imu_bridges_images_that_are_seconds_apart(shared):
    errors, result, _ = on_euroc(shared, "euroc-v101-sparse")
    assert np.median(errors.errors) < 0.1
    assert evaluate(errors.truth, result.smoothed).rmse < 0.05


def test_time_shifted_fixes_do_not_roll_the_karlsruhe_trajectory(shared):
    recording = open_recording(shared / "data/karlsruhe-0019")
    result = run(recording.rig, recording, gnss={"time_shift_s": 0.23})[1]
    truth = read_trajectory(shared / "data/karlsruhe-0019/truth.tum")
    assert evaluate(truth, result.smoothed).rmse < 1
    down_of_camera = result.online.poses[result.online.t_ns >= result.georeferenced_ns, 2, 1]
    assert down_of_camera.max() < -np.cos(np.radians(15))
