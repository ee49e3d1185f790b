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
"""The number of cells across an image, in which residuals are averaged for the coverage chart."""
_MAX_DOTS = 6000
"""The most image points drawn for one camera, which bounds the page's size."""
_UPRIGHT_FROM_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
"""Rotates an optical frame (right, down, forward) into one of forward, left and up."""
_FRUSTUM = np.array([[0, 0, 0], [-3, -2, 4], [3, -2, 4], [3, 2, 4], [-3, 2, 4]])[
    [0, 1, 2, 0, 3, 4, 0, 2, 3, 4, 1]
]
"""A polyline (11, 3) along all edges of a camera's frustum, in its optical frame."""


@dataclass(frozen=True)
class ParameterEstimate:
    """One estimated number, such as `rx` of `cam1 in cam0`.

    Without an initial value, its `change` is NaN.
    """

    group: str
    name: str
    unit: str
    value: float
    sigma: float
    change: float

    @property
    def cells(self) -> tuple[str, str, str]:
        """The value, standard deviation and change as text, to their significant decimals."""
        known = np.isfinite(self.sigma)
        decimals = int(np.clip(1 - np.log10(max(self.sigma, 1e-9)), 2, 6)) if known else 2
        decimals = min(decimals, {"deg": 4, "": 6}.get(self.unit, 2))
        return (
            number(self.value, f"z.{decimals}f", self.unit),
            f"{self.sigma:.{decimals}f}" if known else "undetermined",
            number(self.change, f"+z.{decimals}f"),
        )


@dataclass(frozen=True)
class Residuals(Table):
    """N image points, and the `offsets` (N, 2) in pixels to where the calibration projects them."""

    views: Ints
    cameras: Ints
    pixels: Floats
    offsets: Floats

    @property
    def rms(self) -> float:
        """The RMS length of the offsets, in pixels."""
        return float(np.sqrt(np.sum(self.offsets**2) / max(len(self), 1)))


@dataclass(frozen=True)
class CalibrationSummary:
    """The results of a calibration that its report shows."""

    rig: Rig
    estimates: Sequence[ParameterEstimate]
    variance_factor: float
    residuals: Residuals
    poses: Floats
    motion: str | None
    notes: Sequence[str]

    @property
    def headlines(self) -> dict[str, str]:
        """The main figures as text, by their labels."""
        figures = {
            "Views": f"{len(self.poses):,}",
            "Image points": f"{len(self.residuals):,}",
            "RMS residual": f"{self.residuals.rms:.3f} px",
            "Variance factor": f"{self.variance_factor:.3g}",
        }
        if self.motion:
            figures["Motion"] = self.motion
        return figures

    def groups(self) -> Iterator[tuple[str, list[ParameterEstimate]]]:
        """Return the name and the estimates of each group."""
        groups = groupby(self.estimates, lambda estimate: estimate.group)
        return ((name, list(estimates)) for name, estimates in groups)


def calibration_report(
    title: str, summary: CalibrationSummary, warnings: Sequence[str] = ()
) -> str:
    """Return the HTML page of a calibration."""
    tables = []
    for name, estimates in summary.groups():
        rows = [(estimate.name, *estimate.cells) for estimate in estimates]
        tables.append(page.table((name, "Value", "Std. deviation", "Change"), rows))
    cameras = []
    for index, camera in enumerate(summary.rig.cameras):
        residuals = summary.residuals[summary.residuals.cameras == index]
        if len(residuals):
            cameras.append((camera, residuals))
    return page.page(
        title,
        page.headlines(summary.headlines),
        page.warning_list([*summary.notes, *warnings]),
        page.section("The rig", page.columns(_rig_in_3d(summary.rig), _plan(summary.poses))),
        page.section("Estimates", page.columns(*tables)),
        page.section("Residuals", page.columns(_by_view(cameras), _by_angle(cameras))),
        page.section(
            "Coverage",
            page.columns(*(_coverage(camera, residuals) for camera, residuals in cameras)),
        ),
    )


