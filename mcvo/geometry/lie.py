"""The kernels behind `mcvo.geometry.poses`, which other kernels may call too.

Each takes one float64 pose, matrix or vector, and checks nothing. A rotation may be given as the
pose that holds it.
"""

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.core.jit.decorators import inner_kernel, kernel

_CYCLE = ((0, 1, 2), (1, 2, 0), (2, 0, 1))
_SMALL_ANGLE = 1e-3
"""Below this, series replace the quotients that would cancel."""


@kernel
def product(A: Floats, B: Floats) -> Floats:
    """A @ B, for matrices so small that calling BLAS would dominate."""
    C = np.zeros((A.shape[0], B.shape[1]))
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            factor = A[i, k]
            for j in range(B.shape[1]):
                C[i, j] += factor * B[k, j]
    return C


@inner_kernel
def copy_into(A: Floats, result: Floats) -> None:
    """result[:] = A, which Numba is slow to compile."""
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            result[i, j] = A[i, j]


@kernel
def inverse(T: Pose) -> Pose:
    """[R^T, -R^T t]."""
    result = np.zeros((4, 4))
    for i in range(3):
        for j in range(3):
            result[i, j] = T[j, i]
            result[i, 3] -= T[j, i] * T[j, 3]
    result[3, 3] = 1.0
    return result


@kernel
def exp(xi: Floats) -> Pose:
    """R = I + a [w]x + b [w]x^2 and t = (I + b [w]x + c [w]x^2) v, for xi = (w, v).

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
    """w = log(R) and v = (I - [w]x / 2 + c [w]x^2) t, where c = (1 - s/2 cot(s/2)) / s^2."""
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
    """By way of a multiple (q, real) of the quaternion, found from its largest part (Shepperd)."""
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
    """[[R, 0], [[t]x R, R]]."""
    A = np.zeros((6, 6))
    for i, j, k in _CYCLE:
        for c in range(3):
            A[i, c] = A[3 + i, 3 + c] = T[i, c]
            A[3 + i, c] = T[j, 3] * T[k, c] - T[k, 3] * T[j, c]
    return A


@kernel
def transform_covariance(covariance: Floats, T_a_b: Pose) -> Floats:
    """A covariance A^T, where A is the adjoint of T_b_a."""
    A = adjoint(inverse(T_a_b))
    return product(product(A, covariance), A.T)


@kernel
def orthonormalize_step(T: Pose) -> float:
    """A step of Newton's, R -= R (R^T R - I) / 2, in place. Returns |R^T R - I|^2 before it."""
    excess = np.empty((3, 3))
    R = T.copy()
    flaw = 0.0
    for i in range(3):
        for j in range(3):
            excess[i, j] = R[0, i] * R[0, j] + R[1, i] * R[1, j] + R[2, i] * R[2, j] - (i == j)
            flaw += excess[i, j] ** 2
    for i in range(3):
        for j in range(3):
            for k in range(3):
                T[i, j] -= R[i, k] * excess[k, j] / 2
    return flaw


@kernel
def increments(before: Floats, after: Floats) -> Floats:
    """log(before^-1 after) for each of K poses."""
    xi = np.empty((len(before), 6))
    for k in range(len(before)):
        for a, value in enumerate(log(product(inverse(before[k]), after[k]))):
            xi[k, a] = value
    return xi


@kernel
def exps(twists: Floats) -> Floats:
    """`exp` of each of K twists."""
    poses = np.empty((len(twists), 4, 4))
    for k in range(len(twists)):
        copy_into(exp(twists[k]), poses[k])
    return poses


@kernel
def adjoints(poses: Floats) -> Floats:
    """`adjoint` of each of K poses."""
    result = np.empty((len(poses), 6, 6))
    for k in range(len(poses)):
        copy_into(adjoint(poses[k]), result[k])
    return result
