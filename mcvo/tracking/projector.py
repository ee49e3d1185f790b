"""Detect and remove the dots of a depth camera's projector, which move with the rig."""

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
"""The radius, in pixels, of the ring with which a spot is compared: just larger than a dot."""
_CONTRAST = 4
"""Grey levels by which a spot differs from every pixel of its ring, to exceed the noise."""
_MIN_SPOTS = 600
"""Bright spots per image below which there is no projector pattern."""
_MAX_BRIGHT_RATIO = 3.5
"""The ratio of bright to dark spots that suggests dots. Real texture has 0.7 to 2.7."""
_STATIC_FRACTION = 0.35
"""Spots are static if more than this fraction are at the same pixel two images later."""
_MOVING_FRACTION = 0.15
"""Spots are moving if less than this fraction are at the same pixel two images later."""
_INSPECTED_EVERY = 48
"""Images between the starts of two inspections, which are too costly for every image."""
_RING = cv2.circle(np.zeros([2 * _RADIUS_PX + 1] * 2, np.uint8), (_RADIUS_PX,) * 2, _RADIUS_PX, 1)
_WIDE_IMAGE_PX = 1000
"""The image width, in pixels, above which dots are larger and need a larger opening."""


@dataclass(frozen=True)
class _Spots:
    """Masks of the peaks of small bright spots, and of small dark ones."""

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
    def is_mostly_bright(self) -> bool:
        count = np.count_nonzero(self.bright)
        return bool(count > max(_MIN_SPOTS, _MAX_BRIGHT_RATIO * np.count_nonzero(self.dark)))


class ProjectorFilter:
    """Detect a projector's dots in one camera group, and filter them out.

    Natural texture has as many dark spots as bright ones, and both move with the scene. So an
    excess of bright spots is filtered at once, and reported as dots if they are static while the
    dark ones move. Four consecutive images are inspected, because an emitter may light only every
    second one.
    """

    def __init__(self) -> None:
        self.is_filtering = False
        self.has_found_dots = False
        self._image_count = 0
        self._inspected: list[_Spots] = []

    def inspect(self, image: Image) -> None:
        """Update the detection with the next image of one camera."""
        phase = self._image_count % _INSPECTED_EVERY
        self._image_count += 1
        if phase > 3 or phase != len(self._inspected):
            return
        self._inspected.append(_Spots.of(image))
        self.is_filtering |= self._inspected[-1].is_mostly_bright
        if phase == 1:
            has_many = any(spots.are_many for spots in self._inspected)
            if not (self.is_filtering or has_many):
                self._inspected = []
        elif phase == 3:
            self._classify(self._inspected)
            self._inspected = []

    def filtered(self, image: Image) -> Image:
        """Return the image without bright spots, by morphological opening, if it may have dots."""
        if not self.is_filtering:
            return image
        size = 7 if image.shape[1] > _WIDE_IMAGE_PX else 5
        disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (size, size))
        return np.asarray(cv2.morphologyEx(image, cv2.MORPH_OPEN, disc), np.uint8)

    def _classify(self, inspected: list[_Spots]) -> None:
        """Decide from four consecutive images whether the bright spots are dots."""
        lit = int(np.count_nonzero(inspected[1].bright) > np.count_nonzero(inspected[0].bright))
        before, after = inspected[lit::2]
        static_bright = _static_fraction(before.bright, after.bright)
        is_moving = _static_fraction(before.dark, after.dark) < _MOVING_FRACTION
        if is_moving or not before.is_mostly_bright:
            are_static = static_bright > _STATIC_FRACTION
            self.has_found_dots = bool(is_moving and before.are_many and are_static)
            may_be_dots = before.is_mostly_bright and static_bright > _MOVING_FRACTION
            self.is_filtering = self.has_found_dots or may_be_dots


def _peaks(image: Image) -> Bools:
    """Return the mask of local maxima that are brighter than their whole ring."""
    stands_out = cv2.subtract(image, cv2.dilate(image, _RING)) > _CONTRAST
    return np.asarray(stands_out & (image == cv2.dilate(image, np.ones((3, 3), np.uint8))))


def _static_fraction(before: Bools, after: Bools) -> float:
    """Return the fraction of the spots `before` that have a spot `after` within one pixel."""
    near = cv2.dilate(after.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
    return int(np.count_nonzero(before & near)) / max(int(np.count_nonzero(before)), 1)
