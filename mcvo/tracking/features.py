"""The tracks of one camera, with all that is needed to find them again."""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints, Table, as_kernel_array
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.rig import Camera
from mcvo.tracking.pixel_table import PixelTable, in_view, pixel_table, project, rotate
from mcvo.tracking.ray_table import RayTable
from mcvo.tracking.templates import TemplateFit

_MAX_STRETCH = 2.5
_NOISE_CORRELATION = 4.0
"""About this many neighbouring pixels of the smoothed image share one error."""
_SLIP_PX = 0.2
"""How far a track slips by the time its template is stretched to twice its size."""
_SPREAD_PX = 2.85
"""The RMS distance along each axis, from a template's centre, of the pixels that locate it."""


@dataclass(frozen=True)
class Features(Table):
    """N tracks in one camera's latest image."""

    ids: Ints
    templates: Floats
    first_pixels: Floats
    """(N, 2) Where each began."""
    static_counts: Ints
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


def make_features(
    table: RayTable, ids: Ints, templates: Floats, fit: TemplateFit, pixel_sigma: float
) -> tuple[Features, Bools]:
    """New features where templates were fitted, and which of them have a ray."""
    pixel_covariance = _widened(fit.covariance, fit.warps, pixel_sigma)
    pixels = measured_pixels(table, fit.pixels, fit.warps)
    rays, slopes, covariance = table.look_up(pixels, pixel_covariance)
    features = Features(
        ids,
        templates,
        fit.pixels,
        np.zeros(len(ids), np.int64),
        fit.pixels,
        fit.warps,
        np.zeros((len(ids), 2)),
        rays * np.nan,
        rays,
        slopes,
        covariance,
    )
    return features, np.isfinite(covariance[:, 0, 1])


def measured_pixels(table: RayTable, centres: Floats, warps: Floats) -> Floats:
    """What fitted templates measure: an affine fit locates a patch's mean ray, not its centre.

    Through a fisheye the two lie some 0.03 px apart along the radius, in all tracks alike.
    """
    return table.mean_pixels(centres, _SPREAD_PX * warps)


@kernel
def _widened(covariance: Floats, warps: Floats, pixel_sigma: float) -> Floats:
    """A fit's covariance, with the errors that its residuals do not show."""
    result = np.empty(covariance.shape)
    for i in range(len(warps)):
        floor = pixel_sigma**2 + (_SLIP_PX * (_stretch(warps[i]) - 1)) ** 2
        for a in range(2):
            for b in range(2):
                result[i, a, b] = _NOISE_CORRELATION * covariance[i, a, b] + floor * (a == b)
    return result


def transfer(
    features: Features, rays: Floats, R: Floats, to: Camera
) -> tuple[Floats, Floats, Bools]:
    """How features look in another view, turned by R, in which their rays are R @ `rays`.

    Returns the pixels (N, 2), the image's local distortion (N, 2, 2), and which are in view.
    """
    return _transfer(
        pixel_table(to), as_kernel_array(R), as_kernel_array(rays), features.ray_per_pixel
    )


@kernel
def _transfer(
    table: PixelTable, R: Floats, rays: Floats, slopes: Floats
) -> tuple[Floats, Floats, Bools]:
    n = len(rays)
    pixels = np.empty((n, 2))
    distortion = np.empty((n, 2, 2))
    visible = np.empty(n, np.bool_)
    for i in range(n):
        x, y, z = rotate(R, rays[i, 0], rays[i, 1], rays[i, 2])
        pixels[i, 0], pixels[i, 1] = u, v = project(table, x, y, z)
        visible[i] = in_view(table, u, v, z)
        for a in range(2):
            dx, dy, dz = rotate(R, slopes[i, a, 0], slopes[i, a, 1], slopes[i, a, 2])
            next_u, next_v = project(table, x + dx, y + dy, z + dz)
            distortion[i, 0, a] = next_u - u
            distortion[i, 1, a] = next_v - v
    return pixels, distortion, visible


@kernel
def stretch(warps: Floats) -> Floats:
    """The largest factor by which each warp (N, 2, 2) grows or shrinks any direction."""
    result = np.empty(len(warps))
    for i in range(len(warps)):
        result[i] = _stretch(warps[i])
    return result


@inner_kernel
def _stretch(A: Floats) -> float:
    a = A[0, 0]
    b = A[0, 1]
    c = A[1, 0]
    d = A[1, 1]
    turn = np.sqrt((a + d) ** 2 + (c - b) ** 2) / 2
    shear = np.sqrt((a - d) ** 2 + (c + b) ** 2) / 2
    return float(max(turn + shear, 1 / max(turn - shear, 1e-6)))


def is_valid_fit(
    fit: TemplateFit, started_at: Floats, min_correlation: float, max_shift_px: float
) -> Bools:
    """The consistency check: the template matches, in shape, where the coarse search put it."""
    return np.asarray(
        (fit.correlation >= min_correlation)
        & (np.hypot(*(fit.pixels - started_at).T) <= max_shift_px)
        & (stretch(fit.warps) < _MAX_STRETCH)
    )


@inner_kernel
def is_valid_warp(A: Floats) -> bool:
    """The part of `is_valid_fit` that concerns one warp."""
    return _stretch(A) < _MAX_STRETCH
