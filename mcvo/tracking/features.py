"""The tracks of one camera, with all that is needed to find them again."""

from dataclasses import dataclass

import numpy as np

from mcvo.arrays import Bools, Floats, Ints, Table, kernel
from mcvo.geometry.rays import unit
from mcvo.rig import Camera
from mcvo.tracking.ray_table import RayTable
from mcvo.tracking.templates import Fit

_MAX_STRETCH = 2.5
_NOISE_CORRELATION = 4.0
"""About this many neighbouring pixels of the smoothed image share one error."""
_SLIP_PX = 0.2
"""How far a track slips by the time its template is stretched to twice its size."""


@dataclass(frozen=True)
class Features(Table):
    """N tracks in one camera's latest image."""

    ids: Ints
    templates: Floats
    births: Floats
    """(N, 2) Where each began."""
    still_turns: Ints
    """Through how many clear turns of the camera each has stayed there."""
    pixels: Floats
    warps: Floats
    """(N, 2, 2) From the template to the image."""
    flow: Floats
    """(N, 2) The last step in the image."""
    parallax: Floats
    """(N, 3) How fast the ray moves, per second, besides the rig's rotation. NaN while unknown."""
    rays: Floats
    ray_per_pixel: Floats
    """(N, 2, 3) How the ray changes for a step along each image axis."""
    covariance: Floats
    """(N, 2, 2) Of the ray."""


def place(
    table: RayTable, ids: Ints, templates: Floats, fit: Fit, pixel_sigma: float
) -> tuple[Features, Bools]:
    """New features where templates were fitted, and which of them have a ray."""
    floor = pixel_sigma**2 + (_SLIP_PX * (stretch(fit.warps) - 1)) ** 2
    pixel_covariance = _NOISE_CORRELATION * fit.covariance + floor[:, None, None] * np.eye(2)
    rays, slopes, covariance = table.look_up(fit.pixels, pixel_covariance)
    features = Features(
        ids, templates, fit.pixels, np.zeros_like(ids), fit.pixels, fit.warps,
        np.zeros_like(fit.pixels), np.full_like(rays, np.nan), rays, slopes, covariance,
    )  # fmt: skip
    return features, np.isfinite(covariance[:, 0, 1])


def transfer(
    features: Features, rays: Floats, R: Floats, to: Camera
) -> tuple[Floats, Floats, Bools]:
    """How features look in another view, turned by R, in which their rays are R @ `rays`.

    Returns the pixels (N, 2), the image's local distortion (N, 2, 2), and which are in view.
    """
    probes = np.concatenate([rays[:, None], rays[:, None] + features.ray_per_pixel], axis=1)
    pixels, visible = to.project(unit(probes) @ R.T)
    distortion = np.swapaxes(pixels[:, 1:] - pixels[:, :1], 1, 2)
    return pixels[:, 0].copy(), distortion, visible[:, 0] & visible[:, 1] & visible[:, 2]


@kernel
def stretch(warps: Floats) -> Floats:
    """The largest factor by which each warp (N, 2, 2) grows or shrinks any direction."""
    a, b, c, d = warps[:, 0, 0], warps[:, 0, 1], warps[:, 1, 0], warps[:, 1, 1]
    turn, shear = np.hypot(a + d, c - b) / 2, np.hypot(a - d, c + b) / 2
    return np.asarray(np.maximum(turn + shear, 1 / np.maximum(turn - shear, 1e-6)))


def is_sound(fit: Fit, started_at: Floats, min_correlation: float, max_shift_px: float) -> Bools:
    """The consistency check: the template matches, in shape, where the coarse search put it."""
    shift = np.hypot(*(fit.pixels - started_at).T)
    matches = (fit.correlation >= min_correlation) & (shift <= max_shift_px)
    return np.asarray(matches & (stretch(fit.warps) < _MAX_STRETCH))
