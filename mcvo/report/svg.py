"""Axes with lines, areas and markers, as SVG. Lengths on the page are in points, with y down.

The browser does the drawing, which spares each run the time and the memory of Matplotlib.
"""

import html
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mcvo.core.arrays import Floats

INK = "#1c2733"
_GRID = "#e8ecf0"
_BORDER = "#ccd3da"
_SMALL_FONT = 8
"""The font size of tick labels and legends, in points."""
_FONT = 9
"""The font size of titles and axis labels, in points."""
_CHARACTER_WIDTH = 0.6 * _SMALL_FONT
"""The width of a character in points. It is an estimate, since the browser chooses the font."""
_PIXELS_PER_POINT = 1.8
"""The scale at which the browser shows a figure, where there is room."""
_PADDING = 0.05
"""The fraction of the data's range that is left free at each end."""
_MAX_COORDINATE = 1e6
"""In points. Coordinates are clipped to this, far outside any figure, to keep paths valid."""

Shape = Literal["line", "area", "dot", "square", "cross", "tick"]
Limits = tuple[float | None, float | None]
"""The values at the left and right, or at the bottom and top. None follows the data."""
_MARKERS = {"dot": "h.01", "square": "h.01", "cross": "m-3-3 6 6m0-6-6 6", "tick": "m0-3v6"}


@dataclass(frozen=True)
class Series:
    """Points (N, 2) in one style. A NaN ends a line or an area, and the next point begins one."""

    points: Floats
    shape: Shape
    colour: str
    width: float = 1.2
    """The width of a line or an outline, or the size of a dot or a square, in points."""
    label: str = ""
    opacity: float = 1.0
    y_is_share: bool = False
    """Whether y is a fraction of the axes' height, and not a value."""

    def path(self, on_page: Floats) -> str:
        """Return the element that draws points (N, 2), in page coordinates, in this style."""
        marker = _MARKERS.get(self.shape, "")
        fill = self.colour if self.shape == "area" else "none"
        cap = "square" if self.shape == "square" else "round"
        return (
            f'<path d="{_path_data(on_page, marker)}" fill="{fill}" fill-opacity="{self.opacity}" '
            f'stroke="{self.colour}" stroke-width="{self.width}" stroke-linecap="{cap}"/>'
        )


@dataclass
class Axes:
    """A rectangle of a figure, and the series in it. Later ones cover earlier ones."""

    left: float
    top: float
    width: float
    height: float
    x_label: str = ""
    y_label: str = ""
    title: str = ""
    x_limits: Limits = (None, None)
    y_limits: Limits = (None, None)
    x_intervals: int = 6
    """The most intervals between ticks. With 0 there are no ticks."""
    y_intervals: int = 6
    equal_scales: bool = False
    series: list[Series] = field(default_factory=list)
    figure: "Figure | None" = field(default=None, repr=False, compare=False)

    def limits(self) -> Floats:
        """Return the data's x and y at the bottom left corner and at the top right one, (2, 2)."""
        x = _range([s.points[:, 0] for s in self.series], self.x_limits)
        y = _range([s.points[:, 1] for s in self.series if not s.y_is_share], self.y_limits)
        corners = np.column_stack([x, y])
        if self.equal_scales:
            size = np.array([self.width, self.height])
            half = size * np.max((corners[1] - corners[0]) / size) / 2
            corners = corners.mean(axis=0) + np.array([-half, half])
        return corners

    def elements(self) -> Iterator[str]:
        """Yield the markup, from back to front."""
        low, high = self.limits()
        scale = np.array([self.width, -self.height]) / (high - low)
        yield f'<g transform="translate({self.left:.1f} {self.top:.1f})">'
        for value, text in ticks(low[0], high[0], self.x_intervals):
            x = (value - low[0]) * scale[0]
            yield f'<path d="M{x:.1f} 0v{self.height:.1f}" stroke="{_GRID}"/>'
            yield _text(text, x, self.height + 11)
        y_ticks = ticks(low[1], high[1], self.y_intervals)
        for value, text in y_ticks:
            y = (value - high[1]) * scale[1]
            yield f'<path d="M0 {y:.1f}h{self.width:.1f}" stroke="{_GRID}"/>'
            yield _text(text, -4, y + 3, anchor="end")
        size = f'width="{self.width:.1f}" height="{self.height:.1f}"'
        yield f"<svg {size}>"  # A nested svg element clips its content.
        for series in self.series:
            on_page = (series.points - (low[0], high[1])) * scale
            if series.y_is_share:
                on_page[:, 1] = (1 - series.points[:, 1]) * self.height
            yield series.path(on_page)
        yield f'</svg><rect {size} fill="none" stroke="{_BORDER}"/>'
        yield from self._labels(max((len(text) for _, text in y_ticks), default=0))
        yield from self._legend()
        yield "</g>"

    def _labels(self, tick_characters: int) -> Iterator[str]:
        yield _text(self.title, self.width / 2, -20, _FONT)
        yield _text(self.x_label, self.width / 2, self.height + 25, _FONT)
        lines = self.y_label.splitlines()
        line_height = _FONT + 2
        distance = 10 + tick_characters * _CHARACTER_WIDTH + (len(lines) - 1) * line_height
        distance = min(distance, self.left - _FONT)
        yield '<g transform="rotate(-90)">'
        for row, line in enumerate(lines):
            yield _text(line, -self.height / 2, row * line_height - distance, _FONT)
        yield "</g>"

    def _legend(self) -> Iterator[str]:
        """Yield the legend: one row above the axes, scaled down if it is too long."""
        labelled = [series for series in self.series if series.label]
        starts = np.cumsum([0, *(25 + len(s.label) * _CHARACTER_WIDTH for s in labelled)])
        yield f'<g transform="scale({self.width / max(starts[-1], self.width):.3f})">'
        for series, x in zip(labelled, starts, strict=False):
            sample = {"line": [(2, 0), (12, 0)], "area": [(1, -3), (13, -3), (13, 3), (1, 3)]}
            yield series.path(np.add(sample.get(series.shape, [(7, 0)]), (x, -9.0)))
            yield _text(series.label, x + 17, -6, anchor="start")
        yield "</g>"


