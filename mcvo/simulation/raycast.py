"""The kernels that find which panel each pixel shows, one square tile of the image at a time.

A panel seen from a camera is seven vectors (7, 3). Their dot products with a ray give:

    0, 1  a, b: the ray meets the texture at (a / c, b / c), in texels from its corner
    2     c: the inverse of the distance
    3..6  the sine of the angle by which the ray passes inside each of the four edges

Each loop does one simple thing to all of a tile's pixels in float32, so that it vectorizes.
"""

import numpy as np

from mcvo.core.arrays import Floats, Ints
from mcvo.core.jit.decorators import kernel
from mcvo.simulation.shading import PIXELS, dot, shade

_SAMPLES = 16
"""Rays per pixel at a panel's edge, which resolve its coverage to a sixteenth."""
_LATTICE = np.array([np.arange(_SAMPLES), np.arange(_SAMPLES) * 5 % _SAMPLES])
_SUBPIXELS = ((_LATTICE + 0.5) / _SAMPLES - 0.5).astype(np.float32)
"""(2, _SAMPLES) Offsets in pixels, centred on the pixel, each in its own row and column."""
_SEAM = np.float32(-1e-6)
"""Panels overlap by this angle in radians, so that rounding opens no crack between them."""
_NEARER_FACTOR = np.float32(1.0001)
"""A later panel must be nearer by this factor, so that of two in one plane the earlier shows."""


@kernel
def cast(
    rays: Floats, tiles: Floats, views: Floats, levels: Ints, texels: Ints, out: Floats
) -> None:
    """Add the brightness along `rays` (T, 3, PIXELS) to `out` (T, PIXELS).

    `tiles` (T, 4, 3) holds each tile's middle ray, the change of the ray per column and per row,
    and the sines of the radii of the tile and of a pixel. `views` (P, 7, 3) and `levels`
    (P, LEVELS, 3) describe the panels.
    """
    found = np.empty(len(views), np.int32)
    coverage = np.empty((len(views), PIXELS), np.float32)
    for t in range(len(tiles)):
        candidates = found[: _cull(tiles[t], views, found)]
        hits = _trace(rays[t], views, candidates)
        for k in range(len(candidates)):
            for i in range(PIXELS):
                coverage[k, i] = hits[0, i] == np.float32(k)
        edges = _below(hits[2], tiles[t, 3, 1])
        if len(edges):
            _cover_edges(rays[t], tiles[t], views, candidates, edges, coverage)
        for k, panel in enumerate(candidates):
            shade(rays[t], tiles[t], views[panel], coverage[k], levels[panel], texels, out[t])


@kernel
def _margin(view: Floats, x: float, y: float, z: float) -> float:
    """Return the sine of the angle by which a ray passes inside a panel; negative outside."""
    sideways = min(dot(view, 3, x, y, z), dot(view, 4, x, y, z))
    return min(sideways, min(dot(view, 5, x, y, z), dot(view, 6, x, y, z)))


@kernel
def _cull(tile: Floats, views: Floats, found: Ints) -> int:
    """Write the panels that may reach into the tile to `found`, and return their count."""
    count = 0
    for panel in range(len(views)):
        if _margin(views[panel], tile[0, 0], tile[0, 1], tile[0, 2]) > -tile[3, 0]:
            found[count] = panel
            count += 1
    return count


@kernel
def _trace(rays: Floats, views: Floats, candidates: Ints) -> Floats:
    """Return (3, N): each ray's nearest candidate, inverse distance, and angle to an edge."""
    hits = np.empty(rays.shape, np.float32)
    for i in range(rays.shape[1]):
        hits[0, i] = -1
        hits[1, i] = 0
        hits[2, i] = 1
    for k in range(len(candidates)):
        view = views[candidates[k]]
        for i in range(rays.shape[1]):
            x = rays[0, i]
            y = rays[1, i]
            z = rays[2, i]
            margin = _margin(view, x, y, z)
            c = dot(view, 2, x, y, z)
            hit = (margin > _SEAM) & (c > hits[1, i] * _NEARER_FACTOR)
            hits[0, i] = np.float32(k) if hit else hits[0, i]
            hits[1, i] = c if hit else hits[1, i]
            hits[2, i] = min(hits[2, i], abs(margin))
    return hits


@kernel
def _below(values: Floats, limit: float) -> Ints:
    """Return `np.flatnonzero(values < limit)`, several times as fast."""
    indices = np.empty(len(values), np.uint32)
    count = 0
    for i in range(len(values)):
        indices[count] = i
        count += values[i] < limit
    return indices[:count]


@kernel
def _cover_edges(
    rays: Floats, tile: Floats, views: Floats, candidates: Ints, edges: Ints, coverage: Floats
) -> None:
    """Supersample the pixels `edges`, and write the share that each candidate covers."""
    subrays = np.empty((3, len(edges), _SAMPLES), np.float32)
    for axis in range(3):
        per_column = tile[1, axis]
        per_row = tile[2, axis]
        for e in range(len(edges)):
            ray = rays[axis, edges[e]]
            for s in range(_SAMPLES):
                subrays[axis, e, s] = (
                    ray + _SUBPIXELS[0, s] * per_column + _SUBPIXELS[1, s] * per_row
                )
    nearest = _trace(subrays.reshape(3, -1), views, candidates)[0].reshape(-1, _SAMPLES)
    for k in range(len(candidates)):
        for e in range(len(edges)):
            count = np.float32(0)
            for s in range(_SAMPLES):
                count += np.float32(nearest[e, s] == np.float32(k))
            coverage[k, edges[e]] = count / _SAMPLES
