"""The sensor model, and its Jacobians against numeric ones."""

from dataclasses import replace

import numpy as np
import pytest
from flights import flight, tracks
from geometry.bundles import numeric_jacobian
from numpy.testing import assert_allclose

from mcvo.backend.window.group_geometry import CameraGroup, GroupGeometry
from mcvo.backend.window.state import WindowState
from mcvo.config import CalibrationConfig
from mcvo.geometry.elimination import eliminate_points
from mcvo.geometry.group_elimination import GroupColumns, GroupRays, eliminate_from_group
from mcvo.geometry.intersection import intersect
from mcvo.geometry.normal_equations import BlockMap, NormalEquations
from mcvo.geometry.observations import correlation_factor, linearize, ray_residuals
from mcvo.geometry.poses import exp, increments
from mcvo.messages import Tracks
from mcvo.rig import Camera, Rig, models
from mcvo.rig.calibration import INTRINSICS, LINK, PARAMETERS, TIME_OFFSET
from mcvo.self_calibration import CalibratedRig, CameraRays, SensorModel
from mcvo.self_calibration.priors import knock_covariance, prior_calibration
from mcvo.simulation import reference_rig

MODEL = SensorModel(reference_rig())
PRIOR = prior_calibration(MODEL, CalibrationConfig())


def test_the_jacobian_of_mounts_by_links_matches_a_numeric_one():
    mounts = MODEL.mounts(np.zeros((4, 6)))
    numeric = numeric_jacobian(
        lambda s: increments(mounts, MODEL.mounts(s.reshape(4, 6))).ravel(), 24
    )
    assert_allclose(mounts, MODEL.rig.T_body_cams, atol=1e-12)
    assert_allclose(MODEL.mounts_by_links(np.zeros((4, 6))), numeric, atol=1e-7)


def test_a_step_across_a_baseline_keeps_its_length():
    steps = np.zeros((4, 6))
    steps[1, 3:] = np.cross(MODEL.baselines[0], [0, 0.1, 0.1])
    assert np.linalg.norm(MODEL.links(steps)[1, :3, 3]) == pytest.approx(0.2, abs=1e-12)


@pytest.mark.parametrize(
    "lens",
    [
        reference_rig().cameras[0].lens,
        models.Pinhole(458.0, 457.0, 367.0, 248.0, (-0.28, 0.07, 2e-4, 2e-5)),
        models.DoubleSphere(190.0, 190.0, 376.0, 240.0, (-0.2, 0.57)),
    ],
)
def test_changed_intrinsics_give_the_rays_of_the_changed_lens(lens):
    camera = Camera("cam0", lens, 752, 480, field_of_view=np.radians(185))
    model = SensorModel(Rig((camera,)))
    rays = camera.sample_rays
    count = len(rays)
    pixels = lens.pixels_of(rays)
    covariance = np.tile(1e-6 * np.eye(2), (count, 1, 1))
    sample_tracks = Tracks(
        np.arange(count), np.zeros(count, int), pixels, 0 * pixels, rays, covariance
    )
    values = np.zeros((1, PARAMETERS))
    values[0, INTRINSICS] = 0.003 * lens.fx, 0.002 * lens.fy, 0.7, -0.7
    prior = prior_calibration(model, CalibrationConfig())
    rig = CalibratedRig(model, replace(prior, values=values))
    found = rig.observations(model.rays(sample_tracks))
    errors_px = rig.as_rig().cameras[0].lens.pixels_of(found.rays) - pixels
    assert np.abs(errors_px).max() < 0.03
    assert np.abs(found.whitening @ found.rays[..., None]).max() < 1e-9


