"""Printed targets, and finding their corners in an image."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial import KDTree

from mcvo.calibration.targets.apriltags import find_tags
from mcvo.core.arrays import Floats, Image, Ints, Table
from mcvo.errors import InputError
from mcvo.formats.rigs.section import Section
from mcvo.formats.text.yaml_text import load_yaml

_TAG_CORNERS = np.array([[1, 0], [0, 0], [0, 1], [1, 1]])
"""A tag's corners, in tag sizes, in the order in which OpenCV reports those of Kalibr's grid."""
_MIN_TAGS = 3
"""The fewest tags in an image for it to count as a view of the grid."""
_FAMILY_SIZE = 587
"""The number of tags in the 36h11 family, which bounds the size of a target."""
_MAX_REFINEMENT_PX = 0.3
"""Pixels.

If refinement moves a corner farther, it is too acute, and the rectified tag's is kept.
"""
_STOP = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 40, 0.001)
"""Subpixel refinement ends after 40 iterations, or at a step of 0.001 pixels."""
_EXAMPLES = "chessboard:9x6:0.025 (inner corners, metres), aprilgrid:6x6:0.088:0.3 or a Kalibr file"


@dataclass(frozen=True)
class Corners(Table):
    """N of a target's `marks`, by index, and where an image shows them."""

    marks: Ints
    pixels: Floats


@dataclass(frozen=True)
class Target(ABC):
    """A flat grid of `columns` by `rows`."""

    columns: int
    rows: int

    @property
    @abstractmethod
    def marks(self) -> Floats:
        """(M, 3) The corners, in metres and with z = 0."""

    @property
    def symmetries(self) -> list[Ints]:
        """The permutations of the marks that a detector cannot tell apart."""
        return [np.arange(len(self.marks))]

    @abstractmethod
    def find(self, image: Image) -> Corners | None:
        """Return the corners to a fraction of a pixel, or None if too few are visible."""

    def _grid(self) -> Floats:
        return np.mgrid[: self.rows, : self.columns][::-1].reshape(2, -1).T.astype(float)


@dataclass(frozen=True)
class Chessboard(Target):
    """A chessboard, counted in inner corners. All of them must be in the image."""

    width: float
    """The width of a square, in metres."""
    height: float
    """The height of a square, in metres."""

    @cached_property
    def marks(self) -> Floats:
        return np.pad(self._grid() * (self.width, self.height), ((0, 0), (0, 1)))

    @property
    def symmetries(self) -> list[Ints]:
        grid = np.arange(self.rows * self.columns).reshape(self.rows, -1)
        quarter_turns = range(0, 4, 1 if self.rows == self.columns else 2)
        return [np.rot90(grid, count).ravel() for count in quarter_turns]

    def find(self, image: Image) -> Corners | None:
        size = self.columns, self.rows
        found, pixels = cv2.findChessboardCornersSB(image, size, flags=cv2.CALIB_CB_NORMALIZE_IMAGE)
        if not found:
            flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_FAST_CHECK
            found, pixels = cv2.findChessboardCorners(image, size, flags=flags)
        if not found:
            return None
        grid = np.reshape(pixels, (self.rows, self.columns, 2)).astype(float)
        if np.linalg.det([grid[0, 1] - grid[0, 0], grid[1, 0] - grid[0, 0]]) < 0:
            grid = grid[::-1]  # Numbered as if seen from behind.
        return refined(image, Corners(np.arange(len(self.marks)), grid.reshape(-1, 2)))


