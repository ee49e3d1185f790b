"""Image pyramids, and the patches that the other kernels cut from them."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcvo.core.arrays import Floats, Image, read_only
from mcvo.core.jit.decorators import inner_kernel
from mcvo.tracking.filters import halve, smooth, smooth_and_halve
from mcvo.tracking.simd import LANES, bilinear, filled, load, store, total

LEVELS = 5
"""Pyramid levels. The coarsest has 1/16 of the size, where large motions span a few pixels."""
Pyramid = tuple[NDArray[Any], ...]
"""`LEVELS` images, each half the size of the last. Pixel p of level 0 is p / 2^level.

All are float32, except a level 0 that is not smoothed.
"""


def build_pyramid(image: Image, smooths_level_0: bool = True) -> Pyramid:
    """Build a pyramid of the image, smoothed a little to reduce the bias of bilinear sampling.

    Without `smooths_level_0`, that level is the image itself, and `mcvo.tracking.tiles` smooths
    the few parts of it that are needed.
    """
    image = read_only(image)
    height, width = image.shape
    sizes = [(-(-height >> level), -(-width >> level)) for level in range(1, LEVELS)]
    levels = [np.empty(size, np.float32) for size in sizes]
    smooth_and_halve(image, levels[0])
    for finer, coarser in pairwise(levels):
        halve(finer, coarser)
    if not smooths_level_0:
        return (image, *levels)
    smoothed = np.empty(image.shape, np.float32)
    smooth(image, smoothed)
    return (smoothed, *levels)


@inner_kernel
def sample_square(image: Floats, x: float, y: float, size: int, patch: Floats) -> bool:
    """Fill `patch` (size^2,) bilinearly around (x, y), if that is inside the image.

    Past the border, the border's pixels repeat.
    """
    height, width = image.shape
    if not (0 <= x <= width - 1 and 0 <= y <= height - 1):
        return False
    x = x - (size - 1) / 2
    y = y - (size - 1) / 2
    if size < LANES or not (0 <= x < width - size and 0 <= y < height - size):
        for i in range(size * size):
            patch[i] = _sample(image, x + i % size, y + i // size)
        return True
    left = int(x)
    top = int(y)
    for start in range(0, size, LANES):
        column = min(start, size - LANES)
        at = top * width + left + column
        upper = load(image, at) + (load(image, at + 1) - load(image, at)) * (x - left)
        for row in range(size):
            at += width
            lower = load(image, at) + (load(image, at + 1) - load(image, at)) * (x - left)
            store(patch, row * size + column, upper + (lower - upper) * (y - top))
            upper = lower
    return True


@inner_kernel
def _sample(image: Floats, x: float, y: float) -> float:
    """Interpolate bilinearly at (x, y), clamped to the image."""
    height, width = image.shape
    x = min(max(x, 0.0), width - 1.0)
    y = min(max(y, 0.0), height - 1.0)
    left = int(x)
    top = int(y)
    right = min(left + 1, width - 1)
    bottom = min(top + 1, height - 1)
    upper = image[top, left] + (x - left) * (image[top, right] - image[top, left])
    lower = image[bottom, left] + (x - left) * (image[bottom, right] - image[bottom, left])
    return float(upper + (y - top) * (lower - upper))


def square_grid(size: int) -> Floats:
    """Return the offsets u and v (2, size^2) from a square patch's centre, in row-major order."""
    v, u = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    return np.array([u, v], np.float32)


@inner_kernel
def sample_warped(
    image: Floats, x: float, y: float, A: Floats, grid: Floats, patch: Floats
) -> bool:
    """Fill `patch` at (x, y) + A (u, v) for a `square_grid`, if all of it is inside the image."""
    height, width = image.shape
    half = grid[0, -1]
    n = grid.shape[1]
    a = A[0, 0]
    b = A[0, 1]
    c = A[1, 0]
    d = A[1, 1]
    reach_x = half * (abs(a) + abs(b))
    reach_y = half * (abs(c) + abs(d))
    if not (reach_x <= x < width - 1.01 - reach_x and reach_y <= y < height - 1.01 - reach_y):
        return False
    for i in range(0, _vectorized_count(n), LANES):
        u = load(grid, i)
        v = load(grid, n + i)
        store(patch, i, bilinear(image, u * a + v * b + x, u * c + v * d + y))
    for i in range(_vectorized_count(n), n):
        du = grid[0, i]
        dv = grid[1, i]
        patch[i] = _sample(image, x + a * du + b * dv, y + c * du + d * dv)
    return True


