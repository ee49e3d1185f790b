"""Shi-Tomasi corners, one to each empty cell of a grid, so that they spread over the image."""

import cv2
import numpy as np

from mcvo.arrays import Bools, Floats, Ints, kernel
from mcvo.tracking.pyramid import Pyramid
from mcvo.tracking.usable import UsableArea

_CELLS_PER_POINT = 2.0
_CROWDED_CELLS = 0.6
_SPREADING = 3
"""A corner's strength counts over this power of the density of tracks round it."""
_WINDOW = 5
"""The structure tensor's side on level 1, where the corners are found."""
_REST = 5
"""For how many images a cell without any corner is left alone."""


class CornerGrid:
    """Finds new corners for one camera."""

    def __init__(self, area: UsableArea, points: int, min_gradient: float) -> None:
        self._area, self._min_score = area, min_gradient**2
        height, width = area.half_size.shape
        self._cell = max(int(np.sqrt(area.half_size.sum() / (_CELLS_PER_POINT * points))), 4)
        self._resting = np.zeros((-(-height // self._cell), -(-width // self._cell)), np.int64)

    def detect(self, pyramid: Pyramid, tracked: Floats, wanted: int) -> Floats:
        """Up to `wanted` corners (M, 2), away from the `tracked` pixels (N, 2) and each other."""
        if len(tracked) < wanted:
            self._resting[:] = 0  # Most tracks are gone, so the view has changed.
        occupied = np.zeros(self._resting.shape, np.float32)
        columns, rows = (tracked / (2 * self._cell)).astype(np.int64).T
        np.add.at(occupied, (rows, columns), 1)
        empty = (self._resting <= 0) & (occupied == 0)
        self._resting -= 1
        cells = np.argwhere(empty)
        corners, scores = _best_corners(pyramid[1], self._area.half_size, cells.copy(), self._cell)
        strong = scores >= self._min_score
        self._resting[tuple(cells[~strong].T)] = _REST
        merit = scores / _density(occupied)[empty] ** _SPREADING
        ranked = 2 * corners[strong][np.argsort(-merit[strong], kind="stable")]
        return ranked[_keep_apart(ranked, tracked, float(self._cell))][:wanted]

    def crowded(self, pixels: Floats) -> Bools:
        """Which of the `pixels` (N, 2) are too close to an earlier one."""
        return ~_keep_apart(pixels, pixels[:0], _CROWDED_CELLS * self._cell)


def _density(counts: Floats) -> Floats:
    """The tracks per cell in each cell's surroundings, and never quite zero."""
    return np.asarray(cv2.GaussianBlur(counts, (0, 0), 2.0) + 0.01)


@kernel
def _best_corners(image: Floats, usable: Bools, cells: Ints, cell: int) -> tuple[Floats, Floats]:
    """The usable pixel of each cell whose structure tensor has the largest smaller eigenvalue."""
    corners, scores = np.zeros((len(cells), 2)), np.zeros(len(cells))
    margin = _WINDOW // 2 + 1
    tensor = np.empty((3, cell + _WINDOW, cell + _WINDOW), np.float32)
    for i in range(len(cells)):
        top, left = max(cells[i, 0] * cell, margin), max(cells[i, 1] * cell, margin)
        height = min((cells[i, 0] + 1) * cell, image.shape[0] - margin) - top
        width = min((cells[i, 1] + 1) * cell, image.shape[1] - margin) - left
        if height <= 0 or width <= 0 or not usable[top : top + height, left : left + width].any():
            continue
        _structure_tensor(image, top - margin, left - margin, height, width, tensor)
        for v in range(height):
            for u in range(width):
                xx, xy, yy = tensor[0, v, u], tensor[1, v, u], tensor[2, v, u]
                score = (xx + yy - np.sqrt((xx - yy) ** 2 + 4 * xy * xy)) / (8 * _WINDOW**2)
                if score > scores[i] and usable[top + v, left + u]:
                    scores[i], corners[i, 0], corners[i, 1] = score, left + u, top + v
    return corners, scores


@kernel
def _structure_tensor(
    image: Floats, top: int, left: int, height: int, width: int, tensor: Floats
) -> None:
    """Window sums of gx^2, gx gy and gy^2, with central differences g that are twice the slope."""
    rows, columns = height + _WINDOW - 1, width + _WINDOW - 1
    for v in range(rows):
        above, here = image[top + v, left + 1 :], image[top + v + 1, left:]
        below = image[top + v + 2, left + 1 :]
        for u in range(columns):
            gx, gy = here[u + 2] - here[u], below[u] - above[u]
            tensor[0, v, u], tensor[1, v, u], tensor[2, v, u] = gx * gx, gx * gy, gy * gy
    for k in range(3):
        for v in range(rows):
            for u in range(width):
                total = np.float32(0)
                for d in range(_WINDOW):
                    total += tensor[k, v, u + d]
                tensor[k, v, u] = total
        for v in range(height):
            for u in range(width):
                total = np.float32(0)
                for d in range(_WINDOW):
                    total += tensor[k, v + d, u]
                tensor[k, v, u] = total


@kernel
def _keep_apart(ranked: Floats, tracked: Floats, distance: float) -> Bools:
    """Which pixels keep their distance from the `tracked` ones and from those kept before them."""
    keep, kept, count = np.zeros(len(ranked), np.bool_), np.empty(ranked.shape), 0
    for i in range(len(ranked)):
        x, y = ranked[i, 0], ranked[i, 1]
        if _clear(x, y, tracked, distance) and _clear(x, y, kept[:count], distance):
            keep[i], kept[count, 0], kept[count, 1] = True, x, y
            count += 1
    return keep


@kernel
def _clear(x: float, y: float, others: Floats, distance: float) -> bool:
    close = 0
    for i in range(len(others)):
        close += (others[i, 0] - x) ** 2 + (others[i, 1] - y) ** 2 < distance**2
    return close == 0
