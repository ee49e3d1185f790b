"""The Schur complement: normal equations from which the scene points have been eliminated."""

import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints, as_kernel_array
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.geometry import cholesky
from mcvo.geometry.observations import Observations, fill_point_jacobian, linearize_ray
from mcvo.geometry.points import ScenePoints

_DAMPING = 1e-6
"""Added to each point's A^T A, so that an unconstrained direction does not make it singular.

It is small beside that block, which is about the identity in the point's whitened coordinates.
"""


def eliminate_points(
    starts: Ints, residuals: Floats, by_point: Floats, by_unknowns: Floats, columns: Ints, size: int
) -> tuple[Floats, Floats]:
    """Return H (size, size) and g (size,), where the unknowns' least-squares step is H^-1 g.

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
    poses: Floats, observations: Observations, starts: Ints, points: ScenePoints, weights: Floats
) -> tuple[Floats, Floats]:
    """Return H (6 K, 6 K) and g (6 K,) with K poses as the only unknowns.

    This is `eliminate_points` for rays with `weights` (N,). It linearizes each ray as it goes,
    which saves the memory traffic of storing the Jacobians.
    """
    H = np.zeros((6 * len(poses), 6 * len(poses)))
    g = np.zeros(6 * len(poses))
    _eliminate_from_poses(
        as_kernel_array(poses),
        starts,
        as_kernel_array(observations.views, np.int64),
        as_kernel_array(observations.origins),
        as_kernel_array(observations.rays),
        as_kernel_array(observations.whitening),
        points.X,
        points.spread,
        weights,
        H,
        g,
    )
    symmetrize(H)
    return H, g


def pose_columns(views: Ints) -> Ints:
    """Return the `columns` (N, 6) of rays that each depend on the pose of their view (N,)."""
    return 6 * views[:, None] + np.arange(6)


@kernel
def _eliminate(
    starts: Ints, r: Floats, A: Floats, B: Floats, columns: Ints, H: Floats, g: Floats
) -> None:
    """Add each point's Schur complement to g and to the lower triangle of H.

    A and B are the Jacobians by the point and by the unknowns. With A^T A = L L^T, Y = L^-1 A^T B
    and y = L^-1 A^T r: H += B^T B - Y^T Y and g += Y^T y - B^T r.
    """
    L = np.empty((3, 3))
    Y = np.zeros((3, len(g)))
    y = np.empty(3)
    row = np.empty(3)
    touched = np.zeros(len(g) + 1, np.bool_)
    runs = np.empty((len(g), 2), np.int64)
    for p in range(len(starts) - 1):
        _factorize_point_block(A[starts[p] : starts[p + 1]], L)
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
    """Do as `_eliminate`, but sum A^T A, A^T B and A^T r in L, Y and y before applying L^-1."""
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
                fill_point_jacobian(poses[view], origins, i, X[p], spread[p], W, A)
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
def _add_to_pose(
    weight: float, r: Floats, B: Floats, offset: np.uint64, H: Floats, g: Floats
) -> None:
    """Add B^T B to H and -B^T r to g, weighted, in the six rows and columns from `offset`."""
    for a in range(6):
        first = weight * B[0, a]
        second = weight * B[1, a]
        g[offset + np.uint64(a)] -= first * r[0] + second * r[1]
        for b in range(a + 1):
            H[offset + np.uint64(a), offset + np.uint64(b)] += first * B[0, b] + second * B[1, b]


@inner_kernel
def _add_to_point(
    weight: float,
    r: Floats,
    A: Floats,
    B: Floats,
    offset: np.uint64,
    L: Floats,
    Y: Floats,
    y: Floats,
) -> None:
    """Add A^T A to L, A^T r to y, and A^T B to the six columns of Y from `offset`; all weighted."""
    for a in range(3):
        first = weight * A[0, a]
        second = weight * A[1, a]
        y[a] += first * r[0] + second * r[1]
        for b in range(a + 1):
            L[a, b] += first * A[0, b] + second * A[1, b]
        for j in range(6):
            Y[a, offset + np.uint64(j)] += first * B[0, j] + second * B[1, j]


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
def _factorize_point_block(A: Floats, L: Floats) -> None:
    """Fill L with the Cholesky factor of the damped A^T A, for one point's Jacobians (n, 2, 3)."""
    for a in range(3):
        for b in range(a + 1):
            total = _DAMPING if a == b else 0.0
            for i in range(len(A)):
                total += A[i, 0, a] * A[i, 0, b] + A[i, 1, a] * A[i, 1, b]
            L[a, b] = total
    cholesky.factorize(L)


@inner_kernel
def _add_ray(r: Floats, B: Floats, columns: Ints, i: int, H: Floats, g: Floats) -> None:
    """Add B^T B of ray i to the lower triangle of H, and -B^T r to g."""
    for a in range(columns.shape[1]):
        g[columns[i, a]] -= B[i, 0, a] * r[i, 0] + B[i, 1, a] * r[i, 1]
        for b in range(columns.shape[1]):
            if columns[i, b] <= columns[i, a]:
                H[columns[i, a], columns[i, b]] += B[i, 0, a] * B[i, 0, b] + B[i, 1, a] * B[i, 1, b]


@inner_kernel
def _find_runs(touched: Bools, low: int, high: int, runs: Ints) -> int:
    """Fill `runs` with the (start, end) of each run of touched columns, and return their count.

    `touched` is cleared.
    """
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
    """Add -Y^T Y to the lower triangle of H and Y^T y to g, over the `runs`; then zero Y."""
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
