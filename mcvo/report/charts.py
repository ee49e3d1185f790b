"""The charts of the reports, in one style."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from numpy.typing import ArrayLike

from mcvo.core.arrays import Floats
from mcvo.report import svg
from mcvo.report.page import Html, picture
from mcvo.report.svg import Axes, Figure, Series, Shape, separated

BLUE = "#1769aa"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d5402b"
PURPLE = "#b0569b"
SKY = "#56b4e9"
PALETTE = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
INK = svg.INK
GREY = "#9aa5b1"
WIDE = (11.0, 2.5)
"""Width and height in inches of a chart across the page."""
HALF = (5.5, 2.9)
"""Width and height in inches of a low chart in `page.columns`."""
SQUARE = (5.5, 4.8)
"""Width and height in inches of a nearly square chart in `page.columns`."""
_POINTS_PER_INCH = 72
"""The typographic point, which is the unit of lengths in the SVG."""
_MARGINS = (58, 36, 11, 25)
"""The left, bottom, right and top margins of a chart in points, with room for its labels."""
_GRID_MARGINS = (63, 22, 8, 36)
"""The left, bottom, right and top margins of a grid of charts, in points."""
_GRID_GAPS = (38, 18)
"""The gaps between a grid's columns and between its rows, in points."""
_COLOUR_LEVELS = 64
"""The number of colours in a scatter plot, each of which is one SVG path."""


def chart(size: tuple[float, float], x_label: str, y_label: str) -> Axes:
    """Create empty axes on a figure of their own, whose `size` is in inches."""
    figure = Figure(size[0] * _POINTS_PER_INCH, size[1] * _POINTS_PER_INCH)
    left, bottom, right, top = _MARGINS
    axes = figure.add_axes(left, top, figure.width - left - right, figure.height - top - bottom)
    axes.x_label = x_label
    axes.y_label = y_label
    return axes


def grid(rows: int, columns: int, row_inches: float) -> list[list[Axes]]:
    """Create a grid of small empty axes across the page, on one figure."""
    left, bottom, right, top = _GRID_MARGINS
    column_gap, row_gap = _GRID_GAPS
    row_step = row_inches * _POINTS_PER_INCH
    figure = Figure(WIDE[0] * _POINTS_PER_INCH, top + rows * row_step - row_gap + bottom)
    column_step = (figure.width - left - right + column_gap) / columns
    size = column_step - column_gap, row_step - row_gap
    for row, column in np.ndindex(rows, columns):
        axes = figure.add_axes(left + column * column_step, top + row * row_step, *size)
        axes.x_intervals = 4 if row == rows - 1 else 0
        axes.y_intervals = 4
    return [figure.axes[row * columns : (row + 1) * columns] for row in range(rows)]


def set_title(axes: Axes, title: str) -> None:
    """Set the title above the first axes of a column."""
    axes.title = title


def embed(axes: Axes, caption: str) -> Html:
    """Return the whole figure that holds the axes as a picture, with a legend of its labels."""
    assert axes.figure
    return picture(axes.figure.svg(), "svg+xml", caption)


embed_figure = embed


def plot(
    axes: Axes,
    x: ArrayLike,
    y: ArrayLike,
    shape: Shape = "line",
    *,
    colour: str | None = None,
    width: float = 1.2,
    label: str = "",
) -> None:
    """Draw a line or markers, by default in the first of the palette's least used colours."""
    used = [series.colour for series in axes.series]
    colour = colour or min(PALETTE, key=used.count)
    axes.series.append(Series(svg.points(x, y), shape, colour, width, label))


def curve(
    axes: Axes, x: Floats, y: Floats, bins: int = 1000, colour: str | None = None, label: str = ""
) -> None:
    """Draw a line over rising `x`. A long one is thinned to each bin's extremes, to keep peaks."""
    if len(x) > 2 * bins:
        starts = np.linspace(0, len(x), bins, endpoint=False).astype(int)
        extremes = [np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)]
        x = np.repeat(x[starts], 2)
        y = np.column_stack(extremes).ravel()
    if len(x) == 1:
        plot(axes, x, y, "dot", colour=colour, width=6, label=label)
    else:
        plot(axes, x, y, colour=colour, label=label)


