"""Pyramidal Lucas-Kanade tracking, blind to gain and offset. It finds a patch to half a pixel."""

import numpy as np

from mcvo.arrays import Floats, inner_kernel, kernel
from mcvo.tracking.pyramid import (
    Pyramid,
    compare,
    dot,
    ignore_brightness,
    sample_square,
    split_gradients,
)

SIZE = 8
_ITERATIONS = 10
_CONVERGED_PX = 0.1
_MAX_STEP_PX = 2.0


def follow(before: Pyramid, after: Pyramid, pixels: Floats, guesses: Floats, top: int) -> Floats:
    """Where `pixels` (N, 2) of `before` are in `after`, from level `top` down to level 1."""
    found, work = guesses.copy(), workspace()
    for i in range(len(pixels)):
        follow_one(before[1:], after[1:], pixels[i], found[i], top, work)
    return found


@kernel
def workspace() -> Floats:
    """The room that `follow_one` needs."""
    return np.empty((5, (SIZE + 2) ** 2), np.float32)


@inner_kernel
def follow_one(
    before: Pyramid, after: Pyramid, pixel: Floats, guess: Floats, top: int, work: Floats
) -> None:
    """`follow` for one `pixel` (2,). It moves the `guess` (2,) in place.

    The pyramids are given from level 1 on.
    """
    for level in range(top, 0, -1):
        scale = 1.0 / (1 << level)
        if sample_square(before[level - 1], pixel[0] * scale, pixel[1] * scale, SIZE + 2, work[4]):
            x, y = _align(work[4], after[level - 1], guess[0] * scale, guess[1] * scale, work)
            guess[0], guess[1] = x / scale, y / scale


@inner_kernel
def _align(
    bordered: Floats, image: Floats, x: float, y: float, work: Floats
) -> tuple[float, float]:
    """Inverse compositional steps, (x, y) -= (J^T J)^-1 J^T patch. A worse match is not kept."""
    n = SIZE * SIZE
    template, by_x, by_y, patch = work[0][:n], work[1][:n], work[2][:n], work[3][:n]
    split_gradients(bordered, SIZE, template, by_x, by_y)
    ignore_brightness(by_x, template)
    ignore_brightness(by_y, template)
    xx, xy, yy = dot(by_x, by_x) + 1e-3, dot(by_x, by_y), dot(by_y, by_y) + 1e-3
    determinant = xx * yy - xy * xy
    best, best_x, best_y = -1.0, x, y
    for _ in range(_ITERATIONS):
        if not sample_square(image, x, y, SIZE, patch):
            break
        _, contrast, correlation = compare(patch, template)
        if correlation > best:
            best, best_x, best_y = correlation, x, y
        ex, ey = dot(by_x, patch) / contrast, dot(by_y, patch) / contrast
        dx, dy = (yy * ex - xy * ey) / determinant, (xx * ey - xy * ex) / determinant
        length = np.sqrt(dx * dx + dy * dy)
        shrink = _MAX_STEP_PX / max(length, _MAX_STEP_PX)
        x, y = float(x - shrink * dx), float(y - shrink * dy)
        if length < _CONVERGED_PX and correlation > best - 0.02:
            return x, y
    return best_x, best_y
