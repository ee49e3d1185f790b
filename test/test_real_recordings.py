"""Default settings on real images. The bounds are at least as tight as ORB-SLAM3's errors."""

import numpy as np
import pytest
from flights import run

from mcvo.evaluation import evaluate
from mcvo.formats.recordings import open_recording
from mcvo.formats.trajectories import read_trajectory
from mcvo.result import State


@pytest.mark.parametrize(
    ("name", "bound"), [("kitti-0039", 0.25), ("kitti-05", 0.087), ("euroc-mh01", 0.0037)]
)
def test_images_alone(shared, name, bound):
    recording = open_recording(shared / "data" / name, imu=False, gnss=False)
    _, result = run(recording.rig, recording)
    assert set(result.states) == {State.TRACKING}
    truth = read_trajectory(shared / "data" / name / "truth.tum")
    assert evaluate(truth, result.online).rmse <= bound


@pytest.mark.parametrize("name", ["hilti-5cam-still", "euroc-v101-still"])
def test_a_rig_at_rest_has_stereo_points_and_stays_put(shared, name):
    recording = open_recording(shared / "data" / name, imu=False)
    _, result = run(recording.rig, recording)
    assert set(result.states) == {State.TRACKING}
    assert (result.points[:, 3] > 0).sum() > 50
    assert np.ptp(result.online.positions, axis=0).max() < 0.002
