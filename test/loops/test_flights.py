"""Loops, relocalization, saved maps and refinement in the whole estimator."""

import numpy as np
import pytest
from flights import flight, rmse, run, tracks

from mcvo.backend.atlas import NOT_LOCALIZED_WARNING
from mcvo.config import Config
from mcvo.evaluation import evaluate
from mcvo.formats.recordings import open_recording
from mcvo.formats.trajectories import read_trajectory
from mcvo.geometry.poses import angle, distance, inverse
from mcvo.geometry.trajectory import Trajectory
from mcvo.measurements import GnssFix
from mcvo.pipeline import Pipeline
from mcvo.simulation import Faults, Flight, Gnss, Imu, Outage, Scenario


def localize(flown, saved, measurements=None):
    pipeline = Pipeline(flown.rig, Config(), saved)
    estimates = []
    for measurement in measurements or flown:
        estimates.extend(pipeline.add(measurement))
    return estimates, pipeline.finish()


def error_between(flown, result, old, new):
    keyframes = result.keyframes
    true = inverse(flown.pose_at(keyframes.t_ns[old])) @ flown.pose_at(keyframes.t_ns[new])
    return distance(inverse(true) @ inverse(keyframes.poses[old]) @ keyframes.poses[new])


@pytest.fixture(scope="module")
def circuit():
    """Fly a lap and a half indoors, with noisy tracks of far points, so that it drifts."""
    flown = flight(None, path="indoor-loops", laps=1.5, speed=2.5, rate=5)
    measurements = tracks(flown, scenery="lasting", pixel_sigma=0.5, lost_share=0.2)
    return flown, measurements, run(flown.rig, measurements, loops={"min_gap": 10})


def test_a_loop_moves_the_map_but_not_the_odometry_and_merges_points(circuit):
    flown, measurements, (estimates, result) = circuit
    open_estimates, open_result = run(flown.rig, measurements, loops={"enabled": False})
    assert result.loops
    assert not open_result.loops
    assert open_result.map is None
    errors = [
        [error_between(flown, r, *ends) for ends in result.loops] for r in (result, open_result)
    ]
    assert np.mean(errors[0]) < np.mean(errors[1])
    for closed, left_open in zip(estimates, open_estimates, strict=True):
        assert np.allclose(closed.T_odom_body, left_open.T_odom_body, atol=1e-9)
    assert distance(inverse(estimates[-1].T_map_body) @ open_estimates[-1].T_map_body) > 1e-3
    assert len(result.points) < len(open_result.points)


def test_refinement_beats_the_pose_graph(circuit):
    flown, measurements, (_, plain) = circuit
    _, refined = run(flown.rig, measurements, loops={"min_gap": 10, "refine": True})
    assert np.allclose(refined.online.poses, plain.online.poses, atol=1e-9)
    assert rmse(flown, refined.keyframes) < 0.9 * rmse(flown, plain.keyframes)


def test_loops_and_refinement_stay_consistent_with_gnss():
    gnss = Gnss(kind="pose")
    flown = flight(None, path="indoor-loops", laps=1.5, speed=2.5, rate=5, gnss=gnss)
    measurements = tracks(flown, scenery="lasting", lost_share=0.2)
    _, alone = run(flown.rig, measurements, loops={"enabled": False})
    _, result = run(flown.rig, measurements, loops={"min_gap": 10, "refine": True})
    assert result.loops
    assert result.gnss.accepted.all()
    assert rmse(flown, result.smoothed, False) < 1.1 * rmse(flown, alone.smoothed, False)


def test_a_lost_flight_joins_its_old_map():
    blind = Faults(blind=(Outage(start=3, duration=2),))
    flown = flight(None, path="indoor-loops", laps=1.3, speed=2.5, rate=5, faults=blind)
    measurements = tracks(flown, scenery="lasting")
    estimates, result = run(flown.rig, measurements)
    assert estimates[-1].resets == 1
    assert result.joined.all()
    assert rmse(flown, result.keyframes) < 0.02
    assert rmse(flown, run(flown.rig, measurements, loops={"enabled": False})[1].keyframes) > 0.3


