"""Normal equations on the poses of a window, summed before they become a factor."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mcvo.arrays import Floats
from mcvo.backend import factors
from mcvo.backend.smoother import Factor
from mcvo.geometry.poses import increments


@dataclass(frozen=True)
class Equations:
    """H xi = g, for the increments (6 K,) of `poses` (K, 4, 4)."""

    poses: Floats
    H: Floats
    g: Floats

    @classmethod
    def none(cls) -> Self:
        """Of no poses."""
        return cls(np.zeros((0, 4, 4)), np.zeros((0, 0)), np.zeros(0))

    def add(self, older: Self) -> None:
        """Add equations of the first poses, from before those moved by d: H xi = g - H d."""
        size = len(older.g)
        self.H[:size, :size] += older.H
        moved = increments(older.poses, self.poses[: len(older.poses)])
        self.g[:size] += older.g - older.H @ moved.ravel()

    def factor(self, first: int, values: Any | None) -> Factor | None:
        """On the keyframes from `first` that it ties. `values`, if given, hold the same poses."""
        strength = self.H.diagonal().reshape(-1, 6).sum(axis=1)
        views = np.flatnonzero(strength > 1e-9 * strength.max() + 1.0)
        if len(views) < 2:
            return None
        H, g = self.H, self.g
        if len(views) < len(self.poses):
            columns = (6 * views[:, None] + np.arange(6)).ravel()
            H, g = H.take(columns, axis=0).take(columns, axis=1), g[columns]
        if values is None:
            return factors.dense(first + views, self.poses[views], H, g)
        return factors.dense_at(first + views, values, H, g)
