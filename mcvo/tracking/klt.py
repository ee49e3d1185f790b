"""Pyramidal Lucas-Kanade tracking, invariant to gain and offset, and good to half a pixel."""

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.tracking.pyramid import (
    Pyramid,
    compare,
    dot,
    patch_and_gradients,
    project_out_brightness,
    sample_square,
)

SIZE = 8
"""The patch's side in pixels of each level. A row is then one SIMD vector."""
_ITERATIONS = 10
"""The most Gauss-Newton steps per level, which bounds the cost of a lost patch."""
_CONVERGED_PX = 0.1
"""The step, in pixels of the level, that ends the iteration. The template fit refines further."""
_MAX_STEP_PX = 2.0
"""The longest step in pixels of the level, beyond which the linearization is poor."""


def track(before: Pyramid, after: Pyramid, pixels: Floats, guesses: Floats, top: int) -> Floats:
    """Track `pixels` (N, 2) from `before` to `after`, from level `top` down to level 1.

    The search starts at `guesses` (N, 2). All coordinates are pixels of level 0.
    """
    found = guesses.copy()
    work = workspace()
    for i in range(len(pixels)):
        track_one(before[1:], after[1:], pixels[i], found[i], top, work)
    return found


@kernel
def workspace() -> Floats:
    """Allocate the scratch memory for `track_one`."""
    return np.empty((5, (SIZE + 2) ** 2), np.float32)


@inner_kernel
def track_one(
    before: Pyramid, after: Pyramid, pixel: Floats, guess: Floats, top: int, work: Floats
) -> None:
    """Track one `pixel` (2,), refining its `guess` (2,) in place.

    The pyramids are given from level 1 on.
    """
    for level in range(top, 0, -1):
        scale = 1.0 / (1 << level)
        if sample_square(before[level - 1], pixel[0] * scale, pixel[1] * scale, SIZE + 2, work[4]):
            x, y = _align(work[4], after[level - 1], guess[0] * scale, guess[1] * scale, work)
            guess[0] = x / scale
            guess[1] = y / scale


@inner_kernel
def _align(
    bordered: Floats, image: Floats, x: float, y: float, work: Floats
) -> tuple[float, float]:
    """Align a patch by inverse compositional steps, (x, y) -= (J^T J)^-1 J^T patch.

    Return the converged position, or else the one that correlated best.
    """
    n = SIZE * SIZE
    template = work[0][:n]
    by_x = work[1][:n]
    by_y = work[2][:n]
    patch = work[3][:n]
    patch_and_gradients(bordered, SIZE, template, by_x, by_y)
    project_out_brightness(by_x, template)
    project_out_brightness(by_y, template)
    xx = dot(by_x, by_x) + 1e-3
    xy = dot(by_x, by_y)
    yy = dot(by_y, by_y) + 1e-3
    determinant = xx * yy - xy * xy
    best = -1.0
    best_x = x
    best_y = y
    for _ in range(_ITERATIONS):
        if not sample_square(image, x, y, SIZE, patch):
            break
        _, contrast, correlation = compare(patch, template)
        if correlation > best:
            best = correlation
            best_x = x
            best_y = y
        ex = dot(by_x, patch) / contrast
        ey = dot(by_y, patch) / contrast
        dx = (yy * ex - xy * ey) / determinant
        dy = (xx * ey - xy * ex) / determinant
        length = np.sqrt(dx * dx + dy * dy)
        shrink = _MAX_STEP_PX / max(length, _MAX_STEP_PX)
        x = float(x - shrink * dx)
        y = float(y - shrink * dy)
        if length < _CONVERGED_PX and correlation > best - 0.02:
            return x, y
    return best_x, best_y