def band(
    axes: Axes,
    x: Floats,
    low: Floats,
    high: Floats,
    colour: str,
    opacity: float = 1.0,
    label: str = "",
) -> None:
    """Fill the area between two curves."""
    known = np.isfinite(low) & np.isfinite(high)
    outline = np.vstack([svg.points(x, low)[known], svg.points(x, high)[known][::-1]])
    axes.series.append(Series(outline, "area", colour, width=0, label=label, opacity=opacity))


def spans(axes: Axes, intervals: ArrayLike, colour: str, label: str) -> None:
    """Draw bars of the axes' height over intervals (N, 2). An outline keeps brief ones visible."""
    x = np.asarray(intervals, float)[:, [0, 0, 1, 1, 0]]
    outlines = np.stack(np.broadcast_arrays(x, [0, 1, 1, 0, 0]), axis=-1)
    axes.series.append(
        Series(separated(outlines), "area", colour, width=0.8, label=label, y_is_share=True)
    )


def scatter(axes: Axes, x: Floats, y: Floats, values: Floats) -> None:
    """Draw small dots, coloured from the least of `values` to the greatest."""
    shades = np.linspace(0, 255, _COLOUR_LEVELS).astype(np.uint8)
    colours = cv2.applyColorMap(shades[None], cv2.COLORMAP_VIRIDIS)[0, :, ::-1]
    levels = np.rint((values - values.min()) / (np.ptp(values) or 1) * (_COLOUR_LEVELS - 1))
    for level in np.unique(levels).astype(int):
        selected = levels == level
        plot(
            axes,
            x[selected],
            y[selected],
            "dot",
            colour=f"#{colours[level].tobytes().hex()}",
            width=1.6,
        )


def arrows(axes: Axes, tails: Floats, vectors: Floats, colour: str) -> None:
    """Draw arrows from `tails` (N, 2) along `vectors` (N, 2), on axes with equal scales."""
    tips = tails + vectors
    across = vectors[:, ::-1] * (-0.12, 0.12)
    barbs = tips - 0.3 * vectors
    lines = np.stack([tails, tips, barbs + across, tips, barbs - across], axis=1)
    axes.series.append(Series(separated(lines), "line", colour, width=1.0))


@dataclass(frozen=True)
class Plane:
    """The two coordinate axes along which a plan is drawn."""

    axes: tuple[int, int] = (0, 1)
    names: tuple[str, str, str] = ("x", "y", "z")

    @classmethod
    def fitting(cls, path: Floats, scene: Floats | None = None) -> Self:
        """Return the plane without the axis along which a path (N, 3) moves least.

        The scene's points (M, 3) break a tie. Without an IMU the map frame is a camera's, in which
        y points down: that gives x and z.
        """
        extent = np.array([1e-3, 1e-3, 0.0]) + _extent(path)
        if scene is not None:
            extent += 0.05 * _extent(scene)
        return cls(((1, 2), (0, 2), (0, 1))[int(np.argmin(extent))])

    @property
    def normal(self) -> int:
        """The index of the axis that is left out."""
        return 3 - sum(self.axes)

    def chart(self) -> Axes:
        """Create empty axes with one scale for both directions."""
        x_label, y_label = (f"{self.names[axis]} (m)" for axis in self.axes)
        axes = chart(SQUARE, x_label, y_label)
        axes.equal_scales = True
        return axes

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the two drawn coordinates of points (..., 3)."""
        return points[..., self.axes[0]], points[..., self.axes[1]]


def _extent(points: Floats) -> Floats:
    """Return the range (3,) between the 10th and the 90th percentile of points (N, 3)."""
    points = points[np.isfinite(points).all(axis=1)]
    return np.ptp(np.percentile(points, (10, 90), axis=0), axis=0) if len(points) else np.zeros(3)
