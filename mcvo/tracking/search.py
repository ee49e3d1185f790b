"""Find a camera's features in its next image."""

from collections.abc import Iterable

import numpy as np

from mcvo.arrays import Bools, Floats, Ints, kernel
from mcvo.geometry.rays import unit
from mcvo.rig import Camera
from mcvo.tracking import klt
from mcvo.tracking.features import Features, is_sound, transfer
from mcvo.tracking.pyramid import LEVELS, Pyramid
from mcvo.tracking.templates import Fit, fit_templates

_NEAR_LEVEL = 2
"""Where the search starts for a well predicted track; it then reaches about 12 pixels."""
_MAX_SHIFT_PX = 2.5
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
        self._unturned = unit(features.rays + seconds * parallax)

    def run(self, turns: Iterable[Floats]) -> tuple[Fit, Bools]:
        """The fits, and which to believe, under the first convincing rotation or else the best."""
        results = []
        for R in turns:
            results.append(self._under(R))
            if results[-1][1].mean() >= _CONVINCING:
                break
        fit, found = max(results, key=lambda result: result[1].sum())
        return fit, found & (found.mean() > _CHANCE)

    def _under(self, R: Floats) -> tuple[Fit, Bools]:
        """Look near the prediction first, and then widely, led by the tracks that were found."""
        old = self._old
        guesses, distortion, visible = transfer(old, self._unturned, R, self._camera)
        warps, found = distortion @ old.warps, np.zeros(len(old), bool)
        fit = Fit(guesses.copy(), warps.copy(), np.zeros(len(old)), np.zeros((len(old), 2, 2)))
        for top in (_NEAR_LEVEL, LEVELS - 2, LEVELS - 1, _NEAR_LEVEL):
            rows = np.flatnonzero(visible & ~found)
            led = guesses + _fill_from_nearest(old.pixels, found, fit.pixels - guesses)
            fit[rows], found[rows] = self._try(rows, led[rows], warps[rows], top)
            if found.sum() >= _ENOUGH * visible.sum():
                break
        return fit, found

    def _try(self, rows: Ints, guesses: Floats, warps: Floats, top: int) -> tuple[Fit, Bools]:
        """KLT from pyramid level `top`, the template's fit, and KLT back if the guess was off."""
        pixels = self._old.pixels[rows]
        coarse = klt.follow(self._before, self._after, pixels, guesses, top)
        fit = fit_templates(self._after[0], self._old.templates[rows], coarse, warps)
        sound = is_sound(fit, coarse, self._min_correlation, _MAX_SHIFT_PX)
        far = sound & (np.hypot(*(fit.pixels - guesses).T) > _MAX_SHIFT_PX)
        back = klt.follow(self._after, self._before, fit.pixels[far], pixels[far], _NEAR_LEVEL)
        sound[far] = np.hypot(*(back - pixels[far]).T) < _ROUND_TRIP_PX
        return fit, sound


@kernel
def _fill_from_nearest(pixels: Floats, known: Bools, values: Floats) -> Floats:
    """Each pixel's value if that is `known`, else that of the nearest known one, else zero."""
    result, donors = np.zeros(values.shape), np.flatnonzero(known)
    for i in range(len(pixels) if len(donors) else 0):
        least, nearest = np.inf, i
        for j in donors[:0] if known[i] else donors:
            gap = (pixels[i, 0] - pixels[j, 0]) ** 2 + (pixels[i, 1] - pixels[j, 1]) ** 2
            if gap < least:
                least, nearest = gap, j
        for k in range(values.shape[1]):
            result[i, k] = values[nearest, k]
    return result
