"""The local map: the scene points, in the chain frame, that poses are fitted to."""

import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints, Pose, isin, look_up, quantile
from mcvo.geometry.intersection import intersect
from mcvo.geometry.observations import Observations, ray_errors
from mcvo.geometry.points import ScenePoints

_KEPT_SETS = 10
"""A point outlives its track by this many frame sets, as its camera may just have dropped out."""
_MIN_PARALLAX = np.radians(1.5)
"""The angle by which a track's ray must have changed before it is intersected, in radians."""
_MAX_ERROR = 12.0
"""A new point is dropped if a ray's residual exceeds this many of its stated sigmas."""


class LocalMap:
    """The backend's points, and newly intersected ones that stand in until it has refined them."""

    def __init__(self) -> None:
        self.points = ScenePoints.empty()
        self._recent_ids: list[Ints] = []
        self._first_rays: Observations | None = None
        """The first ray of each track that is not mapped yet, in the map's frame."""

    def find(self, ids: Ints) -> tuple[Ints, Bools]:
        """Return the rows in `points` of the mapped ids, and a mask of which ids are mapped."""
        return look_up(self.points.ids, ids)

    def add_stereo(self, T: Pose, observations: Observations) -> None:
        """Intersect the unmapped stereo matches at pose T, and drop points long out of sight."""
        new = is_stereo(observations.ids) & ~self.find(observations.ids)[1]
        if new.any():
            self.points = self.points.updated(intersect(T[None], observations[new]))
        self._recent_ids.append(observations.ids)
        if len(self._recent_ids) == 2 * _KEPT_SETS:
            del self._recent_ids[:_KEPT_SETS]
            self.points = self.points[isin(self.points.ids, np.concatenate(self._recent_ids))]

    def add_monocular(self, T: Pose, observations: Observations) -> None:
        """Intersect the unmapped monocular tracks that have enough parallax to their first ray."""
        observations = observations[~self.find(observations.ids)[1] & ~is_stereo(observations.ids)]
        R = T[:3, :3]
        current = Observations(
            ids=observations.ids,
            views=np.zeros_like(observations.views),
            origins=observations.origins @ R.T + T[:3, 3],
            rays=observations.rays @ R.T,
            whitening=observations.whitening @ R.T,
        )
        first = current[:0] if self._first_rays is None else self._first_rays
        rows, found = look_up(first.ids, current.ids)
        is_due = np.linalg.norm(current.rays[found] - first.rays[rows], axis=1) > _MIN_PARALLAX
        if is_due.any():
            both = Observations.concatenate(
                [first[rows[is_due]], current[found][is_due]]
            ).sorted_by_point()
            points = intersect(np.eye(4)[None], both)
            errors = ray_errors(np.eye(4)[None], both, points, both.groups()[1]).reshape(-1, 2)
            self.refine(points[(errors.max(axis=1) < _MAX_ERROR) & (points.X[:, 3] > 0)])
        self._first_rays = Observations.concatenate(
            [first[rows[~is_due]], current[~found]]
        ).sorted_by_point()

    def refine(self, points: ScenePoints) -> None:
        """Update some points, and add those that are new."""
        self.points = self.points.updated(points)

    def replace(self, points: ScenePoints) -> None:
        """Replace all points, as when the calibration has changed."""
        self.points = points

    def remove(self, ids: Ints) -> None:
        """Remove the points with these ids."""
        if len(ids):
            self.points = self.points[~isin(self.points.ids, ids)]

    def near_inverse_distance(self, ids: Ints, centre: Floats) -> float:
        """Return the inverse distance (1/m) that a quarter of the mapped points in `ids` exceed."""
        rows = self.find(ids)[0]
        if not len(rows):
            return 0.0
        rho, sigma = self.points.inverse_distances(centre)
        return max(quantile((rho - sigma)[rows], 0.75), 0.0)


def second_rays(sorted_ids: Ints) -> Ints:
    """Return the rows of one frame set that have the same id as the row before."""
    return np.flatnonzero(sorted_ids[1:] == sorted_ids[:-1]) + 1


def is_stereo(sorted_ids: Ints) -> Bools:
    """Return a mask of the rays of one frame set that share their id with another."""
    second = second_rays(sorted_ids)
    shared = np.zeros(len(sorted_ids), bool)
    shared[second] = True
    shared[second - 1] = True
    return shared
