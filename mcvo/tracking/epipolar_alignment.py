"""Find the epipolar curves of a pair whose calibration is too uncertain to match along them.

A sample of corners is sought in a band round each curve, and RANSAC fits a turn of the target
camera to the finds. That turn only guides the search: the backend makes the estimate.
"""

from dataclasses import replace

import numpy as np

from mcvo.config import TrackingConfig
from mcvo.core.arrays import Floats
from mcvo.geometry.poses import pose, rotation_exp
from mcvo.geometry.rays import unit
from mcvo.tracking import stereo
from mcvo.tracking.camera_tracker import CameraTracker
from mcvo.tracking.features import Features
from mcvo.tracking.pair_geometry import PairGeometry

_SURE_PX = 0.5
"""With its curves known this well, a pair needs no alignment. Correlation tolerates thrice that."""
_BAND = np.radians(3.0)
"""To either side of a curve."""
_BAND_STEP_PX = 2.0
_MAX_BAND_STEPS = 20
_SAMPLE = 70
_TRIALS = 100
_INLIER_PX = 1.2
_MIN_INLIERS = 15
_POOR_SHARE = 0.15
"""A pair that matches a smaller share of its new corners may have been knocked unseen."""
_MIN_ATTEMPTS = 30
_FIRST_PAUSE = 4
_LONGEST_PAUSE = 128
"""Frame sets between two alignments. The pause doubles while they change nothing."""


class PairAligner:
    """Holds the geometry with which one pair is matched."""

    def __init__(
        self, source: CameraTracker, target: CameraTracker, geometry: PairGeometry
    ) -> None:
        self._source = source
        self._target = target
        self._pixel = target.camera.pixel_angle
        self._estimate = geometry
        self._aligned: PairGeometry | None = None
        self._may_align = False
        self._attempts = 0
        self._matches = 0
        self._due_set = 0
        self._pause = _FIRST_PAUSE
        self._rng = np.random.default_rng(0)

    @property
    def geometry(self) -> PairGeometry:
        """From the pair's first camera to its second."""
        return self._aligned or self._estimate

    def use(self, estimate: PairGeometry) -> None:
        """Take a new estimate. One that is sure replaces the alignment."""
        was_sure = self._is_sure
        self._estimate = estimate
        self._may_align = True
        if self._is_sure:
            self._aligned = None
        elif was_sure:
            self._due_set = 0
            self._pause = _FIRST_PAUSE

    def count(self, attempts: int, matches: int) -> None:
        """Note how many new corners were sought, and how many found."""
        if self._attempts >= _MIN_ATTEMPTS and not self._matches_poorly:
            self._attempts = self._matches = 0
        self._attempts += attempts
        self._matches += matches

    def align_if_due(
        self, frame_set: int, config: TrackingConfig, features: Features | None = None
    ) -> bool:
        """Returns whether the curves have moved, so that older corners are worth a new search.

        `features` stand in for the source's own, if the target was exposed at another time.
        """
        features = self._source.features if features is None else features
        is_unsure = not (self._aligned or self._is_sure)
        if not (
            self._may_align and frame_set >= self._due_set and (is_unsure or self._matches_poorly)
        ):
            return False
        if len(features) < _MIN_INLIERS:
            return False
        self._attempts = self._matches = 0
        turn = self._find_turn(features, config)
        has_moved = turn is not None and np.linalg.norm(turn) > _SURE_PX * self._pixel
        self._pause = _FIRST_PAUSE if has_moved else min(2 * self._pause, _LONGEST_PAUSE)
        self._due_set = frame_set + self._pause
        if turn is not None and (has_moved or is_unsure):
            self._aligned = replace(
                self._estimate,
                T_target_source=pose(rotation_exp(turn)) @ self._estimate.T_target_source,
                along_sigma=max(self._estimate.along_sigma, float(np.linalg.norm(turn))),
            )
        return bool(has_moved)

    @property
    def _is_sure(self) -> bool:
        return self._estimate.across_sigma < _SURE_PX * self._pixel

    @property
    def _matches_poorly(self) -> bool:
        return self._attempts >= _MIN_ATTEMPTS and self._matches < _POOR_SHARE * self._attempts

    def _find_turn(self, features: Features, config: TrackingConfig) -> Floats | None:
        """The rotation vector that lays the estimate's curves on the matches, if enough agree."""
        features = features[:: -(-len(features) // _SAMPLE)]
        geometry = replace(self._estimate, along_sigma=_BAND / 3)
        steps = min(round(_BAND / (_BAND_STEP_PX * self._pixel)), _MAX_BAND_STEPS)
        offsets = np.linspace(-_BAND, _BAND, 2 * max(steps, 1) + 1)
        sources, targets = stereo.match_in_band(
            features, self._source, self._target, geometry, offsets, config
        )
        if len(sources) < _MIN_INLIERS:
            return None
        T = geometry.T_target_source
        normals = unit(np.cross(T[:3, 3], geometry.source_lens.rays(sources) @ T[:3, :3].T) + 1e-12)
        rays = geometry.target_lens.rays(targets)
        misses = (normals * rays).sum(axis=1) / self._pixel
        return _consensus(np.cross(normals, rays) / self._pixel, misses, self._rng)


def _consensus(J: Floats, misses: Floats, rng: np.random.Generator) -> Floats | None:
    """The turn w for which most of `misses + J w` (N,), in pixels, vanish."""
    prior = (_SURE_PX / _BAND) ** 2 * np.eye(3)
    draws = rng.integers(len(misses), size=(_TRIALS, 3))
    transposed = J[draws].swapaxes(1, 2)
    turns = -np.linalg.solve(transposed @ J[draws] + prior, transposed @ misses[draws, None])[
        ..., 0
    ]
    turn = turns[np.argmax((np.abs(misses + turns @ J.T) < _INLIER_PX).sum(axis=1))]
    for _ in range(3):
        inliers = np.abs(misses + J @ turn) < _INLIER_PX
        turn = -np.linalg.solve(J[inliers].T @ J[inliers] + prior, misses[inliers] @ J[inliers])
    return np.asarray(turn) if inliers.sum() >= max(_MIN_INLIERS, len(misses) / 3) else None
