"""Estimate a camera's rotation between two images."""

from itertools import product

import cv2
import numpy as np

from mcvo.core.arrays import Bools, Floats, quantile
from mcvo.core.jit.decorators import kernel
from mcvo.geometry import cholesky
from mcvo.geometry.poses import exps, rotation_exp
from mcvo.rig import Camera
from mcvo.tracking.pyramid import LEVELS, Pyramid

_LEVEL = LEVELS - 1
"""The pyramid level that is searched: the coarsest, where a trial is cheapest."""
_SCALE = 2**_LEVEL
"""Pixels of level 0 per pixel of that level."""
_SAMPLES = 150
"""The approximate number of pixels that are correlated, which bounds the cost of a trial."""
_CANDIDATES = 8
"""Rotations kept for each finer pass, since the best on a coarse grid may be a false peak."""
_WIDE_STEP_DEG = 9.0
"""The first grid's spacing in degrees. Three halvings bring it to about one degree."""
_WIDE = np.array(list(product(range(-4, 5), range(-4, 5), range(-2, 3))))
"""The first grid, in steps about the camera's axes: 36 degrees of pan or tilt, and 18 of roll."""
_NARROW = np.array(list(product((0, -1, 1), repeat=3)))
"""The grid of each finer pass, in steps around a candidate."""
_CYCLE = ((0, 1, 2), (1, 2, 0), (2, 0, 1))
"""The cyclic permutations of the axes, for cross products."""


def search_rotation(camera: Camera, usable: Bools, before: Pyramid, after: Pyramid) -> Floats:
    """Search for the rotation (3, 3) of rays under which the coarsest levels correlate best.

    It needs no prediction, but costs several times as much as tracking the image.
    `usable` marks pixels of pyramid level 1.
    """
    mask = usable[:: _SCALE // 2, :: _SCALE // 2]
    first = _high_pass(before[_LEVEL], mask)
    second = _high_pass(after[_LEVEL], mask)
    v, u = np.argwhere(mask)[:: max(int(mask.sum()) // _SAMPLES, 1)].T
    rays = camera.unproject(np.column_stack([u, v]) * float(_SCALE))[0]
    best = np.zeros((1, 3))
    step = np.radians(_WIDE_STEP_DEG)
    if not len(rays):
        return rotation_exp(best[0])
    for offsets in (_WIDE, _NARROW, _NARROW, _NARROW):
        vectors = (best[:, None] + step * offsets).reshape(-1, 3)
        rotations = exps(np.hstack([-vectors, np.zeros_like(vectors)]))[:, :3, :3]
        pixels, visible = camera.project(rays @ rotations)
        coordinates = np.where(visible[..., None], pixels / _SCALE, -2).astype(np.float32)
        # Blurred to the size of a step, a match cannot fall between two steps.
        blur = 0.25 * step / (camera.pixel_angle * _SCALE)
        first_blurred = cv2.GaussianBlur(first, (0, 0), blur)
        second_blurred = cv2.GaussianBlur(second, (0, 0), blur)
        warped = cv2.remap(
            second_blurred, coordinates[..., 0], coordinates[..., 1], cv2.INTER_LINEAR
        )
        correlation = warped @ first_blurred[v, u] / (np.linalg.norm(warped, axis=1) + 1e-6)
        best = vectors[np.argsort(-correlation, kind="stable")[:_CANDIDATES]]
        step = step / 2
    return rotation_exp(best[0])


@kernel
def fit_rotation(before: Floats, after: Floats) -> Floats:
    """Fit the rotation (3, 3) that best maps rays `before` (N, 3) to rays `after`.

    With Gibbs's vector g, after - before = g x (after + before), which is linear in g.
    """
    normal = 1e-2 * np.eye(3)
    g = np.zeros(3)
    R = np.empty((3, 3))
    for i in range(len(before)):
        for k, m, n in _CYCLE:
            s_k = after[i, k] + before[i, k]
            s_m = after[i, m] + before[i, m]
            s_n = after[i, n] + before[i, n]
            g[k] += s_m * (after[i, n] - before[i, n]) - s_n * (after[i, m] - before[i, m])
            normal[k, k] += s_m * s_m + s_n * s_n
            normal[max(k, m), min(k, m)] -= s_k * s_m
    cholesky.factorize(normal)
    cholesky.solve(normal, g)
    scale = 2 / (1 + g[0] ** 2 + g[1] ** 2 + g[2] ** 2)
    for k, m, n in _CYCLE:
        R[k, k] = 1 - scale * (g[m] ** 2 + g[n] ** 2)
        R[k, m] = scale * (g[k] * g[m] - g[n])
        R[m, k] = scale * (g[k] * g[m] + g[n])
    return R


def rotation_lower_bound(before: Floats, after: Floats) -> float:
    """Return the median angle, in radians, of the rays' motion that no translation explains.

    A translation t moves each ray in its plane with t, so that t . (before x after) = 0.
    """
    return quantile(_out_of_plane(before, after), 0.5)


@kernel
def _out_of_plane(before: Floats, after: Floats) -> Floats:
    """Return |t . (before x after)| (N,) for the unit t that minimizes its sum of squares.

    Inverse iteration finds t.
    """
    normals = np.empty(before.shape)
    scatter = np.zeros((3, 3))
    for i in range(len(before)):
        for k, m, n in _CYCLE:
            normals[i, k] = before[i, m] * after[i, n] - before[i, n] * after[i, m]
        for a in range(3):
            for b in range(a + 1):
                scatter[a, b] += normals[i, a] * normals[i, b]
    damping = 1e-12 * (scatter[0, 0] + scatter[1, 1] + scatter[2, 2]) + 1e-30
    t = np.empty(3)
    result = np.empty(len(before))
    for a in range(3):
        t[a] = np.sqrt(a + 1.0)
        scatter[a, a] = scatter[a, a] + damping
    cholesky.factorize(scatter)
    for _ in range(12):
        cholesky.solve(scatter, t)
        length = np.sqrt(t[0] ** 2 + t[1] ** 2 + t[2] ** 2)
        t[0] = t[0] / length
        t[1] = t[1] / length
        t[2] = t[2] / length
    for i in range(len(before)):
        result[i] = abs(normals[i, 0] * t[0] + normals[i, 1] * t[1] + normals[i, 2] * t[2])
    return result


def _high_pass(image: Floats, mask: Bools) -> Floats:
    """Subtract the local mean, which vignetting dominates, and zero what is outside the mask."""
    weight = mask.astype(np.float32)
    mean = cv2.blur(image * weight, (9, 9)) / (cv2.blur(weight, (9, 9)) + 1e-6)
    return np.asarray((image - mean) * weight, np.float32)
