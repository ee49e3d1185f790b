"""Find a camera's features in its next image."""

from collections.abc import Iterable

import numpy as np

from mcvo.arrays import Bools, Floats, Image, inner_kernel, kernel, plain
from mcvo.rig import Camera
from mcvo.tracking import klt, templates
from mcvo.tracking.features import Features, keeps_shape, transfer
from mcvo.tracking.pyramid import LEVELS, Pyramid
from mcvo.tracking.templates import Fit
from mcvo.tracking.tiles import MAX_SIDE, tile_around

_NEAR_LEVEL = 2
"""Where the search starts for a well predicted track; it then reaches about 12 pixels."""
_MAX_SHIFT_PX = 2.5
_DIRECT_CORRELATION = 0.85
_DIRECT_SHIFT_PX = 1.0
"""A template that correlates so well at its guess, and then moves no farther, needs no KLT."""
_WARP_ROOM = 1.3
"""The factor by which a fit may widen its template."""
_ROUND_TRIP_PX = 2.0
_ENOUGH = 0.9
"""With this share of the visible features found, the rest are not worth a wider search."""
_CONVINCING = 0.5
"""With this share of all features found, no other rotation is tried."""
_CHANCE = 0.08
"""A smaller share than this can be found in any image."""


class Search:
    """The search for `features` of the image `before` in the image `after`, `seconds` later."""

    def __init__(
        self, camera: Camera, features: Features, before: Pyramid, after: Pyramid,
        seconds: float, min_correlation: float,
    ) -> None:  # fmt: skip
        self._camera, self._old, self._min_correlation = camera, features, min_correlation
        self._before, self._after = before, after
        known = np.isfinite(features.parallax[:, 0])
        parallax = _fill_from_nearest(features.pixels, known, features.parallax)
        self._unturned = features.rays + seconds * parallax

    def run(self, turns: Iterable[Floats]) -> tuple[Fit, Bools]:
        """The fits, and which to believe, under the first convincing rotation or else the best."""
        results, total = [], len(self._old)
        for R in turns:
            fit, found = self._under(R)
            results.append((np.count_nonzero(found), fit, found))
            if results[-1][0] >= _CONVINCING * total:
                break
        count, fit, found = max(results, key=lambda result: result[0])
        return fit, found if count > _CHANCE * total else np.zeros(total, bool)

    def _under(self, R: Floats) -> tuple[Fit, Bools]:
        """Look near the prediction first, and then widely, led by the tracks that were found."""
        old, n = self._old, len(self._old)
        guesses, distortion, visible = transfer(old, self._unturned, R, self._camera)
        fit = Fit(guesses.copy(), old.warps.copy(), np.zeros(n), np.zeros((n, 2, 2)))
        led, missing = guesses, visible.copy()
        for top in (_NEAR_LEVEL, LEVELS - 2, LEVELS - 1, _NEAR_LEVEL):
            _find(
                self._before[1:], self._after[1:], self._after[0], top, self._min_correlation,
                (old.templates, old.pixels, old.warps), (led, distortion),
                (fit.pixels, fit.warps, fit.correlation, fit.covariance), missing,
            )  # fmt: skip
            found = visible & ~missing
            if np.count_nonzero(found) >= _ENOUGH * np.count_nonzero(visible):
                break
            led = guesses + _fill_from_nearest(old.pixels, found, fit.pixels - guesses)
        return fit, found


@kernel
def _find(
    before: Pyramid, after: Pyramid, image: Image, top: int, min_correlation: float,
    old: tuple[Floats, Floats, Floats], expected: tuple[Floats, Floats],
    fit: tuple[Floats, Floats, Floats, Floats], missing: Bools,
) -> None:  # fmt: skip
    """Fit each template at its guess, or else where KLT from pyramid level `top` puts it.

    A track that KLT finds far from its guess must also be found on the way back. The pyramids
    are given from level 1 on, and `image` is level 0 of the later one.
    """
    (patches, old_pixels, old_warps), (guesses, distortion) = old, expected
    pixels, warps, correlation, covariance = fit
    for_klt, for_fit, coarse = klt.workspace(), templates.workspace(), np.empty(2)
    buffer = np.empty(MAX_SIDE**2, np.float32)
    for i in range(len(missing)):
        if not missing[i]:
            continue
        pixel, A, was = pixels[i], warps[i], old_pixels[i]
        coarse[0], coarse[1] = guesses[i, 0], guesses[i, 1]
        templates.prepare(patches[i], for_fit)
        for by_klt in range(2):
            if by_klt:
                klt.follow_one(before, after, was, coarse, top, for_klt)
            for a in range(2):
                pixel[a] = coarse[a]
                for b in range(2):
                    A[a, b] = distortion[i, a, 0] * old_warps[i, 0, b]
                    A[a, b] += distortion[i, a, 1] * old_warps[i, 1, b]
            give_up = -1.0 if by_klt else _DIRECT_CORRELATION
            reach = _MAX_SHIFT_PX if by_klt else _DIRECT_SHIFT_PX
            correlation[i] = _fit(image, pixel, A, covariance[i], give_up, reach, for_fit, buffer)
            sound = correlation[i] >= min_correlation and _apart(pixel, coarse) <= reach
            if sound:
                break
        if sound and _apart(pixel, guesses[i]) > _MAX_SHIFT_PX:
            coarse[0], coarse[1] = was[0], was[1]
            klt.follow_one(after, before, pixel, coarse, _NEAR_LEVEL, for_klt)
            sound = _apart(coarse, was) < _ROUND_TRIP_PX
        missing[i] = not (sound and keeps_shape(A))


@kernel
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
    tile, left, top = tile_around(image, pixel, reach_x, reach_y, buffer)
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
    return _fill_from_nearest(plain(pixels), known, plain(values))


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
