"""The scene points of finished tracks, kept for display. Each moves with a keyframe."""

import numpy as np

from mcvo.arrays import Floats
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.rays import unit

MAX_POINTS = 400_000
_RANGE_PRECISION = 0.1
_FAR_M = 100.0


class Cloud:
    """Past `MAX_POINTS`, every other point is dropped, old and new alike."""

    def __init__(self) -> None:
        self._batches: list[tuple[int, Floats]] = []
        self._count, self._stride = 0, 1

    def add(self, keyframe: int, points: ScenePoints) -> None:
        """Keep points that are given in a keyframe's body frame."""
        X = displayable(points)[:: self._stride].astype(np.float32)
        self._batches.append((keyframe, X))
        self._count += len(X)
        if self._count > MAX_POINTS:
            self._batches = [(keyframe, X[1::2].copy()) for keyframe, X in self._batches]
            self._count, self._stride = sum(len(X) for _, X in self._batches), 2 * self._stride

    def in_map(self, poses: Floats) -> Floats:
        """All points (P, 4), given each keyframe's `T_map_body`."""
        moved = [X @ poses[keyframe].T for keyframe, X in self._batches]
        return unit(np.concatenate([np.zeros((0, 4)), *moved]))


def displayable(points: ScenePoints) -> Floats:
    """The points (P, 4) whose range is known, and as directions those known to be far."""
    rho, sigma = points.inverse_distances(np.zeros(3))
    ranged = sigma < _RANGE_PRECISION * rho
    far = ~ranged & (rho + 2 * sigma < 1 / _FAR_M)
    return np.concatenate([points.X[ranged], unit(points.X[far] * [1, 1, 1, 0])])
