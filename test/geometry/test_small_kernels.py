"""The kernels of poses, points and resection against gtsam and plain NumPy."""

from dataclasses import replace

import gtsam
import numpy as np
import pytest
from geometry.bundles import MOUNTS, Bundle, random_pose
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mcvo.core.arrays import as_kernel_array, isin, look_up, select
from mcvo.geometry import poses
from mcvo.geometry.gram import gram_matrix
from mcvo.geometry.observations import Observations, huber_weights, linearize, noise_level
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.rays import tangent_basis, unit, whitening
from mcvo.geometry.resection import MIN_NOISE, _draw_triples, inlier_mask, refine_pose

generators = st.integers(0, 2**16).map(np.random.default_rng)
id_lists = st.lists(st.integers(-5, 30)).map(lambda ids: np.array(ids, np.int64))


@pytest.mark.parametrize("angle", [0, 1e-9, 9e-4, 2e-3, 1, 2.5, np.pi - 1e-7])
@given(rng=generators)
def test_poses_match_gtsam_at_any_angle(angle, rng):
    xi = np.concatenate([angle * unit(rng.normal(size=3)), rng.normal(size=3)])
    T = gtsam.Pose3.Expmap(xi)
    root = rng.normal(size=(6, 6))
    assert_allclose(poses.exp(xi), T.matrix(), atol=1e-10)
    assert_allclose(poses.log(T.matrix()), xi, atol=1e-9)
    assert_allclose(poses.inverse(T.matrix()), T.inverse().matrix(), atol=1e-12)
    assert_allclose(poses.adjoint(T.matrix()), T.AdjointMap(), atol=1e-12)
    transformed = T.inverse().AdjointMap() @ root
    assert_allclose(
        poses.transform_covariance(root @ root.T, T.matrix()),
        transformed @ transformed.T,
        atol=1e-9,
    )


@pytest.mark.parametrize("perturbation", [1e-9, 1e-2])
def test_orthonormalizing_finds_the_nearest_rotation(perturbation):
    rng = np.random.default_rng(0)
    T = random_pose(rng) + perturbation * rng.normal(size=(4, 4))
    nearest = poses.pose(poses.nearest_rotation(T[:3, :3]), T[:3, 3])
    assert_allclose(poses.orthonormalized(T), nearest, atol=1e-14)


@given(id_lists, id_lists, st.booleans())
def test_ids_are_looked_up_as_by_numpy(ids, wanted, is_sorted):
    ordered = np.sort(ids)
    wanted = np.sort(wanted) if is_sorted else wanted
    rows, found = look_up(ordered, wanted)
    assert list(found) == list(isin(wanted, ids)) == list(np.isin(wanted, ids))
    assert list(rows) == list(np.searchsorted(ordered, wanted[found]))


def test_any_array_becomes_a_writable_contiguous_float_array():
    frozen = np.frombuffer(bytes(32))
    for array in (frozen, np.zeros(8)[::2], np.zeros(4, np.float32), [0, 0, 0, 0]):
        assert as_kernel_array(array).flags.carray
        assert as_kernel_array(array).dtype == float


@given(generators)
def test_rays_are_whitened_and_rotated_into_the_body_frame(rng):
    rays = unit(rng.normal(size=(9, 3)))
    roots = np.eye(2) + rng.uniform(-0.3, 0.3, (9, 2, 2))
    covariance = roots @ roots.swapaxes(1, 2)
    T = MOUNTS[rng.integers(3, size=9)]
    W = np.linalg.inv(np.linalg.cholesky(covariance)) @ tangent_basis(rays)
    observations = Observations.of(np.arange(9), 0, T, rays, covariance)
    assert_allclose(whitening(rays, covariance), W, atol=1e-12)
    assert_allclose(observations.whitening, W @ T[:, :3, :3].swapaxes(1, 2), atol=1e-12)
    assert_allclose(observations.rays, np.einsum("nij,nj->ni", T[:, :3, :3], rays), atol=1e-12)
    assert_allclose(observations.origins, T[:, :3, 3])


