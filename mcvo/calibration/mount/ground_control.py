"""Ground control points: surveyed positions, and where some images show them."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pymap3d

from mcvo.calibration.adjustment.image_observations import ImageObservations
from mcvo.calibration.adjustment.priors import SurveyedPoints
from mcvo.core.arrays import Floats, Ints
from mcvo.errors import InputError
from mcvo.formats.text.columns import ColumnLayout, Columns
from mcvo.formats.text.rows import Row, count_numbers
from mcvo.formats.text.times import TIME, TimeColumn, warn_if_rounded
from mcvo.rig import Lens, Rig

log = logging.getLogger("mcvo")
_LOCAL = ("name", "east", "north", "up", "sigma", "camera", "u", "v")
_GEODETIC = ("name", "latitude", "longitude", "height", "sigma", "camera", "u", "v")
_HEIGHT = ("up|height", "z|alt(itude)?|elevation")
_LAYOUT = ColumnLayout(
    {
        "name": ("name", "(point|gcp)(_name|_id)?|label", "id"),
        "east": ("east(ing)?",),
        "north": ("north(ing)?",),
        "up": _HEIGHT,
        "latitude": ("lat(itude)?",),
        "longitude": ("lon(g|gitude)?",),
        "height": _HEIGHT,
        "sigma": ("sigma",),
        "camera": ("cam(era)?",),
        "time": TIME,
        "u": ("u",),
        "v": ("v",),
    },
    has_names=True,
)
_PIXEL_SIGMA = 0.5
"""Pixels. The standard deviation assumed for a control point's position in an image."""
_SAME_EXPOSURE_NS = 20_000_000
"""Nanoseconds. A row's time must be this close to a frame set's to refer to it."""

_Point = tuple[float, ...]
"""Three coordinates and their sigma."""


@dataclass(frozen=True)
class GroundControl:
    """M points, and N image points of them."""

    positions: Floats
    """(M, 3) East, north and up in metres, or latitude, longitude (degrees) and height."""
    is_geodetic: bool
    sigmas: Floats
    """(M,) Each point's standard deviation, in metres."""
    marks: Ints
    """(N,) Which of the points each image point shows."""
    cameras: Ints
    t_ns: Ints
    """(N,) The time of each image point, on the clock of the frame sets."""
    pixels: Floats

    @classmethod
    def read(cls, path: Path, rig: Rig) -> Self:
        """Read a table with a header and one row for each image point."""
        table = Columns(path, _LAYOUT)
        is_geodetic = "latitude" in table.column_indices and not table.has_columns(_LOCAL)
        keys = _GEODETIC if is_geodetic else _LOCAL
        if not table.has_columns([*keys, "time"]):
            raise table.missing([*keys, "time"])
        columns = table.find(keys)
        rows = _rows(table)
        if not rows:
            raise InputError(f"{path} has no rows; expected one for each image of each point")
        time = TimeColumn.of(table, table.column_indices["time"])
        time = replace(time, ns_per_unit=time.unit(rows, 1, math.inf))
        rows = [time.first(row, table.select(row, columns)) for row in rows]
        points: dict[str, _Point] = {}
        images = [_parse(row, rig, points, is_geodetic) for row in rows]
        at_each_time = {row.time_ns(): row for row in rows}  # One image may show several points.
        warn_if_rounded(list(at_each_time.values()), list(at_each_time))
        # However its name is spelled, a point is the first one that has its coordinates.
        first = {point: mark for mark, point in reversed(list(enumerate(points.values())))}
        marks = np.array([first[points[row.cells[1]]] for row in rows])
        surveyed = np.array(list(points.values()))
        cameras, t_ns, pixels = map(np.array, zip(*images, strict=True))
        return cls(
            positions=surveyed[:, :3],
            is_geodetic=is_geodetic,
            sigmas=surveyed[:, 3],
            marks=marks,
            cameras=cameras,
            t_ns=t_ns,
            pixels=pixels,
        )

    def sets(self, t_ns: Ints) -> Ints:
        """Return the index in `t_ns` of each image point's frame set, or -1 if there is none."""
        order = np.argsort(t_ns, kind="stable")
        after = np.searchsorted(t_ns[order], self.t_ns)
        around = order[np.clip([after - 1, after], 0, len(t_ns) - 1)]
        gaps_ns = np.abs(t_ns[around] - self.t_ns)
        nearest = np.where(gaps_ns[0] <= gaps_ns[1], *around)
        return np.where(gaps_ns.min(axis=0) <= _SAME_EXPOSURE_NS, nearest, -1)

    def observations(
        self, view_ns: Ints, lenses: Sequence[Lens], noise: float
    ) -> ImageObservations:
        """Return the image points, weighted to half a pixel among tracks of noise level `noise`."""
        views = self.sets(view_ns)
        if np.all(views < 0):
            raise InputError("no control point's t_ns is the stamp of an image that could be used")
        lost = int(np.sum(views < 0))
        if lost:
            log.warning(f"{lost} rows of the control points name no image that could be used")
        ids = -1 - self.marks
        sigma = _PIXEL_SIGMA / noise
        observations = ImageObservations.from_pixels(
            ids, views, self.cameras, self.pixels, sigma=sigma, lenses=lenses
        )
        return observations[views >= 0]

    def surveyed(self, origin: tuple[float, float, float] | None) -> SurveyedPoints:
        """Return the points in the map frame, whose `origin` comes from fixes or the settings."""
        if not self.is_geodetic:
            return SurveyedPoints(self.positions, self.sigmas)
        if origin is None:
            raise InputError(
                "the control points are geodetic, but the GNSS poses are in a frame of unknown "
                "origin; add --set gnss.origin=LATITUDE,LONGITUDE,HEIGHT"
            )
        return SurveyedPoints(
            np.column_stack(pymap3d.geodetic2enu(*self.positions.T, *origin)), self.sigmas
        )


