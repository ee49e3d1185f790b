from dataclasses import replace

import numpy as np
import pytest
from flights import flight, rmse, run, step_errors, tracks
from geometry.bundles import Bundle

from mcvo.backend import Backend
from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import angle, distance, exp, inverse, log
from mcvo.geometry.rays import unit
from mcvo.geometry.resection import ransac_pose, refine_pose
from mcvo.geometry.trajectory import Trajectory
from mcvo.resection import Resection
from mcvo.result import State
from mcvo.simulation.scenario import Faults, Outage

BUNDLE = Bundle.of(views=1)
POINTS = ScenePoints(np.arange(len(BUNDLE.X)), BUNDLE.X, np.zeros((len(BUNDLE.X), 4, 3)))


def test_the_covariance_of_a_pose_matches_its_scatter():
    rng = np.random.default_rng(0)
    squares = []
    for _ in range(100):
        observations = BUNDLE.observe(rng)
        start = BUNDLE.poses[0] @ exp(0.05 * rng.normal(size=6))
        fit = refine_pose(start, np.eye(6), observations, POINTS, observations.ids, huber=1.5)
        error = log(inverse(fit.T_world_body) @ BUNDLE.poses[0])
        squares.append(error @ np.linalg.solve(fit.covariance, error) / 6)
    assert np.mean(squares) == pytest.approx(1, abs=0.2)


def test_ransac_finds_the_pose_among_60_percent_of_wrong_rays():
    rng = np.random.default_rng(0)
    observations = BUNDLE.observe(rng)
    wrong = rng.random(len(observations)) < 0.6
    observations.rays[wrong] = unit(rng.normal(size=(wrong.sum(), 3)))
    T = ransac_pose(observations, BUNDLE.X[observations.ids], 0.005, rng)
    error = inverse(T) @ BUNDLE.poses[0]
    assert distance(error) < 0.05
    assert angle(error) < 0.01


def test_tracking_recovers_from_a_grossly_wrong_prediction():
    simulated = flight(3.0, yaw_rate_deg=150.0)
    sets = tracks(simulated, lost_share=0.01)
    # Sets 10 to 14 are skipped, and the clock hides it: 75 degrees and 2 m off the prediction.
    late = [replace(tracked, t_ns=tracked.t_ns - 500_000_000) for tracked in sets[15:]]
    estimates, _ = run(simulated.rig, sets[:10] + late)
    assert {estimate.state for estimate in estimates} <= {State.TRACKING, State.DEGRADED}
    true_step = inverse(simulated.truth.poses[9]) @ simulated.truth.poses[15]
    step = inverse(estimates[9].T_map_body) @ estimates[10].T_map_body
    assert distance(inverse(true_step) @ step) < 0.05


def test_tracks_of_low_weight_are_rejected():
    simulated = flight(1.0)
    resection = Resection(simulated.rig, Config())
    sets = tracks(simulated)
    for tracked in sets[:3]:
        assert len(resection.locate(tracked).rejected) <= 1
    bad = np.intersect1d(sets[0].tracks.ids, sets[3].tracks.ids)[::10]
    rays = sets[3].tracks.rays
    moved = np.isin(sets[3].tracks.ids, bad)
    rays[moved] = unit(rays[moved] + np.array([0.03, 0.03, 0.0]))
    rejected = resection.locate(sets[3]).rejected
    assert set(rejected) <= set(bad)
    assert len(rejected) >= 0.8 * len(bad)


@pytest.mark.parametrize("delay", [3, 1000])
def test_poses_do_not_wait_for_a_late_or_dead_backend(delay):
    simulated = flight(5.0)
    config = Config()
    resection = Resection(simulated.rig, config)
    backend = Backend(simulated.rig, config)
    poses = []
    due = {}
    for number, tracked in enumerate(tracks(simulated)):
        for update in due.pop(number, []):
            resection.apply(update)
        resected = resection.locate(tracked)
        due[number + delay] = backend.add(resected.estimate, resected.keyframe)
        poses.append(resected.estimate.T_odom_body)
    bound_m = 0.02 if delay == 3 else 0.3
    assert rmse(simulated, Trajectory(simulated.truth.t_ns, np.array(poses))) < bound_m
    assert step_errors(simulated, poses).max() < 0.1


def test_keyframes_come_each_metre_in_a_far_scene_and_sooner_in_a_near_one():
    simulated = flight(4.0, speed=2.0)
    gaps = []
    for distances in ((30.0, 60.0), (2.0, 4.0)):
        _, result = run(simulated.rig, tracks(simulated, distances=distances, lost_share=0.01))
        gaps.append(result.keyframes.length / (len(result.keyframes) - 1))
    assert 1.0 <= gaps[0] < 1.3
    assert gaps[1] < 0.4


def test_keyframes_come_each_30_degrees():
    simulated = flight(3.0, path="hover", yaw_rate_deg=70.0)
    measurements = tracks(simulated, lost_share=0.0)
    _, result = run(simulated.rig, measurements, resection={"keyframe_overlap": 0.1})
    poses = result.keyframes.poses
    angles_deg = np.degrees([angle(T) for T in inverse(poses[:-1]) @ poses[1:]])
    assert len(angles_deg) >= 5
    assert ((angles_deg >= 29.9) & (angles_deg < 38)).all()


def test_a_loss_is_reported_and_tracking_resumes_at_once():
    simulated = flight(5.0, faults=Faults(blind=(Outage(start=2.0, duration=1.0),)))
    estimates, _ = run(simulated.rig, tracks(simulated))
    lost = [i for i, estimate in enumerate(estimates) if estimate.state is State.LOST]
    assert lost == list(range(20, 31))
    assert estimates[-1].resets == 1
    variances = [np.trace(estimate.map_covariance[3:, 3:]) for estimate in estimates]
    assert variances[19] < 1e-2 < variances[21] < variances[29] < variances[-1] * 1.01


def test_one_camera_with_neither_an_imu_nor_gnss_is_refused():
    rig = flight().rig
    with pytest.raises(InputError, match="one camera and so no stereo pair"):
        Resection(replace(rig, cameras=rig.cameras[:1], imu=None), Config(gnss={"enabled": False}))
