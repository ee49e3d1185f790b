"""The scene points of finished tracks, kept for display. Each moves with a keyframe."""

import numpy as np

from mcvo.core.arrays import Floats, Ints
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.rays import unit

MAX_POINTS = 400_000
"""The most points that are kept, which bounds the memory on a long flight."""
_RANGE_PRECISION = 0.1
"""The relative standard deviation below which a point's range counts as known."""
_FAR_M = 100.0
"""A point of unknown range is shown at infinity if it is known to be farther, in metres."""


class PointCloud:
    """Stores points by keyframe. Past `MAX_POINTS`, every other one is dropped, old or new."""

    def __init__(self) -> None:
        self._batches: list[tuple[int, Ints, Floats]] = []
        self._count = 0
        self._stride = 1

    def add(self, keyframe: int, points: ScenePoints) -> None:
        """Store points that are given in a keyframe's body frame."""
        ids, X = _displayable(points)
        ids = ids[:: self._stride]
        X = X[:: self._stride]
        self._batches.append((keyframe, ids.copy(), X.astype(np.float32)))
        self._count += len(X)
        if self._count > MAX_POINTS:
            self._batches = [(k, ids[1::2].copy(), X[1::2].copy()) for k, ids, X in self._batches]
            self._count = sum(len(X) for *_, X in self._batches)
            self._stride = 2 * self._stride

    def in_map(self, poses: Floats, active: ScenePoints, duplicates: Ints) -> Floats:
        """Return all homogeneous points (P, 4) in the map frame.

        `poses` are each keyframe's `T_map_body`, and `active` are the points of the newest
        keyframe. Of each pair of new and old id in `duplicates` (M, 2), only the old point is
        returned.
        """
        if not len(poses):
            return np.zeros((0, 4))
        batches = [*self._batches, (-1, *_displayable(active))]
        ids = np.concatenate([ids for _, ids, _ in batches])
        moved = np.concatenate([X @ poses[keyframe].T for keyframe, _, X in batches])
        has_old_point = np.isin(duplicates[:, 1], ids)
        superseded_ids = duplicates[has_old_point, 0]
        return unit(moved[~np.isin(ids, superseded_ids)])


def _displayable(points: ScenePoints) -> tuple[Ints, Floats]:
    """Return the ids and X (P, 4) of the points whose range is known, or known to be far."""
    rho, sigma = points.inverse_distances(np.zeros(3))
    ranged = sigma < _RANGE_PRECISION * rho
    far = ~ranged & (rho + 2 * sigma < 1 / _FAR_M)
    X = np.concatenate([points.X[ranged], unit(points.X[far] * [1, 1, 1, 0])])
    return np.concatenate([points.ids[ranged], points.ids[far]]), X
