"""The Schur complement for a group of overlapping cameras whose calibration is estimated too."""

from typing import NamedTuple

import numpy as np

from mcvo.core.arrays import Floats, Ints
from mcvo.core.jit.decorators import inner_kernel
from mcvo.geometry import cholesky
from mcvo.geometry.elimination import solve_columns, symmetrize
from mcvo.geometry.gram import gram_matrix
from mcvo.geometry.observations import fill_point_jacobian, linearize_ray

_DAMPING = 1e-11
"""Added to each point's A^T A, so that a point without parallax stays solvable.

A larger value would act as a prior on all points, and so on the scale.
"""
LENS_COLUMNS = 6
"""The number of lens states of a camera: `mcvo.rig.calibration.LENS`."""
_DELAY = LENS_COLUMNS
"""The column of the time offset in the Jacobian of a partner's ray. It follows the lens."""
_POSITION = _DELAY + 1
"""The first of the 3 columns of a partner's position."""
_PARTNER_POSE = _POSITION + 3
"""The first of the 6 columns of the group's pose, in the Jacobian of a partner's ray."""
_ROTATION = _PARTNER_POSE + 6
"""The first of the 3 columns of a partner's rotation."""
_PARTNER_COLUMNS = _ROTATION + 3
"""The Jacobian's width for a partner: lens, time offset, position, group pose and rotation."""
_FIRST_CAMERA_COLUMNS = LENS_COLUMNS + 6
"""The Jacobian's width for the group's first camera: its lens and the group's pose."""


class GroupRays(NamedTuple):
    """N rays sorted by point, in the frame of their group of M cameras."""

    starts: Ints
    """(P + 1,) The first ray of each point."""
    views: Ints
    cameras: Ints
    """(N,) Each ray's camera within the group. Camera 0 is fixed; the others are its partners."""
    origins: Floats
    rays: Floats
    whitening: Floats
    """(N, 2, 3) See `mcvo.geometry.rays.whitening`."""
    camera_whitening: Floats
    """(N, 2, 3) The whitening matrices in the camera's frame."""
    by_lens: Floats
    """(N, 3, LENS_COLUMNS) d ray / d its lens, in the camera's frame."""
    weights: Floats


class GroupColumns(NamedTuple):
    """The layout of a group's unknowns: M lenses, M - 1 time offsets, then those of the views."""

    cameras: int
    positions: Ints
    """(K,) For each view, the first of the 3 (M - 1) columns of the partners' positions."""
    poses: Ints
    """(K,) The first of the group's 6 pose columns. The partners' 3 (M - 1) rotations follow."""
    size: int


class _Workspace(NamedTuple):
    """The kernels' preallocated arrays, for P points, N rays and I images."""

    r: Floats
    """(2,) One ray's residual."""
    A: Floats
    """(2, 3) The residual's Jacobian by the point."""
    by_pose: Floats
    """(2, 6) The residual's Jacobian by the group's pose."""
    B: Floats
    """(2, 19) The residual's Jacobian by the unknowns of its image."""
    L: Floats
    """(3, 3) A^T A of one point, and then its Cholesky factor."""
    runs: Ints
    """(P, 2, 2) The start and the end of the shared columns, and of those of a point's views."""
    Y: Floats
    """(P, 3, size) L^-1 A^T B of each point."""
    y: Floats
    """(P, 3) L^-1 A^T r of each point."""
    rows: Floats
    """(20, 2 N) [r B]^T of all rays, weighted and sorted by image."""
    ends: Ints
    """(I,) Where the next of each image's `rows` goes."""
    columns: Ints
    """(I, 19) The unknowns of each image, in ascending order."""
    gram: Floats
    """(20, 20) [r B]^T [r B] of one image."""


