"""Array type aliases and helpers, and tables of parallel arrays."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcvo.core.jit.decorators import kernel

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Image = NDArray[np.uint8]
"""A grey image, (height, width)."""
Pose = Floats
"""A rigid motion, (4, 4). `T_a_b` maps points in frame b to frame a."""


def as_kernel_array(values: ArrayLike, dtype: type = np.float64) -> NDArray[Any]:
    """Return a contiguous, writable array, since Numba recompiles a kernel for other layouts."""
    array: NDArray[Any] = np.asarray(values, dtype)
    return array if array.flags.carray else array.copy()


def read_only(image: Image) -> Image:
    """Return a contiguous read-only view: the one Numba type that needs no copy of any image."""
    view = np.ascontiguousarray(image, np.uint8).view()
    view.flags.writeable = False
    return view


def rms(rows: Floats) -> float:
    """Return the root mean square of numbers (N,), or of the lengths of vectors (N, D)."""
    return float(np.sqrt(np.vdot(rows, rows) / len(rows)))


class Table:
    """The base of dataclasses whose fields are all arrays with one row per item."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: Ints | Bools | slice) -> Self:
        columns = vars(self).values()
        if isinstance(rows, slice):
            return type(self)(*[column[rows] for column in columns])
        # `take` is several times as fast as indexing.
        indices = np.asarray(rows)
        if indices.dtype == bool:
            indices = indices.nonzero()[0]
        return type(self)(*[column.take(indices, 0) for column in columns])

    def __setitem__(self, rows: Ints | Bools | slice, other: Self) -> None:
        for column, values in zip(vars(self).values(), vars(other).values(), strict=True):
            column[rows] = values

    @classmethod
    def concatenate(cls, tables: Sequence[Self]) -> Self:
        """Join the rows of one or more tables, in order."""
        columns = zip(*(vars(table).values() for table in tables), strict=True)
        return cls(*map(np.concatenate, columns))


def look_up(sorted_ids: Ints, wanted: Ints) -> tuple[Ints, Bools]:
    """Return the rows in `sorted_ids` of the `wanted` ids it has, and a mask of those ids."""
    return _look_up(as_kernel_array(sorted_ids, np.int64), as_kernel_array(wanted, np.int64))


def isin(ids: Ints, wanted: Ints) -> Bools:
    """Compute `np.isin`, without the overhead that dominates on a few hundred ids."""
    ordered = np.array(wanted, np.int64)
    ordered.sort()
    return _look_up(ordered, as_kernel_array(ids, np.int64))[1]


def quantile(values: Floats, share: float) -> float:
    """Return the nearest-rank quantile at `share` (0 to 1), without NumPy's overhead."""
    rank = round(share * (len(values) - 1))
    ordered = np.array(values)
    ordered.partition(rank)
    return float(ordered[rank])


@kernel
def select(values: Floats, rank: int) -> float:
    """Return the value of this rank among `values`, by quickselect. NaN ranks last.

    It is quicker than Numba's `np.partition`, and far quicker to compile.
    """
    rest = values.copy()
    above = np.empty(len(values))
    count = len(values)
    while count:
        pivot = rest[count // 2]
        if pivot != pivot:
            pivot = np.inf
        lower = higher = 0
        for i in range(count):  # Without branches, which would be mispredicted half the time.
            value = rest[i]
            rest[np.uint64(lower)] = above[np.uint64(higher)] = value
            lower += value < pivot
            higher += not value <= pivot
        if rank < lower:
            count = lower
        elif rank < count - higher:
            return float(pivot)
        elif higher == count:
            break
        else:
            rank -= count - higher
            rest, above = above, rest
            count = higher
    return np.nan


@kernel
def _look_up(sorted_ids: Ints, wanted: Ints) -> tuple[Ints, Bools]:
    """Search by bisection, with a shortcut for increasing ids that follow closely on each other."""
    rows = np.empty(len(wanted), np.int64)
    found = np.zeros(len(wanted), np.bool_)
    size = len(sorted_ids)
    row = 0
    count = 0
    for i in range(len(wanted)):
        low = row if i and wanted[i] >= wanted[i - 1] else 0
        high = size
        if low + 2 < size and sorted_ids[low + 2] >= wanted[i]:
            high = low + 2
        while low < high:
            middle = (low + high) // 2
            if sorted_ids[middle] < wanted[i]:
                low = middle + 1
            else:
                high = middle
        row = low
        if row < size and sorted_ids[row] == wanted[i]:
            rows[count] = row
            found[i] = True
            count += 1
    return rows[:count], found
