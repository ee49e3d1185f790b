"""Verify a candidate place geometrically: generalized P3P in RANSAC, then refinement."""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Bytes, Floats, Ints, Pose
from mcvo.geometry.observations import Observations
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import distance, inverse, transform_covariance
from mcvo.geometry.resection import PoseFit, inlier_mask, ransac_pose, refine_pose
from mcvo.loops.index import hamming
from mcvo.loops.places import Place
from mcvo.rig import Rig

_MATCH_BITS = 56
"""The largest Hamming distance, in bits of 256, of a match by descriptors alone."""
_RATIO = 0.8
"""The ratio test: the best distance must be below this share of the second best."""
_GUIDED_BITS = 64
"""The largest Hamming distance of a guided match. It is wider, as the pose must agree too."""
_TOLERANCE_PX = 5.0
"""RANSAC's inlier threshold in pixels, loose enough for a pose from three rays."""
_GUIDED_PX = 3.0
"""The threshold of a guided match in pixels, tighter as the pose is refined by then."""
_TRIALS = 50
"""The most RANSAC samples, which bounds the cost of a wrong candidate."""
_HUBER_SIGMAS = 1.5
"""The threshold of the refinement's Huber loss, in standard deviations."""
_INLIER_SIGMAS = 3.5
"""A match is an inlier if its error is below this multiple of the fit's noise level."""
_MAX_NOISE = 8.0
"""A fit is rejected if its residuals exceed the rays' stated deviation by this factor."""
LOOP_COVARIANCE_INFLATION = 9.0
"""A factor on the covariance: a place's points share errors, and its loops share the points."""
_RANGE_BIAS = 0.01
"""The relative error that all ranges of a place share. Its effect grows with the distance."""


@dataclass(frozen=True)
class Loop:
    """The pose of keyframe `new` in keyframe `old`, or in the map frame if that is `SAVED`."""

    old: int
    new: int
    T_old_new: Pose
    covariance: Floats
    old_covariance: Floats
    """What the uncertainty of the old place in the map adds to `covariance`."""
    duplicates: Ints
    """(M, 2) The new and the old id of each scene point that both saw."""


class GeometricVerifier:
    """Matches the rays of all cameras at once, whichever cameras saw the place."""

    def __init__(self, rig: Rig, min_points: int) -> None:
        self._pixel_angle = max(camera.pixel_angle for camera in rig.cameras)
        self._min_points = min_points
        self._rng = np.random.default_rng(0)

    def verify(
        self, place: Place, new: int, observations: Observations, descriptors: Bytes
    ) -> Loop | None:
        """Return the loop from a place to keyframe `new`, or None if it fails verification.

        `observations` are the keyframe's rays in its body frame, one for each of the `descriptors`.
        """
        distances = hamming(descriptors, place.descriptors)
        points = place.points
        T = self._rough_pose(observations, points, distances)
        if T is None:
            return None
        rays, rows = self._guided_matches(T, observations, points, distances)
        if _distinct_count(rows) < self._min_points:
            return None
        fit = _refined(T, observations[rays], points, rows)
        inliers = fit.errors < _INLIER_SIGMAS * fit.noise
        duplicates = _one_to_one(observations.ids[rays[inliers]], points.ids[rows[inliers]])
        if len(duplicates) < self._min_points or fit.noise > _MAX_NOISE:
            return None
        return _loop(place, new, fit, duplicates)

    def _rough_pose(
        self, observations: Observations, points: ScenePoints, distances: Ints
    ) -> Pose | None:
        """Estimate `T_place_body` from the matches that pass the ratio test."""
        rays, rows = _distinct_matches(distances)
        if _distinct_count(rows) < self._min_points:
            return None
        observations = observations[rays]
        X = points.X[rows]
        tolerance = _TOLERANCE_PX * self._pixel_angle
        T = ransac_pose(observations, X, tolerance, self._rng, trials=_TRIALS)
        if T is None:
            return None
        inliers = inlier_mask(inverse(T), observations, X, tolerance)
        if _distinct_count(rows[inliers]) < self._min_points / 2:
            return None
        return _refined(T, observations[inliers], points, rows[inliers]).T_world_body

    def _guided_matches(
        self, T: Pose, observations: Observations, points: ScenePoints, distances: Ints
    ) -> tuple[Ints, Ints]:
        """Match each ray to the most similar point that lies on it. Return the rows of both."""
        rays, rows = np.divmod(np.flatnonzero(distances <= _GUIDED_BITS), len(points))
        inliers = inlier_mask(
            inverse(T), observations[rays], points.X[rows], _GUIDED_PX * self._pixel_angle
        )
        rays = rays[inliers]
        rows = rows[inliers]
        order = np.argsort(distances[rays, rows], kind="stable")
        best = order[np.unique(rays[order], return_index=True)[1]]
        return rays[best], rows[best]


def _loop(place: Place, new: int, fit: PoseFit, duplicates: Ints) -> Loop:
    T = fit.T_world_body
    range_covariance = np.diag(np.repeat([0.0, (_RANGE_BIAS * distance(T)) ** 2], 3))
    covariance = LOOP_COVARIANCE_INFLATION * fit.covariance + range_covariance
    old_covariance = transform_covariance(place.covariance, T)
    return Loop(
        old=place.keyframe,
        new=new,
        T_old_new=place.T_map_place @ T,
        covariance=covariance,
        old_covariance=old_covariance,
        duplicates=duplicates,
    )


def _distinct_matches(distances: Ints) -> tuple[Ints, Ints]:
    """Return the rows of the rays that pass the ratio test, and the rows of their points."""
    rays = np.arange(len(distances))
    rows = distances.argmin(axis=1)
    best = distances[rays, rows]
    others = distances.copy()
    others[rays, rows] = 256
    is_distinct = (best <= _MATCH_BITS) & (best < _RATIO * others.min(axis=1))
    return rays[is_distinct], rows[is_distinct]


def _distinct_count(rows: Ints) -> int:
    """Count the distinct points, as both rays of a stereo match find the same one."""
    return len(set(rows.tolist()))


def _refined(T: Pose, observations: Observations, points: ScenePoints, rows: Ints) -> PoseFit:
    return refine_pose(T, np.eye(6), observations, points, rows, _HUBER_SIGMAS)


def _one_to_one(new_ids: Ints, old_ids: Ints) -> Ints:
    """Return pairs (M, 2) of new and old ids in which no id repeats."""
    pairs = np.column_stack([new_ids, old_ids])
    for side in range(2):
        pairs = pairs[np.unique(pairs[:, side], return_index=True)[1]]
    return pairs
