"""Default settings on real images. The bounds are at least as tight as ORB-SLAM3's errors."""

import numpy as np
import pytest
from flights import run

from mcvo.evaluation import evaluate
from mcvo.formats.recordings import open_recording
from mcvo.formats.trajectories import read_trajectory
from mcvo.geometry.poses import pose
from mcvo.geometry.trajectory import Trajectory
from mcvo.result import State


@pytest.mark.parametrize(
    ("name", "bound"), [("kitti-0039", 0.25), ("kitti-05", 0.087), ("euroc-mh01", 0.0037)]
)
def test_images_alone(shared, name, bound):
    recording = open_recording(shared / "data" / name, imu=False, gnss=False)
    _, result = run(recording.rig, recording)
    assert set(result.states) == {State.TRACKING}
    assert result.missing_images == ((1, 1) if name == "kitti-0039" else (0, 0))
    truth = read_trajectory(shared / "data" / name / "truth.tum")
    assert evaluate(truth, result.online).rmse <= bound


@pytest.mark.parametrize("name", ["hilti-5cam-still", "euroc-v101-still"])
def test_a_rig_at_rest_has_stereo_points_and_stays_put(shared, name):
    recording = open_recording(shared / "data" / name, imu=False)
    _, result = run(recording.rig, recording)
    assert set(result.states) == {State.TRACKING}
    assert (result.points[:, 3] > 0).sum() > 50
    assert np.ptp(result.online.positions, axis=0).max() < 0.002


def test_fixes_hold_kitti_and_improve_on_its_images(shared):
    folder = shared / "data" / "kitti-0039"
    recording = open_recording(folder)
    truth, measurements = read_trajectory(folder / "truth.tum"), list(recording)
    result = run(recording.rig, measurements)[1]
    alone = run(recording.rig, measurements, gnss={"enabled": False})[1]
    fixes = Trajectory(result.gnss.t_ns, np.array([pose(None, p) for p in result.gnss.positions]))
    for name in ("online", "smoothed"):
        trajectory = getattr(result, name)
        gaps = [
            T[:3, 3] - p
            for t, p in zip(trajectory.t_ns, trajectory.positions, strict=True)
            if (T := fixes.at(t)) is not None
        ]
        assert np.sqrt(np.mean(np.sum(np.square(gaps), axis=1))) < 0.4
        assert evaluate(truth, trajectory).rmse < evaluate(truth, getattr(alone, name)).rmse


def test_a_rig_at_rest_stays_put_with_its_imu(shared):
    recording = open_recording(shared / "data" / "euroc-v101-still")
    estimates, result = run(recording.rig, recording)
    assert estimates[-1].imu_trusted
    assert not result.warnings
    assert np.ptp(result.online.positions, axis=0).max() < 0.002
