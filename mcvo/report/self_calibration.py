"""The report's section on self-calibration: each camera's change from the rig file, over time."""

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.report import charts
from mcvo.report.page import Html, element, number, section, table
from mcvo.result import CalibrationLog
from mcvo.rig.calibration import INTRINSICS, POSITION, READOUT, ROTATION, TIME_OFFSET
from mcvo.self_calibration import CalibratedRig, SensorModel
from mcvo.self_calibration.changes import camera_changes

_PANELS = (
    ("rotation (degrees)", ROTATION, 180 / np.pi, ("x", "y", "z")),
    ("position (mm)", POSITION, 1e3, ("x", "y", "z")),
    ("lens (px)", INTRINSICS, 1.0, ("fx", "fy", "cx", "cy")),
    ("time (ms)", slice(READOUT, TIME_OFFSET + 1), 1e3, ("readout", "offset")),
)
"""For each panel: its title, its states, the factor to the title's unit, and the states' names."""
_MAX_POINTS = 400
"""The most samples drawn in a curve, which bounds the page's size."""
_ROW_INCHES = 1.45
"""The height of one camera's row of charts, in inches."""


def calibration_section(log: CalibrationLog | None, start_ns: int) -> Html:
    """Return a table of the changes, and each state over time with its standard deviation."""
    if log is None or not len(log.t_ns):
        return Html()
    model = SensorModel(log.rig)
    changes = camera_changes(CalibratedRig(model, log.steady))
    rows = [
        [
            change.camera + (", moved" if change.moved else ""),
            f"{change.rotation_deg:.3f} ± {change.rotation_sigma_deg:.3f}°",
            number(change.position_mm, ".1f", "mm"),
            number(change.focal_percent, "+.2f", "%"),
            number(change.centre_px, ".2f", "px"),
            number(change.time_offset_ms, "+.1f", "ms"),
            number(1e3 * readout, "+.1f", "ms"),
        ]
        for change, readout in zip(changes, log.steady.values[:, READOUT], strict=True)
    ]
    rotation_heading = f"Turned, against {changes[0].relative_to}"
    header = [
        "Camera",
        rotation_heading,
        "Shifted",
        "Focal length",
        "Centre",
        "Time offset",
        "Readout",
    ]
    return section(
        "Calibration",
        element("p", "Changes from the rig file. refined-rig.yaml holds the last estimate."),
        table(header, rows),
        _charts(log, model, start_ns),
    )


def _charts(log: CalibrationLog, model: SensorModel, start_ns: int) -> Html:
    chosen = np.unique(np.linspace(0, len(log.t_ns) - 1, _MAX_POINTS).astype(int))
    t = (log.t_ns[chosen] - start_ns) / 1e9
    names = [camera.name for camera in log.rig.cameras]
    grid = charts.grid(len(names), len(_PANELS), _ROW_INCHES)
    for camera, row in enumerate(grid):
        parent = names[model.parents[camera]] if camera else "the body"
        row[0].y_label = f"{names[camera]}\nin {parent}"
        for axes, (title, part, factor, labels) in zip(row, _PANELS, strict=True):
            values = factor * log.values[chosen, camera, part]
            sigmas = factor * log.sigmas[chosen, camera, part]
            for value, sigma, colour in zip(values.T, sigmas.T, charts.PALETTE, strict=False):
                charts.band(axes, t, value - sigma, value + sigma, colour, opacity=0.15)
            for value, label, colour in zip(values.T, labels, charts.PALETTE, strict=False):
                charts.curve(axes, t, value, colour=colour, label="" if camera else label)
            axes.y_limits = _limits(values, sigmas)
            if camera == 0:
                charts.set_title(axes, title)
    caption = "Each state over the seconds of the run, with a band of one standard deviation."
    return charts.embed(grid[0][0], caption)


def _limits(values: Floats, sigmas: Floats) -> tuple[float, float]:
    """Return y limits that fit the values; the wide bands of the first keyframes may be cut off."""
    margin = 2 * float(np.median(sigmas, axis=0).max()) + 1e-6
    return float(values.min()) - margin, float(values.max()) + margin
