"""Synthetic scene points with descriptors, which can be observed again on a later visit."""

import numpy as np

from mcvo.core.arrays import Bytes, Floats, Ints
from mcvo.messages import DESCRIPTOR_BYTES

_REACH_M = 4.0
"""A point can be tracked again within this many metres of where it was first observed from."""


class Landmarks:
    """Scene points with an index and a random descriptor each. Only `lasting` ones recur."""

    def __init__(self, seed: int, lasting: bool) -> None:
        self._rng = np.random.default_rng([seed, 10])
        self._lasting = lasting
        self.X: Floats = np.zeros((0, 4))
        self._first_seen_from: Floats = np.zeros((0, 3))
        self._descriptors: Bytes = self._random_descriptors(0)

    def add(self, X: Floats, position: Floats) -> Ints:
        """Add homogeneous points (N, 4) that are observed from a position. Return their indices."""
        self.X = np.concatenate([self.X, X])
        self._first_seen_from = np.concatenate(
            [self._first_seen_from, np.tile(position, (len(X), 1))]
        )
        self._descriptors = np.concatenate([self._descriptors, self._random_descriptors(len(X))])
        return np.arange(len(self.X) - len(X), len(self.X))

    def within_reach(self, position: Floats, tracked: Ints) -> Ints:
        """Return the untracked points that a tracker could pick up here, in random order."""
        near = ((self._first_seen_from - position) ** 2) @ np.ones(3) < _REACH_M**2
        near[tracked] = False
        return self._rng.permutation(np.flatnonzero(near & self._lasting))

    def keep(self, tracked: Ints) -> Ints:
        """Forget the points that cannot recur. Return the new indices of the `tracked` ones."""
        if self._lasting:
            return tracked
        self.X = self.X[tracked]
        self._descriptors = self._descriptors[tracked]
        self._first_seen_from = self._first_seen_from[tracked]
        return np.arange(len(tracked))

    def describe(self, indices: Ints) -> Bytes:
        """Return the points' descriptors, with one bit in 16 flipped."""
        flips = np.bitwise_and.reduce([self._random_descriptors(len(indices)) for _ in range(4)])
        return np.asarray(self._descriptors[indices] ^ flips)

    def _random_descriptors(self, count: int) -> Bytes:
        return self._rng.integers(0, 256, (count, DESCRIPTOR_BYTES), np.uint8)
