"""Smoothed tiles of an image. Templates read under a fifth of it, so the rest is not smoothed."""

import numpy as np

from mcvo.core.arrays import Floats, Image, as_kernel_array
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.tracking.filters import smooth_tile
from mcvo.tracking.simd import LANES

MAX_SIDE = 48
"""The largest tile's side in pixels. It holds a template at its largest stretch, with a margin."""


def tiles_around(image: Image, pixels: Floats, side: int = MAX_SIDE) -> tuple[Floats, Floats]:
    """Return N smoothed square tiles stacked into one image, and the offsets (N, 2) into it.

    Each of the `pixels` is at pixel + offset in that image. `side` is a multiple of `LANES`.
    """
    tiles = np.empty((len(pixels) * side, side), np.float32)
    offsets = np.empty((len(pixels), 2))
    _fill_tiles(image, as_kernel_array(pixels), tiles, offsets)
    return tiles, offsets


@kernel
def _fill_tiles(image: Image, pixels: Floats, tiles: Floats, offsets: Floats) -> None:
    side = tiles.shape[1]
    for i in range(len(pixels)):
        left = _start(pixels[i, 0], side)
        top = _start(pixels[i, 1], side)
        smooth_tile(image, left, top, tiles[i * side : (i + 1) * side])
        offsets[i, 0] = -left
        offsets[i, 1] = i * side - top


@inner_kernel
def tile_bounds(pixel: Floats, reach_x: float, reach_y: float) -> tuple[int, int, int, int]:
    """Return the left, top, rows and columns of a tile with this reach around `pixel` (2,)."""
    rows = _side(reach_y)
    columns = (_side(reach_x) + LANES - 1) & -LANES
    return _start(pixel[0], columns), _start(pixel[1], rows), rows, columns


@inner_kernel
def _side(reach: float) -> int:
    return int(2 * reach) + 3 if 2 * reach + 3 < MAX_SIDE else MAX_SIDE


@inner_kernel
def _start(centre: float, side: int) -> int:
    """Return the first pixel of a span around `centre`; outside the image if that is invalid."""
    return int(np.floor(centre + 1 - side / 2)) if abs(centre) < 1e6 else -side
