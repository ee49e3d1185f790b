"""Find a camera's features in its next image."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcvo.core.arrays import Bools, Floats, Image, as_kernel_array
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.rig import Camera
from mcvo.tracking import klt, templates
from mcvo.tracking.features import Features, is_valid_warp, predict_in_view
from mcvo.tracking.filters import smooth_tile
from mcvo.tracking.pyramid import LEVELS, Pyramid
from mcvo.tracking.templates import TemplateFit
from mcvo.tracking.tiles import MAX_SIDE, tile_bounds

_NEAR_LEVEL = 2
"""The pyramid level at which KLT starts for a well predicted track; it reaches about 12 pixels."""
_MAX_SHIFT_PX = 2.5
"""Pixels by which the template fit may move from KLT's result before the two disagree."""
_DIRECT_CORRELATION = 0.85
"""A template that correlates this well at its predicted pixel is fitted without KLT."""
_DIRECT_SHIFT_PX = 1.0
"""Pixels by which such a direct fit may move. If it moves farther, KLT is run after all."""
_MIN_KLT_CORRELATION = 0.25
"""A template that correlates less than this at KLT's result is not worth fitting."""
_WARP_MARGIN = 1.3
"""The factor by which a template may grow during its fit and still lie in its tile."""
_ROUND_TRIP_PX = 2.0
"""The largest error of the forward-backward check in pixels, which is one pixel of level 1."""
_ENOUGH_FRACTION = 0.9
"""Once this fraction of the visible features is found, the rest are not worth a wider search."""
_ACCEPT_FRACTION = 0.5
"""Once this fraction of all features is found, no other rotation is tried."""
_CHANCE_FRACTION = 0.08
"""Up to this fraction of the features can be found in any image by chance, so all are rejected."""


class FeatureSearch:
    """The search for `features` of the image `before` in the image `after`, `seconds` later."""

    def __init__(
        self,
        camera: Camera,
        features: Features,
        before: Pyramid,
        after: Pyramid,
        seconds: float,
        min_correlation: float,
    ) -> None:
        self._camera = camera
        self._old = features
        self._min_correlation = min_correlation
        self._before = before
        self._after = after
        known = np.isfinite(features.parallax[:, 0])
        parallax = _fill_from_nearest(features.pixels, known, features.parallax)
        self._unrotated_rays = features.rays + seconds * parallax

    def run(self, rotations: Iterable[Floats]) -> tuple[TemplateFit, Bools]:
        """Try the predicted rotations in order, until one finds enough features.

        Return the fits of that rotation, or else of the best, and a mask of the valid ones.
        """
        results = []
        total = len(self._old)
        for R in rotations:
            fit, found = self._search_with_rotation(R)
            count = np.count_nonzero(found)
            results.append((count, fit, found))
            if count >= _ACCEPT_FRACTION * total:
                break
        count, fit, found = max(results, key=lambda result: result[0])
        if count <= _CHANCE_FRACTION * total:
            found = np.zeros(total, bool)
        return fit, found

    def _search_with_rotation(self, R: Floats) -> tuple[TemplateFit, Bools]:
        """Search near the prediction first, and then widely, guided by the tracks found so far."""
        old = self._old
        n = len(self._old)
        guesses, distortion, visible = predict_in_view(old, self._unrotated_rays, R, self._camera)
        fit = TemplateFit(guesses.copy(), old.warps.copy(), np.zeros(n), np.zeros((n, 2, 2)))
        corrected = guesses
        missing = visible.copy()
        images = _Images(self._before[1:], self._after[1:], self._after[0])
        for top in (_NEAR_LEVEL, LEVELS - 2, LEVELS - 1, _NEAR_LEVEL):
            queries = _Queries(
                templates=old.templates,
                pixels=old.pixels,
                warps=old.warps,
                guesses=corrected,
                distortion=distortion,
            )
            fit_arrays = (fit.pixels, fit.warps, fit.correlation, fit.covariance)
            tries_guess = corrected is guesses
            _find(images, queries, fit_arrays, missing, top, tries_guess, self._min_correlation)
            found = visible & ~missing
            if np.count_nonzero(found) >= _ENOUGH_FRACTION * np.count_nonzero(visible):
                break
            corrected = guesses + _fill_from_nearest(old.pixels, found, fit.pixels - guesses)
        return fit, found


class _Images(NamedTuple):
    """Two pyramids from level 1 on, and level 0 of the later one."""

    before: Pyramid
    after: Pyramid
    image: Image


class _Queries(NamedTuple):
    """N features in the previous image, with their predicted pixels and affine distortions."""

    templates: Floats
    pixels: Floats
    warps: Floats
    guesses: Floats
    distortion: Floats


_FitArrays = tuple[Floats, Floats, Floats, Floats]
"""The fields of a `TemplateFit`."""
_Workspace = tuple[Floats, templates.Workspace, Floats, Floats]
"""Scratch memory for KLT, for the template fit, for a tile, and for one pixel."""


