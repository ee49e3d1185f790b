"""Feature matches between two images. They use no calibration, so they can test one."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from mcvo.core.arrays import Bools, Bytes, Floats, Image, Table

_MAX_CORNERS = 500
"""ORB corners per image. It bounds the cost of brute-force matching."""
_WORKING_PIXELS = 500_000
"""Larger images are downscaled to about this many pixels, which bounds the cost of detection."""
_MAX_DISTANCE_RATIO = 0.8
"""The ratio test: the best descriptor distance must be under this share of the second best."""
_WINDOW = (15, 15)
"""The Lucas-Kanade window that refines a match, in pixels."""
_MAX_SHIFT_PX = 2.5
"""A match is rejected if refinement moves it this far, as it is then not the same corner."""
_NEIGHBOURS = 8
"""How many of the nearest matches each one is compared with."""
_MIN_CONSISTENT_NEIGHBOURS = 3
"""How many of those must keep their distance. A wrong match seldom agrees with several."""
_DISTANCE_TOLERANCE_PX = 4
"""How much the distance between two close matches may differ between the images, from noise."""
_DISTANCE_TOLERANCE = 0.3
"""The share of that distance by which it may differ in addition, from the change of viewpoint."""


@dataclass(frozen=True)
class Matches(Table):
    """The pixels (N, 2) of the same scene points in two images."""

    first: Floats
    second: Floats


@dataclass(frozen=True)
class ImageFeatures:
    """An image, downscaled by `scale`, with its ORB corners (N, 2) and descriptors."""

    image: Image
    scale: float
    corners: Floats
    descriptors: Bytes

    @classmethod
    def of(cls, image: Image, mask: Bools | None = None) -> Self:
        """Detect corners where `mask` is True, after equalizing so that dark parts get some too."""
        scale = max(round((image.size / _WORKING_PIXELS) ** 0.5), 1)
        height = image.shape[0] // scale
        width = image.shape[1] // scale
        cropped = image[: height * scale, : width * scale]
        small = cv2.resize(cropped, (width, height), interpolation=cv2.INTER_AREA)
        equalized = np.asarray(cv2.equalizeHist(small), np.uint8)
        small_mask = None
        if mask is not None:
            small_mask = mask[::scale, ::scale][:height, :width].astype(np.uint8)
        orb = cv2.ORB.create(_MAX_CORNERS, nlevels=2, edgeThreshold=16)
        corners, descriptors = orb.detectAndCompute(equalized, small_mask)
        pixels = np.array([corner.pt for corner in corners], np.float32).reshape(-1, 2)
        return cls(equalized, scale, pixels, np.asarray(descriptors if corners else [], np.uint8))

    def full_size(self, pixels: Floats) -> Floats:
        """Convert pixels of `image` to pixels of the original."""
        return np.asarray((pixels + 0.5) * self.scale - 0.5, float)


def match(first: ImageFeatures, second: ImageFeatures) -> Matches:
    """Return the matches that pass the ratio test and are displaced as their neighbours are."""
    no_matches = Matches(np.zeros((0, 2)), np.zeros((0, 2)))
    if min(len(first.corners), len(second.corners)) <= _NEIGHBOURS:
        return no_matches
    ranked = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(first.descriptors, second.descriptors, k=2)
    distinctive = [
        best for best, other in ranked if best.distance < _MAX_DISTANCE_RATIO * other.distance
    ]
    a = first.corners[[found.queryIdx for found in distinctive]]
    b = second.corners[[found.trainIdx for found in distinctive]]
    is_consistent = _is_locally_consistent(a, b)
    if not is_consistent.any():
        return no_matches
    a = a[is_consistent]
    b = b[is_consistent]
    refined = _refine(first.image, second.image, a, b)
    is_valid = np.linalg.norm(refined - b, axis=1) < _MAX_SHIFT_PX
    return Matches(first.full_size(a[is_valid]), second.full_size(refined[is_valid]))


def _is_locally_consistent(a: Floats, b: Floats) -> Bools:
    """Return which matches keep their distance to several of their nearest neighbours."""
    if len(a) <= _NEIGHBOURS:
        return np.zeros(len(a), bool)
    distances_a = _pairwise_distances(a)
    distances_b = _pairwise_distances(b)
    distances_a[distances_a < 2 * _MAX_SHIFT_PX] = np.inf  # The same corner, at another scale.
    nearest = np.argpartition(distances_a, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
    before = np.take_along_axis(distances_a, nearest, 1)
    after = np.take_along_axis(distances_b, nearest, 1)
    is_consistent = np.abs(after - before) < _DISTANCE_TOLERANCE_PX + _DISTANCE_TOLERANCE * before
    return np.asarray(np.sum(is_consistent, axis=1) >= _MIN_CONSISTENT_NEIGHBOURS)


def _pairwise_distances(pixels: Floats) -> Floats:
    """Return the distances (N, N) between pixels (N, 2)."""
    x, y = pixels.T
    return np.asarray(np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2))


def _refine(first: Image, second: Image, a: Floats, b: Floats) -> Floats:
    """Return the pixels `b` refined to subpixel accuracy by Lucas-Kanade; NaN where that fails."""
    height, width = np.maximum(first.shape, second.shape)

    def padded(image: Image) -> Image:
        return np.pad(image, ((0, height - image.shape[0]), (0, width - image.shape[1])))

    found, status, _ = cv2.calcOpticalFlowPyrLK(
        padded(first),
        padded(second),
        a,
        b.copy(),
        winSize=_WINDOW,
        maxLevel=0,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return np.where(status == 1, found, np.nan)
