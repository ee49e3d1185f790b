"""Find the dots of a depth camera's projector, which move with the rig, and take them out."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from mcvo.core.arrays import Bools, Image

PROJECTOR_WARNING = (
    "the images show a projector's dots, which move with the rig; they are filtered out, "
    "but poses are better with the emitter off"
)
_RADIUS_PX = 3
_CONTRAST = 4
"""A spot differs by so many grey levels from every pixel of the ring round it."""
_MIN_SPOTS = 600
_LOPSIDED = 3.5
"""Bright spots over dark ones. Real images with so many spots have 0.7 to 2.7."""
_STAYING = 0.35
_LEAVING = 0.15
"""Shares of the spots that are in the same place two images later."""
_INSPECTED_EVERY = 48
_RING = cv2.circle(np.zeros([2 * _RADIUS_PX + 1] * 2, np.uint8), (_RADIUS_PX,) * 2, _RADIUS_PX, 1)
_WIDE_IMAGE_PX = 1000


@dataclass(frozen=True)
class _Spots:
    """The pixels that are the peak of a small bright spot, and those of a dark one."""

    bright: Bools
    dark: Bools

    @classmethod
    def of(cls, image: Image) -> Self:
        smooth = np.asarray(cv2.blur(image, (2, 2)), np.uint8)
        return cls(_peaks(smooth), _peaks(~smooth))

    @property
    def are_many(self) -> bool:
        return bool(np.count_nonzero(self.bright) > _MIN_SPOTS)

    @property
    def is_lopsided(self) -> bool:
        count = np.count_nonzero(self.bright)
        return bool(count > max(_MIN_SPOTS, _LOPSIDED * np.count_nonzero(self.dark)))


class ProjectorFilter:
    """Texture has as many dark spots as bright ones, and both move with the scene.

    So far more bright ones are filtered out at once, and called dots when they stay put while the
    dark ones move. Four images in a row are inspected, as an emitter may light every second one.
    """

    def __init__(self) -> None:
        self.is_filtering = False
        self.has_found_dots = False
        self._images = 0
        self._inspected: list[_Spots] = []

    def inspect(self, image: Image) -> None:
        """Take the next image of one camera."""
        phase = self._images % _INSPECTED_EVERY
        self._images += 1
        if phase > 3 or phase != len(self._inspected):
            return
        self._inspected.append(_Spots.of(image))
        self.is_filtering |= self._inspected[-1].is_lopsided
        if phase == 1 and not (self.is_filtering or any(s.are_many for s in self._inspected)):
            self._inspected = []
        elif phase == 3:
            self._judge(self._inspected)
            self._inspected = []

    def filtered(self, image: Image) -> Image:
        """Without its bright spots, by a morphological opening, if there may be dots."""
        if not self.is_filtering:
            return image
        size = 7 if image.shape[1] > _WIDE_IMAGE_PX else 5
        disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (size, size))
        return np.asarray(cv2.morphologyEx(image, cv2.MORPH_OPEN, disc), np.uint8)

    def _judge(self, inspected: list[_Spots]) -> None:
        lit = int(np.count_nonzero(inspected[1].bright) > np.count_nonzero(inspected[0].bright))
        before, after = inspected[lit::2]
        bright = _share_staying(before.bright, after.bright)
        is_moving = _share_staying(before.dark, after.dark) < _LEAVING
        if is_moving or not before.is_lopsided:
            self.has_found_dots = bool(is_moving and before.are_many and bright > _STAYING)
            self.is_filtering = self.has_found_dots or (before.is_lopsided and bright > _LEAVING)


def _peaks(image: Image) -> Bools:
    stands_out = cv2.subtract(image, cv2.dilate(image, _RING)) > _CONTRAST
    return np.asarray(stands_out & (image == cv2.dilate(image, np.ones((3, 3), np.uint8))))


def _share_staying(before: Bools, after: Bools) -> float:
    near = cv2.dilate(after.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
    return int(np.count_nonzero(before & near)) / max(int(np.count_nonzero(before)), 1)
