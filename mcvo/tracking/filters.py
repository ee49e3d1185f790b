"""The filters of a pyramid. Each mirrors the image at its border, as OpenCV does."""

import numpy as np

from mcvo.core.arrays import Floats, Image, read_only
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.tracking.simd import LANES, FloatVector, load_bytes, load_even, store

_SIDE = np.float32(0.2)
"""The outer weights of the 3-tap smoothing filter, which reduces the bias of bilinear sampling."""
_MIDDLE = np.float32(0.6)
"""Its central weight. The three sum to 1."""
_BINOMIAL = (6, 4, 1, 0)
"""The taps of the symmetric anti-aliasing filter, from its centre outwards."""
_SMOOTHED_BINOMIAL = (26, 19, 7, 1)
"""`_BINOMIAL` convolved with the smoothing filter (1, 3, 1), from the centre outwards."""


def smooth(image: Image, result: Floats) -> None:
    """Convolve with (0.2, 0.6, 0.2) along both axes."""
    height, width = image.shape
    tile = np.empty((height, width + -width % LANES), np.float32)
    smooth_tile(read_only(image), 0, 0, tile)
    result[:] = tile[:, :width]


@inner_kernel
def smooth_tile(image: Image, left: int, top: int, tile: Floats) -> None:
    """Fill a tile, whose width is a multiple of `LANES`, with a part of the `smooth` image.

    What lies outside the image is NaN.
    """
    height, width = image.shape
    rows, columns = tile.shape
    for u in range(0, columns, LANES):
        first = last = 0  # The rows between these have all their neighbours in the image.
        if 1 <= left + u < width - LANES:
            first = min(max(1 - top, 0), rows)
            last = max(min(height - 1 - top, rows), first)
        for outer in range(rows - (last - first)):
            v = outer if outer < first else outer + last - first
            for k in range(u, u + LANES):
                tile[v, k] = _smooth_pixel(image, left + k, top + v)
        if first == last:
            continue
        at = (top + first) * width + left + u
        above = _smooth_along_row(image, at - width)
        here = _smooth_along_row(image, at)
        for v in range(first, last):
            at += width
            below = _smooth_along_row(image, at)
            store(tile, v * columns + u, (above + below) * _SIDE + here * _MIDDLE)
            above = here
            here = below


@inner_kernel
def _smooth_along_row(image: Image, at: int) -> FloatVector:
    sides = load_bytes(image, at - 1) + load_bytes(image, at + 1)
    return sides * _SIDE + load_bytes(image, at) * _MIDDLE


@inner_kernel
def _smooth_pixel(image: Image, u: int, v: int) -> float:
    height, width = image.shape
    if not (0 <= u < width and 0 <= v < height):
        return np.nan
    left = _mirror(u - 1, width)
    right = _mirror(u + 1, width)
    total = 0.0
    for offset in range(-1, 2):
        row = _mirror(v + offset, height)
        sides = np.float32(image[row, left]) + np.float32(image[row, right])
        weight = _SIDE if offset else _MIDDLE
        total += float(weight * (_SIDE * sides + _MIDDLE * np.float32(image[row, u])))
    return total


@kernel
def halve(image: Floats, result: Floats) -> None:
    """Convolve with (1, 4, 6, 4, 1) / 16 along both axes, and keep the even rows and columns."""
    height, width = image.shape
    line = np.empty(width + 6, np.float32)
    w0 = np.float32(_BINOMIAL[0])
    w1 = np.float32(_BINOMIAL[1])
    w2 = np.float32(_BINOMIAL[2])
    for v in range(len(result)):
        here = image[2 * v]
        up1 = image[_mirror(2 * v - 1, height)]
        down1 = image[_mirror(2 * v + 1, height)]
        up2 = image[_mirror(2 * v - 2, height)]
        down2 = image[_mirror(2 * v + 2, height)]
        for u in range(width):
            line[u + 3] = w0 * here[u] + w1 * (up1[u] + down1[u]) + w2 * (up2[u] + down2[u])
        _halve_line(line, _BINOMIAL, result[v])


@kernel
def smooth_and_halve(image: Image, result: Floats) -> None:
    """Compute `halve` of the `smooth` image in one pass, without storing that image."""
    height, width = image.shape
    line = np.empty(width + 6, np.float32)
    w0, w1, w2, w3 = _SMOOTHED_BINOMIAL
    for v in range(len(result)):
        here = image[2 * v]
        up1 = image[_mirror(2 * v - 1, height)]
        down1 = image[_mirror(2 * v + 1, height)]
        up2 = image[_mirror(2 * v - 2, height)]
        down2 = image[_mirror(2 * v + 2, height)]
        up3 = image[_mirror(2 * v - 3, height)]
        down3 = image[_mirror(2 * v + 3, height)]
        for u in range(width):
            inner = w0 * np.int64(here[u]) + w1 * np.int64(up1[u] + down1[u])
            outer = w2 * np.int64(up2[u] + down2[u]) + w3 * np.int64(up3[u] + down3[u])
            line[u + 3] = np.int16(inner + outer)  # It fits, and the compiler then adds 16 at once.
        _halve_line(line, _SMOOTHED_BINOMIAL, result[v])


@inner_kernel
def _halve_line(line: Floats, taps: tuple[int, int, int, int], result: Floats) -> None:
    """Filter and decimate a row padded by three at either end, and undo the gain of both axes."""
    size = len(line) - 6
    for k in range(1, 4):
        line[3 - k] = line[3 + _mirror(-k, size)]
        line[2 + size + k] = line[3 + _mirror(size - 1 + k, size)]
    scale = 1 / (taps[0] + 2 * (taps[1] + taps[2] + taps[3])) ** 2
    whole = len(result) & -LANES
    for u in range(0, whole, LANES):
        centre = 2 * u + 3
        sums = load_even(line, centre) * (scale * taps[0])
        for k in range(1, 4):
            sides = load_even(line, centre - k) + load_even(line, centre + k)
            sums = sums + sides * (scale * taps[k])
        store(result, u, sums)
    for u in range(whole, len(result)):
        total = taps[0] * line[2 * u + 3]
        for k in range(1, 4):
            total += taps[k] * (line[2 * u + 3 - k] + line[2 * u + 3 + k])
        result[u] = scale * total


@inner_kernel
def _mirror(index: int, size: int) -> int:
    """Reflect an index into range(size), without repeating the border's pixel."""
    if 0 <= index < size:
        return index
    period = max(2 * size - 2, 1)
    index %= period
    return min(index, period - index)
