"""Schur's complement for a group of overlapping cameras whose calibration is among the unknowns."""

from typing import NamedTuple

import numpy as np

from mcvo.arrays import Floats, Ints, inner_kernel
from mcvo.geometry import cholesky
from mcvo.geometry.elimination import mirror, solve_columns
from mcvo.geometry.observations import chain_to_point, linearize_ray

_DAMPING = 1e-11
"""Keeps a point without parallax solvable. More would tie all points, and so the scale, down."""
LENS_COLUMNS = 6
_MOST_COLUMNS = LENS_COLUMNS + 1 + 3 + 6 + 3
"""Of one ray: its lens, a time offset, a position, the group's pose and a rotation."""
_PADDED = 20


class GroupRays(NamedTuple):
    """N rays sorted by point, in the frame of their group of M cameras."""

    starts: Ints
    """(P + 1,) The first ray of each point."""
    views: Ints
    cameras: Ints
    """Counted within the group. Camera 0 is fixed in it, and the others are its partners."""
    origins: Floats
    rays: Floats
    whitening: Floats
    camera_whitening: Floats
    """(N, 2, 3) The same in the camera's frame."""
    by_lens: Floats
    """(N, 3, LENS_COLUMNS) d ray / d its lens, in the camera's frame."""
    weights: Floats


class GroupColumns(NamedTuple):
    """The unknowns begin with the M lenses and the partners' M - 1 time offsets."""

    cameras: int
    positions: Ints
    """(K,) For each view, the first of the 3 (M - 1) columns of the partners' positions."""
    poses: Ints
    """(K,) The first of the group's 6 pose columns. The partners' 3 (M - 1) rotations follow."""
    size: int


class _Workspace(NamedTuple):
    """Of one ray (r, A, by_pose and B), of its point (L and runs), of all points, of each image."""

    r: Floats
    A: Floats
    by_pose: Floats
    B: Floats
    L: Floats
    Y: Floats
    y: Floats
    runs: Ints
    sums: Floats
    """B^T B, in rows that suit vector instructions."""
    columns: Ints
    counts: Ints


def eliminate_from_group(
    poses: Floats,
    twists: Floats,
    seen: GroupRays,
    X: Floats,
    spread: Floats,
    layout: GroupColumns,
) -> tuple[Floats, Floats]:
    """H and g without the points X, for a group at `poses` (K, 4, 4) moving at `twists` (K, 6).

    Per point, with A^T A = L L^T and Y = L^-1 A^T B: H += B^T B - Y^T Y, and g likewise.
    """
    images = len(poses) * layout.cameras
    work = _Workspace(
        r=np.empty(2),
        A=np.empty((2, 3)),
        by_pose=np.empty((2, 6)),
        B=np.zeros((2, _PADDED)),
        L=np.empty((3, 3)),
        Y=np.zeros((len(X), 3, layout.size)),
        y=np.zeros((len(X), 3)),
        runs=np.array([[0, (LENS_COLUMNS + 1) * layout.cameras - 1], [0, 0]]),
        sums=np.zeros((images, _MOST_COLUMNS, _PADDED)),
        columns=np.empty((images, _MOST_COLUMNS), np.uint64),
        counts=np.zeros(images, np.int64),
    )
    H = np.zeros((layout.size, layout.size))
    g = np.zeros(layout.size)
    _accumulate(poses, twists, seen, X, spread, layout, work, H, g)
    mirror(H)
    Y = work.Y.reshape(-1, layout.size)
    H -= Y.T @ Y
    g += work.y.ravel() @ Y
    return H, g


