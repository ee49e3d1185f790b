"""Binary descriptors, by which a scene point is recognized in any camera of the rig.

The patch is a square on the ray's tangent plane, which removes the lens's distortion. It is
oriented towards its intensity centroid, which removes the camera's roll. Each bit compares two of
its samples, and so is invariant to exposure.
"""

import numpy as np

from mcvo.core.arrays import Bytes, Floats, Ints, look_up
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.messages import DESCRIPTOR_BYTES
from mcvo.tracking.features import Features
from mcvo.tracking.pyramid import Pyramid, sample_warped, square_grid

_SIZE = 11
"""Samples along the patch's side. Saved maps depend on this and on the next three constants."""
_STEP = 2.5
"""Pixels between samples at the image's centre. They are read from pyramid level 1."""
_COARSE_SIZE = 7
"""Samples along the side of the patch that gives the orientation."""
_COARSE_STEP = 4.0
"""Pixels between that patch's samples, which is one pixel of level 2."""
_CACHE_NS = 450_000_000
"""Nanoseconds for which descriptors are reused. A view changes far less in this time than between
two visits to a place."""
_GRID = square_grid(_SIZE)
_COARSE_GRID = square_grid(_COARSE_SIZE)


def _comparisons() -> Bytes:
    """Return the pairs of samples (256, 2) that the bits compare.

    Saved maps depend on them. Two strides coprime to the number of samples spread the pairs
    evenly over the patch's disc, without a random generator whose sequence might change.
    """
    u, v = _GRID
    disc = np.flatnonzero(np.hypot(u, v) <= _SIZE / 2)
    bit = np.arange(40 * DESCRIPTOR_BYTES)
    first = 37 * bit % len(disc)
    a = disc[first]
    b = disc[(first + 1 + (53 * bit + 7 * bit**2) % (len(disc) - 1)) % len(disc)]
    # Along the patch's orientation, the brighter of two distant samples is known beforehand.
    informative = np.abs(u[a] - u[b]) <= 3
    return np.asarray(np.column_stack([a, b])[informative][: 8 * DESCRIPTOR_BYTES], np.uint8)


_COMPARISONS = _comparisons()


def describe(pyramid: Pyramid, pixels: Floats, ray_per_pixel: Floats, pixel_angle: float) -> Bytes:
    """Return the descriptors (N, 32) of image points, with zeros for those near the border."""
    descriptors = np.zeros((len(pixels), DESCRIPTOR_BYTES), np.uint8)
    slopes = ray_per_pixel / pixel_angle
    _describe(pyramid[1], pyramid[2], pixels, slopes, _COMPARISONS, descriptors)
    return descriptors


class DescriptorCache:
    """One camera's descriptors, which are reused for a few images."""

    def __init__(self, pixel_angle: float) -> None:
        self._pixel_angle = pixel_angle
        self._ids: Ints = np.zeros(0, np.int64)
        """The sorted track ids of the cached descriptors."""
        self._descriptors: Bytes = np.zeros((0, DESCRIPTOR_BYTES), np.uint8)
        self._refreshed_ns = 0

    def describe(self, t_ns: int, pyramid: Pyramid, features: Features) -> Bytes:
        """Return the features' descriptors (N, 32), computing those that are not cached."""
        if not 0 <= t_ns - self._refreshed_ns < _CACHE_NS:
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
    """Fill `result` (N, 32) from pyramid levels 1 (`half`) and 2 (`quarter`)."""
    coarse = np.empty(_COARSE_SIZE**2, np.float32)
    patch = np.empty(_SIZE**2, np.float32)
    warp = np.empty((2, 2))
    for i in range(len(pixels)):
        x = pixels[i, 0]
        y = pixels[i, 1]
        _rectify(slopes[i], _COARSE_STEP / 4, 0.0, warp)
        if not sample_warped(quarter, x / 4, y / 4, warp, _COARSE_GRID, coarse):
            continue
        cosine, sine = _orientation(coarse)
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
    """Set warp = L^-T [[c, -s], [s, c]], where L L^T = slopes slopes^T is the image's metric."""
    xx = xy = yy = 0.0
    for a in range(3):
        xx = xx + slopes[0, a] ** 2
        yy = yy + slopes[1, a] ** 2
        xy += slopes[0, a] * slopes[1, a]
    l00 = np.sqrt(xx)
    l11 = np.sqrt(yy - xy * xy / xx)
    warp[1, 0] = s / l11
    warp[1, 1] = c / l11
    w00 = c / l00 - xy / xx * warp[1, 0]
    w01 = -s / l00 - xy / xx * warp[1, 1]
    warp[0, 0] = w00
    warp[0, 1] = w01


@inner_kernel
def _orientation(patch: Floats) -> tuple[float, float]:
    """Return the unit vector towards the intensity centroid, under a circular window."""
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
