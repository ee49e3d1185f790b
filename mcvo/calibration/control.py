"""Ground control points: surveyed places, and where some images show them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pymap3d

from mcvo.arrays import Floats, Ints
from mcvo.calibration.priors import Surveyed
from mcvo.calibration.sightings import Sightings
from mcvo.errors import InputError
from mcvo.formats.text import Row, read_header, read_rows
from mcvo.rig import Lens, Rig

log = logging.getLogger("mcvo")
_LOCAL, _GEODETIC = ("east", "north", "up"), ("latitude", "longitude", "height")
_REST = ("sigma", "camera", "t_ns", "u", "v")
_PIXEL_SIGMA = 0.5
_SAME_EXPOSURE_NS = 20_000_000


@dataclass(frozen=True)
class Control:
    """M points, and N image points of them."""

    places: Floats
    is_geodetic: bool
    sigmas: Floats
    marks: Ints
    """(N,) Which of the points each image point shows."""
    cameras: Ints
    t_ns: Ints
    """On the clock of the frame sets."""
    pixels: Floats

    @classmethod
    def read(cls, path: Path, rig: Rig) -> Self:
        """A table with one row for each image point. Its header is its version."""
        rows = list(read_rows(path))
        headers = [["name", *place, *_REST] for place in (_LOCAL, _GEODETIC)]
        lowered = [[cell.lower() for cell in row.cells] for row in rows]
        first = next((i + 1 for i, cells in enumerate(lowered) if cells in headers), 0)
        header = lowered[first - 1] if first else read_header(path)
        if header not in headers or not rows[first:]:
            raise InputError(
                f"{path}: expected the header {','.join(headers[0])}, or one with "
                f"{','.join(_GEODETIC)}, and then a row for each image of each point"
            )
        points: dict[str, Floats] = {}
        images = [_parse(row, rig, points, header == headers[1]) for row in rows[first:]]
        surveyed = np.array(list(points.values()))
        marks, cameras, t_ns, pixels = map(np.array, zip(*images, strict=True))
        return cls(
            surveyed[:, :3], header == headers[1], surveyed[:, 3], marks, cameras, t_ns, pixels
        )

    def sets(self, t_ns: Ints) -> Ints:
        """The frame set of each image point, of those at `t_ns`; -1 if there is none."""
        misses = np.abs(self.t_ns[:, None] - t_ns)
        return np.where(misses.min(axis=1) <= _SAME_EXPOSURE_NS, misses.argmin(axis=1), -1)

    def sightings(self, view_ns: Ints, lenses: Sequence[Lens], noise: float) -> Sightings:
        """Weighted to half a pixel in an adjustment whose tracks have the level `noise`."""
        views = self.sets(view_ns)
        if np.all(views < 0):
            raise InputError("no control point's t_ns is the stamp of an image that could be used")
        if lost := int(np.sum(views < 0)):
            log.warning(f"{lost} rows of the control points name no image that could be used")
        ids, sigma = -1 - self.marks, _PIXEL_SIGMA / noise
        return Sightings.of_pixels(ids, views, self.cameras, self.pixels, sigma, lenses)[views >= 0]

    def surveyed(self, origin: tuple[float, float, float] | None) -> Surveyed:
        """In the map frame, whose `origin` is known with GNSS fixes or from the settings."""
        if not self.is_geodetic:
            return Surveyed(self.places, self.sigmas)
        if origin is None:
            raise InputError(
                "the control points are geodetic, but the GNSS poses are in a frame of unknown "
                "origin; add --set gnss.origin=LATITUDE,LONGITUDE,HEIGHT"
            )
        return Surveyed(np.column_stack(pymap3d.geodetic2enu(*self.places.T, *origin)), self.sigmas)


def _parse(
    row: Row, rig: Rig, points: dict[str, Floats], is_geodetic: bool
) -> tuple[int, int, int, Floats]:
    """The mark, camera, time and pixel of a row, whose point is added to `points`."""
    if len(row.cells) != 4 + len(_REST):
        raise row.error(f"{len(row.cells)} columns where the header has {4 + len(_REST)}")
    name, surveyed, pixel = row.cells[0], row.numbers(1, 4), row.numbers(7, 2)
    if surveyed[3] <= 0 or (is_geodetic and abs(surveyed[0]) > 90):
        raise row.error("sigma must be above 0 metres, and a latitude within 90 degrees")
    if not np.array_equal(points.setdefault(name, surveyed), surveyed):
        raise row.error(f"{name} has other coordinates or another sigma in an earlier row")
    names = [f"cam{index}" for index in range(len(rig.cameras))]
    if row.cells[5].lower() not in names:
        raise row.error(f"the camera {row.cells[5]!r} is none of {', '.join(names)}")
    camera = names.index(row.cells[5].lower())
    if not rig.cameras[camera].unproject(pixel[None])[1][0]:
        raise row.error(
            f"the pixel {row.cells[7]}, {row.cells[8]} is outside {names[camera]}'s image"
        )
    t_ns = Row(row.path, row.line, row.cells[6:]).time_ns() + rig.cameras[camera].time_shift_ns
    # However its name is spelled, a point is the first one that has its coordinates.
    mark = [each.tolist() for each in points.values()].index(surveyed.tolist())
    return mark, camera, t_ns, pixel