def test_long_tracks_over_new_ground_are_no_loop():
    flown = flight(8.0)
    assert not run(flown.rig, tracks(flown, scenery="ever new", points_per_camera=200))[1].loops


def test_a_disconnected_local_map_is_reported_and_not_saved():
    flown = flight(6.0, faults=Faults(blind=(Outage(start=4, duration=1),)))
    _, result = run(flown.rig, tracks(flown, scenery="ever new"))
    disconnected = int(np.sum(~result.joined))
    assert disconnected
    assert any(f"no loop joins {disconnected} keyframes" in line for line in result.warnings)
    saved = {T.tobytes() for T in result.map.poses}
    assert saved <= {T.tobytes() for T in result.keyframes.poses[result.joined]}


def test_real_pairs_a_second_apart_end_up_in_one_map(shared):
    recording = open_recording(shared / "data/euroc-v101-sparse")
    _, result = run(recording.rig, recording)
    smoothed = result.smoothed
    joined = result.joined[np.searchsorted(result.keyframes.t_ns, smoothed.t_ns, "right") - 1]
    truth = read_trajectory(shared / "data/euroc-v101-sparse/truth.tum")
    assert joined.sum() >= 80
    assert evaluate(truth, Trajectory(smoothed.t_ns[joined], smoothed.poses[joined])).rmse <= 0.15


@pytest.fixture(scope="module")
def surveyed():
    """Map a rendered flight that is georeferenced by fixes."""
    flown = Flight(Scenario(duration=4.0, gnss=Gnss(kind="fix")))
    return flown, run(flown.rig, flown)[1]


def test_a_darker_flight_facing_the_other_way_localizes_in_the_map(surveyed):
    first, mapped = surveyed
    changes = {"seed": 3, "exposure": 0.5, "offset": (0.5, -0.5, 0.3), "gnss": None, "imu": Imu()}
    second = Flight(first.scenario.but(duration=2.0, yaw_rate_deg=90.0, **changes))
    estimates, result = localize(second, mapped.map)
    assert result.localized_ns - second.truth.t_ns[0] <= 10**9
    assert result.georeferenced
    assert estimates[-1].georeferenced
    assert result.origin == mapped.origin
    T_map_truth = mapped.smoothed.poses[10] @ inverse(first.truth.poses[10])
    errors = inverse(T_map_truth @ second.truth.poses) @ result.online.poses
    assert max(map(distance, errors[result.online.t_ns >= result.localized_ns])) < 0.05
    assert angle(inverse(first.truth.poses[19]) @ second.truth.poses[19]) > 2.0
    assert np.array_equal(result.map.poses[: len(mapped.map.poses)], mapped.map.poses)


def test_a_map_of_somewhere_else_changes_nothing_and_gives_a_warning(surveyed):
    flown = flight(2.0)
    measurements = tracks(flown, scenery="lasting")
    estimates, result = localize(flown, surveyed[1].map, measurements)
    assert NOT_LOCALIZED_WARNING in estimates[-1].doubts
    assert result.localized_ns is None
    assert "no place of the saved map was recognized" in result.warnings
    assert not result.map.georeferenced
    assert np.allclose(result.online.poses, run(flown.rig, measurements)[1].online.poses)


def test_gnss_is_left_out_in_a_map_that_is_not_georeferenced(circuit):
    flown, measurements, (_, mapped) = circuit
    fix = GnssFix(measurements[12].t_ns, 50.7, 7.1, 110.0, None, 2)
    _, result = localize(flown, mapped.map, [fix, *measurements[10:20]])
    assert any("GNSS is left out" in line for line in result.warnings)
    assert not result.georeferenced
    assert np.abs(result.smoothed.positions - mapped.smoothed.positions[10:20]).max() < 0.05
