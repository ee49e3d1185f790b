"""Wrong loops in a pose graph of three laps round a circle."""

import numpy as np
import pytest

from mcvo.backend.pose_graph import factors
from mcvo.backend.pose_graph.graph import PoseGraph
from mcvo.backend.pose_graph.loop_closures import LoopClosures
from mcvo.geometry.poses import exp, inverse, pose
from mcvo.loops import SAVED, Loop

LAP = 60
STEP = exp([0, 0, 2 * np.pi / LAP, 1, 0, 0])
TRUTH = np.array([np.linalg.matrix_power(STEP, k) for k in range(3 * LAP)])
SIGMAS = np.repeat([0.001, 0.005], 3)
COVARIANCE = np.diag(SIGMAS**2)
TWIN = pose(None, (28, 0, 0))
"""The error of a loop to a look-alike place 28 m away."""


def loop(old, new, rng, error=None, points=50):
    T_true = TRUTH[new] if old == SAVED else inverse(TRUTH[old]) @ TRUTH[new]
    T = T_true @ exp(rng.normal(0, SIGMAS))
    if error is not None:
        T = error @ T
    return Loop(
        old=old,
        new=new,
        T_old_new=T,
        covariance=COVARIANCE,
        old_covariance=np.zeros((6, 6)),
        duplicates=np.zeros((points, 2), int),
    )


def fly(loops, window=500, lost_at=None, gnss=False):
    """Build the graph with these loops. Return its RMSE and the `id` of each accepted loop."""
    rng = np.random.default_rng(0)
    graph = PoseGraph(window)
    closures = LoopClosures(graph)
    graph.start(TRUTH[0])
    for k in range(1, len(TRUTH)):
        if k == lost_at:
            graph.extend(exp([0, 0, 2.0, 5, -3, 1]), np.diag(np.repeat([4.0, 1e4], 3)))
        else:
            graph.extend(STEP @ exp(rng.normal(0, SIGMAS)), COVARIANCE)
        if gnss:
            graph.put(("gnss", k), factors.pose_prior(k, TRUTH[k], 16 * COVARIANCE))
        graph.update()
        for candidate in loops:
            if candidate.new == k:
                closures.add_candidate(candidate, gnss)
    graph.optimize()
    closures.retest_all()
    error = np.sqrt(np.mean(np.sum((graph.poses - TRUTH)[:, :3, 3] ** 2, axis=1)))
    return error, {id(candidate) for candidate in closures.accepted.values()}


def true_loops(start=LAP, stop=3 * LAP):
    rng = np.random.default_rng(1)
    return [loop(new % LAP, new, rng) for new in range(start, stop, 2)]


@pytest.mark.parametrize("window", [50, 500])
@pytest.mark.parametrize("size", [0.5, 3.0, 30.0])
def test_ten_percent_of_wrong_loops_add_under_twenty_percent_of_error(size, window):
    """The very first loop is wrong, when nothing is there to contradict it."""
    rng = np.random.default_rng(2)
    true = true_loops()
    wrong = [
        loop(new % LAP, new, rng, exp(size * rng.normal(0, [0.02] * 3 + [0.6] * 3)))
        for new in [LAP, *rng.integers(LAP, 3 * LAP, 6).tolist()]
    ]
    clean, _ = fly(true, window)
    error, accepted = fly(wrong + true, window)
    assert clean < fly([], window)[0] / 1.5
    assert error <= 1.2 * clean
    assert not accepted & set(map(id, wrong))


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_loops_of_one_place_together_get_the_same_weight_in_the_end(count):
    drift = 0.03
    graph = PoseGraph(500)
    closures = LoopClosures(graph)
    graph.start(np.eye(4))
    graph.extend(pose(None, (drift, 0, 0)), COVARIANCE)
    graph.update()
    exact = Loop(0, 1, np.eye(4), 4 * COVARIANCE, np.zeros((6, 6)), np.zeros((50, 2), int))
    for _ in range(count):
        assert closures.add_candidate(exact)
    closures.reweight()
    assert graph.poses[1, 0, 3] == pytest.approx(drift / 2, rel=0.01)


def test_a_look_alike_place_is_rejected_against_unbroken_odometry():
    rng = np.random.default_rng(3)
    error, accepted = fly([loop(new - 30, new, rng, TWIN) for new in range(40, 70)])
    assert not accepted
    assert error == pytest.approx(fly([])[0])


def test_wrong_loops_after_lost_tracking_are_removed_once_true_ones_outnumber_them():
    rng = np.random.default_rng(4)
    wrong = [loop(10, new, rng, TWIN) for new in range(41, 46)]
    assert fly(wrong, lost_at=40)[1] == set(map(id, wrong))
    error, accepted = fly(wrong + true_loops(), lost_at=40)
    assert error < 0.2
    assert not accepted & set(map(id, wrong))


def test_a_wrong_first_localization_is_removed_once_true_ones_outnumber_it():
    rng = np.random.default_rng(5)
    wrong = loop(SAVED, 1, rng, TWIN)
    error, accepted = fly([wrong, *(loop(SAVED, new, rng) for new in range(5, 3 * LAP, 4))])
    assert error < 0.02
    assert id(wrong) not in accepted


def test_no_number_of_loops_overrides_gnss():
    rng = np.random.default_rng(6)
    wrong = [loop(10, new, rng, TWIN) for new in range(41, 70)]
    error, accepted = fly(wrong, lost_at=40, gnss=True)
    assert error < 0.02
    assert not accepted


@pytest.mark.parametrize("weakest", [1.0, 1e9])
def test_an_optimized_graph_keeps_its_window_and_gives_all_covariances(weakest):
    graph = PoseGraph(50)
    graph.start(TRUTH[0])
    for k in range(1, len(TRUTH)):
        graph.extend(STEP, COVARIANCE * (np.repeat([weakest / 200, weakest], 3) if k == 160 else 1))
        graph.update()
    graph.optimize()
    assert len(graph) - graph.first_free <= 50
    covariances = graph.covariances()
    for k in (30, 159, 179):
        assert covariances[k].diagonal() == pytest.approx(
            graph.odometry_covariance(0, k).diagonal(), rel=0.01
        )