def _rows(table: Columns) -> list[Row]:
    """Return the table's rows, including those of points with names such as #1.

    Surveyors name points like that, so such a line is no comment. But where other points have bare
    numbers, it may as well be point 1 commented out, and is skipped with a warning.
    """
    rows = list(table)
    name_column = table.column_indices["name"]
    has_numbers = any("".join(row.cells[name_column : name_column + 1]).isdecimal() for row in rows)
    for row in table.commented_rows():
        if count_numbers(row.cells) < 7 or not re.match(r"#\S", row.cells[0]):
            continue
        if name_column == 0 and not has_numbers and re.match(r"#\d", row.cells[0]):
            rows.append(row)
        else:
            log.warning(
                f"{row.path}, line {row.line} is taken for a comment; if {row.cells[0]!r:.40} is "
                "a name, put it in double quotes, and otherwise put a space after the #"
            )
    return sorted(rows, key=lambda row: row.line)


def _parse(
    row: Row, rig: Rig, points: dict[str, _Point], is_geodetic: bool
) -> tuple[int, int, Floats]:
    """Return the camera, time and pixel of a row, and add its point to `points`.

    The cells are the time, and then those of `_LOCAL` or `_GEODETIC`.
    """
    name = row.name(1)
    surveyed = tuple(row.numbers(2, 4).tolist())
    pixel = row.numbers(7, 2)
    if surveyed[3] <= 0 or (is_geodetic and abs(surveyed[0]) > 90):
        raise row.error("sigma must be above 0 metres, and a latitude within 90 degrees")
    stored = points.setdefault(name, surveyed)
    if stored != surveyed:
        raise row.error(f"{name:.40} has other coordinates or another sigma in an earlier row")
    names = [f"cam{index}" for index in range(len(rig.cameras))]
    if row.cells[6].lower() not in names:
        raise row.error(f"the camera {row.cells[6]!r:.40} is none of {', '.join(names)}")
    camera = names.index(row.cells[6].lower())
    if not rig.cameras[camera].unproject(pixel[None])[1][0]:
        raise row.error(
            f"the pixel {row.cells[7]}, {row.cells[8]} is outside {names[camera]}'s image"
        )
    return camera, row.time_ns() + rig.cameras[camera].time_shift_ns, pixel
