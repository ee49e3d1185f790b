"""Schur's complement: normal equations from which the scene points have been eliminated."""

import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints, as_kernel_array
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.geometry import cholesky
from mcvo.geometry.observations import Observations, chain_to_point, linearize_ray
from mcvo.geometry.points import ScenePoints

_DAMPING = 1e-6
"""Keeps a direction of a point that its rays leave open from making the system singular."""


def eliminate_points(
    starts: Ints, residuals: Floats, by_point: Floats, by_unknowns: Floats, columns: Ints, size: int
) -> tuple[Floats, Floats]:
    """H (size, size) and g (size,), such that the least-squares step of the unknowns is H^-1 g.

    Rays `starts[p]:starts[p + 1]` see point p. Ray i has `residuals[i]` (2,), and Jacobians
    `by_point[i]` (2, 3) and `by_unknowns[i]` (2, K) for the unknowns `columns[i]` (K,). These may
    be anything: poses, relative poses, intrinsics.
    """
    H = np.zeros((size, size))
    g = np.zeros(size)
    _eliminate(starts, residuals, by_point, by_unknowns, columns, H, g)
    symmetrize(H)
    return H, g


def eliminate_from_poses(
    poses: Floats, seen: Observations, starts: Ints, points: ScenePoints, weights: Floats
) -> tuple[Floats, Floats]:
    """The same for K poses as the only unknowns, (6 K,), and rays with `weights` (N,).

    It linearizes as it goes, which spares the memory traffic of all the Jacobians.
    """
    H = np.zeros((6 * len(poses), 6 * len(poses)))
    g = np.zeros(6 * len(poses))
    rays = (
        as_kernel_array(seen.views, np.int64),
        as_kernel_array(seen.origins),
        as_kernel_array(seen.rays),
        as_kernel_array(seen.whitening),
    )
    _eliminate_from_poses(
        as_kernel_array(poses), starts, *rays, points.X, points.spread, weights, H, g
    )
    symmetrize(H)
    return H, g


def pose_columns(views: Ints) -> Ints:
    """The `columns` (N, 6) of rays that each depend on one pose."""
    return 6 * views[:, None] + np.arange(6)


@kernel
def _eliminate(
    starts: Ints, r: Floats, A: Floats, B: Floats, columns: Ints, H: Floats, g: Floats
) -> None:
    """Per point, with A^T A = L L^T and Y = L^-1 A^T B: H += B^T B - Y^T Y, and g likewise."""
    L = np.empty((3, 3))
    Y = np.zeros((3, len(g)))
    y = np.empty(3)
    row = np.empty(3)
    touched = np.zeros(len(g) + 1, np.bool_)
    runs = np.empty((len(g), 2), np.int64)
    for p in range(len(starts) - 1):
        _point_normal(A[starts[p] : starts[p + 1]], L)
        y[:] = 0.0
        low = len(g)
        high = 0
        for i in range(starts[p], starts[p + 1]):
            _add_ray(r, B, columns, i, H, g)
            for k in range(2):
                row[0] = A[i, k, 0]
                row[1] = A[i, k, 1]
                row[2] = A[i, k, 2]
                cholesky.solve_lower(L, row)
                for a in range(3):
                    y[a] += row[a] * r[i, k]
                    for j in range(columns.shape[1]):
                        Y[a, columns[i, j]] += row[a] * B[i, k, j]
            for j in range(columns.shape[1]):
                touched[columns[i, j]] = True
                low = min(low, columns[i, j])
                high = max(high, columns[i, j])
        _subtract_point(Y, y, runs[: _find_runs(touched, low, high, runs)], H, g)


@kernel
def _eliminate_from_poses(
    poses: Floats,
    starts: Ints,
    views: Ints,
    origins: Floats,
    rays: Floats,
    W: Floats,
    X: Floats,
    spread: Floats,
    weights: Floats,
    H: Floats,
    g: Floats,
) -> None:
    """As `_eliminate`, but A^T A, A^T B and A^T r are summed in L, Y and y before L^-1 acts."""
    r = np.empty(2)
    A = np.empty((2, 3))
    B = np.empty((2, 6))
    L = np.empty((3, 3))
    Y = np.zeros((3, len(g)))
    y = np.empty(3)
    touched = np.zeros(len(poses) + 1, np.bool_)
    runs = np.empty((len(poses), 2), np.int64)
    for p in range(len(starts) - 1):
        L[:] = 0.0
        y[:] = 0.0
        low = len(poses)
        high = 0
        L[0, 0] = L[1, 1] = L[2, 2] = _DAMPING
        for i in range(starts[p], starts[p + 1]):
            if weights[i] > 0:
                view = views[i]
                linearize_ray(poses[view], origins, rays, W, i, X[p], r, B)
                chain_to_point(poses[view], origins, i, X[p], spread[p], W, A)
                _add_to_pose(weights[i], r, B, np.uint64(6 * view), H, g)
                _add_to_point(weights[i], r, A, B, np.uint64(6 * view), L, Y, y)
                touched[view] = True
                low = min(low, view)
                high = max(high, view)
        columns = runs[: _find_runs(touched, low, high, runs)]
        for m in range(len(columns)):
            columns[m, 0], columns[m, 1] = 6 * columns[m, 0], 6 * columns[m, 1]
        cholesky.factorize(L)
        cholesky.solve_lower(L, y)
        solve_columns(L, Y, columns)
        _subtract_point(Y, y, columns, H, g)


