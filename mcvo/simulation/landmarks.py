"""Made-up scene points that look like something, and can be seen again."""

import numpy as np

from mcvo.core.arrays import Bytes, Floats, Ints
from mcvo.messages import DESCRIPTOR_BYTES

_REACH_M = 4.0
"""A point is found again from this near to where it was first seen."""


class Landmarks:
    """Each has a number, and a random descriptor. Unless they are `lasting`, none comes back."""

    def __init__(self, seed: int, lasting: bool) -> None:
        self._rng = np.random.default_rng([seed, 10])
        self._lasting = lasting
        self.X: Floats = np.zeros((0, 4))
        self._first_seen_from: Floats = np.zeros((0, 3))
        self._looks: Bytes = self._bits(0)

    def add(self, X: Floats, position: Floats) -> Ints:
        """New points (N, 4), seen from a position. Returns their numbers."""
        self.X = np.concatenate([self.X, X])
        self._first_seen_from = np.concatenate(
            [self._first_seen_from, np.tile(position, (len(X), 1))]
        )
        self._looks = np.concatenate([self._looks, self._bits(len(X))])
        return np.arange(len(self.X) - len(X), len(self.X))

    def within_reach(self, position: Floats, tracked: Ints) -> Ints:
        """The points besides the `tracked` ones that a tracker could pick up, in random order."""
        near = ((self._first_seen_from - position) ** 2) @ np.ones(3) < _REACH_M**2
        near[tracked] = False
        return self._rng.permutation(np.flatnonzero(near & self._lasting))

    def keep(self, tracked: Ints) -> Ints:
        """Forget what cannot come back. Returns the new numbers of the `tracked` points."""
        if self._lasting:
            return tracked
        self.X = self.X[tracked]
        self._looks = self._looks[tracked]
        self._first_seen_from = self._first_seen_from[tracked]
        return np.arange(len(tracked))

    def describe(self, numbers: Ints) -> Bytes:
        """Their descriptors, with one bit in 16 wrong."""
        flips = np.bitwise_and.reduce([self._bits(len(numbers)) for _ in range(4)])
        return np.asarray(self._looks[numbers] ^ flips)

    def _bits(self, count: int) -> Bytes:
        return self._rng.integers(0, 256, (count, DESCRIPTOR_BYTES), np.uint8)
