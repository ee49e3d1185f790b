"""The picture of `mcvo rig show --plot`: where the cameras sit, and what each one sees."""

import io
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcvo.core.arrays import Floats
from mcvo.errors import InputError
from mcvo.formats.atomic import write_atomically
from mcvo.geometry.poses import nearest_rotation
from mcvo.rig import Rig

# An optical frame's axes as columns, in a frame whose axes are forward, left and up.
_UPRIGHT_FROM_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])


def draw_rig(rig: Rig, path: Path) -> None:
    """Draw the rig with its first camera upright and looking forward, whatever the body's axes."""
    kind = path.suffix.lower().lstrip(".")
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"{path}: a drawing's name ends in .png, .svg or .pdf")
    R_view_body = _UPRIGHT_FROM_OPTICAL @ nearest_rotation(rig.cameras[0].T_body_cam[:3, :3]).T
    file = io.BytesIO()
    with rc_context({"text.parse_math": False}):  # Cameras' names are the user's text.
        figure = Figure(figsize=(14, 5), layout="constrained")
        plan, sphere = figure.subplots(1, 2, width_ratios=(1, 2))
        _draw_plan(plan, rig, R_view_body)
        _draw_coverage(sphere, rig, R_view_body)
        figure.legend(loc="outside right upper", frameon=False)
        figure.savefig(file, format=kind, dpi=100)
    write_atomically(path, file.getvalue())


def _draw_plan(axes: Axes, rig: Rig, R_view_body: Floats) -> None:
    """Draw the positions of the sensors, the optical axes and the baselines from above."""
    to_page = np.array([[0, -1, 0], [1, 0, 0]]) @ R_view_body
    centres = rig.T_body_cams[:, :3, 3] @ to_page.T
    directions = rig.T_body_cams[:, :3, 2] @ to_page.T
    arrow_length = max(0.3 * np.ptp(centres, axis=0).max(), 0.02)
    for index, (camera, centre, direction) in enumerate(
        zip(rig.cameras, centres, directions, strict=True)
    ):
        axes.plot(*centre, "o", color=f"C{index}", label=f" {camera.name}")
        axes.arrow(*centre, *(arrow_length * direction), color=f"C{index}", width=arrow_length / 40)
    for pair in rig.pairs:
        ends = centres[[pair.first, pair.second]]
        axes.plot(*ends.T, "k--", linewidth=1, zorder=0)
        label = f"{pair.baseline:.3f} m"
        background = {"color": "white", "pad": 1}
        x, y = ends.mean(axis=0)
        axes.text(x, y, label, ha="center", va="center", bbox=background)
    if rig.imu:
        axes.plot(0, 0, "ks", label="IMU")
    if rig.antenna.any():
        axes.plot(*(to_page @ rig.antenna), "k^", label="antenna")
    axes.set(title="From above, with baselines", xlabel="right (m)", ylabel="forward (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.15)


def _draw_coverage(axes: Axes, rig: Rig, R_view_body: Floats) -> None:
    """Draw each camera's field of view over azimuth and elevation."""
    azimuth, elevation = np.meshgrid(np.linspace(-180, 180, 721), np.linspace(-90, 90, 361))
    right = np.radians(azimuth)
    up = np.radians(elevation)
    rays = np.stack([np.cos(up) * np.cos(right), -np.cos(up) * np.sin(right), np.sin(up)], axis=-1)
    for index, camera in enumerate(rig.cameras):
        visible = camera.in_view(rays @ R_view_body @ camera.T_body_cam[:3, :3]).astype(float)
        axes.contourf(azimuth, elevation, visible, [0.5, 1.5], colors=f"C{index}", alpha=0.15)
        axes.contour(azimuth, elevation, visible, [0.5], colors=f"C{index}", linewidths=1.2)
    axes.set(title="Fields of view", xlabel="right (degrees)", ylabel="up (degrees)", aspect=1)
    axes.set(xticks=range(-180, 181, 45), yticks=range(-90, 91, 45))
