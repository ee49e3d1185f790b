import numpy as np
import pytest
from geometry.bundles import disturbed, numeric_jacobian, random_pose
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mcvo.geometry.epipolar import coplanarity
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import exp, inverse
from mcvo.geometry.rays import tangent_basis, unit, whitening

directions = arrays(float, 3, elements=st.floats(-1, 1)).filter(lambda v: v @ v > 1e-6).map(unit)
generators = st.integers(0, 2**16).map(np.random.default_rng)


def random_points(rng, ids=range(6)):
    """Return random points, of which every other one is at infinity."""
    X = rng.normal(size=(len(ids), 4))
    X[:, 3] = np.abs(X[:, 3]) * (np.arange(len(ids)) % 2)
    return ScenePoints(np.array(ids, np.int64), unit(X), rng.normal(size=(len(ids), 4, 3)))


@given(directions)
@example(np.array([0.0, 0.0, -1.0]))
@example(np.array([1.0, 0.0, -0.0]))
def test_the_tangent_basis_makes_a_right_handed_frame_with_any_ray(ray):
    frame = np.vstack([tangent_basis(ray[None])[0], ray])
    assert frame @ frame.T == pytest.approx(np.eye(3), abs=1e-12)
    assert np.linalg.det(frame) == pytest.approx(1)


@given(directions, generators)
def test_whitening_measures_the_mahalanobis_distance_in_the_tangent_plane(ray, rng):
    root = rng.normal(size=(2, 3))
    basis = tangent_basis(ray[None])[0]
    covariance = root @ root.T
    W = whitening(ray[None], covariance[None])[0]
    assert W.T @ W == pytest.approx(basis.T @ np.linalg.inv(covariance) @ basis, abs=1e-9)


@given(generators)
def test_moved_points_stay_unit_and_those_at_infinity_only_rotate(rng):
    points = random_points(rng)
    T = random_pose(rng)
    moved = points.moved(T)
    near = points.X[1::2]
    far = points.X[::2]
    expected = near[:, :3] / near[:, 3:] @ T[:3, :3].T + T[:3, 3]
    assert moved.X[1::2, :3] / moved.X[1::2, 3:] == pytest.approx(expected)
    assert moved.X[::2] == pytest.approx(np.c_[far[:, :3] @ T[:3, :3].T, np.zeros(3)])
    assert np.linalg.norm(moved.X, axis=1) == pytest.approx(1)
    assert moved.moved(inverse(T)).spread == pytest.approx(points.spread)


@given(generators)
def test_inverse_distances_and_their_deviations_hold_in_any_frame(rng):
    points = random_points(rng)
    T = random_pose(rng)
    centre = rng.normal(size=3)

    def rho(delta):
        X = points.X + points.spread @ delta
        return X[:, 3] / np.linalg.norm(X[:, :3] - X[:, 3:] * centre, axis=1)

    expected = np.array([rho(np.zeros(3)), np.linalg.norm(numeric_jacobian(rho, 3), axis=1)])
    elsewhere = points.moved(T).inverse_distances(T[:3, :3] @ centre + T[:3, 3])
    assert np.array(points.inverse_distances(centre)) == pytest.approx(expected, rel=1e-5)
    assert np.array(elsewhere) == pytest.approx(expected, rel=1e-5)


@given(st.sets(st.integers(0, 12)), st.sets(st.integers(0, 12)), generators)
def test_newer_points_replace_older_ones_and_ids_stay_sorted(old_ids, new_ids, rng):
    old = random_points(rng, sorted(old_ids))
    new = random_points(rng, sorted(new_ids))
    expected = {i: X.tolist() for p in (old, new) for i, X in zip(p.ids, p.X, strict=True)}
    merged = old.updated(new)
    assert list(zip(merged.ids, merged.X.tolist(), strict=True)) == sorted(expected.items())


def test_the_coplanarity_residual_is_zero_for_a_point_and_has_its_stated_deviation():
    rng = np.random.default_rng(0)
    count = 5000
    T_b_a = exp([0.1, -0.4, 0.2, 0.2, 0.02, -0.03])
    X = random_points(rng, range(count)).X
    a = unit(X[:, :3])
    b = unit(X @ T_b_a[:3].T)
    roots = rng.normal(0, 1e-3, (2, count, 2, 2))
    covariance_a, covariance_b = roots @ roots.swapaxes(2, 3)
    assert coplanarity(T_b_a, a, covariance_a, b, covariance_b)[0] == pytest.approx(0, abs=1e-9)
    a = disturbed(a, roots[0], rng)
    b = disturbed(b, roots[1], rng)
    residual, sigma = coplanarity(T_b_a, a, covariance_a, b, covariance_b)
    assert np.std(residual / sigma) == pytest.approx(1, abs=3 / np.sqrt(2 * count))
