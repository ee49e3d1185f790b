"""The tracks of one camera, with all that is needed to find them again."""

from dataclasses import dataclass

import numpy as np

from mcvo.arrays import Bools, Floats, Ints, Table
from mcvo.geometry.rays import tangent_basis, unit
from mcvo.rig import Camera
from mcvo.rig.lens import invert_2x2
from mcvo.tracking.templates import Fit

_MAX_STRETCH = 2.5
_NOISE_CORRELATION = 4.0
"""About this many neighbouring pixels of the smoothed image share one error."""


@dataclass(frozen=True)
class Features(Table):
    """N tracks in one camera's latest image."""

    ids: Ints
    templates: Floats
    births: Floats
    """(N, 2) Where each began."""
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
    camera: Camera, ids: Ints, templates: Floats, fit: Fit, pixel_sigma: float
) -> tuple[Features, Bools]:
    """New features where templates were fitted, and which of them have a ray."""
    rays, valid = camera.unproject(fit.pixels)
    J = invert_2x2(camera.lens.jacobian(rays))
    J_T = np.swapaxes(J, 1, 2)
    covariance = J @ (fit.covariance * _NOISE_CORRELATION + pixel_sigma**2 * np.eye(2)) @ J_T
    features = Features(
        ids, templates, fit.pixels, fit.pixels, fit.warps, np.zeros_like(fit.pixels),
        np.full_like(rays, np.nan), rays, J_T @ tangent_basis(rays), covariance,
    )  # fmt: skip
    return features, valid & np.isfinite(covariance).all(axis=(1, 2))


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


def stretch(warps: Floats) -> Floats:
    """The largest factor by which each warp (N, 2, 2) grows or shrinks any direction."""
    (a, b), (c, d) = np.moveaxis(warps, 0, -1)
    turn, shear = np.hypot(a + d, c - b) / 2, np.hypot(a - d, c + b) / 2
    return np.asarray(np.maximum(turn + shear, 1 / np.maximum(turn - shear, 1e-6)))


def is_sound(fit: Fit, started_at: Floats, min_correlation: float, max_shift_px: float) -> Bools:
    """The consistency check: the template matches, in shape, where the coarse search put it."""
    shift = np.linalg.norm(fit.pixels - started_at, axis=1)
    matches = (fit.correlation >= min_correlation) & (shift <= max_shift_px)
    return np.asarray(matches & (stretch(fit.warps) < _MAX_STRETCH))
