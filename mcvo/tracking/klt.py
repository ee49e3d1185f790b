"""Pyramidal Lucas-Kanade tracking, blind to gain and offset. It finds a patch to half a pixel."""

import numpy as np

from mcvo.arrays import Floats, kernel
from mcvo.tracking.pyramid import (
    Pyramid,
    dot,
    ignore_brightness,
    normalize,
    sample_square,
    split_gradients,
)

SIZE = 8
_ITERATIONS = 10
_CONVERGED_PX = 0.1
_MAX_STEP_PX = 2.0


@kernel
def follow(before: Pyramid, after: Pyramid, pixels: Floats, guesses: Floats, top: int) -> Floats:
    """Where `pixels` (N, 2) of `before` are in `after`, from level `top` down to level 1."""
    found = guesses.copy()
    bordered = np.empty((SIZE + 2) ** 2, np.float32)
    work = np.empty((4, SIZE**2), np.float32)
    for i in range(len(pixels)):
        for level in range(top, 0, -1):
            scale = 0.5**level
            if sample_square(
                before[level], pixels[i, 0] * scale, pixels[i, 1] * scale, SIZE + 2, bordered
            ):
                x, y = _align(
                    bordered, after[level], found[i, 0] * scale, found[i, 1] * scale, work
                )
                found[i, 0], found[i, 1] = x / scale, y / scale
    return found


@kernel
def _align(
    bordered: Floats, image: Floats, x: float, y: float, work: Floats
) -> tuple[float, float]:
    """Inverse compositional steps, (x, y) -= (J^T J)^-1 J^T patch. A worse match is not kept."""
    template, by_x, by_y, patch = work[0], work[1], work[2], work[3]
    split_gradients(bordered, SIZE, template, by_x, by_y)
    ignore_brightness(by_x, template)
    ignore_brightness(by_y, template)
    xx, xy, yy = dot(by_x, by_x) + 1e-3, dot(by_x, by_y), dot(by_y, by_y) + 1e-3
    determinant = xx * yy - xy * xy
    best, best_x, best_y = -1.0, x, y
    for _ in range(_ITERATIONS):
        if not sample_square(image, x, y, SIZE, patch):
            break
        normalize(patch)
        correlation = float(dot(patch, template))
        if correlation > best:
            best, best_x, best_y = correlation, x, y
        ex, ey = dot(by_x, patch), dot(by_y, patch)
        dx, dy = (yy * ex - xy * ey) / determinant, (xx * ey - xy * ex) / determinant
        length = np.sqrt(dx * dx + dy * dy)
        shrink = _MAX_STEP_PX / max(length, _MAX_STEP_PX)
        x, y = float(x - shrink * dx), float(y - shrink * dy)
        if length < _CONVERGED_PX and correlation > best - 0.02:
            return x, y
    return best_x, best_y