@inner_kernel
def _add_to_pose(weight: float, r: Floats, B: Floats, at: np.uint64, H: Floats, g: Floats) -> None:
    """H += B^T B and g -= B^T r, weighted, in the six rows and columns from `at`."""
    for a in range(6):
        first = weight * B[0, a]
        second = weight * B[1, a]
        g[at + np.uint64(a)] -= first * r[0] + second * r[1]
        for b in range(a + 1):
            H[at + np.uint64(a), at + np.uint64(b)] += first * B[0, b] + second * B[1, b]


@inner_kernel
def _add_to_point(
    weight: float, r: Floats, A: Floats, B: Floats, at: np.uint64, L: Floats, Y: Floats, y: Floats
) -> None:
    """L += A^T A, y += A^T r, and Y += A^T B in the six columns from `at`; all weighted."""
    for a in range(3):
        first = weight * A[0, a]
        second = weight * A[1, a]
        y[a] += first * r[0] + second * r[1]
        for b in range(a + 1):
            L[a, b] += first * A[0, b] + second * A[1, b]
        for j in range(6):
            Y[a, at + np.uint64(j)] += first * B[0, j] + second * B[1, j]


@inner_kernel
def solve_columns(L: Floats, Y: Floats, runs: Ints) -> None:
    """Overwrite Y with L^-1 Y, over the columns in `runs`."""
    l00 = L[0, 0]
    l10 = L[1, 0]
    l11 = L[1, 1]
    l20 = L[2, 0]
    l21 = L[2, 1]
    l22 = L[2, 2]
    for m in range(len(runs)):
        for c in range(np.uint64(runs[m, 0]), np.uint64(runs[m, 1])):
            Y[0, c] /= l00
            Y[1, c] = (Y[1, c] - l10 * Y[0, c]) / l11
            Y[2, c] = (Y[2, c] - l20 * Y[0, c] - l21 * Y[1, c]) / l22


@kernel
def symmetrize(H: Floats) -> None:
    """Copy the lower triangle to the upper."""
    for a in range(len(H)):
        for b in range(a):
            H[b, a] = H[a, b]


@inner_kernel
def _point_normal(A: Floats, L: Floats) -> None:
    for a in range(3):
        for b in range(a + 1):
            total = _DAMPING if a == b else 0.0
            for i in range(len(A)):
                total += A[i, 0, a] * A[i, 0, b] + A[i, 1, a] * A[i, 1, b]
            L[a, b] = total
    cholesky.factorize(L)


@inner_kernel
def _add_ray(r: Floats, B: Floats, columns: Ints, i: int, H: Floats, g: Floats) -> None:
    """H += B^T B in the lower triangle, and g -= B^T r."""
    for a in range(columns.shape[1]):
        g[columns[i, a]] -= B[i, 0, a] * r[i, 0] + B[i, 1, a] * r[i, 1]
        for b in range(columns.shape[1]):
            if columns[i, b] <= columns[i, a]:
                H[columns[i, a], columns[i, b]] += B[i, 0, a] * B[i, 0, b] + B[i, 1, a] * B[i, 1, b]


@inner_kernel
def _find_runs(touched: Bools, low: int, high: int, runs: Ints) -> int:
    """List the (start, end) of each stretch of touched columns, clear them, and count them."""
    count = 0
    start = -1
    for column in range(low, high + 2):
        if touched[column] and start < 0:
            start = column
        elif not touched[column] and start >= 0:
            runs[count, 0] = start
            runs[count, 1] = column
            count = count + 1
            start = -1
        touched[column] = False
    return count


@inner_kernel
def _subtract_point(Y: Floats, y: Floats, runs: Ints, H: Floats, g: Floats) -> None:
    """H -= Y^T Y in the lower triangle and g += Y^T y, over the columns in `runs`; then Y = 0."""
    for m in range(len(runs)):
        for a in range(runs[m, 0], runs[m, 1]):
            y0 = Y[0, a]
            y1 = Y[1, a]
            y2 = Y[2, a]
            g[a] += y0 * y[0] + y1 * y[1] + y2 * y[2]
            for n in range(m + 1):
                # Unsigned indices spare Numba's check for negative ones, so the loop vectorizes.
                for b in range(np.uint64(runs[n, 0]), np.uint64(min(runs[n, 1], a + 1))):
                    H[a, b] -= y0 * Y[0, b] + y1 * Y[1, b] + y2 * Y[2, b]
    for m in range(len(runs)):
        for a in range(runs[m, 0], runs[m, 1]):
            Y[0, a] = Y[1, a] = Y[2, a] = 0.0
