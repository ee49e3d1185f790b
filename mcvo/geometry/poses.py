"""Rigid motions as 4 x 4 matrices.

Increments and covariances follow gtsam: a 6-vector is (rotation, translation) in the moving
frame, so that a perturbed pose is `T @ exp(xi)`.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from mcvo.core.arrays import Floats, Pose, as_kernel_array
from mcvo.geometry import lie

_IDENTITY = np.eye(4)
"""Copied for each new pose, which is quicker than `np.eye`."""
_MAX_NEWTON_SQUARED_ERROR = 1e-16
"""Below this |R^T R - I|^2, one Newton step makes a rotation orthonormal to double precision."""


def pose(rotation: ArrayLike | None = None, translation: ArrayLike = (0.0, 0.0, 0.0)) -> Pose:
    """Return the pose (4, 4) of a rotation (3, 3), by default the identity, and a translation."""
    T = _IDENTITY.copy()
    if rotation is not None:
        T[:3, :3] = rotation
    T[:3, 3] = translation
    return T


def inverse(T: Pose) -> Pose:
    """Return the inverse of one pose (4, 4) or of many (..., 4, 4)."""
    if T.shape == (4, 4):
        return lie.inverse(as_kernel_array(T))
    result = np.zeros(T.shape)
    result[..., :3, :3] = T[..., :3, :3].swapaxes(-1, -2)
    result[..., :3, 3:] = -result[..., :3, :3] @ T[..., :3, 3:]
    result[..., 3, 3] = 1.0
    return result


def exp(xi: ArrayLike) -> Pose:
    """Return the pose reached by moving along the twist `xi` (6,) for unit time."""
    return lie.exp(as_kernel_array(xi).reshape(6))


def exps(twists: Floats) -> Floats:
    """Return the `exp` (..., 4, 4) of many twists (..., 6)."""
    return lie.exps(as_kernel_array(twists).reshape(-1, 6)).reshape(*twists.shape[:-1], 4, 4)


def log(T: Pose) -> Floats:
    """Return the twist (6,) whose `exp` is `T`."""
    return lie.log(as_kernel_array(T).reshape(4, 4))


def increments(before: Floats, after: Floats) -> Floats:
    """Return the twists (K, 6) that lead from the poses `before` (K, 4, 4) to those `after`."""
    return lie.increments(
        as_kernel_array(before), as_kernel_array(after).reshape(len(before), 4, 4)
    )


def rotation_exp(vector: ArrayLike) -> Floats:
    """Return the rotation matrix (3, 3) of a rotation vector (3,) in radians."""
    xi = np.zeros(6)
    xi[:3] = as_kernel_array(vector).reshape(3)
    return lie.exp(xi)[:3, :3].copy()


def rotation_log(R: Floats) -> Floats:
    """Return the rotation vector (3,), in radians, of a rotation matrix (3, 3)."""
    return lie.rotation_log(as_kernel_array(R).reshape(3, 3))


def angle(T: Floats) -> float:
    """Return the rotation angle of a pose or a rotation matrix, in radians."""
    return math.hypot(*rotation_log(T[:3, :3]).tolist())


def distance(T: Pose) -> float:
    """Return the length of a pose's translation."""
    return math.hypot(*T[:3, 3].tolist())


def skew(v: ArrayLike) -> Floats:
    """Return the matrix S (3, 3) with S @ u = v x u."""
    x, y, z = np.asarray(v, float)
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def adjoint(T: Pose) -> Floats:
    """Return the (6, 6) matrix A with T @ exp(xi) = exp(A @ xi) @ T."""
    return lie.adjoint(as_kernel_array(T).reshape(4, 4))


def adjoints(poses: Floats) -> Floats:
    """Return the `adjoint` (K, 6, 6) of many poses (K, 4, 4)."""
    return lie.adjoints(as_kernel_array(poses))


def transform_covariance(covariance: Floats, T_a_b: Pose) -> Floats:
    """Return the covariance (6, 6) of `T_w_a @ T_a_b`, from that of `T_w_a`. `T_a_b` is exact."""
    if covariance.shape == (6, 6):
        return lie.transform_covariance(
            as_kernel_array(covariance), as_kernel_array(T_a_b).reshape(4, 4)
        )
    A = adjoint(inverse(T_a_b))
    return A @ covariance @ A.T


def interpolate(T_0: Pose, T_1: Pose, fraction: float) -> Pose:
    """Return the pose `fraction` of the way along the screw motion from `T_0` to `T_1`."""
    return T_0 @ exp(fraction * log(inverse(T_0) @ T_1))


def nearest_rotation(M: Floats) -> Floats:
    """Return the rotation closest to M (3, 3). For M = sum(b a^T) it best maps each a to b."""
    U, _, Vt = np.linalg.svd(M)
    U[:, 2] *= np.sign(np.linalg.det(U @ Vt))
    return np.asarray(U @ Vt)


def orthonormalized(T: Pose) -> Pose:
    """Return `T` without the rounding error that long chains of products accumulate."""
    corrected = pose(T[:3, :3], T[:3, 3])
    squared_error = lie.orthonormalize_step(corrected)
    if squared_error < _MAX_NEWTON_SQUARED_ERROR:
        return corrected
    return pose(nearest_rotation(T[:3, :3]), T[:3, 3])


def align(source: Floats, target: Floats) -> Pose:
    """Return the `T_target_source` that best maps points `source` (N, 3) onto `target` (N, 3)."""
    source_centre = source.mean(axis=0)
    target_centre = target.mean(axis=0)
    R = nearest_rotation((target - target_centre).T @ (source - source_centre))
    return pose(R, target_centre - R @ source_centre)


def covariance_to_ros(covariance: Floats, T: Pose) -> Floats:
    """Return the covariance of `T` as ROS has it: translation first, along the parent's axes."""
    M = _ros_from_tangent(T)
    return M @ covariance @ M.T


def covariance_from_ros(covariance: Floats, T: Pose) -> Floats:
    """Convert a ROS covariance (6, 6) of `T` to mcvo's convention, undoing `covariance_to_ros`."""
    M = _ros_from_tangent(T)
    return M.T @ covariance @ M


def _ros_from_tangent(T: Pose) -> Floats:
    """Return the matrix (6, 6) that maps an increment of `T` to ROS's order and axes."""
    M = np.zeros((6, 6))
    M[:3, 3:] = M[3:, :3] = T[:3, :3]
    return M
