"""Where in a camera's image a track may lie."""

import cv2
import numpy as np

from mcvo.core.arrays import Bools, Floats
from mcvo.core.jit.decorators import kernel
from mcvo.rig import Camera
from mcvo.tracking.pyramid import Pyramid
from mcvo.tracking.ray_table import RayTable
from mcvo.tracking.templates import REACH

_LEVEL = 2
"""The pyramid level whose pixels are the nodes of the ray table."""
_SCALE = 2**_LEVEL
_RIM_MARGIN_PX = 2 * REACH
_UPDATE_EVERY = 10
_SETTLED_IMAGES = 30
_SETTLED_EVERY = 60
"""After so many images the rim is known, and is drawn anew only this often."""
_STRIKES_TO_MASK = 1.5
_STRIKE_DECAY = 0.995
"""Per update, so that a masked place is tried again after some hundred images."""


class ValidRegion:
    """The image without its border, the user's mask, the lens's rim and the airframe.

    Calibrations rarely say where the image circle ends, so the rim is found as the dark area that
    reaches a corner and has never been lit. The airframe is wherever tracks keep staying put
    while the camera turns.
    """

    def __init__(self, camera: Camera, rays: RayTable) -> None:
        self._size = (camera.height, camera.width)
        self._allowed = rays.in_view.copy()
        if camera.mask is not None:
            self._allowed &= ~_grown(~camera.mask, _SCALE // 2)[::_SCALE, ::_SCALE]
        self._brightest = np.zeros(self._allowed.shape, np.float32)
        self._strikes = np.zeros(self._allowed.shape, np.float32)
        self._images = 0
        self._has_new_strikes = False
        self.half_size_mask = self._combine()
        """The usable pixels of pyramid level 1."""

    @property
    def airframe(self) -> Bools:
        """What was found to move with the rig, at a quarter of the image's size."""
        return self._strikes > _STRIKES_TO_MASK

    def contains(self, pixels: Floats) -> Bools:
        """Which `pixels` (N, 2) are usable."""
        return _contains(self.half_size_mask, pixels)

    def update(self, pyramid: Pyramid, urgent: bool) -> None:
        """Learn from an image: from every tenth, and from any that is `urgent`."""
        if urgent or self._images % _UPDATE_EVERY == 0:
            np.maximum(self._brightest, pyramid[_LEVEL], out=self._brightest)
            self._strikes *= _STRIKE_DECAY
            is_settled = self._images > _SETTLED_IMAGES and self._images % _SETTLED_EVERY
            if urgent or self._has_new_strikes or not is_settled:
                self.half_size_mask = self._combine()
                self._has_new_strikes = False
        self._images += 1

    def add_static_points(self, pixels: Floats) -> None:
        """Note that tracks at `pixels` (N, 2) stood still although the scene moved."""
        reach = REACH // _SCALE + 1
        self._has_new_strikes |= bool(len(pixels))
        for u, v in np.rint(pixels / _SCALE).astype(int):
            self._strikes[max(v - reach, 0) : v + reach + 1, max(u - reach, 0) : u + reach + 1] += 1

    def _combine(self) -> Bools:
        blocked = _grown(~self._allowed, REACH // _SCALE) | self.airframe
        blocked |= _grown(self._outside_circle(), _RIM_MARGIN_PX // _SCALE)
        height, width = ((side + 1) // 2 for side in self._size)
        usable = np.ascontiguousarray(
            (~blocked).repeat(2, axis=0).repeat(2, axis=1)[:height, :width]
        )
        edge = REACH // 2
        usable[:edge] = usable[-edge - 1 :] = usable[:, :edge] = usable[:, -edge - 1 :] = False
        return usable

    def _outside_circle(self) -> Bools:
        corners = ([0, 0, -1, -1], [0, -1, 0, -1])
        black = np.median(self._brightest[corners])
        lit = np.median(self._brightest[::4, ::4])
        dark = (self._brightest < black + 0.2 * (lit - black)) & (black < 0.35 * lit)
        labels = cv2.connectedComponents(dark.astype(np.uint8))[1]
        return np.asarray(dark & np.isin(labels, labels[corners]))


def _grown(mask: Bools, radius: int) -> Bools:
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1, 2 * radius + 1))
    return np.asarray(cv2.dilate(mask.astype(np.uint8), disc) > 0)


@kernel
def _contains(half_size: Bools, pixels: Floats) -> Bools:
    inside = np.zeros(len(pixels), np.bool_)
    for i in range(len(pixels)):
        u = pixels[i, 0] / 2 + 0.5
        v = pixels[i, 1] / 2 + 0.5
        if 0 <= u < half_size.shape[1] and 0 <= v < half_size.shape[0]:
            inside[i] = half_size[int(v), int(u)]
    return inside
