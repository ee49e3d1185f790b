"""Shi-Tomasi corners, at most one per empty grid cell, so that they spread over the image."""

import cv2
import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.tracking.pyramid import Pyramid
from mcvo.tracking.simd import LANES, FloatVector, load, root, store
from mcvo.tracking.valid_region import ValidRegion

_CELLS_PER_POINT = 2.0
"""Grid cells per wanted track. More than one, because cells without texture stay empty."""
_CROWDED_CELLS = 0.6
"""Tracks are crowded if closer, in pixels of level 0, than this times a cell's side on level 1. New
corners keep 1.0, which leaves them a margin."""
_DENSITY_EXPONENT = 3
"""A corner's score is divided by this power of the local track density, to favour bare areas."""
_DENSITY_SIGMA = 2.0
"""The standard deviation, in cells, of the Gaussian over which that density is averaged."""
_MIN_DENSITY = 0.01
"""Tracks per cell added to the density, so that the division stays finite."""
_WINDOW = 5
"""The side of the structure tensor's window, in pixels of level 1, where corners are detected."""
_COOLDOWN_DETECTIONS = 5
"""The number of detections for which a cell without any corner is skipped, to save time."""


class CornerGrid:
    """The corner detector of one camera, with a grid sized for `points` tracks."""

    def __init__(self, region: ValidRegion, points: int, min_gradient: float) -> None:
        self._region = region
        self._min_score = min_gradient**2
        height, width = region.half_size_mask.shape
        cell_area = region.half_size_mask.sum() / (_CELLS_PER_POINT * points)
        self._cell_size = max(int(np.sqrt(cell_area)), 4)
        """In pixels of level 1."""
        rows = -(-height // self._cell_size)
        columns = -(-width // self._cell_size)
        self._cooldown = np.zeros((rows, columns), np.int64)
        self._blurs = [_blur_matrix(size) for size in self._cooldown.shape]

    def detect(self, pyramid: Pyramid, tracked: Floats, wanted: int) -> Floats:
        """Return up to `wanted` corners (M, 2), apart from each other and `tracked` (N, 2)."""
        if len(tracked) < wanted:
            self._cooldown[:] = 0  # Most tracks are gone, so the view has changed.
        columns, rows = (tracked / (2 * self._cell_size)).astype(np.int64).T
        shape = self._cooldown.shape
        occupied = np.bincount(rows * shape[1] + columns, minlength=self._cooldown.size)
        occupied = occupied.reshape(shape)
        empty = (self._cooldown <= 0) & (occupied == 0)
        self._cooldown -= 1
        cells = np.column_stack(empty.nonzero())
        corners, scores = _best_corners(
            pyramid[1], self._region.half_size_mask, cells, self._cell_size
        )
        strong = scores >= self._min_score
        self._cooldown[tuple(cells[~strong].T)] = _COOLDOWN_DETECTIONS
        blur_rows, blur_columns = self._blurs
        density = blur_rows @ occupied @ blur_columns.T + _MIN_DENSITY
        priority = scores / density[empty] ** _DENSITY_EXPONENT
        ranked = 2 * corners[strong][np.argsort(-priority[strong], kind="stable")]
        return ranked[_keep_apart(ranked, tracked, float(self._cell_size))][:wanted]

    def crowded(self, pixels: Floats) -> Bools:
        """Return which of the `pixels` (N, 2) are too close to an earlier one."""
        return ~_keep_apart(pixels, pixels[:0], _CROWDED_CELLS * self._cell_size)


def _blur_matrix(size: int) -> Floats:
    """Return the Gaussian blur of a column of cells as a matrix (size, size), for speed."""
    return np.asarray(cv2.GaussianBlur(np.eye(size), (1, 0), 0, sigmaY=_DENSITY_SIGMA))


@kernel
def _best_corners(image: Floats, usable: Bools, cells: Ints, cell: int) -> tuple[Floats, Floats]:
    """Return each cell's best usable pixel and its score, the Shi-Tomasi minimum eigenvalue."""
    corners = np.zeros((len(cells), 2))
    scores = np.zeros(len(cells))
    margin = _WINDOW // 2 + 1
    rows, columns = image.shape
    work = np.zeros((7, cell + _WINDOW, cell + _WINDOW + 2 * LANES), np.float32)
    for i in range(len(cells)):
        top = max(cells[i, 0] * cell, margin)
        left = max(cells[i, 1] * cell, margin)
        height = min((cells[i, 0] + 1) * cell, rows - margin) - top
        width = min((cells[i, 1] + 1) * cell, columns - margin) - left
        if height > 0 and width > 0 and columns >= LANES + 2:
            _score(image, top - margin, left - margin, height, width, work)
            best = np.float32(0)
            for v in range(height):
                for u in range(width):
                    if work[6, v, u] > best and usable[top + v, left + u]:
                        best = work[6, v, u]
                        corners[i, 0] = left + u
                        corners[i, 1] = top + v
            scores[i] = best
    return corners, scores


@inner_kernel
def _score(image: Floats, top: int, left: int, height: int, width: int, work: Floats) -> None:
    """Fill work[6] with the smaller eigenvalue of the mean of g g^T over each pixel's window.

    work[:3] gets gx^2, gx gy and gy^2, with central differences g that are twice the slope, and
    work[3:6] their sums along the rows.
    """
    stride = image.shape[1]
    columns = width + _WINDOW - 1
    for v in range(height + _WINDOW - 1):
        for u in range(0, columns, LANES):
            at = (top + v + 1) * stride + left + 1 + u
            gx = load(image, at + 1) - load(image, at - 1)
            gy = _load_within(image, at + stride, work[6, 0]) - load(image, at - stride)
            store(work[0, v], u, gx * gx)
            store(work[1, v], u, gx * gy)
            store(work[2, v], u, gy * gy)
    for k in range(3):
        for v in range(height + _WINDOW - 1):
            for u in range(0, width, LANES):
                store(work[3 + k, v], u, _window_sum(work[k, v], u, 1))
    step = work.shape[2]
    for v in range(height):
        for u in range(0, width, LANES):
            xx = _window_sum(work[3], v * step + u, step)
            xy = _window_sum(work[4], v * step + u, step)
            yy = _window_sum(work[5], v * step + u, step)
            spread = root((xx - yy) * (xx - yy) + xy * xy * 4.0)
            store(work[6, v], u, (xx + yy - spread) * (1 / (8 * _WINDOW**2)))


@inner_kernel
def _load_within(image: Floats, at: int, spare: Floats) -> FloatVector:
    """Load a vector from the image, repeating its last pixel instead of reading past the end."""
    if at + LANES <= image.size:
        return load(image, at)
    for k in range(LANES):
        spare[k] = image.flat[min(at + k, image.size - 1)]
    return load(spare, 0)


@inner_kernel
def _window_sum(values: Floats, at: int, step: int) -> FloatVector:
    result = load(values, at)
    for k in range(1, _WINDOW):
        result = result + load(values, at + k * step)
    return result


@kernel
def _keep_apart(ranked: Floats, tracked: Floats, distance: float) -> Bools:
    """Select, in order, the pixels at least `distance` from `tracked` and from those selected."""
    keep = np.zeros(len(ranked), np.bool_)
    kept = np.empty(ranked.shape)
    count = 0
    for i in range(len(ranked)):
        x = ranked[i, 0]
        y = ranked[i, 1]
        if _is_clear(x, y, tracked, distance) and _is_clear(x, y, kept[:count], distance):
            keep[i] = True
            kept[count, 0] = x
            kept[count, 1] = y
            count += 1
    return keep


@inner_kernel
def _is_clear(x: float, y: float, others: Floats, distance: float) -> bool:
    close = 0
    for i in range(len(others)):
        close += (others[i, 0] - x) ** 2 + (others[i, 1] - y) ** 2 < distance**2
    return close == 0
