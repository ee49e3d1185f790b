from dataclasses import replace

import numpy as np
import pytest
from flights import differences, flight, rmse, run, tracks

from mcvo.backend import Backend
from mcvo.backend.pose_graph import factors
from mcvo.backend.pose_graph.graph import PoseGraph
from mcvo.backend.window.active_tracks import ActiveTracks, intersectable
from mcvo.config import Config
from mcvo.geometry.adjustment import bundle_adjust
from mcvo.geometry.observations import Observations
from mcvo.geometry.poses import exp, inverse
from mcvo.resection import Resection


def keyframes_and_updates(flown, sets, config, tamper=lambda number, keyframe: keyframe):
    resection = Resection(flown.rig, config)
    backend = Backend(flown.rig, config)
    keyframes = []
    updates = []
    for tracked in sets:
        resected = resection.locate(tracked)
        backend.add_estimate(resected.estimate)
        if not resected.keyframe:
            continue
        keyframe = tamper(len(keyframes), resected.keyframe)
        if keyframe:
            keyframes.append(keyframe)
            update = backend.add_keyframe(keyframe)
            updates.append(update)
            resection.apply(update)
    return keyframes, updates, backend.result()


@pytest.mark.parametrize("window", [36, 12])
def test_incremental_equals_batch_within_its_uncertainty(window):
    """A window that holds the flight must meet the batch's deviations, a short one its own."""
    flown = flight(5.0)
    config = Config(backend={"window": window})
    keyframes, updates, result = keyframes_and_updates(flown, tracks(flown), config)
    assert len(keyframes) > 20
    rays = [keyframe.tracks.observations(flown.rig, k) for k, keyframe in enumerate(keyframes)]
    observations = intersectable(Observations.concatenate(rays).sorted_by_point())
    batch = bundle_adjust(np.array([keyframe.T_chain_body for keyframe in keyframes]), observations)

    assert batch.variance_factor == pytest.approx(1, abs=0.05)
    errors = differences(batch.poses, result.keyframes.poses)[1:].ravel()
    own = np.concatenate([update.covariance.diagonal() for update in updates])
    variances = batch.covariance.diagonal() if window >= len(keyframes) else own
    in_sigmas = errors / np.sqrt(variances[6:])
    assert np.sqrt(np.mean(in_sigmas**2)) < 1


def straight_graph():
    graph = PoseGraph(50)
    step = exp([0, 0, 0, 1, 0, 0])
    graph.start(np.eye(4))
    for _ in range(3):
        graph.extend(step, 0.01**2 * np.eye(6))
    graph.update()
    return graph


def test_the_graph_applies_small_refinements_once_they_add_up():
    graph = straight_graph()
    poses = graph.poses.copy()
    ends = []
    for _ in range(10):
        poses[3, 0, 3] += 1e-4
        graph.update_links(0, poses)
        graph.update()
        ends.append(graph.poses[3, 0, 3])
    assert ends[0] == pytest.approx(3, abs=1e-9)
    assert ends == pytest.approx(3 + 1e-4 * np.arange(1, 11), abs=3.1e-4)


def test_weak_observations_wait_for_an_update_until_they_add_up():
    graph = straight_graph()
    graph.put("fix", factors.pose_prior(3, exp([0, 0, 0, 3.1, 0, 0]), 0.1**2 * np.eye(6)))
    assert not graph.update_if_worthwhile(0.06)
    assert graph.poses[3, 0, 3] == pytest.approx(3)
    assert graph.update_if_worthwhile(0.06)
    assert graph.poses[3, 0, 3] == pytest.approx(3 + 0.1 * 3 / 103, abs=1e-5)


def rays_of(*id_view_pairs):
    ids, views = np.array(id_view_pairs).T
    n = len(ids)
    return Observations(ids, views, np.zeros((n, 3)), np.zeros((n, 3)), np.zeros((n, 2, 3)))