@inner_kernel
def _accumulate(
    poses: Floats,
    twists: Floats,
    seen: GroupRays,
    X: Floats,
    spread: Floats,
    layout: GroupColumns,
    work: _Workspace,
    H: Floats,
    g: Floats,
) -> None:
    """H += B^T B in the lower triangle and g -= B^T r, and each point's Y and y = L^-1 A^T r."""
    r, A, by_pose, B, L, all_Y, all_y, runs, sums, columns, counts = work
    for p in range(len(X)):
        L[:] = 0.0
        L[0, 0] = L[1, 1] = L[2, 2] = _DAMPING
        Y, y = all_Y[p], all_y[p]
        runs[1, 0] = layout.size
        runs[1, 1] = 0
        for i in range(seen.starts[p], seen.starts[p + 1]):
            if seen.weights[i] > 0:
                view = seen.views[i]
                image = view * layout.cameras + seen.cameras[i]
                T, own = poses[view], columns[image]
                linearize_ray(T, seen.origins, seen.rays, seen.whitening, i, X[p], r, by_pose)
                chain_to_point(T, seen.origins, i, X[p], spread[p], seen.whitening, A)
                counts[image] = _fill_jacobian(seen, i, by_pose, twists[view], layout, B, own)
                _add_ray(seen.weights[i], r, A, B, own, counts[image], sums[image], g, L, Y, y)
                first = layout.positions[view] if seen.cameras[i] else layout.poses[view]
                runs[1, 0] = min(runs[1, 0], first)
                runs[1, 1] = max(runs[1, 1], np.int64(own[counts[image] - 1]) + 1)
        if runs[1, 1] > 0:
            cholesky.factorize(L)
            cholesky.solve_lower(L, y)
            solve_columns(L, Y, runs)
    for image in range(len(counts)):
        for j in range(counts[image]):
            for k in range(j + 1):
                H[columns[image, j], columns[image, k]] += sums[image, j, k]


@inner_kernel
def _fill_jacobian(
    seen: GroupRays,
    i: int,
    by_pose: Floats,
    twist: Floats,
    layout: GroupColumns,
    B: Floats,
    columns: Ints,
) -> int:
    """Fill B and its rising `columns` for ray i, and return their number.

    To its rays, a motion of a partner is one of the whole group: a delay is the twist, a shift is
    a step, and a turn w about its centre o is the twist (w, o x w).
    """
    camera, view = seen.cameras[i], seen.views[i]
    delay, shift, turn = LENS_COLUMNS, LENS_COLUMNS + 1, _MOST_COLUMNS - 3
    pose = shift + 3 if camera else LENS_COLUMNS
    for k in range(2):
        for j in range(LENS_COLUMNS):
            B[k, j] = 0.0
            for a in range(3):
                B[k, j] -= seen.camera_whitening[i, k, a] * seen.by_lens[i, a, j]
            columns[j] = LENS_COLUMNS * camera + j
        for j in range(6):
            B[k, pose + j] = by_pose[k, j]
            columns[pose + j] = layout.poses[view] + j
    if camera == 0:
        return pose + 6
    columns[delay] = LENS_COLUMNS * layout.cameras + camera - 1
    for k in range(2):
        B[k, delay] = 0.0
        for j in range(6):
            B[k, delay] += by_pose[k, j] * twist[j]
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            lever = by_pose[k, 3 + b] * seen.origins[i, c] - by_pose[k, 3 + c] * seen.origins[i, b]
            B[k, shift + a] = by_pose[k, 3 + a]
            B[k, turn + a] = by_pose[k, a] + lever
            columns[shift + a] = layout.positions[view] + 3 * (camera - 1) + a
            columns[turn + a] = layout.poses[view] + 6 + 3 * (camera - 1) + a
    return _MOST_COLUMNS


@inner_kernel
def _add_ray(
    weight: float,
    r: Floats,
    A: Floats,
    B: Floats,
    columns: Ints,
    count: int,
    sums: Floats,
    g: Floats,
    L: Floats,
    Y: Floats,
    y: Floats,
) -> None:
    """sums += B^T B, g -= B^T r, L += A^T A, Y += A^T B and y += A^T r; all weighted."""
    for j in range(count):
        first, second = weight * B[0, j], weight * B[1, j]
        row = columns[j]
        g[row] -= first * r[0] + second * r[1]
        for k in range(_PADDED):
            sums[j, k] += first * B[0, k] + second * B[1, k]
        for a in range(3):
            Y[a, row] += first * A[0, a] + second * A[1, a]
    for a in range(3):
        first, second = weight * A[0, a], weight * A[1, a]
        y[a] += first * r[0] + second * r[1]
        for b in range(a + 1):
            L[a, b] += first * A[0, b] + second * A[1, b]
