"""Fit each track's first patch to the image under an affine warp, with gain and offset.

Frame-to-frame tracking drifts by pixels within seconds. A fit to the first patch does not.
"""

from dataclasses import dataclass

import numpy as np

from mcvo.arrays import Floats, Table, kernel
from mcvo.geometry import cholesky
from mcvo.tracking.pyramid import (
    dot,
    ignore_brightness,
    normalize,
    sample_square,
    sample_warped,
    split_gradients,
    square_grid,
)

SIZE = 13
REACH = SIZE // 2 + 2
"""How far from its centre a template reads the image."""
_MAX_CENTRING_PX = 4
_ITERATIONS = 12
_CONVERGED_PX = 0.01
_WARP_DAMPING = 0.05
"""Holds back those changes of the warp that a patch hardly shows."""
_GRID = square_grid(SIZE)
_U, _V = _GRID


@dataclass(frozen=True)
class Fit(Table):
    """Where N templates lie: template offset d is at pixel + warp @ d."""

    pixels: Floats
    warps: Floats
    correlation: Floats
    """(N,) -1 where the patch left the image."""
    covariance: Floats
    """(N, 2, 2) Of the pixel, from the patch's gradients and what the fit left over."""


@kernel
def cut_templates(image: Floats, pixels: Floats) -> Floats:
    """The patches around `pixels` (N, 2), with a border for gradients: (N, (SIZE + 2)^2)."""
    templates = np.zeros((len(pixels), (SIZE + 2) ** 2), np.float32)
    for i in range(len(pixels)):
        sample_square(image, pixels[i, 0], pixels[i, 1], SIZE + 2, templates[i])
    return templates


def centre_corners(image: Floats, pixels: Floats) -> Floats:
    """Move each corner (N, 2) to the pixel of its patch that an affine fit locates best.

    The tip of an L is known however the L is scaled; any other pixel slides with the scale. The
    variance of the warped offset d is quadratic in d, with coefficients from (J J^T)^-1.
    """
    L = _factors(cut_templates(image, pixels))
    C = np.linalg.inv(L @ np.swapaxes(L, 1, 2))
    offsets = -np.linalg.solve(C[:, :2, :2] + C[:, 2:4, 2:4], C[:, :2, 4:5] + C[:, 2:4, 5:])
    return np.asarray(pixels + np.rint(offsets[..., 0]).clip(-_MAX_CENTRING_PX, _MAX_CENTRING_PX))


@kernel
def _factors(templates: Floats) -> Floats:
    J, template = np.empty((6, SIZE**2), np.float32), np.empty(SIZE**2, np.float32)
    L = np.zeros((len(templates), 6, 6))
    for i in range(len(templates)):
        _prepare(templates[i], template, J, L[i])
    return L


def fit_templates(image: Floats, templates: Floats, pixels: Floats, warps: Floats) -> Fit:
    """Refine approximate `pixels` (N, 2) and `warps` (N, 2, 2)."""
    fit = Fit(pixels.copy(), warps.copy(), np.empty(len(pixels)), np.zeros((len(pixels), 2, 2)))
    _fit_all(image, templates, fit.pixels, fit.warps, fit.correlation, fit.covariance)
    return fit


@kernel
def _fit_all(
    image: Floats, templates: Floats, pixels: Floats, warps: Floats,
    correlation: Floats, covariance: Floats,
) -> None:  # fmt: skip
    J, template = np.empty((6, SIZE**2), np.float32), np.empty(SIZE**2, np.float32)
    patch, L, step = np.empty(SIZE**2, np.float32), np.empty((6, 6)), np.empty(6)
    for i in range(len(pixels)):
        _prepare(templates[i], template, J, L)
        pixel, A = pixels[i], warps[i]
        for _ in range(_ITERATIONS):
            if not sample_warped(image, pixel[0], pixel[1], A, _GRID, patch):
                correlation[i] = -1.0
                break
            normalize(patch)
            correlation[i] = dot(patch, template)
            for a in range(6):
                step[a] = dot(J[a], patch)
            cholesky.solve(L, step)
            if _undo(step, pixel, A) < _CONVERGED_PX:
                break
        _pixel_covariance(L, A, 2 * max(1 - correlation[i], 0.0) / SIZE**2, covariance[i])


@kernel
def _prepare(bordered: Floats, template: Floats, J: Floats, L: Floats) -> None:
    """The Jacobian for (a00, a01, a10, a11, x, y), and the Cholesky factor of J J^T."""
    split_gradients(bordered, SIZE, template, J[4], J[5])
    for i in range(SIZE**2):
        J[0, i], J[1, i] = J[4, i] * _U[i], J[4, i] * _V[i]
        J[2, i], J[3, i] = J[5, i] * _U[i], J[5, i] * _V[i]
    for a in range(6):
        ignore_brightness(J[a], template)
        for b in range(a + 1):
            L[a, b] = dot(J[a], J[b])
        L[a, a] += _WARP_DAMPING if a < 4 else 1e-6
    cholesky.factorize(L)


@kernel
def _undo(step: Floats, pixel: Floats, A: Floats) -> float:
    """Compose the warp with the inverse of `step`. Returns how far that moves the patch."""
    a, b, c, d = 1 + step[0], step[1], step[2], 1 + step[3]
    determinant = a * d - b * c
    for row in range(2):
        left, right = A[row, 0], A[row, 1]
        A[row, 0], A[row, 1] = (
            (left * d - right * c) / determinant,
            (right * a - left * b) / determinant,
        )
        pixel[row] -= A[row, 0] * step[4] + A[row, 1] * step[5]
    bend = step[0] ** 2 + step[1] ** 2 + step[2] ** 2 + step[3] ** 2
    return float(np.sqrt(step[4] ** 2 + step[5] ** 2 + 2 * bend))


@kernel
def _pixel_covariance(L: Floats, A: Floats, variance: float, covariance: Floats) -> None:
    """variance M M^T with M = A L_xy^-T; L's last block has the warp marginalized out."""
    m00, m10 = A[0, 0] / L[4, 4], A[1, 0] / L[4, 4]
    m01, m11 = (A[0, 1] - L[5, 4] * m00) / L[5, 5], (A[1, 1] - L[5, 4] * m10) / L[5, 5]
    covariance[0, 0] = variance * (m00 * m00 + m01 * m01)
    covariance[1, 1] = variance * (m10 * m10 + m11 * m11)
    covariance[0, 1] = covariance[1, 0] = variance * (m00 * m10 + m01 * m11)
