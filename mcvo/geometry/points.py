"""Homogeneous scene points: unit 4-vectors (x, y, z, w) with w >= 0, where w = 0 is at infinity."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcvo.core.arrays import Floats, Ints, Pose, Table, as_kernel_array
from mcvo.core.jit.decorators import kernel


@dataclass(frozen=True)
class ScenePoints(Table):
    """P points sorted by id: `X` (P, 4), and the root `spread` (P, 4, 3) of its covariance.

    The covariance is `spread @ spread.T`.
    """

    ids: Ints
    X: Floats
    spread: Floats

    @classmethod
    def empty(cls) -> Self:
        """Return a table without points."""
        return cls(np.zeros(0, np.int64), np.zeros((0, 4)), np.zeros((0, 4, 3)))

    def moved(self, T_new_old: Pose) -> Self:
        """Return the points transformed into another frame."""
        X, spread = _moved(
            as_kernel_array(T_new_old), as_kernel_array(self.X), as_kernel_array(self.spread)
        )
        return type(self)(self.ids, X, spread)

    def updated(self, newer: Self) -> Self:
        """Return these points merged with `newer` ones, which replace any of the same id."""
        both = self.concatenate([newer, self])
        ids = as_kernel_array(both.ids, np.int64)
        return both[_first_of_each(ids, ids.argsort(kind="stable"))]

    def inverse_distances(self, centre: Floats) -> tuple[Floats, Floats]:
        """Return 1 / distance from a position (3,), and its standard deviation; each (P,)."""
        return _inverse_distances(
            as_kernel_array(self.X), as_kernel_array(self.spread), as_kernel_array(centre)
        )


@kernel
def _moved(T: Pose, X: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """Return T X and T spread, both over the length of T X."""
    new_X = np.zeros(X.shape)
    new_spread = np.zeros(spread.shape)
    for p in range(len(X)):
        square = 0.0
        for a in range(4):
            for b in range(4):
                new_X[p, a] += T[a, b] * X[p, b]
            square += new_X[p, a] ** 2
        scale = 1 / np.sqrt(square)
        for a in range(4):
            new_X[p, a] *= scale
            for j in range(3):
                for b in range(4):
                    new_spread[p, a, j] += scale * T[a, b] * spread[p, b, j]
    return new_X, new_spread


@kernel
def _first_of_each(ids: Ints, order: Ints) -> Ints:
    """Return the `order` that sorts ids, without the rows that repeat an id."""
    rows = np.empty(len(order), np.int64)
    count = 0
    for row in order:
        if count == 0 or ids[row] != ids[rows[count - 1]]:
            rows[count] = row
            count = count + 1
    return rows[:count]


@kernel
def _inverse_distances(X: Floats, spread: Floats, c: Floats) -> tuple[Floats, Floats]:
    """Return rho = w / |p|, with p = (x, y, z) - w c, and its standard deviation.

    That follows from d rho = (dw - rho p . dp / |p|) / |p|.
    """
    rho = np.empty(len(X))
    sigma = np.empty(len(X))
    for i in range(len(X)):
        p = X[i, 0] - X[i, 3] * c[0], X[i, 1] - X[i, 3] * c[1], X[i, 2] - X[i, 3] * c[2]
        scale = 1 / np.sqrt(p[0] ** 2 + p[1] ** 2 + p[2] ** 2)
        variance = 0.0
        rho[i] = X[i, 3] * scale
        for j in range(3):
            along = 0.0
            for a in range(3):
                along += p[a] * (spread[i, a, j] - spread[i, 3, j] * c[a])
            variance += (spread[i, 3, j] - rho[i] * along * scale) ** 2
        sigma[i] = np.sqrt(variance) * scale
    return rho, sigma