def eliminate_from_group(
    poses: Floats,
    twists: Floats,
    rays: GroupRays,
    X: Floats,
    spread: Floats,
    layout: GroupColumns,
) -> tuple[Floats, Floats]:
    """Return H and g with the points X (P, 4) eliminated.

    The group is at `poses` (K, 4, 4) and moves at `twists` (K, 6). Per point, with A^T A = L L^T, Y
    = L^-1 A^T B and y = L^-1 A^T r: H += B^T B - Y^T Y and g += Y^T y - B^T r.
    """
    images = len(poses) * layout.cameras
    row_counts = 2 * np.bincount(rays.views * layout.cameras + rays.cameras, minlength=images)
    first_rows = row_counts.cumsum() - row_counts
    work = _Workspace(
        r=np.empty(2),
        A=np.empty((2, 3)),
        by_pose=np.empty((2, 6)),
        B=np.empty((2, _PARTNER_COLUMNS)),
        L=np.empty((3, 3)),
        runs=np.empty((len(X), 2, 2), np.int64),
        Y=np.zeros((len(X), 3, layout.size)),
        y=np.zeros((len(X), 3)),
        rows=np.empty((_PARTNER_COLUMNS + 1, 2 * len(rays.views))),
        ends=first_rows.copy(),
        columns=np.empty((images, _PARTNER_COLUMNS), np.uint64),
        gram=np.empty((_PARTNER_COLUMNS + 1, _PARTNER_COLUMNS + 1)),
    )
    H = np.zeros((layout.size, layout.size))
    g = np.zeros(layout.size)
    _linearize_points(poses, twists, rays, X, spread, layout, work)
    _add_images(first_rows, layout.cameras, work, H, g)
    _subtract_points(work, H, g)
    symmetrize(H)
    return H, g