@dataclass
class Figure:
    """One picture with one or more axes. Its size is in points."""

    width: float
    height: float
    axes: list[Axes] = field(default_factory=list)

    def add_axes(self, left: float, top: float, width: float, height: float) -> Axes:
        """Add empty axes at a position in the picture, in points, and return them."""
        self.axes.append(Axes(left, top, width, height, figure=self))
        return self.axes[-1]

    def svg(self) -> bytes:
        """Return the content of an SVG file."""
        start = (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {self.width:g} {self.height:g}" '
            f'width="{self.width * _PIXELS_PER_POINT:.0f}" '
            f'height="{self.height * _PIXELS_PER_POINT:.0f}" fill="{INK}" stroke-width="0.8" '
            'stroke-linejoin="round" font-family="system-ui, sans-serif">'
        )
        elements = [element for axes in self.axes for element in axes.elements()]
        return "".join([start, *elements, "</svg>"]).encode()


def ticks(start: float, end: float, intervals: int) -> list[tuple[float, str]]:
    """Return round values between two limits, at most `intervals` + 1, each with its text."""
    if not intervals:
        return []
    low, high = sorted((start, end))
    min_step = (high - low) / intervals
    exponent = math.floor(math.log10(min_step))
    factor = next(f for f in (1, 2, 2.5, 5, 10) if f * 10.0**exponent >= min_step * (1 - 1e-9))
    step = factor * 10.0**exponent
    decimals = -exponent
    if factor == 2.5:
        decimals += 1
    elif factor == 10:
        decimals -= 1
    decimals = max(decimals, 0)
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    form = "z.3g" if max(-low, high) < 1e-4 else f"z.{decimals}f"
    return [(n * step, format(n * step, form).replace("-", "\N{MINUS SIGN}")) for n in counts]


def points(x: ArrayLike, y: ArrayLike) -> Floats:
    """Return points (N, 2) from N values of each coordinate, or from one that all share."""
    return np.column_stack(np.broadcast_arrays(x, y)).astype(float)


def separated(pieces: Floats) -> Floats:
    """Join K lines or outlines (K, N, 2) into the points of one series, separated by NaN."""
    return np.concatenate([pieces, np.full((len(pieces), 1, 2), np.nan)], axis=1).reshape(-1, 2)


def _range(columns: Sequence[Floats], limits: Limits) -> tuple[float, float]:
    """Return an axis's limits: those given, or else the padded range of the finite values."""
    values = np.concatenate([*columns, []])
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    magnitude = max(abs(low), abs(high))
    if high - low > max(1e-12 * magnitude, 1e-100):
        padding = _PADDING * (high - low)
    else:
        padding = _PADDING * (magnitude if magnitude > 1e-100 else 1.0)
    start = low - padding if limits[0] is None else limits[0]
    end = high + padding if limits[1] is None else limits[1]
    return (start, end) if 0 < abs(end - start) < math.inf else (low - padding, high + padding)


def _path_data(on_page: Floats, marker: str) -> str:
    """Return the `d` attribute of a path. A point that repeats the one before it is left out."""
    is_finite = np.isfinite(on_page).all(axis=1)
    rounded = on_page.clip(-_MAX_COORDINATE, _MAX_COORDINATE).round(1) + 0.0  # No -0.
    before = np.vstack([np.full((1, 2), np.nan), rounded])[:-1]
    kept = is_finite & (rounded != before).any(axis=1)
    is_start = ~np.append(False, is_finite)[:-1] | bool(marker)
    commands = np.where(is_start[kept], f"M%g %g{marker}", "L%g %g")
    return "".join(commands.tolist()) % tuple(rounded[kept].ravel().tolist())


def _text(text: str, x: float, y: float, size: int = _SMALL_FONT, anchor: str = "middle") -> str:
    # XML allows neither control characters nor the lone surrogates of undecodable names.
    shown = html.escape("".join(c if c.isprintable() else "?" for c in text))
    attributes = f'x="{x:.1f}" y="{y:.1f}" font-size="{size}" text-anchor="{anchor}"'
    return f"<text {attributes}>{shown}</text>" if text else ""