@given(generators)
def test_moved_points_and_inverse_distances_match_numpy(rng):
    X = unit(rng.normal(size=(5, 4)))
    spread = rng.normal(size=(5, 4, 3))
    T = random_pose(rng)
    points = ScenePoints(np.arange(5), X, spread)
    length = np.linalg.norm(X @ T.T, axis=1, keepdims=True)
    assert_allclose(points.moved(T).X, X @ T.T / length, atol=1e-12)
    assert_allclose(points.moved(T).spread, T @ spread / length[..., None], atol=1e-12)

    def rho(Y):
        return Y[:, 3] / np.linalg.norm(Y[:, :3] - Y[:, 3:] * T[:3, 3], axis=1)

    slopes = [(rho(X + 1e-7 * d) - rho(X - 1e-7 * d)) / 2e-7 for d in spread.transpose(2, 0, 1)]
    expected = rho(X), np.linalg.norm(slopes, axis=0)
    assert_allclose(points.inverse_distances(T[:3, 3]), expected, rtol=1e-4)


def refine_in_numpy(start, information, observations, points, huber):
    T = start
    for limit in (np.inf, 4.0):
        J = linearize(T[None], observations, points, observations.ids).by_point
        root = np.linalg.cholesky(np.eye(2) + J @ J.swapaxes(1, 2))
        widened = replace(observations, whitening=np.linalg.solve(root, observations.whitening))
        for _ in range(12):
            linear = linearize(T[None], widened, points, observations.ids)
            errors = linear.errors
            noise = max(noise_level(errors), MIN_NOISE)
            weights = huber_weights(errors, huber * noise) * (errors < limit * noise) / noise**2
            linear = linear.weighted(weights)
            J = linear.by_pose.reshape(-1, 6)
            offset = poses.log(poses.inverse(start) @ T)
            normal = J.T @ J + information
            gradient = J.T @ linear.residuals.ravel() + information @ offset
            step = -np.linalg.solve(normal, gradient)
            T = T @ poses.exp(step)
            if -step @ gradient < 0.1:
                break
    return T, np.linalg.inv(normal), noise, errors


@given(generators)
def test_a_pose_is_refined_as_in_numpy(rng):
    bundle = Bundle.of(views=1)
    observations = bundle.observe(rng)
    X = bundle.X.copy()
    X[:3] = unit(X[:3] + 0.02)  # Outliers.
    X[3] = -X[3]  # A point behind its rays.
    points = ScenePoints(np.arange(len(X)), X, rng.normal(0, 3e-4, (len(X), 4, 3)))
    start = bundle.poses[0] @ poses.exp(rng.normal(0, 0.02, 6))
    fit = refine_pose(start, 100 * np.eye(6), observations, points, observations.ids, huber=1.5)
    expected = refine_in_numpy(start, 100 * np.eye(6), observations, points, huber=1.5)
    results = fit.T_world_body, fit.covariance, fit.noise, fit.errors
    for found, value in zip(results, expected, strict=True):
        assert_allclose(found, value, atol=1e-8 * np.abs(value).max())


def test_inliers_are_selected_by_their_angular_error():
    bundle = Bundle.of(views=1)
    observations = bundle.observe(np.random.default_rng(0))
    T = poses.inverse(bundle.poses[0])
    X = bundle.X[observations.ids]
    cosines = np.sum(
        unit(X @ T[:3].T - X[:, 3:] * observations.origins) * observations.rays, axis=1
    )
    is_inlier = inlier_mask(T, observations, X, 7e-4)
    assert list(is_inlier) == list(cosines > np.cos(7e-4))
    assert 0.2 < is_inlier.mean() < 0.8


def test_ransac_draws_any_three_different_rays():
    draws = {tuple(triple) for triple in _draw_triples(4, 500, np.random.default_rng(0))}
    assert len(draws) == 4 * 3 * 2
    assert all(len(set(triple)) == 3 for triple in draws)


@given(st.lists(st.sampled_from([0.0, 1.0, np.inf, np.nan]) | st.floats(-5, 5), min_size=1))
def test_quickselect_finds_each_rank_as_sorting_does(values):
    found = [select(np.array(values), rank) for rank in range(len(values))]
    np.testing.assert_array_equal(found, np.sort(values))


@given(generators, st.integers(1, 20), st.integers(0, 70))
def test_a_gram_matrix_matches_numpy(rng, columns, rows):
    transposed = rng.normal(size=(columns, rows + 5))
    found = np.zeros((columns, columns))
    gram_matrix(transposed, 3, rows + 3, found)
    part = transposed[:, 3 : rows + 3]
    assert_allclose(found, np.tril(part @ part.T), atol=1e-10)
