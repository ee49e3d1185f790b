"""Detection of the 36h11 tags of Kalibr's grid.

The squares at their corners join the tags' outlines, so black is thinned until they separate. That
corrupts the bits of a small tag, which are therefore read from the original image.
"""

import cv2
import numpy as np

from mcvo.core.arrays import Floats, Image

_FAMILY = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
_BITS = 6
"""The number of data cells along a side of a 36h11 tag."""
_BORDERS = (2, 1)
"""The widths of a tag's border, in cells: Kalibr's own, and that of other generators."""
_THINNINGS = (3, 5)
"""Pixels. The sizes of dilation that are tried to separate the tags from the corner squares."""
_MIN_AREA = 100
"""Square pixels. A smaller outline is too small for its cells to be read."""
_RECTIFIED_SIDE = 40
"""Pixels. The side of the rectified tag in which the corners are refined."""
_INVERSE_WARP = cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR
_CORRECTION = 0.6
"""The share of the family's capacity for error correction that is used."""
_STOP = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 15, 0.01)
"""Subpixel refinement ends after 15 iterations, or at a step of 0.01 pixels."""


def find_tags(image: Image, count: int) -> dict[int, Floats]:
    """Return, by id below `count`, each tag's corners (4, 2), clockwise from its own top left."""
    settings = cv2.aruco.DetectorParameters()
    settings.minMarkerDistanceRate = 0.02
    settings.polygonalApproxAccuracyRate = 0.06
    detector = cv2.aruco.ArucoDetector(_FAMILY, settings)
    tags = dict[int, Floats]()
    for thinning in _THINNINGS:
        thinned = cv2.dilate(image, np.ones((thinning,) * 2, np.uint8))
        decoded, _, rejected = detector.detectMarkers(thinned)
        for outline in np.array([*decoded, *rejected], np.float32):
            if cv2.contourArea(outline) < _MIN_AREA or _is_duplicate(outline, tags):
                continue
            corners = _undo_thinning(image, np.reshape(outline, (4, 2)), thinning)
            for border in _BORDERS:
                known, tag, quarter_turns = _FAMILY.identify(
                    _bits(image, corners, border), _CORRECTION
                )
                if known and tag < count:
                    tags.setdefault(
                        tag, _refine_rectified(image, np.roll(corners, quarter_turns, axis=0))
                    )
    return tags


def _is_duplicate(outline: Floats, tags: dict[int, Floats]) -> bool:
    """Return whether the outline's centre is within 4 pixels of that of a known tag."""
    centres = np.reshape(list(tags.values()), (-1, 4, 2)).mean(axis=1)
    return bool(np.any(np.abs(centres - outline.reshape(4, 2).mean(axis=0)).max(axis=1) < 4))


def _undo_thinning(image: Image, outline: Floats, thinning: int) -> Floats:
    """Return an outline's corners (4, 2) as they were before the thinning."""
    outwards = outline - outline.mean(axis=0)
    corners = outline + thinning / 2 * outwards / np.abs(outwards).max(axis=1)[:, None].clip(1)
    corners = corners.clip(0, np.array(image.shape[::-1]) - 1).astype(np.float32)
    half_window = int(np.clip(np.linalg.norm(outwards, axis=1).min() / 4, 3, 8))
    return np.reshape(
        cv2.cornerSubPix(
            image, corners.reshape(4, 1, 2), (half_window, half_window), (-1, -1), _STOP
        ),
        (4, 2),
    )


def _refine_rectified(image: Image, corners: Floats) -> Floats:
    """Refine the corners in the rectified tag, as an acute one is biased in the image."""
    square = (_RECTIFIED_SIDE * (np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) + 0.5)).astype(
        np.float32
    )
    for _ in range(3):
        H = cv2.getPerspectiveTransform(square, corners.astype(np.float32))
        rectified = cv2.warpPerspective(image, H, (2 * _RECTIFIED_SIDE,) * 2, flags=_INVERSE_WARP)
        found = cv2.cornerSubPix(
            rectified, square[:, None].copy(), (_RECTIFIED_SIDE // 5,) * 2, (-1, -1), _STOP
        )
        corners = np.array(cv2.perspectiveTransform(found, H), float).reshape(4, 2)
    return corners


def _bits(image: Image, corners: Floats, border: int) -> Image:
    """Return the cells (6, 6) inside the border: 1 for white, 0 for black."""
    square = (_BITS + 2 * border) * np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) - border - 0.5
    H = cv2.getPerspectiveTransform(square.astype(np.float32), corners.astype(np.float32))
    cells = cv2.warpPerspective(image, H, (_BITS, _BITS), flags=_INVERSE_WARP)
    return np.asarray(cv2.threshold(cells, 0, 1, cv2.THRESH_OTSU)[1], np.uint8)
