"""The report of a calibration: estimates, residuals, coverage, and the rig in 3D."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mcvo.core.arrays import Floats, Ints, Table
from mcvo.geometry.poses import inverse
from mcvo.report import charts, page
from mcvo.report.page import Html, number
from mcvo.rig import Camera, Rig

_CELLS = 12
"""Across an image, for its coverage and its mean residuals."""
_MAX_DOTS = 6000
_UPRIGHT_FROM_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
_FRUSTUM = np.array([[0, 0, 0], [-3, -2, 4], [3, -2, 4], [3, 2, 4], [-3, 2, 4]])[
    [0, 1, 2, 0, 3, 4, 0, 2, 3, 4, 1]
]


@dataclass(frozen=True)
class ParameterEstimate:
    """One number, such as `rx` of `cam1 in cam0`. Without a start, its `change` is NaN."""

    group: str
    name: str
    unit: str
    value: float
    sigma: float
    change: float

    @property
    def cells(self) -> tuple[str, str, str]:
        """Value, standard deviation and change, to as many places as mean something."""
        known = np.isfinite(self.sigma)
        places = int(np.clip(1 - np.log10(max(self.sigma, 1e-9)), 2, 6)) if known else 2
        places = min(places, {"deg": 4, "": 6}.get(self.unit, 2))
        return (
            number(self.value, f"z.{places}f", self.unit),
            f"{self.sigma:.{places}f}" if known else "undetermined",
            number(self.change, f"+z.{places}f"),
        )


@dataclass(frozen=True)
class Residuals(Table):
    """N image points, and the `offsets` (N, 2) to where the calibration puts them."""

    views: Ints
    cameras: Ints
    pixels: Floats
    offsets: Floats

    @property
    def rms(self) -> float:
        """Of their lengths, in pixels."""
        return float(np.sqrt(np.sum(self.offsets**2) / max(len(self), 1)))


@dataclass(frozen=True)
class CalibrationSummary:
    """All that the report shows."""

    rig: Rig
    estimates: Sequence[ParameterEstimate]
    variance_factor: float
    residuals: Residuals
    poses: Floats
    motion: str | None
    notes: Sequence[str]

    @property
    def headlines(self) -> dict[str, str]:
        """The figures to read first."""
        return {
            "Views": f"{len(self.poses):,}",
            "Image points": f"{len(self.residuals):,}",
            "RMS residual": f"{self.residuals.rms:.3f} px",
            "Variance factor": f"{self.variance_factor:.3g}",
            **({"Motion": self.motion} if self.motion else {}),
        }

    def groups(self) -> Iterator[tuple[str, list[ParameterEstimate]]]:
        """The estimates, by what they describe."""
        return ((name, list(own)) for name, own in groupby(self.estimates, lambda e: e.group))


def calibration_report(
    title: str, findings: CalibrationSummary, warnings: Sequence[str] = ()
) -> str:
    """A whole page."""
    tables = (
        page.table((name, "Value", "Std. deviation", "Change"), ((e.name, *e.cells) for e in own))
        for name, own in findings.groups()
    )
    residuals = findings.residuals
    cameras = [(c, residuals[residuals.cameras == i]) for i, c in enumerate(findings.rig.cameras)]
    cameras = [(camera, own) for camera, own in cameras if len(own)]
    return page.page(
        title,
        page.headlines(findings.headlines),
        page.warning_list([*findings.notes, *warnings]),
        page.section("The rig", page.columns(_rig_in_3d(findings.rig), _plan(findings.poses))),
        page.section("Estimates", page.columns(*tables)),
        page.section("Residuals", page.columns(_by_view(cameras), _by_angle(cameras))),
        page.section("Coverage", page.columns(*(_coverage(*both) for both in cameras))),
    )


def _rig_in_3d(rig: Rig) -> Html:
    T_view_body = np.eye(4)
    T_view_body[:3] = _UPRIGHT_FROM_OPTICAL @ inverse(rig.T_body_cams[0])[:3]
    poses = T_view_body @ rig.T_body_cams
    others: dict[str, Floats] = {"IMU": np.zeros(3)} if rig.imu else {}
    others |= {"antenna": rig.antenna} if rig.antenna.any() else {}
    others |= {"INS": rig.T_body_ins[:3, 3]} if rig.T_body_ins[:3, 3].any() else {}
    places = {name: (T_view_body @ [*place, 1])[:3] for name, place in others.items()}
    everything = np.array([*poses[:, :3, 3], *places.values()])
    size = max(np.ptp(everything, axis=0).max(), 0.05)
    figure = Figure(charts.SQUARE, dpi=130)
    axes: Any = figure.add_axes((0, 0.05, 0.92, 0.95), projection="3d")
    for index, (camera, T) in enumerate(zip(rig.cameras, poses, strict=True)):
        colour = charts.PALETTE[index % len(charts.PALETTE)]
        outline = 0.045 * size * _FRUSTUM @ T[:3, :3].T + T[:3, 3]
        axes.plot(*outline.T, color=colour, lw=1.2, label=camera.name.replace("$", ""))
    for (name, place), marker in zip(places.items(), "s^o", strict=False):
        axes.plot(*place, marker, color=charts.INK, markersize=5, label=name)
    figure.legend(loc="upper left", frameon=False, fontsize=8)
    middle = (everything.min(axis=0) + everything.max(axis=0)) / 2
    x, y, z = middle[:, None] + [-0.7 * size, 0.7 * size]
    axes.set(xlim=x, ylim=y, zlim=z, xlabel="forward (m)", ylabel="left (m)", zlabel="up (m)")
    axes.set_box_aspect((1, 1, 1))
    axes.tick_params(labelsize=7)
    file = io.BytesIO()
    figure.savefig(file, format="png", metadata={"Software": None})
    return page.picture(file.getvalue(), "png", "The sensors, with the first camera upright.")


def _plan(poses: Floats) -> Html:
    centres = poses[:, :3, 3]
    plane = charts.Plane.fitting(centres)
    axes = plane.chart()
    places = np.column_stack(plane(centres))
    arrow_length = (np.ptp(places, axis=0).max() or 1.0) / 22
    charts.arrows(axes, places, arrow_length * np.column_stack(plane(poses[:, :3, 2])), charts.GREY)
    charts.plot(axes, *plane(centres), "dot", width=3)
    return charts.embed(axes, "Where the first camera was in each view, and where it looked.")


def _by_view(cameras: Sequence[tuple[Camera, Residuals]]) -> Html:
    axes = charts.chart(charts.HALF, "view", "RMS residual (px)")
    for camera, own in cameras:
        views, rms = _binned_rms(own.views, own)
        charts.curve(axes, views, rms, label=camera.name)
    axes.y_limits = (0, None)
    return charts.embed(axes, "A step or a peak points to blur, a knock or a moving scene.")


def _by_angle(cameras: Sequence[tuple[Camera, Residuals]]) -> Html:
    axes = charts.chart(charts.HALF, "angle off axis (degrees)", "RMS residual (px)")
    for camera, own in cameras:
        angles = np.degrees(np.arccos(camera.lens.unproject(own.pixels)[0][:, 2].clip(-1, 1)))
        bins, rms = _binned_rms((angles // 5).astype(int), own)
        charts.curve(axes, 5 * bins + 2.5, rms, label=camera.name)
    axes.y_limits = (0, None)
    return charts.embed(axes, "A rise towards the rim points to a lens model that does not fit.")


def _binned_rms(bins: Ints, residuals: Residuals) -> tuple[Floats, Floats]:
    used, rows, counts = np.unique(bins, return_inverse=True, return_counts=True)
    squares = np.bincount(rows, np.sum(residuals.offsets**2, axis=1))
    return used.astype(float), np.sqrt(squares / counts)


def _coverage(camera: Camera, own: Residuals) -> Html:
    axes = charts.chart((5.5, 0.85 + 4.55 * camera.height / camera.width), "u (px)", "v (px)")
    dots = own.pixels[:: len(own) // _MAX_DOTS + 1]
    charts.plot(axes, dots[:, 0], dots[:, 1], "dot", colour=charts.SKY, width=1.75)
    side = camera.width / _CELLS
    cells, rows, counts = np.unique(
        own.pixels // side, axis=0, return_inverse=True, return_counts=True
    )
    means = np.array([np.bincount(rows.ravel(), offsets) for offsets in own.offsets.T]) / counts
    arrows = 100 * means[:, counts >= 5]
    middles = (cells[counts >= 5].T + 0.5) * side
    charts.arrows(axes, middles.T, arrows.T, charts.RED)
    axes.x_limits = (0, camera.width)
    axes.y_limits = (camera.height, 0)
    return charts.embed(
        axes,
        f"{camera.name}: {len(own):,} image points, {own.rms:.3f} px RMS. "
        "Arrows are mean residuals, 100 times as long.",
    )
