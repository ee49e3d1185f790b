"""What the renderer sees: textured rectangles, with their mip maps in one array."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from mcvo.core.arrays import Floats, Image, Ints

LEVELS = 12
"""Mip levels per texture. A texel of the last covers 2048 x 2048 of the first."""
_HALVING_FILTER = np.array([1, 3, 3, 1], np.float32) / 8
"""The binomial low-pass filter that precedes each halving."""


@dataclass(frozen=True, eq=False)
class Panel:
    """A one-sided rectangle. Seen from its front, `corner` is the texture's top left corner.

    `across` and `down` are its whole top and left edges. All three are (3,), in metres.
    """

    corner: Floats
    across: Floats
    down: Floats
    texture: Image
    at_infinity: bool = False
    """The coordinates are relative to the camera, wherever it is, so there is no parallax."""


class World:
    """P panels as arrays. Of two in one plane, the earlier one is visible."""

    def __init__(self, panels: Sequence[Panel]) -> None:
        self.axes = np.array([np.column_stack([p.across, p.down, p.corner]) for p in panels], float)
        """(P, 3, 3) Maps (u, v, 1), with u and v from 0 to 1, to the map frame."""
        self.at_infinity = np.array([panel.at_infinity for panel in panels])
        self.sizes = np.array([panel.texture.shape[::-1] for panel in panels], float)
        """(P, 2) Each texture's width and height."""
        levels = [level for panel in panels for level in _mip_map(panel.texture)]
        starts = np.cumsum([0] + [level.size for level in levels[:-1]])
        layout = [(start, *level.shape[::-1]) for start, level in zip(starts, levels, strict=True)]
        self.levels = np.array(layout, np.uint32).reshape(len(panels), LEVELS, 3)
        """(P, LEVELS, 3) Each level's start in `texels`, its width and its height."""
        self.texels = np.concatenate([level.ravel() for level in levels])


def _mip_map(texture: Image) -> list[Ints]:
    """Return ever coarser copies of a texture, each with a border of one texel.

    The filter has even length, so texel i of level l is centred on (i + 0.5) 2^l at every level.
    A texel's high byte is the next level's value at that place, so that one look-up serves both.
    """
    levels: list[Ints] = []
    for _ in range(LEVELS):
        taps = _HALVING_FILTER
        smooth = cv2.sepFilter2D(
            texture, -1, taps, taps, anchor=(1, 1), borderType=cv2.BORDER_REPLICATE
        )
        halved = np.ascontiguousarray(smooth[::2, ::2], np.uint8)
        doubled = cv2.resize(halved, None, fx=2, fy=2)[: len(texture), : texture.shape[1]]
        both = cv2.copyMakeBorder(cv2.merge([texture, doubled]), 1, 1, 1, 1, cv2.BORDER_REPLICATE)
        levels.append(both.view("<u2")[..., 0])
        texture = halved
    return levels
