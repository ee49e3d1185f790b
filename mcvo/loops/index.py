"""Finding similar descriptors without a vocabulary, by multi-index hashing (Norouzi 2012).

Each of a descriptor's sixteen 16-bit words is a key into a table of its own. Two views of a point
differ in few bits, so they mostly agree in some word. Buckets have a fixed size, so a query costs
the same however large the map is.
"""

from typing import Any

import numpy as np
from numba import int64
from numba.extending import intrinsic

from mcvo.core.arrays import Bools, Bytes, Ints
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.messages import DESCRIPTOR_BYTES

PLACE_POINTS = 400
"""The most descriptors that one place has."""
_WORDS = DESCRIPTOR_BYTES // 2
_KEYS = 2**16
_BUCKET = 8
_VOTING_BITS = 44


class DescriptorIndex:
    """The descriptors of places that go by a slot number. A slot may be filled anew."""

    def __init__(self, slots: int) -> None:
        self._descriptors = np.zeros((slots * PLACE_POINTS, DESCRIPTOR_BYTES), np.uint8)
        self._buckets = np.zeros((_WORDS, _KEYS, _BUCKET), np.int32)
        self._offered = np.zeros((_WORDS, _KEYS), np.int32)
        self._rng = np.random.default_rng(0)

    def put(self, slot: int, descriptors: Bytes) -> None:
        """Fill a slot. Entries of the place it held do no harm, as each vote compares all bits."""
        first = slot * PLACE_POINTS
        self._descriptors[first : first + PLACE_POINTS] = 0
        self._descriptors[first : first + len(descriptors)] = descriptors
        keys = _as(descriptors, np.uint16)
        lots = self._rng.integers(2**31, size=len(descriptors))
        _insert(keys, first, lots, self._buckets, self._offered)

    def votes(self, descriptors: Bytes, eligible: Bools) -> Ints:
        """For each slot, how many of the descriptors have their like in it; 0 if not eligible."""
        return _vote(
            _as(descriptors, np.uint16),
            _as(descriptors, np.uint64),
            _as(self._descriptors, np.uint64),
            self._buckets,
            self._offered,
            eligible,
        )


def hamming(a: Bytes, b: Bytes) -> Ints:
    """In how many bits each descriptor of `a` differs from each of `b`, (A, B)."""
    return _hamming(_as(a, np.uint64), _as(b, np.uint64))


def _as(descriptors: Bytes, word: type) -> Ints:
    return np.ascontiguousarray(descriptors).view(word)


@kernel
def _insert(keys: Ints, first: int, lots: Ints, buckets: Ints, offered: Ints) -> None:
    """Reservoir sampling: in a full bucket, old and new entries have the same chance to stay."""
    for row in range(len(keys)):
        for word in range(_WORDS):
            key = keys[row, word]
            count = offered[word, key]
            at = count if count < _BUCKET else (lots[row] >> word) % (count + 1)
            if at < _BUCKET:
                buckets[word, key, at] = first + row
            offered[word, key] += 1


@kernel
def _vote(
    keys: Ints, query: Ints, stored: Ints, buckets: Ints, offered: Ints, eligible: Bools
) -> Ints:
    votes = np.zeros(len(eligible), np.int64)
    last_voter = np.full(len(eligible), -1)
    for row in range(len(keys)):
        for word in range(_WORDS):
            key = keys[row, word]
            for at in range(min(offered[word, key], _BUCKET)):
                entry = buckets[word, key, at]
                slot = entry // PLACE_POINTS
                is_open = eligible[slot] and last_voter[slot] != row
                if is_open and _distance(query, row, stored, entry) <= _VOTING_BITS:
                    votes[slot] += 1
                    last_voter[slot] = row
    return votes


@kernel
def _hamming(a: Ints, b: Ints) -> Ints:
    result = np.empty((len(a), len(b)), np.int16)
    for i in range(len(a)):
        for j in range(len(b)):
            result[i, j] = _distance(a, i, b, j)
    return result


@inner_kernel
def _distance(a: Ints, i: int, b: Ints, j: int) -> int:
    bits = 0
    for k in range(DESCRIPTOR_BYTES // 8):
        bits += _count_ones(a[i, k] ^ b[j, k])
    return bits


def _population_count(_: Any, word: Any) -> Any:
    """The processor's own instruction, which Numba has no name for."""
    return int64(word), lambda _context, builder, _signature, words: builder.ctpop(words[0])


_count_ones: Any = intrinsic(_population_count)