def test_a_point_needs_a_stereo_match_or_three_keyframes():
    observations = rays_of((1, 0), (1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (3, 2), (4, 2))
    assert set(intersectable(observations).ids) == {1, 3}


def test_a_split_track_counts_no_ray_twice_and_both_parts_stay_long():
    active = ActiveTracks(rays_of(*[(7, view) for view in range(20)]))
    old = active.take_old(before_view=6, newest_view=19)
    assert sorted([*old.views, *active.rays.views]) == list(range(20))
    assert old.views.max() >= 15
    assert active.rays.views.min() == 6


def test_points_at_infinity_stay_there_and_near_ones_get_their_range():
    flown = flight(4.0)
    _, updates, result = keyframes_and_updates(flown, tracks(flown, far_share=0.3), Config())
    rho, _ = updates[-1].points.inverse_distances(np.zeros(3))
    assert (rho >= 0).all()
    assert 0.2 < np.mean(rho < 1 / 150) < 0.5
    assert (result.points[:, 3] == 0).sum() > 30
    assert rmse(flown, result.online) < 0.015


def test_points_that_start_near_and_end_far_do_no_harm():
    flown = flight(12.0, keep_heading=True)
    _, result = run(flown.rig, tracks(flown, distances=(1.0, 3.0), lost_share=0.0))
    assert "adjustment" not in " ".join(result.warnings)
    assert rmse(flown, result.online) < 0.15


def test_a_track_that_slips_is_blacklisted():
    def slip(number, keyframe):
        rays = keyframe.tracks.rays.copy()
        if number == 8:
            rays[0] = rays[0] @ exp([0.03, 0.03, 0, 0, 0, 0])[:3, :3]
        return replace(keyframe, tracks=replace(keyframe.tracks, rays=rays))

    flown = flight(3.0)
    keyframes, updates, _ = keyframes_and_updates(flown, tracks(flown), Config(), slip)
    assert list(updates[8].blacklist) == [keyframes[8].tracks.ids[0]]
    assert keyframes[8].tracks.ids[0] not in updates[8].points.ids


def test_a_failed_solve_does_not_end_the_run():
    def corrupt(number, keyframe):
        scale = np.nan if number == 8 else 1.0
        return replace(keyframe, tracks=replace(keyframe.tracks, rays=keyframe.tracks.rays * scale))

    flown = flight(4.0)
    _, _, result = keyframes_and_updates(flown, tracks(flown), Config(), corrupt)
    assert rmse(flown, result.online) < 0.02
    assert rmse(flown, result.smoothed) < 0.02


def test_dropped_keyframes_leave_the_map_accurate():
    flown = flight(5.0)
    is_dropped = iter(np.arange(1000) % 4 == 2)

    def drop_every_fourth(_, keyframe):
        return None if next(is_dropped) else keyframe

    _, _, result = keyframes_and_updates(flown, tracks(flown), Config(), drop_every_fourth)
    assert rmse(flown, result.smoothed) < 0.01


def test_a_backend_that_joins_late_inherits_the_pose_and_its_uncertainty():
    flown = flight(3.0)
    keyframes, updates, _ = keyframes_and_updates(flown, tracks(flown), Config())
    update = Backend(flown.rig, Config()).add_keyframe(keyframes[-1])
    np.testing.assert_allclose(update.T_map_keyframe, updates[-1].T_map_keyframe, atol=0.01)
    np.testing.assert_allclose(
        update.covariance.diagonal(), updates[-1].covariance.diagonal(), rtol=0.05
    )


def test_the_pose_graph_slides_without_changing_the_result():
    flown = flight(16.0)
    sets = tracks(flown, points_per_camera=30)
    dense = {"keyframe_interval_s": 0}
    whole = run(flown.rig, sets, resection=dense, backend={"window": 10})[1]
    sliding = run(flown.rig, sets, resection=dense, backend={"window": 10, "graph_window": 50})[1]
    assert len(whole.keyframes) > 65
    errors = inverse(whole.online.poses) @ sliding.online.poses - np.eye(4)
    assert np.abs(errors).max() < 1e-4
    np.testing.assert_allclose(
        sliding.online_covariances[-1].diagonal(),
        whole.online_covariances[-1].diagonal(),
        rtol=0.01,
    )
