"""The kernels behind `mcvo.geometry.poses`, which other kernels may call too.

Each takes one float64 pose, matrix or vector, and checks nothing. A rotation may be given as the
pose that holds it.
"""

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.core.jit.decorators import inner_kernel, kernel

_CYCLE = ((0, 1, 2), (1, 2, 0), (2, 0, 1))
"""The cyclic permutations of the axes, for cross products."""
_SMALL_ANGLE = 1e-3
"""In radians. Below this, Taylor series replace the quotients that would lose precision."""


@kernel
def product(A: Floats, B: Floats) -> Floats:
    """Return A @ B, for matrices so small that calling BLAS would dominate."""
    C = np.zeros((A.shape[0], B.shape[1]))
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            factor = A[i, k]
            for j in range(B.shape[1]):
                C[i, j] += factor * B[k, j]
    return C


@inner_kernel
def copy_into(A: Floats, result: Floats) -> None:
    """Copy A into `result`. Numba is slow to compile `result[:] = A`."""
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            result[i, j] = A[i, j]


@kernel
def inverse(T: Pose) -> Pose:
    """Return the inverse pose [R^T, -R^T t]."""
    result = np.zeros((4, 4))
    for i in range(3):
        for j in range(3):
            result[i, j] = T[j, i]
            result[i, 3] -= T[j, i] * T[j, 3]
    result[3, 3] = 1.0
    return result


@kernel
def exp(xi: Floats) -> Pose:
    """Return the pose (4, 4) of the twist xi = (w, v), by the exponential map of SE(3).

        R = I + a [w]x + b [w]x^2        t = (I + b [w]x + c [w]x^2) v

    With the angle s = |w|: a = sin(s) / s, b = (1 - cos(s)) / s^2 and c = (1 - a) / s^2.
    """
    square = xi[0] ** 2 + xi[1] ** 2 + xi[2] ** 2
    s = np.sqrt(square)
    a = 1 - square / 6
    b = 1 / 2 - square / 24
    c = 1 / 6 - square / 120
    if s > _SMALL_ANGLE:
        a = np.sin(s) / s
        b = 2 * np.sin(s / 2) ** 2 / square
        c = (1 - np.sin(s) / s) / square
    T = np.zeros((4, 4))
    along = xi[0] * xi[3] + xi[1] * xi[4] + xi[2] * xi[5]
    for i, j, k in _CYCLE:
        T[i, i] = 1 - b * (xi[j] ** 2 + xi[k] ** 2)
        T[i, j] = b * xi[i] * xi[j] - a * xi[k]
        T[j, i] = b * xi[i] * xi[j] + a * xi[k]
        T[i, 3] = a * xi[3 + i] + b * (xi[j] * xi[3 + k] - xi[k] * xi[3 + j]) + c * along * xi[i]
    T[3, 3] = 1.0
    return T


@kernel
def log(T: Pose) -> Floats:
    """Return the twist (w, v) of a pose, by the logarithm of SE(3).

    w = log(R) and v = (I - [w]x / 2 + c [w]x^2) t, where s = |w| and c = (1 - s/2 cot(s/2)) / s^2.
    """
    w = rotation_log(T)
    xi = np.empty(6)
    square = w[0] ** 2 + w[1] ** 2 + w[2] ** 2
    s = np.sqrt(square)
    c = (1 - s / 2 / np.tan(s / 2)) / square if s > _SMALL_ANGLE else 1 / 12 + square / 720
    along = w[0] * T[0, 3] + w[1] * T[1, 3] + w[2] * T[2, 3]
    for i, j, k in _CYCLE:
        across = w[j] * T[k, 3] - w[k] * T[j, 3]
        xi[i] = w[i]
        xi[3 + i] = T[i, 3] - across / 2 + c * (along * w[i] - square * T[i, 3])
    return xi


@kernel
def rotation_log(R: Floats) -> Floats:
    """Return the rotation vector (3,) of R.

    It comes from a multiple (q, real) of the quaternion, found from its largest part (Shepperd).
    """
    q = np.empty(3)
    trace = R[0, 0] + R[1, 1] + R[2, 2]
    real = 1 + trace
    largest = trace
    for i, j, k in _CYCLE:
        q[i] = R[k, j] - R[j, k]
    for i, j, k in _CYCLE:
        if R[i, i] > largest:
            real = R[k, j] - R[j, k]
            largest = R[i, i]
            q[i] = 1 + 2 * R[i, i] - trace
            q[j] = R[i, j] + R[j, i]
            q[k] = R[i, k] + R[k, i]
    length = np.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2)
    scale = 2 * np.arctan2(length, abs(real)) / length if length > 0 else 0.0
    for i in range(3):
        q[i] *= scale if real >= 0 else -scale
    return q


@kernel
def adjoint(T: Pose) -> Floats:
    """Return the adjoint [[R, 0], [[t]x R, R]] of a pose, (6, 6)."""
    A = np.zeros((6, 6))
    for i, j, k in _CYCLE:
        for c in range(3):
            A[i, c] = A[3 + i, 3 + c] = T[i, c]
            A[3 + i, c] = T[j, 3] * T[k, c] - T[k, 3] * T[j, c]
    return A


@kernel
def transform_covariance(covariance: Floats, T_a_b: Pose) -> Floats:
    """Return A @ covariance @ A^T, where A is the adjoint of T_b_a."""
    A = adjoint(inverse(T_a_b))
    return product(product(A, covariance), A.T)


@kernel
def orthonormalize_step(T: Pose) -> float:
    """Apply the Newton step R -= R (R^T R - I) / 2 in place. Return |R^T R - I|^2 before it."""
    excess = np.empty((3, 3))
    R = T.copy()
    squared_error = 0.0
    for i in range(3):
        for j in range(3):
            excess[i, j] = R[0, i] * R[0, j] + R[1, i] * R[1, j] + R[2, i] * R[2, j] - (i == j)
            squared_error += excess[i, j] ** 2
    for i in range(3):
        for j in range(3):
            for k in range(3):
                T[i, j] -= R[i, k] * excess[k, j] / 2
    return squared_error


@kernel
def increments(before: Floats, after: Floats) -> Floats:
    """Return log(before^-1 after), (K, 6), for K pairs of poses."""
    xi = np.empty((len(before), 6))
    for k in range(len(before)):
        for a, value in enumerate(log(product(inverse(before[k]), after[k]))):
            xi[k, a] = value
    return xi


@kernel
def exps(twists: Floats) -> Floats:
    """Return the `exp` (K, 4, 4) of K twists."""
    poses = np.empty((len(twists), 4, 4))
    for k in range(len(twists)):
        copy_into(exp(twists[k]), poses[k])
    return poses


@kernel
def adjoints(poses: Floats) -> Floats:
    """Return the `adjoint` (K, 6, 6) of K poses."""
    result = np.empty((len(poses), 6, 6))
    for k in range(len(poses)):
        copy_into(adjoint(poses[k]), result[k])
    return result
