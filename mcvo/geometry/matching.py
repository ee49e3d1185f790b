"""Matches between two images that owe nothing to the calibration, so that they can judge it."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from mcvo.core.arrays import Bools, Bytes, Floats, Image, Table

_CORNERS = 500
_WORKING_PIXELS = 500_000
"""Larger images are searched at about this size."""
_RATIO = 0.8
_WINDOW = (15, 15)
_MAX_SHIFT_PX = 2.5
_NEIGHBOURS = 8
_SUPPORTERS = 3


@dataclass(frozen=True)
class Matches(Table):
    """The pixels (N, 2) of the same spots in two images."""

    first: Floats
    second: Floats


@dataclass(frozen=True)
class ImageFeatures:
    """An image, perhaps shrunk by `scale`, with its ORB corners."""

    image: Image
    scale: float
    corners: Floats
    descriptors: Bytes

    @classmethod
    def of(cls, image: Image, mask: Bools | None = None) -> Self:
        """Contrast is evened out first, so that dark parts get corners too."""
        scale = max(round((image.size / _WORKING_PIXELS) ** 0.5), 1)
        height, width = (side // scale for side in image.shape)
        whole = image[: height * scale, : width * scale]
        small = cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA)
        even = np.asarray(cv2.equalizeHist(small), np.uint8)
        allowed = None if mask is None else mask[::scale, ::scale][:height, :width].astype(np.uint8)
        orb = cv2.ORB.create(_CORNERS, nlevels=2, edgeThreshold=16)
        corners, descriptors = orb.detectAndCompute(even, allowed)
        pixels = np.array([corner.pt for corner in corners], np.float32).reshape(-1, 2)
        return cls(even, scale, pixels, np.asarray(descriptors if corners else [], np.uint8))

    def full_size(self, pixels: Floats) -> Floats:
        """Pixels of `image` as pixels of the original."""
        return np.asarray((pixels + 0.5) * self.scale - 0.5, float)


def match(first: ImageFeatures, second: ImageFeatures) -> Matches:
    """Corners that are clearly each other's best likeness, and move as their neighbours do."""
    none = Matches(np.zeros((0, 2)), np.zeros((0, 2)))
    if min(len(first.corners), len(second.corners)) <= _NEIGHBOURS:
        return none
    ranked = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(first.descriptors, second.descriptors, k=2)
    clear = [best for best, other in ranked if best.distance < _RATIO * other.distance]
    a = first.corners[[found.queryIdx for found in clear]]
    b = second.corners[[found.trainIdx for found in clear]]
    coherent = _coherent(a, b)
    if not coherent.any():
        return none
    a = a[coherent]
    b = b[coherent]
    refined = _refine(first.image, second.image, a, b)
    sound = np.linalg.norm(refined - b, axis=1) < _MAX_SHIFT_PX
    return Matches(first.full_size(a[sound]), second.full_size(refined[sound]))


def _coherent(a: Floats, b: Floats) -> Bools:
    """Which matches keep their distance to several of their nearest neighbours."""
    if len(a) <= _NEIGHBOURS:
        return np.zeros(len(a), bool)
    apart_a, apart_b = (
        np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2) for x, y in (a.T, b.T)
    )
    apart_a[apart_a < 2 * _MAX_SHIFT_PX] = np.inf  # The same corner, at another scale.
    nearest = np.argpartition(apart_a, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
    before, after = (np.take_along_axis(d, nearest, 1) for d in (apart_a, apart_b))
    return np.asarray(np.sum(np.abs(after - before) < 4 + 0.3 * before, axis=1) >= _SUPPORTERS)


def _refine(first: Image, second: Image, a: Floats, b: Floats) -> Floats:
    """`b` to a fraction of a pixel, or NaN."""
    height, width = np.maximum(first.shape, second.shape)
    one, other = (
        np.pad(image, ((0, height - image.shape[0]), (0, width - image.shape[1])))
        for image in (first, second)
    )
    found, status, _ = cv2.calcOpticalFlowPyrLK(
        one, other, a, b.copy(), winSize=_WINDOW, maxLevel=0, flags=cv2.OPTFLOW_USE_INITIAL_FLOW
    )
    return np.where(status == 1, found, np.nan)
