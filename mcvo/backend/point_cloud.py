"""The scene points of finished tracks, kept for display. Each moves with a keyframe."""

import numpy as np

from mcvo.core.arrays import Floats, Ints
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.rays import unit

MAX_POINTS = 400_000
_RANGE_PRECISION = 0.1
_FAR_M = 100.0


class PointCloud:
    """Past `MAX_POINTS`, every other point is dropped, old and new alike."""

    def __init__(self) -> None:
        self._batches: list[tuple[int, Ints, Floats]] = []
        self._count = 0
        self._stride = 1

    def add(self, keyframe: int, points: ScenePoints) -> None:
        """Keep points that are given in a keyframe's body frame."""
        ids, X = _displayable(points)
        ids = ids[:: self._stride]
        X = X[:: self._stride]
        self._batches.append((keyframe, ids.copy(), X.astype(np.float32)))
        self._count += len(X)
        if self._count > MAX_POINTS:
            self._batches = [(k, ids[1::2].copy(), X[1::2].copy()) for k, ids, X in self._batches]
            self._count = sum(len(X) for *_, X in self._batches)
            self._stride = 2 * self._stride

    def in_map(self, poses: Floats, live: ScenePoints, duplicates: Ints) -> Floats:
        """All points (P, 4), given each keyframe's `T_map_body` and the points of the last.

        Of `duplicates` (M, 2), which are new and old ids, the old point stands for both.
        """
        if not len(poses):
            return np.zeros((0, 4))
        batches = [*self._batches, (-1, *_displayable(live))]
        ids = np.concatenate([ids for _, ids, _ in batches])
        moved = np.concatenate([X @ poses[keyframe].T for keyframe, _, X in batches])
        return unit(moved[~np.isin(ids, duplicates[np.isin(duplicates[:, 1], ids), 0])])


def _displayable(points: ScenePoints) -> tuple[Ints, Floats]:
    """The ids of the points whose range is known or that are known to be far, and their X."""
    rho, sigma = points.inverse_distances(np.zeros(3))
    ranged = sigma < _RANGE_PRECISION * rho
    far = ~ranged & (rho + 2 * sigma < 1 / _FAR_M)
    X = np.concatenate([points.X[ranged], unit(points.X[far] * [1, 1, 1, 0])])
    return np.concatenate([points.ids[ranged], points.ids[far]]), X
