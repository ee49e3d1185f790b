"""The kernels that filter a panel's texture for the pixels of a tile. See `raycast` for terms.

A pixel covers an ellipse on the texture. It gets the mean of a row of round taps along the
ellipse's major axis, each blended from the two mip levels nearest to its size.
"""

import numpy as np

from mcvo.arrays import Floats, Ints, kernel
from mcvo.simulation.world import LEVELS

TILE = 16
PIXELS = TILE * TILE

_f = np.float32
_ZERO, _HALF, _ONE, _TINY = _f(0), _f(0.5), _f(1), _f(1e-18)
_HORIZON = _f(1e-6)
"""The least inverse distance."""
_MAX_TAPS = _f(4)
_TAP_SIZE = _f(0.75)
"""Relative to the pixel. Interpolation spreads a tap wider than its level's texels."""
_COARSEST = _f(2 ** (LEVELS - 1) - 1)


@kernel
def dot(view: Floats, row: int, x: float, y: float, z: float) -> float:
    """The product of one of a panel's vectors with a ray."""
    product: float = view[row, 0] * x + view[row, 1] * y + view[row, 2] * z
    return product


@kernel
def shade(
    rays: Floats,
    tile: Floats,
    view: Floats,
    coverage: Floats,
    levels: Ints,
    texels: Ints,
    out: Floats,
) -> None:
    """Add one panel's brightness to `out` (PIXELS,), in proportion to its `coverage`."""
    area = _total(coverage, np.ones(PIXELS, np.float32))
    if area == 0:
        return
    u, v, span_u, span_v, size, elongation = _footprints(rays, tile, view)
    taps = max(int(_total(elongation, coverage) / area + 0.3), 1)
    level, shrink, blend = _choose_levels(size)
    width, height = _f(levels[0, 1] - 2), _f(levels[0, 2] - 2)
    x, y = np.empty(PIXELS, np.float32), np.empty(PIXELS, np.float32)
    for tap in range(taps):
        along, weight = _f((tap + 0.5) / taps - 0.5), _f(1 / taps)
        for i in range(PIXELS):  # Counting its border, a level's first texel is centred on 1.
            x[i] = _clamp(u[i] + along * span_u[i], _ZERO, width) * shrink[i] + _HALF
            y[i] = _clamp(v[i] + along * span_v[i], _ZERO, height) * shrink[i] + _HALF
        values = _interpolate(_fetch(texels, levels, level, x, y), x, y, blend)
        for i in range(PIXELS):
            out[i] += weight * coverage[i] * values[i]


@kernel
def _clamp(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    """NaN, from a ray that runs along the panel, becomes `low` and so indexes safely."""
    raised = value if value > low else low
    return raised if raised < high else high


@kernel
def _total(values: Floats, weights: Floats) -> float:
    total = _ZERO
    for i in range(PIXELS):
        total += values[i] * weights[i]
    return float(total)


@kernel
def _project(view: Floats, x: float, y: float, z: float) -> tuple[float, float, float]:
    return dot(view, 0, x, y, z), dot(view, 1, x, y, z), dot(view, 2, x, y, z)


@kernel
def _footprints(rays: Floats, tile: Floats, view: Floats) -> tuple[Floats, ...]:
    """Each ellipse's centre and major axis in u and v, its taps' size, and how many it needs.

    With J = d(u, v) / d(column, row), the axes are the roots of the eigenvalues of J J^T.
    """
    out = np.empty((6, PIXELS), np.float32)
    a_x, b_x, c_x = _project(view, tile[1, 0], tile[1, 1], tile[1, 2])
    a_y, b_y, c_y = _project(view, tile[2, 0], tile[2, 1], tile[2, 2])
    for i in range(PIXELS):
        a, b, c = _project(view, rays[0, i], rays[1, i], rays[2, i])
        depth = _ONE / max(c, _HORIZON)
        u, v = a * depth, b * depth
        u_x, u_y, v_x, v_y = a_x - u * c_x, a_y - u * c_y, b_x - v * c_x, b_y - v * c_y
        uu, uv, vv = u_x * u_x + u_y * u_y, u_x * v_x + u_y * v_y, v_x * v_x + v_y * v_y
        mean, half = _HALF * (uu + vv), _HALF * (uu - vv)
        spread = np.sqrt(half * half + uv * uv) + _TINY
        major, minor = depth * np.sqrt(mean + spread), depth * np.sqrt(abs(mean - spread))
        width = max(max(minor, major / _MAX_TAPS), _ONE)
        span = np.sqrt(_HALF * max(major * major - width * width, _ZERO))
        out[0, i], out[1, i] = u, v
        out[2, i] = span * np.sqrt(abs(_ONE + half / spread))
        out[3, i] = (span if uv > _ZERO else -span) * np.sqrt(abs(_ONE - half / spread))
        out[4, i] = _clamp(_TAP_SIZE * width, _ONE, _COARSEST)
        out[5, i] = _clamp(major / width, _ONE, _MAX_TAPS)
    return out[0], out[1], out[2], out[3], out[4], out[5]


@kernel
def _choose_levels(size: Floats) -> tuple[Ints, Floats, Floats]:
    """floor(log2(size)), 2^-level and size / 2^level - 1, read from the bits of each float."""
    level = np.empty(PIXELS, np.uint32)
    shrink, blend = np.empty(PIXELS, np.float32), np.empty(PIXELS, np.float32)
    size_bits, shrink_bits = size.view(np.uint32), shrink.view(np.uint32)
    for i in range(PIXELS):
        level[i] = (size_bits[i] >> 23) - 127
        shrink_bits[i] = (127 - level[i]) << 23
    for i in range(PIXELS):
        blend[i] = size[i] * shrink[i] - _ONE
    return level, shrink, blend


@kernel
def _fetch(texels: Ints, levels: Ints, level: Ints, x: Floats, y: Floats) -> Ints:
    """The four texels (4, PIXELS) round each (x, y), in reading order."""
    corners = np.empty((4, PIXELS), np.uint16)
    for i in range(PIXELS):
        width, one = levels[level[i], 1], np.uint32(1)
        at = levels[level[i], 0] + np.uint32(np.int32(y[i])) * width + np.uint32(np.int32(x[i]))
        a, b, c, d = texels[at], texels[at + one], texels[at + width], texels[at + width + one]
        corners[0, i], corners[1, i], corners[2, i], corners[3, i] = a, b, c, d
    return corners


@kernel
def _interpolate(corners: Ints, x: Floats, y: Floats, blend: Floats) -> Floats:
    """Trilinear: between the two levels in each texel, then between the four texels."""
    values = np.empty(PIXELS, np.float32)
    for i in range(PIXELS):
        right, below = x[i] - np.floor(x[i]), y[i] - np.floor(y[i])
        top = _mix(_unpack(corners[0, i], blend[i]), _unpack(corners[1, i], blend[i]), right)
        bottom = _mix(_unpack(corners[2, i], blend[i]), _unpack(corners[3, i], blend[i]), right)
        values[i] = _mix(top, bottom, below)
    return values


@kernel
def _unpack(texel: int, blend: np.float32) -> np.float32:
    return _mix(_f(np.uint8(texel)), _f(np.uint8(texel >> 8)), blend)


@kernel
def _mix(a: np.float32, b: np.float32, share: np.float32) -> np.float32:
    return a + share * (b - a)
