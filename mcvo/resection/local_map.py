"""The scene points that poses are measured against."""

import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints, Pose, isin, look_up, quantile
from mcvo.geometry.intersection import intersect
from mcvo.geometry.observations import Observations, ray_errors
from mcvo.geometry.points import ScenePoints

_KEPT_SETS = 10
"""A point outlives its track by this many frame sets, as its camera may just have dropped out."""
_PARALLAX = np.radians(1.5)
_MAX_ERROR = 12.0
"""In stated standard deviations."""


class LocalMap:
    """The backend's points, and points of its own that stand in until it has refined them."""

    def __init__(self) -> None:
        self.points = ScenePoints.empty()
        self._recent: list[Ints] = []
        self._first: Observations | None = None
        """The first ray of each track that is not mapped yet, in the map's frame."""

    def find(self, ids: Ints) -> tuple[Ints, Bools]:
        """The rows in `points` of those ids that are mapped, and which those are."""
        return look_up(self.points.ids, ids)

    def add_stereo(self, T: Pose, seen: Observations) -> None:
        """Intersect the stereo matches that are not mapped yet, and forget what is out of sight."""
        new = is_stereo(seen.ids) & ~self.find(seen.ids)[1]
        if new.any():
            self.points = self.points.updated(intersect(T[None], seen[new]))
        self._recent.append(seen.ids)
        if len(self._recent) == 2 * _KEPT_SETS:
            del self._recent[:_KEPT_SETS]
            self.points = self.points[isin(self.points.ids, np.concatenate(self._recent))]

    def add_over_time(self, T: Pose, seen: Observations) -> None:
        """Without stereo: intersect the tracks whose ray has turned enough since their first."""
        seen = seen[~self.find(seen.ids)[1] & ~is_stereo(seen.ids)]
        R = T[:3, :3]
        now = Observations(
            seen.ids,
            0 * seen.views,
            seen.origins @ R.T + T[:3, 3],
            seen.rays @ R.T,
            seen.whitening @ R.T,
        )
        first = now[:0] if self._first is None else self._first
        rows, found = look_up(first.ids, now.ids)
        is_due = np.linalg.norm(now.rays[found] - first.rays[rows], axis=1) > _PARALLAX
        if is_due.any():
            both = Observations.concatenate([first[rows[is_due]], now[found][is_due]]).by_point()
            points = intersect(np.eye(4)[None], both)
            errors = ray_errors(np.eye(4)[None], both, points, both.groups()[1]).reshape(-1, 2)
            self.refine(points[(errors.max(axis=1) < _MAX_ERROR) & (points.X[:, 3] > 0)])
        self._first = Observations.concatenate([first[rows[~is_due]], now[~found]]).by_point()

    def refine(self, points: ScenePoints) -> None:
        """Take better values for some points, and new points."""
        self.points = self.points.updated(points)

    def replace(self, points: ScenePoints) -> None:
        """Take these points and no others, as when the calibration has changed."""
        self.points = points

    def remove(self, ids: Ints) -> None:
        """Forget points."""
        if len(ids):
            self.points = self.points[~isin(self.points.ids, ids)]

    def near_inverse_distance(self, ids: Ints, centre: Floats) -> float:
        """The inverse distance that a quarter of the mapped points among `ids` exceed."""
        rows = self.find(ids)[0]
        if not len(rows):
            return 0.0
        rho, sigma = self.points.inverse_distances(centre)
        return max(quantile((rho - sigma)[rows], 0.75), 0.0)


def second_rays(sorted_ids: Ints) -> Ints:
    """The rows of one frame set whose point is also that of the row before."""
    return np.flatnonzero(sorted_ids[1:] == sorted_ids[:-1]) + 1


def is_stereo(sorted_ids: Ints) -> Bools:
    """Which rays of one frame set share their point with another."""
    second = second_rays(sorted_ids)
    shared = np.zeros(len(sorted_ids), bool)
    shared[second] = shared[second - 1] = True
    return shared
