"""The track budget and the keyframe spacing. CPU times are measured in the benchmarks."""

from dataclasses import replace

import numpy as np
import pytest
from flights import flight, tracks

from benchmarks.common import run
from mcvo.capture import Assembler
from mcvo.config import Config, TrackingConfig
from mcvo.evaluation import evaluate
from mcvo.geometry.trajectory import Trajectory
from mcvo.messages import Tracks
from mcvo.simulation import Faults, Flight, Gnss, Outage, Scenario, reference_rig
from mcvo.simulation.rigs import ring_rig
from mcvo.tracking import Tracker
from mcvo.tracking.budget import TrackBudget


@pytest.mark.parametrize(
    ("rig", "target"),
    [(reference_rig(2), 200), (reference_rig(4), 125), (reference_rig(8), 100), (ring_rig(4), 200)],
    ids=["pair", "two pairs", "four pairs", "thin overlap"],
)
def test_cameras_share_the_budget_unless_they_hardly_overlap(rig, target):
    assert TrackBudget(rig, TrackingConfig()).target == target
    assert TrackBudget(rig, TrackingConfig(points_per_camera=400)).target == 2 * target
    assert TrackBudget(rig, TrackingConfig(rig_budget=8)).target == 200


def test_a_pair_keeps_more_tracks_while_the_other_is_blind():
    blind = Outage(start=0.5, duration=1.0, cameras=[0, 1])
    simulated = Flight(Scenario(duration=2.6, imu=None, faults=Faults(blind=[blind])))
    tracker = Tracker(simulated.rig, Config())
    assembler = Assembler(simulated.rig, Config().capture)
    counts = []
    for frame in simulated:
        for frame_set in assembler.add(frame):
            counts.append(np.count_nonzero(tracker.track(frame_set).tracks.cameras == 2))
    assert 100 <= counts[4] <= 145
    assert counts[13] >= 170
    assert tracker.cameras[2].target == 125


def test_keyframes_thin_out_after_the_start_at_little_cost_in_accuracy():
    simulated = flight(9.0, gnss=Gnss())
    measurements = tracks(simulated)
    sparse = run(simulated.rig, measurements)[1]
    dense = run(simulated.rig, measurements, resection={"keyframe_interval_s": 0})[1]
    settled_ns = simulated.truth.t_ns[0] + 3 * 10**9
    sparse_early, sparse_late = np.bincount(sparse.keyframes.t_ns > settled_ns)
    dense_early, dense_late = np.bincount(dense.keyframes.t_ns > settled_ns)
    assert sparse_early == dense_early
    assert sparse_late < 0.65 * dense_late
    first = np.searchsorted(sparse.online.t_ns, sparse.georeferenced_ns)
    assert first < 5
    georeferenced = Trajectory(sparse.online.t_ns[first:], sparse.online.poses[first:])
    assert evaluate(simulated.truth, georeferenced).rmse < 0.015


@pytest.mark.parametrize(
    ("gnss", "interval_s"),
    [(Gnss(), 0.5), (None, 0.3), (Gnss(kind="fix", status=0, bias=1.2), 0.3)],
    ids=["RTK", "no GNSS", "plain fixes"],
)
def test_only_rtk_allows_the_full_interval_between_keyframes(gnss, interval_s):
    simulated = flight(9.0, gnss=gnss)
    keyframes = run(simulated.rig, tracks(simulated))[1].keyframes
    assert np.median(np.diff(keyframes.t_ns[-6:])) / 1e9 == pytest.approx(interval_s, abs=0.01)


@pytest.mark.parametrize("cause", ["outliers", "calibration"])
def test_a_disturbance_lifts_the_budget_for_four_seconds(cause):
    ids = np.arange(400).repeat(2)
    matched = Tracks(ids, *[ids] * 5)
    budget = TrackBudget(reference_rig(), TrackingConfig())
    budget.add_outliers(0, 10)
    budget.add_calibration_change(0, 1e-4)
    assert not budget.update(0, matched)
    if cause == "outliers":
        budget.add_outliers(0, 60)
    else:
        budget.add_calibration_change(0, 0.01)
    changes = [tenth for tenth in range(1, 60) if budget.update(tenth * 10**8, matched)]
    assert changes == [1, 44]
    assert budget.target == 125


def test_without_an_imu_a_majority_of_frozen_tracks_does_not_freeze_the_pose():
    simulated = flight(3.0)
    sets = tracks(simulated)
    last = sets[-2].tracks
    moving_ids = np.unique(last.ids)[::5]
    stuck = last[~np.isin(last.ids, moving_ids) & ~np.isin(last.ids, moving_ids + 1)]
    moved = sets[-1].tracks
    mixed = Tracks.concatenate([stuck, moved[~np.isin(moved.ids, stuck.ids)]])
    sets[-1] = replace(sets[-1], tracks=mixed[np.argsort(mixed.ids, kind="stable")])
    assert len(stuck) > 0.55 * len(mixed)
    online = run(simulated.rig, sets)[1].online
    step = np.linalg.norm(online.positions[-1] - online.positions[-2])
    true_step = np.linalg.norm(simulated.truth.positions[-1] - simulated.truth.positions[-2])
    assert step == pytest.approx(true_step, abs=0.02)