@dataclass(frozen=True)
class AprilGrid(Target):
    """Kalibr's grid of 36h11 tags, with a small square at each of their corners."""

    size: float
    """The side of a tag, in metres."""
    spacing: float
    """The gap between two tags, as a share of their `size`."""

    @cached_property
    def marks(self) -> Floats:
        corners = self._grid()[:, None] * (1 + self.spacing) + _TAG_CORNERS
        return np.pad(self.size * corners.reshape(-1, 2), ((0, 0), (0, 1)))

    def find(self, image: Image) -> Corners | None:
        tags = find_tags(image, self.rows * self.columns)
        if len(tags) < _MIN_TAGS:
            return None
        marks = (4 * np.array(list(tags))[:, None] + np.arange(4)).ravel()
        pixels = np.concatenate(list(tags.values()))
        rows = refined(image, Corners(np.arange(len(marks)), pixels))
        moved_too_far = (
            np.linalg.norm(rows.pixels - pixels[rows.marks], axis=1, keepdims=True)
            > _MAX_REFINEMENT_PX
        )
        return Corners(marks[rows.marks], np.where(moved_too_far, pixels[rows.marks], rows.pixels))


def refined(image: Image, corners: Corners) -> Corners:
    """Refine corners to the nearest saddle points, in windows that hold no other corner.

    Corners too near the image's edge for a window are dropped.
    """
    gaps = KDTree(corners.pixels).query(corners.pixels, 2)[0][:, 1]
    half_windows = np.clip(np.minimum(gaps, 2 * np.median(gaps)) * 0.45, 2, 10).astype(int)
    margins = np.minimum(corners.pixels, image.shape[::-1] - corners.pixels - 1).min(axis=1)
    half_windows = np.minimum(half_windows, margins.astype(int) - 1)
    pixels = corners.pixels.copy()
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), 0.7)
    for half_window in np.unique(half_windows[half_windows >= 2]).tolist():
        rough = pixels[half_windows == half_window].astype(np.float32).reshape(-1, 1, 2)
        exact = cv2.cornerSubPix(smooth, rough, (half_window, half_window), (-1, -1), _STOP)
        pixels[half_windows == half_window] = np.reshape(exact, (-1, 2))
    return Corners(corners.marks, pixels)[half_windows >= 2]


def parse_target(text: str) -> Target:
    """Parse `chessboard:9x6:0.025` or `aprilgrid:6x6:0.088:0.3`, or read Kalibr's target file."""
    if Path(text).is_file():
        return _read_kalibr(Path(text))
    number = r"(\d*\.?\d+)"
    pattern = rf"(chessboard|checkerboard|aprilgrid):(\d+)x(\d+):{number}(?::{number})?"
    found = re.fullmatch(pattern, text.strip().lower())
    if not found or (found[5] and found[1] != "aprilgrid"):
        raise InputError(f"--target {text}: expected {_EXAMPLES}")
    counts = (int(found[2]), int(found[3]))
    size = float(found[4])
    if found[1] == "aprilgrid":
        return _validated(AprilGrid(*counts, size, float(found[5] or 0.3)), size, text)
    return _validated(Chessboard(*counts, size, size), size, text)


def _read_kalibr(path: Path) -> Target:
    content = load_yaml(path)
    if not isinstance(content, dict):
        raise InputError(f"{path} has no keys; expected Kalibr's target file")
    file = Section(path, content)
    if file.choice("target_type", ("aprilgrid", "checkerboard")) == "aprilgrid":
        size = file.number("tagSize")
        columns = int(file.number("tagCols"))
        rows = int(file.number("tagRows"))
        return _validated(
            AprilGrid(columns, rows, size, file.number("tagSpacing")), size, str(path)
        )
    columns = int(file.number("targetCols"))
    rows = int(file.number("targetRows"))
    width = file.number("colSpacingMeters")
    height = file.number("rowSpacingMeters")
    return _validated(Chessboard(columns, rows, width, height), min(width, height), str(path))


def _validated(target: Target, size: float, where: str) -> Target:
    minimum = 3 if isinstance(target, Chessboard) else 2
    if min(target.columns, target.rows) < minimum or target.columns * target.rows > _FAMILY_SIZE:
        raise InputError(
            f"{where}: a target has {minimum} or more each way, and {_FAMILY_SIZE} at most"
        )
    if not 0 < size < 1:
        raise InputError(f"{where}: the size {size:g} is not that of a square in metres")
    if isinstance(target, AprilGrid) and not 0.1 <= target.spacing <= 1:
        raise InputError(f"{where}: the spacing is a share of the tag's size, from 0.1 to 1")
    return target
