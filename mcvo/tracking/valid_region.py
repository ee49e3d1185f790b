"""The region of a camera's image in which features may be tracked."""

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
"""Pixels of level 0 per pixel of that level."""
_RIM_MARGIN_PX = 2 * REACH
"""The margin inside the image circle in pixels, so that a stretched template stays off the rim."""
_UPDATE_EVERY = 10
"""Images between updates. The region changes slowly, so more often would waste time."""
_SETTLED_IMAGES = 30
"""The number of images after which the rim counts as known."""
_SETTLED_EVERY = 60
"""Images between recomputations of the mask from then on, unless something has changed."""
_VOTES_TO_MASK = 1.5
"""Static tracks needed to mask a pixel. It takes two, so that one false track masks nothing."""
_VOTE_DECAY = 0.995
"""The factor on the votes per update, so that a masked area is retried after some hundred
images."""


class ValidRegion:
    """The image without its border, the user's mask, the lens's rim and the airframe.

    Calibrations rarely say where the image circle ends, so the rim is found as the dark area that
    reaches a corner and has never been lit. The airframe is wherever tracks remain static
    while the camera rotates.
    """

    def __init__(self, camera: Camera, rays: RayTable) -> None:
        self._size = (camera.height, camera.width)
        self._allowed = rays.in_view.copy()
        if camera.mask is not None:
            self._allowed &= ~_dilate(~camera.mask, _SCALE // 2)[::_SCALE, ::_SCALE]
        self._brightest = np.zeros(self._allowed.shape, np.float32)
        self._static_votes = np.zeros(self._allowed.shape, np.float32)
        self._image_count = 0
        self._has_new_votes = False
        self.half_size_mask = self._combine()
        """The usable pixels of pyramid level 1."""

    @property
    def airframe(self) -> Bools:
        """The mask of what was found to move with the rig, at a quarter of the image's size."""
        return self._static_votes > _VOTES_TO_MASK

    def contains(self, pixels: Floats) -> Bools:
        """Return which `pixels` (N, 2) are inside the region."""
        return _contains(self.half_size_mask, pixels)

    def update(self, pyramid: Pyramid, urgent: bool) -> None:
        """Update the region from every tenth image, and from any that is `urgent`."""
        if urgent or self._image_count % _UPDATE_EVERY == 0:
            np.maximum(self._brightest, pyramid[_LEVEL], out=self._brightest)
            self._static_votes *= _VOTE_DECAY
            is_settled = self._image_count > _SETTLED_IMAGES
            is_due = not is_settled or self._image_count % _SETTLED_EVERY == 0
            if urgent or self._has_new_votes or is_due:
                self.half_size_mask = self._combine()
                self._has_new_votes = False
        self._image_count += 1

    def add_static_points(self, pixels: Floats) -> None:
        """Record that the tracks at `pixels` (N, 2) were static although the scene moved."""
        reach = REACH // _SCALE + 1
        self._has_new_votes |= bool(len(pixels))
        for u, v in np.rint(pixels / _SCALE).astype(int):
            rows = slice(max(v - reach, 0), v + reach + 1)
            columns = slice(max(u - reach, 0), u + reach + 1)
            self._static_votes[rows, columns] += 1

    def _combine(self) -> Bools:
        """Combine all exclusions into the mask of usable pixels on pyramid level 1."""
        blocked = _dilate(~self._allowed, REACH // _SCALE) | self.airframe
        blocked |= _dilate(self._outside_circle(), _RIM_MARGIN_PX // _SCALE)
        height, width = ((side + 1) // 2 for side in self._size)
        usable = np.ascontiguousarray(
            (~blocked).repeat(2, axis=0).repeat(2, axis=1)[:height, :width]
        )
        edge = REACH // 2
        usable[:edge] = False
        usable[-edge - 1 :] = False
        usable[:, :edge] = False
        usable[:, -edge - 1 :] = False
        return usable

    def _outside_circle(self) -> Bools:
        """Return the mask of the areas that have always been dark and reach an image corner."""
        corners = ([0, 0, -1, -1], [0, -1, 0, -1])
        black = np.median(self._brightest[corners])
        lit = np.median(self._brightest[::4, ::4])
        dark = (self._brightest < black + 0.2 * (lit - black)) & (black < 0.35 * lit)
        labels = cv2.connectedComponents(dark.astype(np.uint8))[1]
        return np.asarray(dark & np.isin(labels, labels[corners]))


def _dilate(mask: Bools, radius: int) -> Bools:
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
