"""The kernels that turn panels into pixels, one square tile of the image at a time.

A panel seen from a camera is seven vectors (7, 3). Their dot products with a ray give:

    0, 1  a, b: the ray meets the texture at (a / c, b / c), in texels from its corner
    2     c: the inverse of the distance
    3..6  the sine of the angle by which the ray passes inside each of the four edges
"""

import numpy as np

from mcvo.arrays import Bytes, Floats, Ints, kernel
from mcvo.simulation.world import LEVELS

TILE = 16
_PIXELS = TILE * TILE
_SAMPLES = 32
_SUBPIXELS = (np.array([np.arange(_SAMPLES), np.arange(_SAMPLES) * 7 % _SAMPLES]) + 0.5) / _SAMPLES
_SUBPIXELS -= 0.5
"""A lattice over the pixel, centred on it, with each sample in a row and a column of its own."""

_f = np.float32
_ZERO, _HALF, _ONE, _TINY = _f(0), _f(0.5), _f(1), _f(1e-9)
_TIE = _f(1.00001)
_MAX_TAPS = _f(4)
_COARSEST = _f(2 ** (LEVELS - 1) - 1)
_LEVEL_OF = np.log2(np.arange(2 ** (LEVELS - 1)).clip(1)).astype(np.uint8)
_SHRINK = (0.5 ** np.arange(LEVELS)).astype(np.float32)


@kernel
def cast(
    rays: Floats, tiles: Floats, views: Floats, levels: Ints, texels: Bytes, out: Floats
) -> None:
    """Add the brightness along `rays` (T, 3, TILE^2) to `out` (T, TILE^2).

    `tiles` (T, 4, 3) holds each tile's middle ray, the change of the ray per column and per row,
    and the sines of the radii of the tile and of a pixel. `views` (P, 7, 3) and `levels`
    (P, LEVELS, 3) describe the panels.
    """
    found = np.empty(len(views), np.int32)
    coverage = np.empty((len(views), _PIXELS), np.float32)
    hits, footprints = np.empty((3, _PIXELS), np.float32), np.empty((6, _PIXELS), np.float32)
    for t in range(len(tiles)):
        candidates = found[: _cull(tiles[t], views, found)]
        _cover(rays[t], tiles[t], views, candidates, hits, coverage)
        for k, panel in enumerate(candidates):
            if coverage[k].sum() > 0:
                _find_footprints(rays[t], tiles[t], views[panel], footprints)
                _shade(footprints, coverage[k], levels[panel], texels, out[t])


@kernel
def _dot(view: Floats, row: int, x: float, y: float, z: float) -> float:
    product: float = view[row, 0] * x + view[row, 1] * y + view[row, 2] * z
    return product


@kernel
def _margin(view: Floats, x: float, y: float, z: float) -> float:
    """How far inside a panel's outline a ray passes; negative outside."""
    sideways = min(_dot(view, 3, x, y, z), _dot(view, 4, x, y, z))
    return min(sideways, min(_dot(view, 5, x, y, z), _dot(view, 6, x, y, z)))


@kernel
def _cull(tile: Floats, views: Floats, found: Ints) -> int:
    """List the panels that may reach into the tile, and count them."""
    count = 0
    for panel in range(len(views)):
        if _margin(views[panel], tile[0, 0], tile[0, 1], tile[0, 2]) > -tile[3, 0]:
            found[count] = panel
            count += 1
    return count


@kernel
def _trace(rays: Floats, views: Floats, candidates: Ints, hits: Floats) -> None:
    """Per ray: the nearest candidate, its inverse distance, and the angle to the closest edge."""
    nearest, nearness, clearance = hits[0], hits[1], hits[2]
    nearest[:], nearness[:], clearance[:] = -1, 0, 1
    for k in range(len(candidates)):
        view, number = views[candidates[k]], _f(k)
        for i in range(rays.shape[1]):
            x, y, z = rays[0, i], rays[1, i], rays[2, i]
            margin, c = _margin(view, x, y, z), _dot(view, 2, x, y, z)
            hit = (margin >= -_TINY) & (c > nearness[i] * _TIE)
            nearest[i] = number if hit else nearest[i]
            nearness[i] = c if hit else nearness[i]
            clearance[i] = min(clearance[i], abs(margin))


