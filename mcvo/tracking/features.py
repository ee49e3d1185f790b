"""The features of one camera: their templates, positions, rays and covariances."""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints, Table, as_kernel_array
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.rig import Camera
from mcvo.tracking.pixel_table import PixelTable, in_view, pixel_table, project, rotate
from mcvo.tracking.ray_table import RayTable
from mcvo.tracking.templates import TemplateFit

_MAX_STRETCH = 2.5
"""The largest factor by which a valid fit scales its template in any direction."""
_NOISE_CORRELATION = 4.0
"""The factor on a fit's covariance: about this many pixels of the smoothed image share one
error."""
_SLIP_PX = 0.2
"""Pixels by which a track slips by the time its template is stretched to twice its size."""
_SPREAD_PX = 2.85
"""The RMS distance in pixels along each axis, from a template's centre, of what locates it."""


@dataclass(frozen=True)
class Features(Table):
    """N tracks in one camera's latest image."""

    ids: Ints
    templates: Floats
    """One row each, from `mcvo.tracking.templates.cut_templates`."""
    first_pixels: Floats
    """(N, 2) The pixel at which each track began."""
    static_counts: Ints
    """(N,) Images with rotation in which each stayed at that pixel, less those in which it
    moved."""
    pixels: Floats
    """(N, 2) The templates' centres."""
    warps: Floats
    """(N, 2, 2) The affine maps from template to image."""
    flow: Floats
    """(N, 2) The displacement since the previous image, in pixels."""
    parallax: Floats
    """(N, 3) The ray's rate of change in 1/s, with the rotation removed. NaN while unknown."""
    rays: Floats
    """(N, 3) Unit bearing vectors in the camera's frame."""
    ray_per_pixel: Floats
    """(N, 2, 3) The ray's derivative along each image axis."""
    covariance: Floats
    """(N, 2, 2) The ray's covariance in its tangent plane."""


def make_features(
    table: RayTable, ids: Ints, templates: Floats, fit: TemplateFit, pixel_sigma: float
) -> tuple[Features, Bools]:
    """Return new features at the fitted templates, and a mask of those that have a ray."""
    pixel_covariance = _inflated_covariance(fit.covariance, fit.warps, pixel_sigma)
    pixels = measured_pixels(table, fit.pixels, fit.warps)
    rays, slopes, covariance = table.look_up(pixels, pixel_covariance)
    features = Features(
        ids=ids,
        templates=templates,
        first_pixels=fit.pixels,
        static_counts=np.zeros(len(ids), np.int64),
        pixels=fit.pixels,
        warps=fit.warps,
        flow=np.zeros((len(ids), 2)),
        parallax=rays * np.nan,
        rays=rays,
        ray_per_pixel=slopes,
        covariance=covariance,
    )
    return features, np.isfinite(covariance[:, 0, 1])


def measured_pixels(table: RayTable, centres: Floats, warps: Floats) -> Floats:
    """Return the pixels (N, 2) of the patches' mean rays, which an affine fit really locates.

    Through a fisheye these lie some 0.03 px from the `centres` along the radius, in all tracks.
    """
    return table.mean_pixels(centres, _SPREAD_PX * warps)


@kernel
def _inflated_covariance(covariance: Floats, warps: Floats, pixel_sigma: float) -> Floats:
    """Add to the fits' covariances (N, 2, 2) the errors that their residuals do not show."""
    result = np.empty(covariance.shape)
    for i in range(len(warps)):
        floor = pixel_sigma**2 + (_SLIP_PX * (_stretch(warps[i]) - 1)) ** 2
        for a in range(2):
            for b in range(2):
                result[i, a, b] = _NOISE_CORRELATION * covariance[i, a, b] + floor * (a == b)
    return result


def predict_in_view(
    features: Features, rays: Floats, R: Floats, camera: Camera
) -> tuple[Floats, Floats, Bools]:
    """Predict the features in a view of `camera`, in which their rays are R @ `rays`.

    Return the pixels (N, 2), the local affine map between the images (N, 2, 2), and which of
    the features are in view.
    """
    return _transfer(
        pixel_table(camera), as_kernel_array(R), as_kernel_array(rays), features.ray_per_pixel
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
        u, v = project(table, x, y, z)
        pixels[i, 0] = u
        pixels[i, 1] = v
        visible[i] = in_view(table, u, v, z)
        for a in range(2):
            dx, dy, dz = rotate(R, slopes[i, a, 0], slopes[i, a, 1], slopes[i, a, 2])
            next_u, next_v = project(table, x + dx, y + dy, z + dz)
            distortion[i, 0, a] = next_u - u
            distortion[i, 1, a] = next_v - v
    return pixels, distortion, visible


@kernel
def stretch(warps: Floats) -> Floats:
    """Return the largest factor by which each warp (N, 2, 2) grows or shrinks any direction."""
    result = np.empty(len(warps))
    for i in range(len(warps)):
        result[i] = _stretch(warps[i])
    return result


@inner_kernel
def _stretch(A: Floats) -> float:
    """Return max(s_max, 1 / s_min), where A's singular values are scale +/- shear."""
    a = A[0, 0]
    b = A[0, 1]
    c = A[1, 0]
    d = A[1, 1]
    scale = np.sqrt((a + d) ** 2 + (c - b) ** 2) / 2
    shear = np.sqrt((a - d) ** 2 + (c + b) ** 2) / 2
    return float(max(scale + shear, 1 / max(scale - shear, 1e-6)))


def is_valid_fit(
    fit: TemplateFit, start_pixels: Floats, min_correlation: float, max_shift_px: float
) -> Bools:
    """Return which fits correlate well, stay near their start, and are not stretched too far."""
    return np.asarray(
        (fit.correlation >= min_correlation)
        & (np.hypot(*(fit.pixels - start_pixels).T) <= max_shift_px)
        & (stretch(fit.warps) < _MAX_STRETCH)
    )


@inner_kernel
def is_valid_warp(A: Floats) -> bool:
    """Apply the stretch test of `is_valid_fit` to one warp (2, 2)."""
    return _stretch(A) < _MAX_STRETCH
