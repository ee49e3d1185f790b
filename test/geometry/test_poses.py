import numpy as np
import pytest
from geometry.bundles import numeric_jacobian
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from mcvo.geometry import poses
from mcvo.geometry.poses import exp, inverse, log
from mcvo.geometry.trajectory import Trajectory


def vectors(limit):
    return arrays(float, 3, elements=st.floats(-limit, limit, width=32))


twists = st.tuples(vectors(1.75), vectors(100)).map(np.concatenate)  # Up to 174 degrees.
motions = twists.map(exp)


def close(expected, tolerance=1e-6):
    return pytest.approx(expected, abs=tolerance)


@given(twists)
def test_exp_is_the_matrix_exponential_and_log_undoes_it(xi):
    generator = np.zeros((4, 4))
    generator[:3, :3] = poses.skew(xi[:3])
    generator[:3, 3] = xi[3:]
    assert exp(xi) == close(expm(generator))
    assert log(exp(xi)) == close(xi)
    assert poses.angle(exp(xi)) == close(np.linalg.norm(xi[:3]))


@given(vectors(1.75))
def test_rotation_vectors_match_scipy(vector):
    R = poses.rotation_exp(vector)
    assert R == close(Rotation.from_rotvec(vector).as_matrix())
    assert poses.rotation_log(R) == close(vector)


@pytest.mark.parametrize("axis", [(1, 0, 0), (0, 0, -1), (0.6, 0.8, 0)])
def test_a_rotation_by_180_degrees_has_a_logarithm(axis):
    T = exp([*np.pi * np.array(axis), 1, 2, 3])
    assert exp(log(T)) == close(T)


@given(st.lists(motions, min_size=1, max_size=3).map(np.array))
def test_inverse_takes_one_pose_or_many(many):
    assert inverse(many) == close(np.linalg.inv(many))
    assert inverse(many[0]) @ many[0] == close(np.eye(4))


@given(motions, twists)
def test_the_adjoint_moves_an_increment_to_the_left(T, xi):
    assert exp(poses.adjoint(T) @ xi) @ T == close(T @ exp(xi), 1e-5)


@given(motions)
def test_a_covariance_is_transformed_by_the_numeric_jacobian(T):
    J = numeric_jacobian(lambda xi: log(inverse(T) @ exp(xi) @ T), 6, step=1e-3)
    covariance = np.diag([1, 2, 3, 4, 5, 6]) * 1e-4
    assert poses.transform_covariance(covariance, T) == close(J @ covariance @ J.T, 1e-5)


@given(motions)
def test_ros_covariances_put_translation_first_along_the_parents_axes(T):
    def ros_error(xi):
        moved = T @ exp(xi)
        return np.r_[moved[:3, 3], poses.rotation_log(moved[:3, :3] @ T[:3, :3].T)]

    J = numeric_jacobian(ros_error, 6, step=1e-3)
    covariance = np.diag([1, 2, 3, 4, 5, 6]) + 0.5
    in_ros = poses.covariance_to_ros(covariance, T)
    assert in_ros == close(J @ covariance @ J.T)
    assert poses.covariance_from_ros(in_ros, T) == close(covariance)


@given(motions, twists, st.floats(0, 1))
def test_interpolation_follows_a_constant_twist(T, xi, fraction):
    assert poses.interpolate(T, T @ exp(xi), fraction) == close(T @ exp(fraction * xi))


@given(arrays(float, (3, 3), elements=st.floats(-10, 10, width=32)))
def test_the_nearest_rotation_of_any_matrix_is_not_a_reflection(M):
    R = poses.nearest_rotation(M)
    assert R @ R.T == close(np.eye(3))
    assert np.linalg.det(R) == close(1)


@given(motions)
def test_orthonormalizing_removes_a_stretch_and_nothing_else(T):
    assert poses.orthonormalized(T @ np.diag([1.001, 0.999, 1, 1])) == close(T)


@given(motions, st.sampled_from([0, 1]))
def test_alignment_finds_the_motion_of_points_even_in_a_plane(T, thickness):
    points = np.random.default_rng(0).normal(size=(10, 3)) * (1, 1, thickness)
    assert poses.align(points, points @ T[:3, :3].T + T[:3, 3]) == close(T)


def test_a_trajectory_is_interpolated_to_the_nanosecond_and_never_extrapolated():
    start = 1_700_000_000_000_000_000
    xi = np.array([0, 0, 1.0, 2, 0, 0])
    trajectory = Trajectory.of([start, start + 4], [np.eye(4), exp(xi)])
    assert trajectory.at(start + 1) == close(exp(xi / 4))
    assert trajectory.at(start + 4) == close(exp(xi))
    assert trajectory.length == close(4 * np.sin(0.5))
    assert trajectory.at(start - 1) is None
    assert trajectory.at(start + 5) is None
    assert Trajectory.of([], []).at(start) is None