def test_the_refined_rig_adds_each_cameras_time_offset_to_its_shift():
    values = np.zeros((4, PARAMETERS))
    values[:, TIME_OFFSET] = -0.025, 0.001, 0.002, 0.004
    refined = CalibratedRig(MODEL, replace(PRIOR, values=values)).as_rig()
    assert [camera.time_shift_ns // 10**6 for camera in refined.cameras] == [-25, -24, -23, -19]


def test_a_knock_to_the_first_camera_adds_no_variance_to_the_other_mounts():
    steps = np.zeros((4, 6))
    J = MODEL.mounts_by_links(steps)
    variances = (J @ knock_covariance(MODEL, steps, np.arange(4) == 0) @ J.T).diagonal()
    assert_allclose(np.degrees(np.sqrt(variances[:3])), 2.0)
    assert_allclose(variances[6:], 0, atol=1e-15)


@pytest.mark.parametrize("cameras", [(0, 1), (2, 3)])
def test_a_groups_normal_equations_match_those_from_numeric_jacobians(cameras):
    simulated = flight(0.6)
    rng = np.random.default_rng(0)
    twist = np.array([0.1, -0.2, 0.3, 4.0, 0.5, -0.2])
    tracked_sets = tracks(simulated, points_per_camera=12)[::2]
    parts = [MODEL.rays(tracked.tracks, view) for view, tracked in enumerate(tracked_sets)]
    rays = CameraRays.concatenate(parts)
    rays = rays[np.isin(rays.cameras, cameras)]
    rays = replace(rays, cameras=rays.cameras - cameras[0])[np.argsort(rays.ids, kind="stable")]
    rays = rays[np.bincount(rays.ids)[rays.ids] > 2]
    group = CameraGroup(MODEL, cameras)
    deflections = rng.normal(0, 1e-4, (3, 3, 3))

    def geometry_after(step):
        state = WindowState(MODEL, 0, simulated.truth.poses[0], twist, PRIOR)
        state.append(1, simulated.truth.poses[2], twist, begins_epoch=False)
        state.append(2, simulated.truth.poses[4], twist, begins_epoch=True)
        state.move(step + np.zeros(state.columns.size))
        geometry = GroupGeometry.of(group, state, deflections)
        return geometry, rays.mounted(geometry.mounts, geometry.lens_changes)

    geometry, observations = geometry_after(0.0)
    points = intersect(geometry.poses, observations)
    starts, rows = observations.groups()
    size = geometry.state.columns.size

    def residuals(step):
        moved, moved_rays = geometry_after(step)
        return ray_residuals(moved.poses, moved_rays, points, rows)

    linear = linearize(geometry.poses, observations, points, rows)
    all_columns = np.tile(np.arange(size), (len(observations), 1))
    H, g = eliminate_points(
        starts,
        residuals=linear.residuals,
        by_point=1e3 * linear.by_point,
        by_unknowns=numeric_jacobian(residuals, size),
        columns=all_columns,
        size=size,
    )
    group_columns = geometry.columns
    layout = GroupColumns(
        cameras=2,
        positions=group_columns.of_epochs[group_columns.epochs],
        poses=group_columns.of_keyframes,
        size=group_columns.size,
    )
    group_rays = GroupRays(
        starts=starts,
        views=rays.views,
        cameras=rays.cameras,
        origins=observations.origins,
        rays=observations.rays,
        whitening=observations.whitening,
        camera_whitening=rays.whitening,
        by_lens=rays.by_lens,
        weights=np.ones(len(rays)),
    )
    eliminated = eliminate_from_group(
        geometry.poses, geometry.twists, group_rays, points.X, points.spread, layout
    )
    found = NormalEquations.zeros(size)
    found.add_mapped(NormalEquations(*eliminated), geometry.by_state)
    scale = np.sqrt(np.abs(H.diagonal()) + 100)
    assert_allclose(found.H / np.outer(scale, scale), H / np.outer(scale, scale), atol=0.01)
    assert_allclose(found.g / scale, g / scale, atol=0.05)


def random_equations(rng, size):
    A = rng.normal(size=(2 * size, size))
    return NormalEquations(A.T @ A, rng.normal(size=size))


def test_marginalizing_keeps_the_solution_of_the_other_unknowns():
    equations = random_equations(np.random.default_rng(0), 9)
    rest = equations.marginalized(2, 5)
    expected = np.delete(np.linalg.solve(equations.H, equations.g), [2, 3, 4])
    assert_allclose(np.linalg.solve(rest.H, rest.g), expected)


def test_eliminated_noise_equals_noise_among_the_unknowns():
    rng = np.random.default_rng(0)
    equations = random_equations(rng, 6)
    columns = np.array([[1, 4]])
    offsets = rng.normal(size=2)
    information = np.array([[3.0, 1.0], [1.0, 2.0]])
    A = np.hstack([np.eye(6), np.eye(6)[:, columns[0]]])
    H = A.T @ equations.H @ A
    g = A.T @ equations.g
    H[6:, 6:] += information
    g[6:] -= information @ offsets
    H[:6, :6] += np.eye(6)
    noise = equations.marginalize_noise(columns, information[None], offsets)
    step = np.linalg.solve(equations.H + np.eye(6), equations.g)
    assert_allclose([*step, *noise.step(step)], np.linalg.solve(H, g))


def test_a_block_map_acts_as_its_dense_matrix():
    rng = np.random.default_rng(0)
    same = np.array([3, -1, -1, -1, -1, -1, -1, 0])
    A = BlockMap(same, np.array([1]), rng.normal(size=(1, 6, 2)), np.array([[0, 2]]))
    dense = np.column_stack([A.times(x) for x in np.eye(4)])
    equations = random_equations(rng, 8)
    mapped = NormalEquations.zeros(4)
    mapped.add_mapped(equations, A)
    assert_allclose(mapped.H, dense.T @ equations.H @ dense, atol=1e-12)
    assert_allclose(mapped.g, dense.T @ equations.g, atol=1e-12)


@pytest.mark.parametrize(("correlation", "factor"), [(0.0, 1.0), (0.6, 4.0)])
def test_correlated_residuals_count_as_fewer_independent_ones(correlation, factor):
    residuals = np.random.default_rng(0).normal(size=(400, 20, 2, 2))
    for view in range(1, 20):
        innovation = np.sqrt(1 - correlation**2) * residuals[:, view]
        residuals[:, view] = correlation * residuals[:, view - 1] + innovation
    starts = 40 * np.arange(401)
    cameras = np.tile([0, 1], 400 * 20)
    found = correlation_factor(residuals.reshape(-1, 2), starts, cameras)
    assert found == pytest.approx(factor, rel=0.1)


def test_a_whole_pair_can_rotate_while_the_link_within_it_stays():
    steps = np.zeros((4, PARAMETERS))[:, LINK]
    steps[2, :3] = np.radians([2.0, 0.0, 1.0])
    rear = MODEL.mounts(steps)[2:]
    assert_allclose(np.linalg.solve(*rear), np.linalg.solve(*MODEL.rig.T_body_cams[2:]), atol=1e-12)
    assert not np.allclose(rear[0], MODEL.rig.T_body_cams[2] @ exp(np.zeros(6)))
