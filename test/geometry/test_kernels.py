"""Each compiled kernel against the same thing in plain NumPy or SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from geometry.bundles import MOUNTS, Bundle, numeric_jacobian, random_pose, residuals
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.optimize import least_squares

from mcvo.geometry import cholesky
from mcvo.geometry.elimination import eliminate_from_poses, eliminate_points, pose_columns
from mcvo.geometry.intersection import intersect
from mcvo.geometry.observations import (
    BEHIND_RESIDUAL,
    Observations,
    linearize,
    noise_level,
    ray_errors,
)
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import exp, pose
from mcvo.geometry.rays import unit

generators = st.integers(0, 2**16).map(np.random.default_rng)
BUNDLE = Bundle.of(near=8, far=4, views=4)


@given(st.integers(1, 6), generators)
def test_cholesky_matches_numpy(size, rng):
    root = rng.normal(size=(size, size + 2))
    b = rng.normal(size=size)
    L = root @ root.T
    x = b.copy()
    cholesky.factorize(L)
    cholesky.solve(L, x)
    assert np.tril(L) == pytest.approx(np.linalg.cholesky(root @ root.T))
    assert x == pytest.approx(np.linalg.solve(root @ root.T, b))


def test_cholesky_gives_nan_for_an_indefinite_matrix():
    L = np.array([[1.0, 2.0], [2.0, 1.0]])
    cholesky.factorize(L)
    assert np.isnan(L[1, 1])


@given(generators)
def test_residuals_and_jacobians_match_numeric_ones_near_and_at_infinity(rng):
    bundle = BUNDLE.moved(random_pose(rng))
    observations = bundle.observe(rng)
    poses = bundle.poses @ exp(rng.normal(0, 0.05, 6))
    points = ScenePoints(np.arange(12), bundle.X, rng.normal(size=(12, 4, 3)))
    X = points.X[observations.ids]
    spread = points.spread[observations.ids]
    linear = linearize(poses, observations, points, observations.ids)
    by_pose = numeric_jacobian(lambda xi: residuals(poses @ exp(xi), observations, X), 6)
    by_point = numeric_jacobian(
        lambda delta: residuals(poses, observations, X + spread @ delta), 3, 1e-7
    )
    np.testing.assert_allclose(linear.residuals, residuals(poses, observations, X), atol=1e-8)
    np.testing.assert_allclose(linear.by_pose, by_pose, atol=1e-6 * np.abs(by_pose).max())
    np.testing.assert_allclose(linear.by_point, by_point, atol=1e-6 * np.abs(by_point).max())


@pytest.mark.parametrize("factor", [-1, np.nan])
def test_a_point_behind_its_ray_is_an_outlier_with_zero_jacobians(factor):
    observations = BUNDLE.observe()
    points = ScenePoints(np.arange(12), factor * BUNDLE.X, np.ones((12, 4, 3)))
    linear = linearize(BUNDLE.poses, observations, points, observations.ids)
    assert np.all(linear.errors == BEHIND_RESIDUAL)
    assert np.all(
        ray_errors(BUNDLE.poses, observations, points, observations.ids) == BEHIND_RESIDUAL
    )
    assert not linear.by_pose.any()
    assert not linear.by_point.any()


def test_the_noise_level_ignores_outliers():
    errors = np.linalg.norm(np.random.default_rng(0).normal(0, 2, (10000, 2)), axis=1)
    errors[:100] = BEHIND_RESIDUAL
    assert noise_level(errors) == pytest.approx(2, rel=0.03)


@given(generators, st.integers(1, 6), st.integers(6, 20))
def test_elimination_is_the_schur_complement_for_any_columns(rng, width, size):
    rows = np.repeat(np.arange(5), rng.integers(2, 6, 5))
    r = rng.normal(size=(len(rows), 2))
    A = rng.normal(size=(len(rows), 2, 3))
    B = rng.normal(size=(len(rows), 2, width))
    columns = rng.integers(size, size=(len(rows), width))
    J = np.zeros((len(rows), 2, size + 15))
    for i, point in enumerate(rows):
        J[i, :, :size] = B[i] @ np.eye(size)[columns[i]]
        J[i, :, size + 3 * point :][:, :3] = A[i]
    by_unknowns, by_points = np.hsplit(J.reshape(-1, size + 15), [size])
    rest = by_unknowns - by_points @ np.linalg.lstsq(by_points, by_unknowns, rcond=None)[0]
    H, g = eliminate_points(np.searchsorted(rows, np.arange(6)), r, A, B, columns, size)
    np.testing.assert_allclose(H, rest.T @ rest, atol=1e-2, rtol=0)
    np.testing.assert_allclose(g, -rest.T @ r.ravel(), atol=1e-2, rtol=0)


def fit_one(poses, observations, X):
    """Fit one point by SciPy's least squares, with w >= 0, starting from its true value."""
    across = np.vstack([null_space(X[None, :3]), np.zeros(2)])
    steps = np.column_stack([across, (0, 0, 0, 1)])
    return least_squares(
        lambda d: residuals(
            poses, observations, np.tile(X + steps @ d, (len(observations), 1))
        ).ravel(),
        np.array([0, 0, 1e-6]),
        bounds=([-np.inf, -np.inf, -X[3]], np.inf),
        x_scale=1e-3,
    )


