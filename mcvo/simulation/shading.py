"""The kernels that filter a panel's texture for the pixels of a tile. See `raycast` for terms.

A pixel covers an ellipse on the texture. It gets the mean of a row of round taps along the
ellipse's major axis, each blended from the two mip levels nearest to its size.
"""

import numpy as np

from mcvo.core.arrays import Floats, Ints
from mcvo.core.jit.decorators import kernel
from mcvo.simulation.world import LEVELS

TILE = 16
"""The side of a tile in pixels: small enough to see few panels, large enough to vectorize."""
PIXELS = TILE * TILE
"""The number of pixels in a tile."""

_f = np.float32
# These are float32, since a Python float would widen the kernels' arithmetic to float64.
_ZERO = _f(0)
_HALF = _f(0.5)
_ONE = _f(1)
_TINY = _f(1e-18)
"""Added to a divisor that is zero for a circular footprint."""
_ONES = np.ones(PIXELS, np.float32)
_HORIZON = _f(1e-6)
"""The least inverse distance in 1/m, which keeps the depth of a grazing ray finite."""
_MAX_TAPS = _f(4)
"""The most taps per pixel, which bounds the cost. Longer ellipses get larger taps."""
_TAP_SIZE = _f(0.75)
"""A tap's size relative to the pixel. Interpolation spreads a tap wider than its level's texels."""
_COARSEST = _f(2 ** (LEVELS - 1) - 1)
"""The largest size of a tap in texels, just below that of the last mip level."""


@kernel
def dot(view: Floats, row: int, x: float, y: float, z: float) -> float:
    """Return the dot product of one of a panel's vectors with a ray."""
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
    area = _total(coverage, _ONES)
    if area == 0:
        return
    u, v, span_u, span_v, size, elongation = _footprints(rays, tile, view)
    taps = max(int(_total(elongation, coverage) / area + 0.3), 1)
    layout, shrink = _choose_levels(size, levels)
    width = _f(levels[0, 1] - 2)
    height = _f(levels[0, 2] - 2)
    x = np.empty(PIXELS, np.float32)
    y = np.empty(PIXELS, np.float32)
    for tap in range(taps):
        along = _f((tap + 0.5) / taps - 0.5)
        weight = _f(1 / taps)
        for i in range(PIXELS):  # Counting its border, a level's first texel is centred on 1.
            x[i] = _clamp(u[i] + along * span_u[i], _ZERO, width) * shrink[i] + _HALF
            y[i] = _clamp(v[i] + along * span_v[i], _ZERO, height) * shrink[i] + _HALF
        values = _interpolate(_fetch(texels, layout, x, y), x, y, size, shrink)
        for i in range(PIXELS):
            out[i] += weight * coverage[i] * values[i]


@kernel
def _clamp(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    """Clip a value. NaN, from a ray along the panel, becomes `low` and so indexes safely."""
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
    """Return each ellipse's centre and major axis in u and v, and its taps' size and count.

    With J = d(u, v) / d(column, row), the axes are the roots of the eigenvalues of J J^T.
    """
    out = np.empty((6, PIXELS), np.float32)
    a_x, b_x, c_x = _project(view, tile[1, 0], tile[1, 1], tile[1, 2])
    a_y, b_y, c_y = _project(view, tile[2, 0], tile[2, 1], tile[2, 2])
    for i in range(PIXELS):
        a, b, c = _project(view, rays[0, i], rays[1, i], rays[2, i])
        depth = _ONE / _clamp(_f(c), _HORIZON, _ONE / _HORIZON)
        u = a * depth
        v = b * depth
        u_x = a_x - u * c_x
        u_y = a_y - u * c_y
        v_x = b_x - v * c_x
        v_y = b_y - v * c_y
        uu = u_x * u_x + u_y * u_y
        uv = u_x * v_x + u_y * v_y
        vv = v_x * v_x + v_y * v_y
        mean = _HALF * (uu + vv)
        half = _HALF * (uu - vv)
        spread = np.sqrt(half * half + uv * uv) + _TINY
        major = depth * np.sqrt(mean + spread)
        minor = depth * np.sqrt(abs(mean - spread))
        width = max(max(minor, major / _MAX_TAPS), _ONE)
        span = np.sqrt(_HALF * max(major * major - width * width, _ZERO))
        cos_twice = half / spread  # The cosine of twice the major axis's angle.
        out[0, i] = u
        out[1, i] = v
        out[2, i] = span * np.sqrt(abs(_ONE + cos_twice))
        out[3, i] = (span if uv > _ZERO else -span) * np.sqrt(abs(_ONE - cos_twice))
        out[4, i] = _clamp(_TAP_SIZE * width, _ONE, _COARSEST)
        out[5, i] = _clamp(major / width, _ONE, _MAX_TAPS)
    return out[0], out[1], out[2], out[3], out[4], out[5]


@kernel
def _choose_levels(size: Floats, levels: Ints) -> tuple[Ints, Floats]:
    """Return the start and width (2, PIXELS) of level l = floor(log2(size)), and 2^-l (PIXELS,)."""
    layout = np.empty((2, PIXELS), np.uint32)
    shrink = np.empty(PIXELS, np.float32)
    for level in range(LEVELS):
        start = levels[level, 0]
        width = levels[level, 1]
        texel = _f(1 << level)
        reached = _ZERO
        for i in range(PIXELS):
            if size[i] >= texel:
                layout[0, i] = start
                layout[1, i] = width
                shrink[i] = _ONE / texel
                reached += _ONE
        if not reached:
            break
    return layout, shrink


@kernel
def _fetch(texels: Ints, layout: Ints, x: Floats, y: Floats) -> Ints:
    """Return the two texels above and the two below each (x, y), as 32-bit pairs (2, PIXELS)."""
    pairs = np.empty((2, PIXELS), np.uint32)
    one = np.uint32(1)
    for i in range(PIXELS):
        pairs[0, i] = layout[0, i] + np.int32(y[i]) * layout[1, i] + np.int32(x[i])
        pairs[1, i] = pairs[0, i] + layout[1, i]
    for row in range(2):  # The one loop that cannot vectorize: it swaps addresses for texels.
        for i in range(PIXELS):
            pairs[row, i] = texels[pairs[row, i]] | texels[pairs[row, i] + one] << 16
    return pairs


@kernel
def _interpolate(pairs: Ints, x: Floats, y: Floats, size: Floats, shrink: Floats) -> Floats:
    """Interpolate trilinearly: between the two levels in each texel, then between four texels."""
    values = np.empty(PIXELS, np.float32)
    for i in range(PIXELS):
        right = x[i] - np.floor(x[i])
        below = y[i] - np.floor(y[i])
        blend = size[i] * shrink[i] - _ONE
        top = _mix(_unpack(pairs[0, i], blend), _unpack(pairs[0, i] >> 16, blend), right)
        bottom = _mix(_unpack(pairs[1, i], blend), _unpack(pairs[1, i] >> 16, blend), right)
        values[i] = _mix(top, bottom, below)
    return values


@kernel
def _unpack(texel: int, blend: np.float32) -> np.float32:
    return _mix(_f(np.uint8(texel)), _f(np.uint8(texel >> 8)), blend)


@kernel
def _mix(a: np.float32, b: np.float32, share: np.float32) -> np.float32:
    return a + share * (b - a)