@kernel
def _cover(
    rays: Floats, tile: Floats, views: Floats, candidates: Ints, hits: Floats, coverage: Floats
) -> None:
    """The share of each pixel that each candidate fills. Pixels on an edge get many rays."""
    _trace(rays, views, candidates, hits)
    for k in range(len(candidates)):
        for i in range(_PIXELS):
            coverage[k, i] = _ONE if hits[0, i] == k else _ZERO
    if len(candidates) < 2:
        return
    subrays, subhits = np.empty((3, _SAMPLES), np.float32), np.empty((3, _SAMPLES), np.float32)
    for i in range(_PIXELS):
        if hits[2, i] < tile[3, 1]:
            for axis in range(3):
                for s in range(_SAMPLES):
                    offset = _SUBPIXELS[0, s] * tile[1, axis] + _SUBPIXELS[1, s] * tile[2, axis]
                    subrays[axis, s] = rays[axis, i] + offset
            _trace(subrays, views, candidates, subhits)
            for k in range(len(candidates)):
                count = 0
                for s in range(_SAMPLES):
                    count += subhits[0, s] == k
                coverage[k, i] = count / _SAMPLES


@kernel
def _find_footprints(rays: Floats, tile: Floats, view: Floats, footprints: Floats) -> None:
    """Each pixel's ellipse on the texture, as a row of round taps along its major axis.

    With J = d(u, v) / d(column, row), the axes are the roots of the eigenvalues of J J^T.
    The result is the first tap's u and v, the step in each, the taps' size and their number.
    """
    a_x, b_x, c_x = _project(view, tile[1, 0], tile[1, 1], tile[1, 2])
    a_y, b_y, c_y = _project(view, tile[2, 0], tile[2, 1], tile[2, 2])
    for i in range(_PIXELS):
        a, b, c = _project(view, rays[0, i], rays[1, i], rays[2, i])
        depth = _ONE / max(c, _TINY * _f(1e3))
        u, v = a * depth, b * depth
        u_x, u_y, v_x, v_y = a_x - u * c_x, a_y - u * c_y, b_x - v * c_x, b_y - v * c_y
        uu, uv, vv = u_x * u_x + u_y * u_y, u_x * v_x + u_y * v_y, v_x * v_x + v_y * v_y
        mean, half = _HALF * (uu + vv), _HALF * (uu - vv)
        spread = np.sqrt(half * half + uv * uv) + _TINY * _TINY
        major, minor = depth * np.sqrt(mean + spread), depth * np.sqrt(abs(mean - spread))
        size = max(max(minor, major / _MAX_TAPS), _ONE)
        gaps = np.floor(max(major / size - _f(0.3), _ZERO))
        step = (major - size) / max(gaps, _ONE)
        cos_2 = half / spread
        step_u = step * np.sqrt(_HALF * abs(_ONE + cos_2))
        step_v = (step if uv > _ZERO else -step) * np.sqrt(_HALF * abs(_ONE - cos_2))
        footprints[0, i], footprints[1, i] = u - _HALF * gaps * step_u, v - _HALF * gaps * step_v
        footprints[2, i], footprints[3, i] = step_u, step_v
        footprints[4, i], footprints[5, i] = min(size, _COARSEST), gaps + _ONE


@kernel
def _project(view: Floats, x: float, y: float, z: float) -> tuple[float, float, float]:
    return _dot(view, 0, x, y, z), _dot(view, 1, x, y, z), _dot(view, 2, x, y, z)


@kernel
def _shade(footprints: Floats, coverage: Floats, levels: Ints, texels: Bytes, out: Floats) -> None:
    """Average the taps, each blended from the two mip levels round its size."""
    for i in range(_PIXELS):
        if coverage[i] > 0:
            u, v = footprints[0, i], footprints[1, i]
            size, taps = footprints[4, i], footprints[5, i]
            level = _LEVEL_OF[np.uint32(size)]
            blend = size * _SHRINK[level] - _ONE
            total = _ZERO
            for _ in range(int(taps)):
                fine = _bilinear(texels, levels, level, u, v)
                coarse = _bilinear(texels, levels, level + np.uint8(1), u, v)
                total += fine + blend * (coarse - fine)
                u, v = u + footprints[2, i], v + footprints[3, i]
            out[i] += coverage[i] * total / taps


@kernel
def _bilinear(texels: Bytes, levels: Ints, level: int, u: float, v: float) -> float:
    """The texture at (u, v). Counting the border, texel centres lie at u / 2^level + 0.5."""
    start, width, height = levels[level, 0], levels[level, 1], levels[level, 2]
    x = min(max(u * _SHRINK[level] + _HALF, _ZERO), _f(width) - _f(1.5))
    y = min(max(v * _SHRINK[level] + _HALF, _ZERO), _f(height) - _f(1.5))
    column, row, one = np.uint32(x), np.uint32(y), np.uint32(1)
    right, below = x - np.floor(x), y - np.floor(y)
    at = start + row * width + column
    a, b = _f(texels[at]), _f(texels[at + one])
    c, d = _f(texels[at + width]), _f(texels[at + width + one])
    upper, lower = a + right * (b - a), c + right * (d - c)
    value: float = upper + below * (lower - upper)
    return value