@inner_kernel
def _linearize_points(
    poses: Floats,
    twists: Floats,
    rays: GroupRays,
    X: Floats,
    spread: Floats,
    layout: GroupColumns,
    work: _Workspace,
) -> None:
    """Fill the workspace's `rows`, and each point's Y and y = L^-1 A^T r."""
    for image in range(len(work.columns)):
        _fill_columns(image // layout.cameras, image % layout.cameras, layout, work.columns[image])
    L = work.L
    for p in range(len(X)):
        runs = work.runs[p]
        runs[0, 0] = 0
        runs[0, 1] = (LENS_COLUMNS + 1) * layout.cameras - 1
        for a in range(3):
            for b in range(3):
                L[a, b] = _DAMPING if a == b else 0.0
        runs[1, 0] = layout.size
        runs[1, 1] = 0
        for i in range(rays.starts[p], rays.starts[p + 1]):
            if not rays.weights[i] > 0:
                continue
            view = rays.views[i]
            T = poses[view]
            linearize_ray(T, rays.origins, rays.rays, rays.whitening, i, X[p], work.r, work.by_pose)
            fill_point_jacobian(T, rays.origins, i, X[p], spread[p], rays.whitening, work.A)
            count = _fill_jacobian(rays, i, work.by_pose, twists[view], work.B)
            image = view * layout.cameras + rays.cameras[i]
            _add_ray(np.sqrt(rays.weights[i]), p, image, count, work)
            first = layout.positions[view] if rays.cameras[i] else layout.poses[view]
            runs[1, 0] = min(runs[1, 0], first)
            runs[1, 1] = max(runs[1, 1], np.int64(work.columns[image, count - 1]) + 1)
        if runs[1, 1] > 0:
            cholesky.factorize(L)
            cholesky.solve_lower(L, work.y[p])
            solve_columns(L, work.Y[p], runs)


@inner_kernel
def _fill_columns(view: int, camera: int, layout: GroupColumns, columns: Ints) -> None:
    """Fill `columns` with the unknowns that the columns of `_fill_jacobian` mean in one image."""
    pose = _PARTNER_POSE if camera else LENS_COLUMNS
    for j in range(LENS_COLUMNS):
        columns[j] = LENS_COLUMNS * camera + j
    for j in range(6):
        columns[pose + j] = layout.poses[view] + j
    if camera:
        columns[_DELAY] = LENS_COLUMNS * layout.cameras + camera - 1
        for a in range(3):
            columns[_POSITION + a] = layout.positions[view] + 3 * (camera - 1) + a
            columns[_ROTATION + a] = layout.poses[view] + 6 + 3 * (camera - 1) + a


@inner_kernel
def _fill_jacobian(rays: GroupRays, i: int, by_pose: Floats, twist: Floats, B: Floats) -> int:
    """Fill B for ray i, and return the number of its columns.

    For its own rays, a partner's motion equals a motion of the whole group: a delay acts along the
    twist, a change of position is a translation, and a rotation w about its centre o is the twist
    (w, o x w).
    """
    is_partner = rays.cameras[i] > 0
    by_lens = rays.by_lens[i]
    ox = rays.origins[i, 0]
    oy = rays.origins[i, 1]
    oz = rays.origins[i, 2]
    for k in range(2):
        row = B[k]
        W = rays.camera_whitening[i, k]
        wx = W[0]
        wy = W[1]
        wz = W[2]
        for j in range(LENS_COLUMNS):
            row[j] = -(wx * by_lens[0, j] + wy * by_lens[1, j] + wz * by_lens[2, j])
        J = by_pose[k]
        if not is_partner:
            for j in range(6):
                row[LENS_COLUMNS + j] = J[j]
            continue
        by_delay = 0.0
        for j in range(6):
            row[_PARTNER_POSE + j] = J[j]
            by_delay += J[j] * twist[j]
        row[_DELAY] = by_delay
        for a in range(3):
            row[_POSITION + a] = J[3 + a]
        row[_ROTATION] = J[0] + J[4] * oz - J[5] * oy
        row[_ROTATION + 1] = J[1] + J[5] * ox - J[3] * oz
        row[_ROTATION + 2] = J[2] + J[3] * oy - J[4] * ox
    return _PARTNER_COLUMNS if is_partner else _FIRST_CAMERA_COLUMNS


@inner_kernel
def _add_ray(root_weight: float, p: int, image: int, count: int, work: _Workspace) -> None:
    """Append [r B] to the image's rows; L += A^T A, Y += A^T B and y += A^T r. All weighted."""
    A = work.A
    first = (root_weight * A[0, 0], root_weight * A[0, 1], root_weight * A[0, 2])
    second = (root_weight * A[1, 0], root_weight * A[1, 1], root_weight * A[1, 2])
    row_index = np.uint64(work.ends[image])
    work.ends[image] += 2
    Y = work.Y[p]
    columns = work.columns[image]
    for j in range(count):
        upper = root_weight * work.B[0, j]
        lower = root_weight * work.B[1, j]
        column = columns[j]
        work.rows[j + 1, row_index] = upper
        work.rows[j + 1, row_index + np.uint64(1)] = lower
        Y[0, column] += first[0] * upper + second[0] * lower
        Y[1, column] += first[1] * upper + second[1] * lower
        Y[2, column] += first[2] * upper + second[2] * lower
    upper = root_weight * work.r[0]
    lower = root_weight * work.r[1]
    work.rows[0, row_index] = upper
    work.rows[0, row_index + np.uint64(1)] = lower
    y = work.y[p]
    for a in range(3):
        y[a] += first[a] * upper + second[a] * lower
        for b in range(3):
            work.L[a, b] += first[a] * first[b] + second[a] * second[b]


@inner_kernel
def _add_images(first_rows: Ints, cameras: int, work: _Workspace, H: Floats, g: Floats) -> None:
    """Add each image's B^T B to the lower triangle of H, and its -B^T r to g."""
    for image in range(len(first_rows)):
        count = _PARTNER_COLUMNS if image % cameras else _FIRST_CAMERA_COLUMNS
        gram_matrix(work.rows[: count + 1], first_rows[image], work.ends[image], work.gram)
        columns = work.columns[image]
        for j in range(count):
            g[columns[j]] -= work.gram[j + 1, 0]
            for k in range(j + 1):
                H[columns[j], columns[k]] += work.gram[j + 1, k + 1]


@inner_kernel
def _subtract_points(work: _Workspace, H: Floats, g: Floats) -> None:
    """Add -Y^T Y to the lower triangle of H and Y^T y to g, in the columns the points touch.

    Most tracks span a few views, so this does far less than one dense product. Two points are
    taken at once, which halves the traffic to H.
    """
    for p in range(0, len(work.Y), 2):
        q = min(p + 1, len(work.Y) - 1)
        Y = work.Y[p]
        Z = work.Y[q]
        share = 1.0 if q > p else 0.0
        shared = work.runs[p, 0, 1]
        start = min(work.runs[p, 1, 0], work.runs[q, 1, 0])
        end = max(work.runs[p, 1, 1], work.runs[q, 1, 1])
        for k in range(shared + end - start if end else 0):
            a = k if k < shared else k - shared + start
            y = (Y[0, a], Y[1, a], Y[2, a])
            z = (share * Z[0, a], share * Z[1, a], share * Z[2, a])
            for j in range(3):
                g[a] += y[j] * work.y[p, j] + z[j] * work.y[q, j]
            _subtract_rows(y, Y, z, Z, 0, min(shared, a + 1), H[a])
            _subtract_rows(y, Y, z, Z, start, a + 1, H[a])


@inner_kernel
def _subtract_rows(
    y: tuple[float, float, float],
    Y: Floats,
    z: tuple[float, float, float],
    Z: Floats,
    start: int,
    end: int,
    row: Floats,
) -> None:
    """Subtract y Y + z Z from `row`, in the columns from `start` to before `end`."""
    for b in range(np.uint64(start), np.uint64(end)):
        first = y[0] * Y[0, b] + y[1] * Y[1, b] + y[2] * Y[2, b]
        row[b] -= first + z[0] * Z[0, b] + z[1] * Z[1, b] + z[2] * Z[2, b]
