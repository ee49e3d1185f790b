"""Whether a keyframe really sees a place: generalized P3P in RANSAC, then refinement."""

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
_RATIO = 0.8
_GUIDED_BITS = 64
"""Once the pose is known, it picks the match among all points that look this similar."""
_TOLERANCE_PX = 5.0
_GUIDED_PX = 3.0
_TRIALS = 50
_HUBER = 1.5
_INLIER_SIGMAS = 3.5
_MAX_NOISE = 8.0
CORRELATION = 9.0
"""A factor on the covariance: a place's points share errors, and its loops share the points."""
_RANGE_BIAS = 0.01
"""What all ranges of a place may be off by together. It counts the more, the farther away."""


@dataclass(frozen=True)
class Loop:
    """Keyframe `new` as seen from keyframe `old`, or from the map frame if that is `SAVED`."""

    old: int
    new: int
    T_old_new: Pose
    covariance: Floats
    old_covariance: Floats
    """What the uncertainty of the old place in the map adds to that."""
    duplicates: Ints
    """(M, 2) The new and the old id of each scene point that both saw."""


class GeometricVerifier:
    """Matches the rays of all cameras at once, whichever cameras saw the place."""

    def __init__(self, rig: Rig, min_points: int) -> None:
        self._pixel = max(camera.pixel_angle for camera in rig.cameras)
        self._min_points = min_points
        self._rng = np.random.default_rng(0)

    def verify(self, place: Place, new: int, seen: Observations, looks: Bytes) -> Loop | None:
        """The loop from a place to keyframe `new`, whose rays have the descriptors `looks`."""
        distances = hamming(looks, place.descriptors)
        points = place.points
        T = self._rough_pose(seen, points, distances)
        if T is None:
            return None
        rays, rows = self._guided_matches(T, seen, points, distances)
        if _count(rows) < self._min_points:
            return None
        fit = _refined(T, seen[rays], points, rows)
        good = fit.errors < _INLIER_SIGMAS * fit.noise
        duplicates = _one_to_one(seen.ids[rays[good]], points.ids[rows[good]])
        if len(duplicates) < self._min_points or fit.noise > _MAX_NOISE:
            return None
        return _loop(place, new, fit, duplicates)

    def _rough_pose(self, seen: Observations, points: ScenePoints, distances: Ints) -> Pose | None:
        """From the matches that looks alone make clear."""
        rays, rows = _distinct_matches(distances)
        if _count(rows) < self._min_points:
            return None
        seen = seen[rays]
        X = points.X[rows]
        tolerance = _TOLERANCE_PX * self._pixel
        T = ransac_pose(seen, X, tolerance, self._rng, _TRIALS)
        if T is None:
            return None
        agree = inlier_mask(inverse(T), seen, X, tolerance)
        if _count(rows[agree]) < self._min_points / 2:
            return None
        return _refined(T, seen[agree], points, rows[agree]).T_world_body

    def _guided_matches(
        self, T: Pose, seen: Observations, points: ScenePoints, distances: Ints
    ) -> tuple[Ints, Ints]:
        """For each ray, the most similar of the points that lie on it."""
        rays, rows = np.divmod(np.flatnonzero(distances <= _GUIDED_BITS), len(points))
        agree = inlier_mask(inverse(T), seen[rays], points.X[rows], _GUIDED_PX * self._pixel)
        rays = rays[agree]
        rows = rows[agree]
        order = np.argsort(distances[rays, rows], kind="stable")
        best = order[np.unique(rays[order], return_index=True)[1]]
        return rays[best], rows[best]


def _loop(place: Place, new: int, fit: PoseFit, duplicates: Ints) -> Loop:
    T = fit.T_world_body
    of_ranges = np.diag(np.repeat([0.0, (_RANGE_BIAS * distance(T)) ** 2], 3))
    covariance = CORRELATION * fit.covariance + of_ranges
    old_covariance = transform_covariance(place.covariance, T)
    return Loop(place.keyframe, new, place.T_map_place @ T, covariance, old_covariance, duplicates)


def _distinct_matches(distances: Ints) -> tuple[Ints, Ints]:
    """The rays that one point resembles clearly more than any other does, and those points."""
    rays = np.arange(len(distances))
    rows = distances.argmin(axis=1)
    best = distances[rays, rows]
    others = distances.copy()
    others[rays, rows] = 256
    clear = (best <= _MATCH_BITS) & (best < _RATIO * others.min(axis=1))
    return rays[clear], rows[clear]


def _count(rows: Ints) -> int:
    """Of the different points, as both rays of a stereo match find the same."""
    return len(set(rows.tolist()))


def _refined(T: Pose, seen: Observations, points: ScenePoints, rows: Ints) -> PoseFit:
    return refine_pose(T, np.eye(6), seen, points, rows, _HUBER)


def _one_to_one(new_ids: Ints, old_ids: Ints) -> Ints:
    pairs = np.column_stack([new_ids, old_ids])
    for side in range(2):
        pairs = pairs[np.unique(pairs[:, side], return_index=True)[1]]
    return pairs
