"""Fit each track's first patch to the image under an affine warp, with gain and offset.

Frame-to-frame tracking drifts by pixels within seconds. A fit to the first patch does not.
"""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Floats, Table
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.geometry import cholesky
from mcvo.tracking.pyramid import (
    compare,
    patch_and_gradients,
    sample_square,
    sample_warped,
    square_grid,
)
from mcvo.tracking.simd import LANES, filled, load, store, total

SIZE = 13
"""A template's side in pixels. It is odd, so that it has a central pixel."""
REACH = SIZE // 2 + 2
"""Pixels from its centre to which a template reads the image, with gradients and interpolation."""
_MAX_CENTRING_PX = 4
"""Pixels by which centring may move a corner along each axis, which keeps it in its patch."""
_ITERATIONS = 12
"""The most Gauss-Newton steps per fit, which bounds the cost of one that does not converge."""
_CONVERGED_PX = 0.03
"""The step, in pixels, that ends a fit: well below the tracking noise."""
_WARP_DAMPING = 0.05
"""Added to the normal matrix's diagonal, to damp changes of the warp that are barely observable."""
_GRID = square_grid(SIZE)
_PIXELS = SIZE * SIZE
"""The number of pixels in a template."""
_ROW_LENGTH = -(-_PIXELS // LANES) * LANES
"""`_PIXELS`, padded with zeros to a multiple of `LANES`."""
_SUMS_OFFSET = (SIZE + 2) ** 2
"""The index in a template's row at which the sums begin, after the patch with its border."""
_TEMPLATE_LENGTH = _SUMS_OFFSET + 6 + 6 + 21
"""The length of a template's row: the patch, two 6-vectors, and a 6 x 6 triangle."""
_TEMPLATE, _PATCH, _ONES, _U, _V = range(6, 11)
"""The rows of a workspace, after the six of the Jacobian."""

Workspace = tuple[Floats, Floats, Floats]
"""Patches (11, `_ROW_LENGTH`), the Cholesky factor (6, 6), and three 6-vectors."""


@dataclass(frozen=True)
class TemplateFit(Table):
    """The affine fits of N templates: the template's offset d is at pixel + warp @ d."""

    pixels: Floats
    warps: Floats
    correlation: Floats
    """(N,) The normalized cross-correlation, or -1 where the patch left the image."""
    covariance: Floats
    """(N, 2, 2) The pixel's covariance, from the patch's gradients and the fit's residual."""


@kernel
def cut_templates(image: Floats, pixels: Floats) -> Floats:
    """Return a row for each of the `pixels` (N, 2): its patch, and the sums that its fits share.

    The patch has a border for gradients.
    """
    templates = np.zeros((len(pixels), _TEMPLATE_LENGTH), np.float32)
    work = workspace()
    for i in range(len(pixels)):
        sample_square(image, pixels[i, 0], pixels[i, 1], SIZE + 2, templates[i])
        _add_sums(templates[i], work)
    return templates


@kernel
def centre_corners(image: Floats, pixels: Floats) -> Floats:
    """Move each corner (N, 2) to the pixel of its patch that an affine fit locates best.

    The tip of an L is fixed however the L is scaled; any other pixel slides with the scale. The
    variance of the warped offset d is quadratic in d, with coefficients from C = (J J^T)^-1.
    """
    centred = pixels.copy()
    templates = cut_templates(image, pixels)
    work = workspace()
    for i in range(len(pixels)):
        prepare(templates[i], work)
        C = np.zeros((4, 6))
        for a in range(4):
            C[a, a] = 1.0
            cholesky.solve(work[1], C[a])
        uu = C[0, 0] + C[2, 2]
        uv = C[0, 1] + C[2, 3]
        vv = C[1, 1] + C[3, 3]
        u = C[0, 4] + C[2, 5]
        v = C[1, 4] + C[3, 5]
        for axis, offset in enumerate((uv * v - vv * u, uv * u - uu * v)):
            whole = np.rint(offset / (uu * vv - uv * uv))
            centred[i, axis] += min(max(whole, -_MAX_CENTRING_PX), _MAX_CENTRING_PX)
    return centred


def fit_templates(image: Floats, templates: Floats, pixels: Floats, warps: Floats) -> TemplateFit:
    """Fit N templates to an image, starting from `pixels` (N, 2) and `warps` (N, 2, 2)."""
    fit = TemplateFit(
        pixels.copy(), warps.copy(), np.empty(len(pixels)), np.zeros((len(pixels), 2, 2))
    )
    _fit_all(image, templates, fit.pixels, fit.warps, fit.correlation, fit.covariance)
    return fit


@kernel
def _fit_all(
    image: Floats,
    templates: Floats,
    pixels: Floats,
    warps: Floats,
    correlation: Floats,
    covariance: Floats,
) -> None:
    work = workspace()
    for i in range(len(pixels)):
        correlation[i] = fit_one(image, templates[i], pixels[i], warps[i], covariance[i], work)


@kernel
def workspace() -> Workspace:
    """Allocate the scratch memory for `fit_one`."""
    rows = np.zeros((11, _ROW_LENGTH), np.float32)
    for i in range(_PIXELS):
        rows[_ONES, i] = 1.0
        rows[_U, i] = _GRID[0, i]
        rows[_V, i] = _GRID[1, i]
    return rows, np.empty((6, 6)), np.empty((3, 6))


@inner_kernel
def fit_one(
    image: Floats, template: Floats, pixel: Floats, A: Floats, covariance: Floats, work: Workspace
) -> float:
    """Refine `pixel` and its warp A in place, fill `covariance`, and return the correlation."""
    prepare(template, work)
    return fit_prepared(image, pixel, A, covariance, -1.0, work)


@inner_kernel
def fit_prepared(
    image: Floats, pixel: Floats, A: Floats, covariance: Floats, give_up: float, work: Workspace
) -> float:
    """Run `fit_one` for the template that was last given to `prepare`.

    Each step solves L L^T step = J (patch - correlation * template), both patches normalized.
    At a correlation below `give_up`, the fit ends with -1.
    """
    rows, L, vectors = work
    patch = rows[_PATCH][:_PIXELS]
    by_offset = vectors[0]
    by_gain = vectors[1]
    step = vectors[2]
    for _ in range(_ITERATIONS):
        if not sample_warped(image, pixel[0], pixel[1], A, _GRID, patch):
            correlation = -1.0
            break
        mean, contrast, correlation = compare(patch, rows[_TEMPLATE])
        if correlation < give_up:
            correlation = -1.0
            break
        _project(rows, _PATCH, step)
        for a in range(6):
            step[a] = (step[a] - mean * by_offset[a]) / contrast - correlation * by_gain[a]
        cholesky.solve(L, step)
        if _compose_inverse(step, pixel, A) < _CONVERGED_PX:
            break
    _pixel_covariance(L, A, 2 * max(1 - correlation, 0.0) / _PIXELS, covariance)
    return correlation


@inner_kernel
def prepare(template: Floats, work: Workspace) -> None:
    """Fill the workspace with a template's Jacobian and its sums."""
    rows, L, vectors = work
    _fill_jacobian(template, rows)
    at = _SUMS_OFFSET
    for a in range(6):
        vectors[0, a] = template[at]
        vectors[1, a] = template[at + 1]
        for b in range(a + 1):
            L[a, b] = template[at + 2 + b]
        at += a + 3


@inner_kernel
def _fill_jacobian(bordered: Floats, rows: Floats) -> None:
    """Fill `rows` with the normalized patch and its Jacobian J by (a00, a01, a10, a11, x, y)."""
    patch_and_gradients(bordered, SIZE, rows[_TEMPLATE][:_PIXELS], rows[4], rows[5])
    for i in range(0, _ROW_LENGTH, LANES):
        for a in range(4):
            store(rows[a], i, load(rows[4 + a // 2], i) * load(rows[_U + a % 2], i))


@inner_kernel
def _add_sums(template: Floats, work: Workspace) -> None:
    """Write J 1, J template and the Cholesky factor of J J^T behind the patch, row by row.

    The first two are the effects of offset and gain, which are marginalized out of J J^T.
    """
    rows, L, vectors = work
    by_offset = vectors[0]
    by_gain = vectors[1]
    _fill_jacobian(template, rows)
    _project(rows, _ONES, by_offset)
    _project(rows, _TEMPLATE, by_gain)
    for a in range(6):
        _project(rows, a, L[a])
        for b in range(a + 1):
            L[a, b] -= by_offset[a] * by_offset[b] / _PIXELS + by_gain[a] * by_gain[b]
        L[a, a] += _WARP_DAMPING if a < 4 else 1e-6
    cholesky.factorize(L)
    at = _SUMS_OFFSET
    for a in range(6):
        template[at] = by_offset[a]
        template[at + 1] = by_gain[a]
        for b in range(a + 1):
            template[at + 2 + b] = L[a, b]
        at += a + 3


@inner_kernel
def _project(rows: Floats, row: int, result: Floats) -> None:
    """Set result = J rows[row]."""
    a = b = c = d = x = y = filled(0.0)
    for i in range(0, _ROW_LENGTH, LANES):
        p = load(rows, row * _ROW_LENGTH + i)
        a = a + p * load(rows, i)
        b = b + p * load(rows, _ROW_LENGTH + i)
        c = c + p * load(rows, 2 * _ROW_LENGTH + i)
        d = d + p * load(rows, 3 * _ROW_LENGTH + i)
        x = x + p * load(rows, 4 * _ROW_LENGTH + i)
        y = y + p * load(rows, 5 * _ROW_LENGTH + i)
    result[0] = total(a)
    result[1] = total(b)
    result[2] = total(c)
    result[3] = total(d)
    result[4] = total(x)
    result[5] = total(y)


@inner_kernel
def _compose_inverse(step: Floats, pixel: Floats, A: Floats) -> float:
    """Compose the warp with the inverse of `step`. Return how far that moves the patch."""
    a = 1 + step[0]
    b = step[1]
    c = step[2]
    d = 1 + step[3]
    determinant = a * d - b * c
    for row in range(2):
        left = A[row, 0]
        right = A[row, 1]
        A[row, 0] = (left * d - right * c) / determinant
        A[row, 1] = (right * a - left * b) / determinant
        pixel[row] -= A[row, 0] * step[4] + A[row, 1] * step[5]
    bend = step[0] ** 2 + step[1] ** 2 + step[2] ** 2 + step[3] ** 2
    return float(np.sqrt(step[4] ** 2 + step[5] ** 2 + 2 * bend))


@inner_kernel
def _pixel_covariance(L: Floats, A: Floats, variance: float, covariance: Floats) -> None:
    """Set covariance = variance M M^T, with M = A L_xy^-T.

    L_xy, the last block of L, has the warp marginalized out.
    """
    m00 = A[0, 0] / L[4, 4]
    m10 = A[1, 0] / L[4, 4]
    m01 = (A[0, 1] - L[5, 4] * m00) / L[5, 5]
    m11 = (A[1, 1] - L[5, 4] * m10) / L[5, 5]
    covariance[0, 0] = variance * (m00 * m00 + m01 * m01)
    covariance[1, 1] = variance * (m10 * m10 + m11 * m11)
    covariance[0, 1] = covariance[1, 0] = variance * (m00 * m10 + m01 * m11)
