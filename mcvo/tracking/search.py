"""Find a camera's features in its next image."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcvo.core.arrays import Bools, Floats, Image, as_kernel_array
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.rig import Camera
from mcvo.tracking import klt, templates
from mcvo.tracking.features import Features, is_valid_warp, transfer
from mcvo.tracking.filters import smooth_tile
from mcvo.tracking.pyramid import LEVELS, Pyramid
from mcvo.tracking.templates import TemplateFit
from mcvo.tracking.tiles import MAX_SIDE, tile_bounds

_NEAR_LEVEL = 2
"""Where the search starts for a well predicted track; it then reaches about 12 pixels."""
_MAX_SHIFT_PX = 2.5
_DIRECT_CORRELATION = 0.85
_DIRECT_SHIFT_PX = 1.0
"""A template that correlates so well at its guess, and then moves no farther, needs no KLT."""
_HOPELESS_CORRELATION = 0.25
"""One that correlates less where KLT puts it is not fitted."""
_WARP_ROOM = 1.3
"""The factor by which a fit may widen its template."""
_ROUND_TRIP_PX = 2.0
_ENOUGH = 0.9
"""With this share of the visible features found, the rest are not worth a wider search."""
_CONVINCING = 0.5
"""With this share of all features found, no other rotation is tried."""
_CHANCE = 0.08
"""A smaller share than this can be found in any image."""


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
        self._unturned = features.rays + seconds * parallax

    def run(self, turns: Iterable[Floats]) -> tuple[TemplateFit, Bools]:
        """The fits, and which to believe, under the first convincing rotation or else the best."""
        results = []
        total = len(self._old)
        for R in turns:
            fit, found = self._under(R)
            results.append((np.count_nonzero(found), fit, found))
            if results[-1][0] >= _CONVINCING * total:
                break
        count, fit, found = max(results, key=lambda result: result[0])
        return fit, found if count > _CHANCE * total else np.zeros(total, bool)

    def _under(self, R: Floats) -> tuple[TemplateFit, Bools]:
        """Look near the prediction first, and then widely, led by the tracks that were found."""
        old = self._old
        n = len(self._old)
        guesses, distortion, visible = transfer(old, self._unturned, R, self._camera)
        fit = TemplateFit(guesses.copy(), old.warps.copy(), np.zeros(n), np.zeros((n, 2, 2)))
        led = guesses
        missing = visible.copy()
        images = _Images(self._before[1:], self._after[1:], self._after[0])
        for top in (_NEAR_LEVEL, LEVELS - 2, LEVELS - 1, _NEAR_LEVEL):
            _find(
                images,
                _Sought(old.templates, old.pixels, old.warps, led, distortion),
                (fit.pixels, fit.warps, fit.correlation, fit.covariance),
                missing,
                top,
                led is guesses,
                self._min_correlation,
            )
            found = visible & ~missing
            if np.count_nonzero(found) >= _ENOUGH * np.count_nonzero(visible):
                break
            led = guesses + _fill_from_nearest(old.pixels, found, fit.pixels - guesses)
        return fit, found


class _Images(NamedTuple):
    """Two pyramids from level 1 on, and level 0 of the later one."""

    before: Pyramid
    after: Pyramid
    image: Image


class _Sought(NamedTuple):
    """N features as they were, and how they are expected to look."""

    templates: Floats
    pixels: Floats
    warps: Floats
    guesses: Floats
    distortion: Floats


_FitArrays = tuple[Floats, Floats, Floats, Floats]
"""The fields of a `TemplateFit`."""
_Workspace = tuple[Floats, templates.Workspace, Floats, Floats]
"""That of KLT, that of the templates, a tile, and one pixel."""


@kernel
def _find(
    images: _Images,
    sought: _Sought,
    fit: _FitArrays,
    missing: Bools,
    top: int,
    tries_guess: bool,
    min_correlation: float,
) -> None:
    """Fit the `missing` templates, and clear that flag where a fit is sound."""
    work = (klt.workspace(), templates.workspace(), np.empty(MAX_SIDE**2, np.float32), np.empty(2))
    for i in range(len(missing)):
        if missing[i]:
            missing[i] = not _find_one(
                images, sought, fit, i, top, tries_guess, min_correlation, work
            )


@inner_kernel
def _find_one(
    images: _Images,
    sought: _Sought,
    fit: _FitArrays,
    i: int,
    top: int,
    tries_guess: bool,
    min_correlation: float,
    work: _Workspace,
) -> bool:
    """Fit a template at its guess, and failing that where KLT from pyramid level `top` puts it.

    A track that KLT finds far from its guess must also be found on the way back.
    """
    pixels, warps, correlation, covariance = fit
    for_klt, for_fit, tile, start = work
    pixel = pixels[i]
    A = warps[i]
    before = sought.pixels[i]
    start[0] = sought.guesses[i, 0]
    start[1] = sought.guesses[i, 1]
    templates.prepare(sought.templates[i], for_fit)
    for by_klt in range(0 if tries_guess else 1, 2):
        if by_klt:
            klt.track_one(images.before, images.after, before, start, top, for_klt)
        for a in range(2):
            pixel[a] = start[a]
            for b in range(2):
                A[a, b] = sought.distortion[i, a, 0] * sought.warps[i, 0, b]
                A[a, b] += sought.distortion[i, a, 1] * sought.warps[i, 1, b]
        give_up = _HOPELESS_CORRELATION if by_klt else _DIRECT_CORRELATION
        reach = _MAX_SHIFT_PX if by_klt else _DIRECT_SHIFT_PX
        correlation[i] = _fit(images.image, pixel, A, covariance[i], give_up, reach, for_fit, tile)
        is_sound = correlation[i] >= min_correlation and _apart(pixel, start) <= reach
        if is_sound:
            break
    if is_sound and _apart(pixel, sought.guesses[i]) > _MAX_SHIFT_PX:
        start[0] = before[0]
        start[1] = before[1]
        klt.track_one(images.after, images.before, pixel, start, _NEAR_LEVEL, for_klt)
        is_sound = _apart(start, before) < _ROUND_TRIP_PX
    return bool(is_sound and is_valid_warp(A))


@inner_kernel
def _fit(
    image: Image,
    pixel: Floats,
    A: Floats,
    covariance: Floats,
    give_up: float,
    max_shift: float,
    work: templates.Workspace,
    buffer: Floats,
) -> float:
    """`templates.fit_prepared`, in a tile that lets the template move by `max_shift` pixels."""
    half = _WARP_ROOM * (templates.SIZE // 2)
    reach_x = half * (abs(A[0, 0]) + abs(A[0, 1])) + max_shift
    reach_y = half * (abs(A[1, 0]) + abs(A[1, 1])) + max_shift
    left, top, rows, columns = tile_bounds(pixel, reach_x, reach_y)
    tile = buffer[: rows * columns].reshape(rows, columns)
    smooth_tile(image, left, top, tile)
    pixel[0] -= left
    pixel[1] -= top
    correlation = templates.fit_prepared(tile, pixel, A, covariance, give_up, work)
    pixel[0] += left
    pixel[1] += top
    return correlation


@inner_kernel
def _apart(a: Floats, b: Floats) -> float:
    return float(np.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2))


def fill_from_nearest(pixels: Floats, known: Bools, values: Floats) -> Floats:
    """`values` (N, D), with each one that is not `known` taken from the nearest known pixel."""
    return _fill_from_nearest(as_kernel_array(pixels), known, as_kernel_array(values))


@kernel
def _fill_from_nearest(pixels: Floats, known: Bools, values: Floats) -> Floats:
    """Each pixel's value if that is `known`, else that of the nearest known one, else zero."""
    result = np.zeros(values.shape)
    for i in range(len(pixels)):
        nearest = i if known[i] else _nearest(pixels, known, i)
        if nearest >= 0:
            for k in range(values.shape[1]):
                result[i, k] = values[nearest, k]
    return result


@inner_kernel
def _nearest(pixels: Floats, known: Bools, i: int) -> int:
    """The row of the `known` pixel that is nearest to pixel i; -1 if none is known."""
    least = np.inf
    nearest = -1
    for j in range(len(pixels)):
        gap = (pixels[i, 0] - pixels[j, 0]) ** 2 + (pixels[i, 1] - pixels[j, 1]) ** 2
        if known[j] and gap < least:
            least = gap
            nearest = j
    return nearest
