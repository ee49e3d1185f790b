"""Binary descriptors, by which a scene point is known again in any camera of the rig.

The patch is a square on the ray's tangent plane, so the lens's distortion drops out. It is turned
towards its centre of brightness, so the camera's roll does too. Each bit compares two of its
samples, which no change of exposure reverses.
"""

import numpy as np

from mcvo.core.arrays import Bytes, Floats, Ints, look_up
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.messages import DESCRIPTOR_BYTES
from mcvo.tracking.features import Features
from mcvo.tracking.pyramid import Pyramid, sample_warped, square_grid

_SIZE = 11
_STEP = 2.5
"""Samples along the patch's side, and the pixels between them at the image's centre."""
_COARSE_SIZE = 7
_COARSE_STEP = 4.0
"""The same for the patch that gives the direction."""
_KEPT_NS = 350_000_000
"""In this time a view changes far less than between two visits to a place."""
_GRID = square_grid(_SIZE)
_COARSE_GRID = square_grid(_COARSE_SIZE)


def _comparisons() -> Bytes:
    """Pairs of samples (256, 2) in the patch's disc. Saved maps depend on them.

    Two strides that share no factor with the number of samples spread the pairs evenly, without
    a random generator whose sequence might change.
    """
    u, v = _GRID
    disc = np.flatnonzero(np.hypot(u, v) <= _SIZE / 2)
    bit = np.arange(40 * DESCRIPTOR_BYTES)
    first = 37 * bit % len(disc)
    a = disc[first]
    b = disc[(first + 1 + (53 * bit + 7 * bit**2) % (len(disc) - 1)) % len(disc)]
    # Along the patch's direction, the brighter of two distant samples is known beforehand.
    open_ended = np.abs(u[a] - u[b]) <= 3
    return np.asarray(np.column_stack([a, b])[open_ended][: 8 * DESCRIPTOR_BYTES], np.uint8)


_COMPARISONS = _comparisons()


def describe(pyramid: Pyramid, pixels: Floats, ray_per_pixel: Floats, pixel_angle: float) -> Bytes:
    """The descriptors (N, 32) of image points. One too near the border gets zeros."""
    descriptors = np.zeros((len(pixels), DESCRIPTOR_BYTES), np.uint8)
    _describe(
        pyramid[1], pyramid[2], pixels, ray_per_pixel / pixel_angle, _COMPARISONS, descriptors
    )
    return descriptors


class DescriptorCache:
    """One camera's descriptors, which are kept for a few images."""

    def __init__(self, pixel_angle: float) -> None:
        self._pixel_angle = pixel_angle
        self._ids: Ints = np.zeros(0, np.int64)
        """Rising."""
        self._descriptors: Bytes = np.zeros((0, DESCRIPTOR_BYTES), np.uint8)
        self._refreshed_ns = 0

    def describe(self, t_ns: int, pyramid: Pyramid, features: Features) -> Bytes:
        """The descriptors (N, 32) of the features in the image of that time."""
        if not 0 <= t_ns - self._refreshed_ns < _KEPT_NS:
            self._refreshed_ns = t_ns
            self._ids = self._ids[:0]
        rows, found = look_up(self._ids, features.ids)
        if len(rows) == len(features):
            return self._descriptors.take(rows, axis=0)
        descriptors = np.empty((len(features), DESCRIPTOR_BYTES), np.uint8)
        descriptors[found] = self._descriptors.take(rows, axis=0)
        new = ~found
        slopes = features.ray_per_pixel[new]
        descriptors[new] = describe(pyramid, features.pixels[new], slopes, self._pixel_angle)
        order = features.ids.argsort()
        self._ids = features.ids.take(order)
        self._descriptors = descriptors.take(order, axis=0)
        return descriptors


@kernel
def _describe(
    half: Floats, quarter: Floats, pixels: Floats, slopes: Floats, pairs: Bytes, result: Bytes
) -> None:
    coarse = np.empty(_COARSE_SIZE**2, np.float32)
    patch = np.empty(_SIZE**2, np.float32)
    warp = np.empty((2, 2))
    for i in range(len(pixels)):
        x = pixels[i, 0]
        y = pixels[i, 1]
        _rectify(slopes[i], _COARSE_STEP / 4, 0.0, warp)
        if not sample_warped(quarter, x / 4, y / 4, warp, _COARSE_GRID, coarse):
            continue
        cosine, sine = _direction(coarse)
        _rectify(slopes[i], cosine * _STEP / 2, sine * _STEP / 2, warp)
        if not sample_warped(half, x / 2, y / 2, warp, _GRID, patch):
            continue
        for byte in range(result.shape[1]):
            bits = 0
            for bit in range(8):
                bits |= (patch[pairs[8 * byte + bit, 0]] < patch[pairs[8 * byte + bit, 1]]) << bit
            result[i, byte] = bits


@inner_kernel
def _rectify(slopes: Floats, c: float, s: float, warp: Floats) -> None:
    """warp = L^-T [[c, -s], [s, c]], where L L^T = slopes slopes^T is the image's metric."""
    xx = xy = yy = 0.0
    for a in range(3):
        xx = xx + slopes[0, a] ** 2
        yy = yy + slopes[1, a] ** 2
        xy += slopes[0, a] * slopes[1, a]
    l00 = np.sqrt(xx)
    l11 = np.sqrt(yy - xy * xy / xx)
    warp[1, 0] = s / l11
    warp[1, 1] = c / l11
    warp[0, 0], warp[0, 1] = c / l00 - xy / xx * warp[1, 0], -s / l00 - xy / xx * warp[1, 1]


@inner_kernel
def _direction(patch: Floats) -> tuple[float, float]:
    """The unit vector to the centre of brightness, under a round window."""
    x = 1e-9
    y = 0.0
    middle = _COARSE_SIZE // 2
    for v in range(-middle, middle + 1):
        for u in range(-middle, middle + 1):
            weight = max((middle + 0.8) ** 2 - u * u - v * v, 0.0)
            value = weight * patch[(v + middle) * _COARSE_SIZE + u + middle]
            x = x + u * value
            y = y + v * value
    length = np.sqrt(x * x + y * y)
    return x / length, y / length
