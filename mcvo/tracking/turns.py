"""What two images tell of the camera's rotation between them."""

from itertools import product

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from mcvo.arrays import Bools, Floats
from mcvo.rig import Camera
from mcvo.tracking.pyramid import LEVELS, Pyramid

_LEVEL = LEVELS - 1
_SCALE = 2**_LEVEL
_SAMPLES = 150
_CANDIDATES = 8
_WIDE_STEP_DEG = 9.0
_WIDE = np.array(list(product(range(-4, 5), range(-4, 5), range(-2, 3))))
"""Steps about the camera's axes: 36 degrees of pan or tilt, and 18 of roll."""
_NARROW = np.array(list(product((0, -1, 1), repeat=3)))


def guess_turn(camera: Camera, usable: Bools, before: Pyramid, after: Pyramid) -> Floats:
    """The rotation (3, 3) of rays under which the coarsest levels correlate best.

    It needs no prediction, but costs several times as much as tracking the image.
    `usable` marks pixels of pyramid level 1.
    """
    mask = usable[:: _SCALE // 2, :: _SCALE // 2]
    first, second = _detail(before[_LEVEL], mask), _detail(after[_LEVEL], mask)
    v, u = np.argwhere(mask)[:: max(int(mask.sum()) // _SAMPLES, 1)].T
    rays = camera.unproject(np.column_stack([u, v]) * float(_SCALE))[0]
    best, step = np.zeros((1, 3)), np.radians(_WIDE_STEP_DEG)
    for offsets in (_WIDE, _NARROW, _NARROW, _NARROW) if len(rays) else ():
        vectors = (best[:, None] + step * offsets).reshape(-1, 3)
        pixels, visible = camera.project(rays @ Rotation.from_rotvec(-vectors).as_matrix())
        at = np.where(visible[..., None], pixels / _SCALE, -2).astype(np.float32)
        # Blurred to the size of a step, a match cannot fall between two steps.
        blur = 0.25 * step / (camera.pixel_angle * _SCALE)
        a, b = (cv2.GaussianBlur(image, (0, 0), blur) for image in (first, second))
        seen = cv2.remap(b, at[..., 0], at[..., 1], cv2.INTER_LINEAR)
        agreement = seen @ a[v, u] / (np.linalg.norm(seen, axis=1) + 1e-6)
        best, step = vectors[np.argsort(-agreement, kind="stable")[:_CANDIDATES]], step / 2
    return np.asarray(Rotation.from_rotvec(best[0]).as_matrix())


def least_turn(before: Floats, after: Floats) -> float:
    """The typical angle by which rays (N, 3) moved in a way that no translation explains.

    A translation t moves each ray in its plane with t, so that t . (before x after) = 0.
    """
    normals = np.cross(before, after)
    t = np.linalg.eigh(normals.T @ normals)[1][:, 0]
    return float(np.median(np.abs(normals @ t)))


def _detail(image: Floats, mask: Bools) -> Floats:
    """The image less its local mean, which vignetting would rule; zero outside the mask."""
    weight = mask.astype(np.float32)
    mean = cv2.blur(image * weight, (9, 9)) / (cv2.blur(weight, (9, 9)) + 1e-6)
    return np.asarray((image - mean) * weight, np.float32)