@kernel
def _find(
    images: _Images,
    queries: _Queries,
    fit: _FitArrays,
    missing: Bools,
    top: int,
    tries_guess: bool,
    min_correlation: float,
) -> None:
    """Fit the `missing` templates, and clear that flag where a fit is valid."""
    work = (klt.workspace(), templates.workspace(), np.empty(MAX_SIDE**2, np.float32), np.empty(2))
    for i in range(len(missing)):
        if missing[i]:
            missing[i] = not _find_one(
                images, queries, fit, i, top, tries_guess, min_correlation, work
            )


@inner_kernel
def _find_one(
    images: _Images,
    queries: _Queries,
    fit: _FitArrays,
    i: int,
    top: int,
    tries_guess: bool,
    min_correlation: float,
    work: _Workspace,
) -> bool:
    """Fit a template at its guess, and failing that where KLT from pyramid level `top` puts it.

    A track that KLT finds far from its guess must also pass the forward-backward check.
    """
    pixels, warps, correlation, covariance = fit
    klt_work, fit_work, tile, start = work
    pixel = pixels[i]
    A = warps[i]
    before = queries.pixels[i]
    start[0] = queries.guesses[i, 0]
    start[1] = queries.guesses[i, 1]
    templates.prepare(queries.templates[i], fit_work)
    for by_klt in range(0 if tries_guess else 1, 2):
        if by_klt:
            klt.track_one(images.before, images.after, before, start, top, klt_work)
        for a in range(2):
            pixel[a] = start[a]
            for b in range(2):
                A[a, b] = queries.distortion[i, a, 0] * queries.warps[i, 0, b]
                A[a, b] += queries.distortion[i, a, 1] * queries.warps[i, 1, b]
        abort_below = _MIN_KLT_CORRELATION if by_klt else _DIRECT_CORRELATION
        reach = _MAX_SHIFT_PX if by_klt else _DIRECT_SHIFT_PX
        correlation[i] = _fit(
            images.image, pixel, A, covariance[i], abort_below, reach, fit_work, tile
        )
        is_valid = correlation[i] >= min_correlation and _distance(pixel, start) <= reach
        if is_valid:
            break
    if is_valid and _distance(pixel, queries.guesses[i]) > _MAX_SHIFT_PX:
        start[0] = before[0]
        start[1] = before[1]
        klt.track_one(images.after, images.before, pixel, start, _NEAR_LEVEL, klt_work)
        is_valid = _distance(start, before) < _ROUND_TRIP_PX
    return bool(is_valid and is_valid_warp(A))


@inner_kernel
def _fit(
    image: Image,
    pixel: Floats,
    A: Floats,
    covariance: Floats,
    abort_below: float,
    max_shift: float,
    work: templates.Workspace,
    buffer: Floats,
) -> float:
    """Run `templates.fit_prepared` in a tile that lets the template move `max_shift` pixels."""
    half = _WARP_MARGIN * (templates.SIZE // 2)
    reach_x = half * (abs(A[0, 0]) + abs(A[0, 1])) + max_shift
    reach_y = half * (abs(A[1, 0]) + abs(A[1, 1])) + max_shift
    left, top, rows, columns = tile_bounds(pixel, reach_x, reach_y)
    tile = buffer[: rows * columns].reshape(rows, columns)
    smooth_tile(image, left, top, tile)
    pixel[0] -= left
    pixel[1] -= top
    correlation = templates.fit_prepared(tile, pixel, A, covariance, abort_below, work)
    pixel[0] += left
    pixel[1] += top
    return correlation


@inner_kernel
def _distance(a: Floats, b: Floats) -> float:
    return float(np.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2))


def fill_from_nearest(pixels: Floats, known: Bools, values: Floats) -> Floats:
    """Return `values` (N, D), with each unknown row copied from the nearest `known` pixel."""
    return _fill_from_nearest(as_kernel_array(pixels), known, as_kernel_array(values))


@kernel
def _fill_from_nearest(pixels: Floats, known: Bools, values: Floats) -> Floats:
    """Return each pixel's value if it is `known`, else the nearest known one's, else zero."""
    result = np.zeros(values.shape)
    for i in range(len(pixels)):
        nearest = i if known[i] else _nearest(pixels, known, i)
        if nearest >= 0:
            for k in range(values.shape[1]):
                result[i, k] = values[nearest, k]
    return result


@inner_kernel
def _nearest(pixels: Floats, known: Bools, i: int) -> int:
    """Return the row of the `known` pixel that is nearest to pixel i, or -1 if none is known."""
    least = np.inf
    nearest = -1
    for j in range(len(pixels)):
        gap = (pixels[i, 0] - pixels[j, 0]) ** 2 + (pixels[i, 1] - pixels[j, 1]) ** 2
        if known[j] and gap < least:
            least = gap
            nearest = j
    return nearest
