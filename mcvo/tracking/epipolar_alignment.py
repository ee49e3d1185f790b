"""Find the epipolar curves of a pair whose calibration is too uncertain to match along them.

A sample of corners is searched for in a band around each curve, and RANSAC fits a rotation of the
target camera to the matches. That rotation only guides matching: the backend estimates the
calibration.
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

_ACCURATE_PX = 0.5
"""A pair needs no alignment if its curves' standard deviation is below this many pixels.
Correlation tolerates three times as much."""
_BAND_RAD = np.radians(3.0)
"""The search band's reach to either side of a curve, and so the largest correctable error."""
_BAND_STEP_PX = 2.0
"""Pixels between the parallel curves of the band, within what correlation tolerates."""
_MAX_BAND_STEPS = 20
"""The most curves to either side, which bounds the cost for long focal lengths."""
_MAX_SAMPLES = 70
"""The most corners that are searched for, which bounds the cost."""
_RANSAC_TRIALS = 100
"""Three-point hypotheses per alignment. With a third of inliers, 98 % of runs draw a clean one."""
_INLIER_PX = 1.2
"""The largest distance of an inlier from its curve in pixels, just over half a band step."""
_MIN_INLIERS = 15
"""The fewest inliers for a rotation to be accepted, five for each degree of freedom."""
_POOR_MATCH_FRACTION = 0.15
"""A pair that matches a smaller fraction of its new corners may have had an undetected knock."""
_MIN_ATTEMPTS = 30
"""Corners that must have been searched for before that fraction is meaningful."""
_FIRST_PAUSE = 4
"""Frame sets between two alignments at first. The pause doubles while they change nothing."""
_LONGEST_PAUSE = 128
"""The cap on that pause in frame sets, so that a pair is always retried."""


class PairAligner:
    """Provide the geometry for matching one pair: the calibration, or a correction of it."""

    def __init__(
        self, source: CameraTracker, target: CameraTracker, geometry: PairGeometry
    ) -> None:
        self._source = source
        self._target = target
        self._pixel_angle = target.camera.pixel_angle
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
        """The geometry from the pair's first camera to its second."""
        return self._aligned or self._estimate

    def set_estimate(self, estimate: PairGeometry) -> None:
        """Set a new calibration estimate. An accurate one replaces the alignment."""
        was_accurate = self._is_accurate
        self._estimate = estimate
        self._may_align = True
        if self._is_accurate:
            self._aligned = None
        elif was_accurate:
            self._due_set = 0
            self._pause = _FIRST_PAUSE

    def add_match_counts(self, attempts: int, matches: int) -> None:
        """Record how many new corners were searched for, and how many were matched."""
        if self._attempts >= _MIN_ATTEMPTS and not self._matches_poorly:
            self._attempts = 0
            self._matches = 0
        self._attempts += attempts
        self._matches += matches

    def align_if_due(
        self, frame_set: int, config: TrackingConfig, features: Features | None = None
    ) -> bool:
        """Align the pair if it needs it and the pause has passed. `frame_set` counts the sets.

        Return whether the curves have moved, in which case older corners are worth matching again.
        `features` replace the source's own, if the target was exposed at another time.
        """
        features = self._source.features if features is None else features
        is_uncertain = not (self._aligned or self._is_accurate)
        is_due = self._may_align and frame_set >= self._due_set
        is_needed = is_uncertain or self._matches_poorly
        if not (is_due and is_needed):
            return False
        if len(features) < _MIN_INLIERS:
            return False
        self._attempts = 0
        self._matches = 0
        rotation = self._find_rotation(features, config)
        has_moved = (
            rotation is not None and np.linalg.norm(rotation) > _ACCURATE_PX * self._pixel_angle
        )
        self._pause = _FIRST_PAUSE if has_moved else min(2 * self._pause, _LONGEST_PAUSE)
        self._due_set = frame_set + self._pause
        if rotation is not None and (has_moved or is_uncertain):
            self._aligned = replace(
                self._estimate,
                T_target_source=pose(rotation_exp(rotation)) @ self._estimate.T_target_source,
                along_sigma=max(self._estimate.along_sigma, float(np.linalg.norm(rotation))),
            )
        return bool(has_moved)

    @property
    def _is_accurate(self) -> bool:
        return self._estimate.across_sigma < _ACCURATE_PX * self._pixel_angle

    @property
    def _matches_poorly(self) -> bool:
        return (
            self._attempts >= _MIN_ATTEMPTS
            and self._matches < _POOR_MATCH_FRACTION * self._attempts
        )

    def _find_rotation(self, features: Features, config: TrackingConfig) -> Floats | None:
        """Return the rotation vector that moves the curves onto the matches, if enough agree."""
        stride = -(-len(features) // _MAX_SAMPLES)
        features = features[::stride]
        geometry = replace(self._estimate, along_sigma=_BAND_RAD / 3)
        steps = min(round(_BAND_RAD / (_BAND_STEP_PX * self._pixel_angle)), _MAX_BAND_STEPS)
        offsets = np.linspace(-_BAND_RAD, _BAND_RAD, 2 * max(steps, 1) + 1)
        sources, targets = stereo.match_in_band(
            features,
            source=self._source,
            target=self._target,
            geometry=geometry,
            offsets=offsets,
            config=config,
        )
        if len(sources) < _MIN_INLIERS:
            return None
        T = geometry.T_target_source
        normals = unit(np.cross(T[:3, 3], geometry.source_lens.rays(sources) @ T[:3, :3].T) + 1e-12)
        rays = geometry.target_lens.rays(targets)
        residuals = (normals * rays).sum(axis=1) / self._pixel_angle
        return _ransac_rotation(np.cross(normals, rays) / self._pixel_angle, residuals, self._rng)


def _ransac_rotation(J: Floats, residuals: Floats, rng: np.random.Generator) -> Floats | None:
    """Return the rotation vector w that zeroes most of `residuals + J w` (N,), in pixels.

    Return None if it has too few inliers.
    """
    prior = (_ACCURATE_PX / _BAND_RAD) ** 2 * np.eye(3)
    draws = rng.integers(len(residuals), size=(_RANSAC_TRIALS, 3))
    transposed = J[draws].swapaxes(1, 2)
    normal_matrices = transposed @ J[draws] + prior
    hypotheses = -np.linalg.solve(normal_matrices, transposed @ residuals[draws, None])[..., 0]
    inlier_counts = (np.abs(residuals + hypotheses @ J.T) < _INLIER_PX).sum(axis=1)
    rotation = hypotheses[np.argmax(inlier_counts)]
    for _ in range(3):
        inliers = np.abs(residuals + J @ rotation) < _INLIER_PX
        rotation = -np.linalg.solve(
            J[inliers].T @ J[inliers] + prior, residuals[inliers] @ J[inliers]
        )
    if inliers.sum() < max(_MIN_INLIERS, len(residuals) / 3):
        return None
    return np.asarray(rotation)
