"""Keep up the tracks of one camera."""

from dataclasses import replace

import numpy as np

from mcvo.arrays import Bools, Floats, Image, Ints, kernel
from mcvo.config import TrackingConfig
from mcvo.geometry.poses import angle, nearest_rotation, rotation_exp, rotation_log
from mcvo.geometry.rays import unit
from mcvo.rig import Camera
from mcvo.tracking import klt
from mcvo.tracking.corners import CornerGrid
from mcvo.tracking.features import Features, is_sound, place, stretch, transfer
from mcvo.tracking.pyramid import LEVELS, Pyramid, build_pyramid
from mcvo.tracking.templates import Fit, cut_templates, fit_templates
from mcvo.tracking.usable import UsableArea

_NEAR_LEVEL = 2
"""Where the search starts for a well predicted track; it then reaches about 12 pixels."""
_MAX_SHIFT_PX = 2.5
_REFILL_BELOW = 0.9
_STILL_PX = 1.5
_MAX_GYRO_MISS = 0.1
_WORN_STRETCH = 1.6
_WORN_CORRELATION = 0.9


class CameraTracker:
    """Follows features from image to image, and replaces those that are lost."""

    def __init__(self, camera: Camera, config: TrackingConfig) -> None:
        self.camera, self._config = camera, config
        self.area = UsableArea(camera)
        self._grid = CornerGrid(self.area, config.points_per_camera, config.min_gradient)
        self.pyramid = build_pyramid(np.zeros((camera.height, camera.width), np.uint8))
        self.features = self._start(np.zeros((0, 2)), 0)
        self.t_ns = 0
        self._rate: Floats = np.zeros(3)

    def follow(self, t_ns: int, image: Image, gyro_turn: Floats | None) -> None:
        """Move on to a new image. `gyro_turn` (3, 3) takes the last image's rays to this one's.

        The gyroscope predicts best. Without it, or if it leads to few features, the rotation is
        taken to go on as before, and then to have stopped.
        """
        pyramid, old, seconds = build_pyramid(image), self.features, (t_ns - self.t_ns) / 1e9
        self.area.watch(pyramid, urgent=len(old) < self._config.points_per_camera / 4)
        if len(old):
            turns = [gyro_turn, rotation_exp(self._rate * seconds), np.eye(3)]
            fit, found = self._search(pyramid, [R for R in turns if R is not None], seconds)
            self.features = self._continue(old[found], fit[found], pyramid, gyro_turn, seconds)
        self.pyramid, self.t_ns = pyramid, t_ns

    def refill(self, first_id: int) -> int:
        """Start tracks where there are too few, with ids from `first_id`. Returns how many."""
        target, count = self._config.points_per_camera, len(self.features)
        if count >= _REFILL_BELOW * target:
            return 0
        corners = self._grid.detect(self.pyramid, self.features.pixels, target - count)
        self.add(self._start(corners, first_id))
        return len(corners)

    def add(self, features: Features) -> None:
        """Follow these features too."""
        self.features = Features.concatenate([self.features, features])

    def drop(self, ids: Ints) -> None:
        """End tracks that contradict the scene."""
        features, doomed = self.features, np.isin(self.features.ids, ids)
        if doomed.any():
            still = np.linalg.norm(features.pixels - features.births, axis=1) < _STILL_PX
            followed = np.isfinite(features.parallax[:, 0])
            self.area.strike(features.pixels[doomed & still & followed])
            self.features = features[~doomed]

    def _search(
        self, pyramid: Pyramid, rotations: list[Floats], seconds: float
    ) -> tuple[Fit, Bools]:
        """Look near the prediction first, and then widely, led by the tracks that were found."""
        old = self.features
        known = np.isfinite(old.parallax[:, 0])
        parallax = np.where(known[:, None], old.parallax, _nearest(old.pixels, known, old.parallax))
        best: tuple[Fit, Bools] | None = None
        for R in rotations:
            guesses, distortion, visible = transfer(
                old, unit(old.rays + seconds * parallax @ R), R, self.camera
            )
            warps = distortion @ old.warps
            fit = Fit(guesses.copy(), warps.copy(), np.zeros(len(old)), np.zeros((len(old), 2, 2)))
            found = np.zeros(len(old), bool)
            self._try(pyramid, visible, guesses, warps, _NEAR_LEVEL, fit, found)
            for top in (LEVELS - 2, LEVELS - 1, _NEAR_LEVEL):
                led = guesses + _nearest(old.pixels, found, fit.pixels - guesses)
                self._try(pyramid, visible & ~found, led, warps, top, fit, found)
                if found.sum() >= 0.8 * visible.sum():
                    break
            if best is None or found.sum() > best[1].sum():
                best = fit, found
            if found.sum() >= 0.4 * len(old):
                break
        assert best is not None
        return best

    def _try(
        self, pyramid: Pyramid, which: Bools, guesses: Floats, warps: Floats, top: int,
        fit: Fit, found: Bools,
    ) -> None:  # fmt: skip
        """Search for some features, and enter those that pass in `fit` and `found`."""
        old, rows = self.features, np.flatnonzero(which)
        coarse = klt.follow(self.pyramid, pyramid, old.pixels[rows], guesses[rows], top)
        fine = fit_templates(pyramid[0], old.templates[rows], coarse, warps[rows])
        found[rows] = is_sound(fine, coarse, self._config.min_correlation, _MAX_SHIFT_PX)
        for column, values in zip(vars(fit).values(), vars(fine).values(), strict=True):
            column[rows] = values

    def _continue(
        self, old: Features, fit: Fit, pyramid: Pyramid, gyro_turn: Floats | None, seconds: float
    ) -> Features:
        """The features in the new image. A template that is worn out is cut anew."""
        worn = (stretch(fit.warps) > _WORN_STRETCH) | (fit.correlation < _WORN_CORRELATION)
        old.templates[worn], fit.warps[worn] = (
            cut_templates(pyramid[0], fit.pixels[worn]),
            np.eye(2),
        )
        new, valid = place(self.camera, old.ids, old.templates, fit, self._config.pixel_sigma)
        valid &= self.area.contains(fit.pixels)
        R = nearest_rotation(new.rays[valid].T @ old.rays[valid] + 1e-3 * np.eye(3))
        if gyro_turn is not None and angle(gyro_turn.T @ R) < _MAX_GYRO_MISS:
            R = gyro_turn
        self._rate, parallax = rotation_log(R) / seconds, (new.rays - old.rays @ R.T) / seconds
        return replace(new, births=old.births, flow=new.pixels - old.pixels, parallax=parallax)[
            valid
        ]

    def _start(self, corners: Floats, first_id: int) -> Features:
        count = len(corners)
        templates = cut_templates(self.pyramid[0], corners)
        fit = Fit(
            corners, np.tile(np.eye(2), (count, 1, 1)), np.ones(count), np.zeros((count, 2, 2))
        )
        features, valid = place(
            self.camera, first_id + np.arange(count), templates, fit, self._config.pixel_sigma
        )
        return features[valid]


@kernel
def _nearest(pixels: Floats, known: Bools, values: Floats) -> Floats:
    """For each pixel that is not `known`, the value of the nearest that is; otherwise zero."""
    result = np.zeros(values.shape)
    for i in range(len(pixels)):
        if known[i]:
            continue
        least, nearest = np.inf, -1
        for j in range(len(pixels)):
            gap = (pixels[i, 0] - pixels[j, 0]) ** 2 + (pixels[i, 1] - pixels[j, 1]) ** 2
            if known[j] and gap < least:
                least, nearest = gap, j
        for k in range(values.shape[1] if nearest >= 0 else 0):
            result[i, k] = values[nearest, k]
    return result
