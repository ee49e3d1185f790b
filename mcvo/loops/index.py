"""Find similar descriptors without a vocabulary, by multi-index hashing (Norouzi 2012).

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
"""The most descriptors that one place has, which is the fixed size of its slot."""
_WORDS = DESCRIPTOR_BYTES // 2
"""The 16-bit words of a descriptor, each with its own hash table."""
_KEYS = 2**16
"""The buckets of a table: one for each value of a word."""
_BUCKET_SIZE = 8
"""The entries of a bucket, which bound the cost of a query."""
_VOTING_BITS = 44
"""The largest Hamming distance, in bits of 256, at which a descriptor votes for a place."""


class DescriptorIndex:
    """The descriptors of places, by slot number. A slot may be overwritten."""

    def __init__(self, slots: int) -> None:
        self._descriptors = np.zeros((slots * PLACE_POINTS, DESCRIPTOR_BYTES), np.uint8)
        self._buckets = np.zeros((_WORDS, _KEYS, _BUCKET_SIZE), np.int32)
        self._insert_counts = np.zeros((_WORDS, _KEYS), np.int32)
        self._rng = np.random.default_rng(0)

    def put(self, slot: int, descriptors: Bytes) -> None:
        """Fill a slot. Entries of the place it held do no harm, as each vote compares all bits."""
        first = slot * PLACE_POINTS
        self._descriptors[first : first + PLACE_POINTS] = 0
        self._descriptors[first : first + len(descriptors)] = descriptors
        keys = _as_words(descriptors, np.uint16)
        draws = self._rng.integers(2**31, size=len(descriptors))
        _insert(keys, first, draws, self._buckets, self._insert_counts)

    def votes(self, descriptors: Bytes, eligible: Bools) -> Ints:
        """Return how many of the descriptors have a match in each slot; 0 if not eligible."""
        return _vote(
            _as_words(descriptors, np.uint16),
            _as_words(descriptors, np.uint64),
            _as_words(self._descriptors, np.uint64),
            self._buckets,
            self._insert_counts,
            eligible,
        )


def hamming(a: Bytes, b: Bytes) -> Ints:
    """Return the Hamming distances (A, B) between the descriptors of `a` and of `b`."""
    return _hamming(_as_words(a, np.uint64), _as_words(b, np.uint64))


def _as_words(descriptors: Bytes, word: type) -> Ints:
    return np.ascontiguousarray(descriptors).view(word)


@kernel
def _insert(keys: Ints, first: int, draws: Ints, buckets: Ints, insert_counts: Ints) -> None:
    """Insert by reservoir sampling: in a full bucket, all entries have the same chance to stay."""
    for row in range(len(keys)):
        for word in range(_WORDS):
            key = keys[row, word]
            count = insert_counts[word, key]
            position = count if count < _BUCKET_SIZE else (draws[row] >> word) % (count + 1)
            if position < _BUCKET_SIZE:
                buckets[word, key, position] = first + row
            insert_counts[word, key] += 1


@kernel
def _vote(
    keys: Ints, query: Ints, stored: Ints, buckets: Ints, insert_counts: Ints, eligible: Bools
) -> Ints:
    """Count the votes of each slot. A descriptor gives at most one vote to a slot."""
    votes = np.zeros(len(eligible), np.int64)
    last_voter = np.full(len(eligible), -1)
    for row in range(len(keys)):
        for word in range(_WORDS):
            key = keys[row, word]
            for position in range(min(insert_counts[word, key], _BUCKET_SIZE)):
                entry = buckets[word, key, position]
                slot = entry // PLACE_POINTS
                may_vote = eligible[slot] and last_voter[slot] != row
                if may_vote and _distance(query, row, stored, entry) <= _VOTING_BITS:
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
    """Emit the processor's population count instruction, which Numba does not expose."""
    return int64(word), lambda _context, builder, _signature, words: builder.ctpop(words[0])


_count_ones: Any = intrinsic(_population_count)