def test_intersection_finds_the_least_squares_point_and_stops_at_infinity():
    bundle = Bundle.of(near=8, far=12, views=4)
    observations = bundle.observe(np.random.default_rng(0))
    points = intersect(bundle.poses, observations)
    squares = residuals(bundle.poses, observations, points.X[observations.ids]) ** 2
    best = [
        2 * fit_one(bundle.poses, observations[observations.ids == i], X).cost
        for i, X in enumerate(bundle.X)
    ]
    assert squares.reshape(20, -1).sum(axis=1) == pytest.approx(best, abs=0.01)
    assert np.linalg.norm(points.X, axis=1) == pytest.approx(1)
    assert points.X[:, 3].min() == 0


@pytest.mark.parametrize("offset", [0, 1e4])
def test_intersected_points_have_their_stated_covariance_anywhere_in_the_map(offset):
    bundle = Bundle.of(near=1000, far=0, views=3).moved(pose(None, (offset, -offset, 0)))
    points = intersect(bundle.poses, bundle.observe(np.random.default_rng(0)))
    # X + spread @ delta is a multiple of the truth.
    system = np.concatenate([points.spread, -bundle.X[..., None]], axis=2)
    delta = np.linalg.solve(system, -points.X[..., None])[:, :3, 0]
    assert np.cov(delta.T) == pytest.approx(np.eye(3), abs=0.15)


def test_huber_weights_keep_a_wrong_ray_from_moving_its_point():
    observations = BUNDLE.observe()
    wrong = replace(BUNDLE, X=unit(BUNDLE.X + 0.02 * np.eye(4)[2])).observe()
    mixed = Observations.concatenate([observations, wrong[::12]]).sorted_by_point()

    def largest_residual(huber):
        X = intersect(BUNDLE.poses, mixed, huber).X[observations.ids]
        return np.abs(residuals(BUNDLE.poses, observations, X)).max()

    assert largest_residual(1.5) < 1 < largest_residual(np.inf) / 3


def test_a_single_ray_gives_a_direction_of_unknown_distance():
    observations = BUNDLE.observe(cameras=1)[::4]
    points = intersect(BUNDLE.poses, observations)
    rho, sigma = points.inverse_distances((BUNDLE.poses[0] @ MOUNTS[0])[:3, 3])
    assert np.abs(residuals(BUNDLE.poses, observations, points.X)).max() < 1e-6
    assert np.all(rho == 0)
    assert np.all((sigma > 1) & np.isfinite(sigma))


def test_no_rays_give_no_points():
    assert len(intersect(BUNDLE.poses, BUNDLE.observe()[:0])) == 0


def test_poses_are_eliminated_as_any_other_unknowns():
    rng = np.random.default_rng(0)
    bundle = Bundle.of(near=8, far=4, views=7)
    observations = bundle.observe(rng)
    observations = observations[
        rng.permutation(len(observations))[: len(observations) // 3]
    ].sorted_by_point()
    poses = bundle.poses @ exp(rng.normal(0, 1e-3, 6))
    starts, rows = observations.groups()
    points = intersect(poses, observations)
    weights = rng.uniform(0.2, 1, len(observations)) * (rows != 3)
    linear = linearize(poses, observations, points, rows)
    np.testing.assert_allclose(
        ray_errors(poses, observations, points, rows), linear.errors, atol=1e-9
    )
    weighted = linear.weighted(weights)
    expected = eliminate_points(
        starts,
        residuals=weighted.residuals,
        by_point=weighted.by_point,
        by_unknowns=weighted.by_pose,
        columns=pose_columns(observations.views),
        size=6 * len(poses),
    )
    found = eliminate_from_poses(poses, observations, starts, points, weights)
    for value, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(value, reference, atol=1e-9 * np.abs(reference).max())


def test_a_warm_start_converges_to_the_same_points():
    rng = np.random.default_rng(0)
    bundle = Bundle.of(views=5)
    observations = bundle.observe(rng)
    known = intersect(
        bundle.poses @ exp(rng.normal(0, 1e-3, 6)), observations[observations.views < 3]
    )[::2]
    cold = intersect(bundle.poses, observations).X[observations.ids]
    warm = intersect(bundle.poses, observations, known=known).X[observations.ids]
    np.testing.assert_allclose(
        residuals(bundle.poses, observations, cold),
        residuals(bundle.poses, observations, warm),
        atol=0.01,
    )