@inner_kernel
def compare(patch: Floats, template: Floats) -> tuple[float, float, float]:
    """Return a patch's mean, its norm about the mean, and its correlation with `template`.

    The template must be normalized.
    """
    n = len(patch)
    base = patch[0]  # Subtracted to keep the precision of the float32 squares.
    sums = squares = products = filled(0.0)
    for i in range(0, _vectorized_count(n), LANES):
        p = load(patch, i) - base
        sums = sums + p
        squares = squares + p * p
        products = products + p * load(template, i)
    s = total(sums)
    ss = total(squares)
    st = total(products)
    for i in range(_vectorized_count(n), n):
        q = patch[i] - base
        s = s + q
        ss = ss + q * q
        st = st + q * template[i]
    length = np.sqrt(max(ss - s * s / n, 0.0)) + 1e-3
    return base + s / n, length, st / length


@inner_kernel
def normalize(patch: Floats) -> np.float32:
    """Normalize a patch in place to mean 0 and norm 1. Return its former norm about the mean."""
    mean, length, _ = compare(patch, patch)
    offset = np.float32(mean)
    gain = np.float32(1 / length)
    for i in range(0, _vectorized_count(len(patch)), LANES):
        store(patch, i, (load(patch, i) - offset) * gain)
    for i in range(_vectorized_count(len(patch)), len(patch)):
        patch[i] = (patch[i] - offset) * gain
    return np.float32(length)


@inner_kernel
def dot(a: Floats, b: Floats) -> np.float32:
    """Return the scalar product, which for two normalized patches is their correlation."""
    products = filled(0.0)
    rest = np.float32(0)
    for i in range(0, _vectorized_count(len(a)), LANES):
        products = products + load(a, i) * load(b, i)
    for i in range(_vectorized_count(len(a)), len(a)):
        rest += a[i] * b[i]
    return np.float32(total(products) + rest)


@inner_kernel
def patch_and_gradients(
    bordered: Floats, size: int, patch: Floats, by_x: Floats, by_y: Floats
) -> None:
    """Fill the normalized `patch` (size^2,) and its gradients from one with a 1-pixel border."""
    stride = size + 2
    _difference(bordered, size, 0, 0, 0.0, 1.0, patch)
    scale = 0.5 / np.float64(normalize(patch))
    _difference(bordered, size, 1, -1, scale, scale, by_x)
    _difference(bordered, size, stride, -stride, scale, scale, by_y)


@inner_kernel
def _difference(
    bordered: Floats, size: int, ahead: int, behind: int, minus: float, plus: float, result: Floats
) -> None:
    """Write plus * bordered[i + ahead] - minus * bordered[i + behind] for each inner pixel i."""
    for row in range(size):
        at = (row + 1) * (size + 2) + 1
        to = row * size
        for start in range(0, size if size >= LANES else 0, LANES):
            k = min(start, size - LANES)
            first = load(bordered, at + k + ahead)
            second = load(bordered, at + k + behind)
            store(result, to + k, first * plus - second * minus)
        for k in range(size if size < LANES else 0):
            result[to + k] = plus * bordered[at + k + ahead] - minus * bordered[at + k + behind]


@inner_kernel
def project_out_brightness(slope: Floats, patch: Floats) -> None:
    """Project out of `slope` what a change of the normalized `patch`'s gain or offset explains."""
    mean, length, correlation = compare(slope, patch)
    offset = np.float32(mean)
    share = np.float32(length * correlation)
    for i in range(0, _vectorized_count(len(slope)), LANES):
        store(slope, i, load(slope, i) - load(patch, i) * share - offset)
    for i in range(_vectorized_count(len(slope)), len(slope)):
        slope[i] -= offset + share * patch[i]


@inner_kernel
def _vectorized_count(count: int) -> int:
    """Round `count` down to a multiple of `LANES`."""
    return count & -LANES
