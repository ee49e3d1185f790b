"""Homogeneous scene points: unit 4-vectors (x, y, z, w) with w >= 0, where w = 0 is at infinity."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcvo.arrays import Floats, Ints, Pose, Table


@dataclass(frozen=True)
class ScenePoints(Table):
    """P points by rising id, with `X` (P, 4) and its covariance `spread @ spread.T` (P, 4, 3)."""

    ids: Ints
    X: Floats
    spread: Floats

    @classmethod
    def empty(cls) -> Self:
        """No points."""
        return cls(np.zeros(0, np.int64), np.zeros((0, 4)), np.zeros((0, 4, 3)))

    def moved(self, T_new_old: Pose) -> Self:
        """The same points in another frame."""
        X = self.X @ T_new_old.T
        length = np.linalg.norm(X, axis=1, keepdims=True)
        return type(self)(self.ids, X / length, T_new_old @ self.spread / length[..., None])

    def updated(self, newer: Self) -> Self:
        """These points and `newer` ones, which replace any of the same id."""
        both = self.concatenate([newer, self])
        return both[np.unique(both.ids, return_index=True)[1]]

    def inverse_distances(self, centre: Floats) -> tuple[Floats, Floats]:
        """1 / distance from a place (3,), and its standard deviation; each (P,)."""
        offset = self.X[:, :3] - self.X[:, 3:] * centre
        length = np.linalg.norm(offset, axis=1)
        rho = self.X[:, 3] / length
        by_offset = -offset * (rho / length**2)[:, None]
        gradient = np.column_stack([by_offset, 1 / length - by_offset @ centre])
        return rho, np.linalg.norm(np.einsum("pi,pij->pj", gradient, self.spread), axis=1)