def _rig_in_3d(rig: Rig) -> Html:
    """Draw the cameras' frustums and the other sensors, with the first camera upright."""
    T_view_body = np.eye(4)
    T_view_body[:3] = _UPRIGHT_FROM_OPTICAL @ inverse(rig.T_body_cams[0])[:3]
    poses = T_view_body @ rig.T_body_cams
    in_body: dict[str, Floats] = {}
    if rig.imu:
        in_body["IMU"] = np.zeros(3)
    if rig.antenna.any():
        in_body["antenna"] = rig.antenna
    if rig.T_body_ins[:3, 3].any():
        in_body["INS"] = rig.T_body_ins[:3, 3]
    positions = {name: (T_view_body @ [*position, 1])[:3] for name, position in in_body.items()}
    everything = np.array([*poses[:, :3, 3], *positions.values()])
    size = max(np.ptp(everything, axis=0).max(), 0.05)
    figure = Figure(charts.SQUARE, dpi=130)
    axes: Any = figure.add_axes((0, 0.05, 0.92, 0.95), projection="3d")
    for index, (camera, T) in enumerate(zip(rig.cameras, poses, strict=True)):
        colour = charts.PALETTE[index % len(charts.PALETTE)]
        outline = 0.045 * size * _FRUSTUM @ T[:3, :3].T + T[:3, 3]
        axes.plot(*outline.T, color=colour, lw=1.2, label=camera.name.replace("$", ""))
    for (name, position), marker in zip(positions.items(), "s^o", strict=False):
        axes.plot(*position, marker, color=charts.INK, markersize=5, label=name)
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
    """Draw the positions and optical axes of poses (N, 4, 4), from above."""
    centres = poses[:, :3, 3]
    plane = charts.Plane.fitting(centres)
    axes = plane.chart()
    positions = np.column_stack(plane(centres))
    arrow_length = (np.ptp(positions, axis=0).max() or 1.0) / 22
    charts.arrows(
        axes, positions, arrow_length * np.column_stack(plane(poses[:, :3, 2])), charts.GREY
    )
    charts.plot(axes, *plane(centres), "dot", width=3)
    return charts.embed(axes, "Where the first camera was in each view, and where it looked.")


def _by_view(cameras: Sequence[tuple[Camera, Residuals]]) -> Html:
    axes = charts.chart(charts.HALF, "view", "RMS residual (px)")
    for camera, residuals in cameras:
        views, rms = _binned_rms(residuals.views, residuals)
        charts.curve(axes, views, rms, label=camera.name)
    axes.y_limits = (0, None)
    return charts.embed(axes, "A step or a peak points to blur, a knock or a moving scene.")


def _by_angle(cameras: Sequence[tuple[Camera, Residuals]]) -> Html:
    axes = charts.chart(charts.HALF, "angle off axis (degrees)", "RMS residual (px)")
    for camera, residuals in cameras:
        angles = np.degrees(np.arccos(camera.lens.unproject(residuals.pixels)[0][:, 2].clip(-1, 1)))
        bins, rms = _binned_rms((angles // 5).astype(int), residuals)
        charts.curve(axes, 5 * bins + 2.5, rms, label=camera.name)
    axes.y_limits = (0, None)
    return charts.embed(axes, "A rise towards the rim points to a lens model that does not fit.")


def _binned_rms(bins: Ints, residuals: Residuals) -> tuple[Floats, Floats]:
    """Return the bins that have residuals, and the RMS of each in pixels."""
    used, rows, counts = np.unique(bins, return_inverse=True, return_counts=True)
    squares = np.bincount(rows, np.sum(residuals.offsets**2, axis=1))
    return used.astype(float), np.sqrt(squares / counts)


def _coverage(camera: Camera, residuals: Residuals) -> Html:
    """Draw a camera's image points, and the mean residual of each cell that has five or more."""
    axes = charts.chart((5.5, 0.85 + 4.55 * camera.height / camera.width), "u (px)", "v (px)")
    dots = residuals.pixels[:: len(residuals) // _MAX_DOTS + 1]
    charts.plot(axes, dots[:, 0], dots[:, 1], "dot", colour=charts.SKY, width=1.75)
    side = camera.width / _CELLS
    cells, rows, counts = np.unique(
        residuals.pixels // side, axis=0, return_inverse=True, return_counts=True
    )
    means = (
        np.array([np.bincount(rows.ravel(), offsets) for offsets in residuals.offsets.T]) / counts
    )
    arrows = 100 * means[:, counts >= 5]
    middles = (cells[counts >= 5].T + 0.5) * side
    charts.arrows(axes, middles.T, arrows.T, charts.RED)
    axes.x_limits = (0, camera.width)
    axes.y_limits = (camera.height, 0)
    return charts.embed(
        axes,
        f"{camera.name}: {len(residuals):,} image points, {residuals.rms:.3f} px RMS. "
        "Arrows are mean residuals, 100 times as long.",
    )
