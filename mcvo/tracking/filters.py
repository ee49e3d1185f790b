"""The two filters of a pyramid. Each mirrors the image at its border, as OpenCV does."""

import numpy as np

from mcvo.arrays import Floats, Image, inner_kernel, kernel

_SIDE, _MIDDLE = np.float32(0.2), np.float32(0.6)
_FOUR, _SIX, _SHARE = np.float32(4), np.float32(6), np.float32(1 / 256)


@kernel
def smooth(image: Image, result: Floats) -> None:
    """Convolve with (0.2, 0.6, 0.2) along both axes."""
    height, width = image.shape
    line = np.empty(width + 2, np.float32)
    for v in range(height):
        above, here, below = image[_mirror(v - 1, height)], image[v], image[_mirror(v + 1, height)]
        for u in range(width):
            outer = np.float32(above[u]) + np.float32(below[u])
            line[u + 1] = _SIDE * outer + _MIDDLE * np.float32(here[u])
        _mirror_ends(line, 1)
        for u in range(width):
            result[v, u] = _SIDE * (line[u] + line[u + 2]) + _MIDDLE * line[u + 1]


@kernel
def halve(image: Floats, result: Floats) -> None:
    """Convolve with (1, 4, 6, 4, 1) / 16 along both axes, and keep the even rows and columns."""
    height, width = image.shape
    line = np.empty(width + 4, np.float32)
    for v in range(0, height, 2):
        a, b = image[_mirror(v - 2, height)], image[_mirror(v - 1, height)]
        d, e = image[_mirror(v + 1, height)], image[_mirror(v + 2, height)]
        for u in range(width):
            line[u + 2] = a[u] + e[u] + _FOUR * (b[u] + d[u]) + _SIX * image[v, u]
        _mirror_ends(line, 2)
        _halve_line(line, result[v // 2])


@inner_kernel
def _halve_line(line: Floats, result: Floats) -> None:
    """Unsigned indices spare Numba's check for negative ones, so the loop vectorizes."""
    for u in range(len(result)):
        a, b, c = line[np.uint64(2 * u)], line[np.uint64(2 * u + 1)], line[np.uint64(2 * u + 2)]
        d, e = line[np.uint64(2 * u + 3)], line[np.uint64(2 * u + 4)]
        result[u] = _SHARE * (a + e + _FOUR * (b + d) + _SIX * c)


@inner_kernel
def _mirror(index: int, size: int) -> int:
    return abs(size - 1 - abs(size - 1 - abs(index))) if size > 1 else 0


@inner_kernel
def _mirror_ends(line: Floats, margin: int) -> None:
    size = len(line) - 2 * margin
    for k in range(1, margin + 1):
        line[margin - k] = line[margin + _mirror(-k, size)]
        line[margin + size - 1 + k] = line[margin + _mirror(size - 1 + k, size)]
