"""Reading the 36h11 tags of Kalibr's grid.

The squares at their corners join the tags' outlines, so black is thinned until they part. That
spoils the bits of a small tag, which are therefore read from the image as it was.
"""

import cv2
import numpy as np

from mcvo.core.arrays import Floats, Image

_FAMILY = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
_BITS = 6
_BORDERS = (2, 1)
"""In bits: Kalibr's own, and that of other generators."""
_THINNINGS = (3, 5)
_LEAST_AREA = 100
_SIDE = 40
_BACKWARDS = cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR
_CORRECTION = 0.6
"""The share of the family's power to correct errors that is used."""
_STOP = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 15, 0.01)


def find_tags(image: Image, count: int) -> dict[int, Floats]:
    """By id below `count`, each tag's corners (4, 2), clockwise from its own top left."""
    settings = cv2.aruco.DetectorParameters()
    settings.minMarkerDistanceRate = 0.02
    settings.polygonalApproxAccuracyRate = 0.06
    detector = cv2.aruco.ArucoDetector(_FAMILY, settings)
    tags = dict[int, Floats]()
    for thinning in _THINNINGS:
        read, _, unread = detector.detectMarkers(
            cv2.dilate(image, np.ones((thinning,) * 2, np.uint8))
        )
        for outline in np.array([*read, *unread], np.float32):
            if cv2.contourArea(outline) < _LEAST_AREA or _is_among(outline, tags):
                continue
            corners = _restored(image, np.reshape(outline, (4, 2)), thinning)
            for border in _BORDERS:
                known, tag, turns = _FAMILY.identify(_bits(image, corners, border), _CORRECTION)
                if known and tag < count:
                    tags.setdefault(tag, _squared(image, np.roll(corners, turns, axis=0)))
    return tags


def _is_among(outline: Floats, tags: dict[int, Floats]) -> bool:
    middles = np.reshape(list(tags.values()), (-1, 4, 2)).mean(axis=1)
    return bool(np.any(np.abs(middles - outline.reshape(4, 2).mean(axis=0)).max(axis=1) < 4))


def _restored(image: Image, outline: Floats, thinning: int) -> Floats:
    """An outline's corners as they were before the thinning."""
    outwards = outline - outline.mean(axis=0)
    corners = outline + thinning / 2 * outwards / np.abs(outwards).max(axis=1)[:, None].clip(1)
    corners = corners.clip(0, np.array(image.shape[::-1]) - 1).astype(np.float32)
    half = int(np.clip(np.linalg.norm(outwards, axis=1).min() / 4, 3, 8))
    return np.reshape(
        cv2.cornerSubPix(image, corners.reshape(4, 1, 2), (half, half), (-1, -1), _STOP), (4, 2)
    )


def _squared(image: Image, corners: Floats) -> Floats:
    """The corners found again in the rectified tag, as a sharp one slips off in the image."""
    square = (_SIDE * (np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) + 0.5)).astype(np.float32)
    for _ in range(3):
        H = cv2.getPerspectiveTransform(square, corners.astype(np.float32))
        flat = cv2.warpPerspective(image, H, (2 * _SIDE,) * 2, flags=_BACKWARDS)
        found = cv2.cornerSubPix(flat, square[:, None].copy(), (_SIDE // 5,) * 2, (-1, -1), _STOP)
        corners = np.array(cv2.perspectiveTransform(found, H), float).reshape(4, 2)
    return corners


def _bits(image: Image, corners: Floats, border: int) -> Image:
    """Which cells inside a border are white, (6, 6)."""
    square = (_BITS + 2 * border) * np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) - border - 0.5
    H = cv2.getPerspectiveTransform(square.astype(np.float32), corners.astype(np.float32))
    cells = cv2.warpPerspective(image, H, (_BITS, _BITS), flags=_BACKWARDS)
    return np.asarray(cv2.threshold(cells, 0, 1, cv2.THRESH_OTSU)[1], np.uint8)
