"""Matplotlib charts in one style, made without pyplot and its global state."""

import io
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcvo.arrays import Floats
from mcvo.report.page import Html, picture

BLUE, ORANGE, GREEN, RED, PURPLE, SKY = PALETTE = (
    "#1769aa",
    "#e69f00",
    "#009e73",
    "#d5402b",
    "#b0569b",
    "#56b4e9",
)
INK, GREY = "#1c2733", "#9aa5b1"
WIDE, HALF, SQUARE = (11.0, 2.5), (5.5, 2.9), (5.5, 4.8)
"""Sizes in inches: across the page, and two for `page.columns`."""
_MARGINS = (0.8, 0.5, 0.15, 0.35)
"""Left, bottom, right and top, in inches. Automatic layout would draw each chart twice."""
_DPI = 130


def chart(size: tuple[float, float], x_label: str, y_label: str) -> Axes:
    """Empty axes on a figure of their own."""
    width, height = size
    left, bottom, right, top = _MARGINS
    axes = Figure(size, dpi=_DPI).add_axes(
        (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    )
    axes.set_xlabel(x_label, fontsize=9, color=INK, parse_math=False)
    axes.set_ylabel(y_label, fontsize=9, color=INK, parse_math=False)
    _style(axes, ticks=6)
    return axes


def grid(rows: int, columns: int, row_inches: float) -> list[list[Axes]]:
    """Small empty axes across the page, on one figure."""
    height = rows * row_inches + 0.6
    figure = Figure((WIDE[0], height), dpi=_DPI)
    margins = {"left": 0.08, "right": 0.99, "bottom": 0.3 / height, "top": 1 - 0.5 / height}
    cells = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | {"wspace": 0.25})
    for axes in cells.flat:
        _style(axes, ticks=3)
    for axes in cells[:-1].flat:
        axes.set_xticks([])
    return [list(row) for row in cells]


def head(axes: Axes, title: str) -> None:
    """A title and a legend above the first axes of a column."""
    axes.set_title(title, fontsize=9, color=INK, pad=18)
    axes.legend(loc=(0, 1.0), ncols=4, frameon=False, fontsize=8, columnspacing=0.8, handlelength=1)


def _style(axes: Axes, ticks: int) -> None:
    axes.tick_params(labelsize=8, length=0, labelcolor=INK)
    axes.locator_params(nbins=ticks)
    axes.grid(color="#e8ecf0")
    axes.set_axisbelow(True)
    axes.set_prop_cycle(color=PALETTE)
    for spine in axes.spines.values():
        spine.set_color("#ccd3da")


def embed(axes: Axes, caption: str) -> Html:
    """The finished chart as a picture, with a legend above it if anything has a label."""
    if axes.get_legend_handles_labels()[0]:
        legend = axes.legend(loc=(0, 1.01), ncols=6, frameon=False, fontsize=8, columnspacing=1.2)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return embed_figure(axes, caption)


def embed_figure(axes: Axes, caption: str) -> Html:
    """The whole figure that holds the axes, as a picture."""
    assert isinstance(axes.figure, Figure)
    file = io.BytesIO()
    axes.figure.savefig(file, format="png", metadata={"Software": None})
    return picture(file.getvalue(), "png", caption)


def curve(axes: Axes, x: Floats, y: Floats, bins: int = 1000, **style: Any) -> None:
    """A line over rising `x`. A long one is thinned to each bin's extremes, so that peaks stay."""
    if len(x) > 2 * bins:
        starts = np.linspace(0, len(x), bins, endpoint=False).astype(int)
        extremes = [np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)]
        x, y = np.repeat(x[starts], 2), np.column_stack(extremes).ravel()
    axes.plot(x, y, **{"linewidth": 1.2, "marker": "o" if len(x) == 1 else "", **style})


@dataclass(frozen=True)
class Plane:
    """The two coordinate axes along which a plan is drawn."""

    axes: tuple[int, int] = (0, 1)
    names: tuple[str, str, str] = ("x", "y", "z")

    @classmethod
    def fitting(cls, path: Floats, scene: Floats | None = None) -> Self:
        """Leave out the axis along which a path (N, 3) moves least; the scene breaks a tie.

        Without an IMU the map frame is a camera's, in which y points down: that gives x and z.
        """
        extent = np.array([1e-3, 1e-3, 0.0]) + _extent(path)
        if scene is not None:
            extent += 0.05 * _extent(scene)
        return cls(((1, 2), (0, 2), (0, 1))[int(np.argmin(extent))])

    @property
    def normal(self) -> int:
        """The axis that is left out."""
        return 3 - sum(self.axes)

    def chart(self) -> Axes:
        """Empty axes with one scale for both directions."""
        x_label, y_label = (f"{self.names[axis]} (m)" for axis in self.axes)
        axes = chart(SQUARE, x_label, y_label)
        axes.set_aspect("equal", adjustable="datalim")
        return axes

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The two drawn coordinates of points (..., 3)."""
        return points[..., self.axes[0]], points[..., self.axes[1]]


def _extent(points: Floats) -> Floats:
    points = points[np.isfinite(points).all(axis=1)]
    return np.ptp(np.percentile(points, (10, 90), axis=0), axis=0) if len(points) else np.zeros(3)
