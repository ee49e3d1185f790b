"""Array type aliases, tables of parallel arrays, and the decorator that compiles a kernel."""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Image = NDArray[np.uint8]
"""A grey image, (height, width)."""
Pose = Floats
"""A rigid motion, (4, 4). `T_a_b` maps points in frame b to frame a."""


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
        return type(self)(*[column.take(indices, axis=0) for column in columns])

    def __setitem__(self, rows: Ints | Bools | slice, other: Self) -> None:
        for column, values in zip(vars(self).values(), vars(other).values(), strict=True):
            column[rows] = values

    @classmethod
    def concatenate(cls, tables: Sequence[Self]) -> Self:
        """The rows of one or more tables, in order."""
        columns = zip(*(vars(table).values() for table in tables), strict=True)
        return cls(*map(np.concatenate, columns))


def look_up(sorted_ids: Ints, wanted: Ints) -> tuple[Ints, Bools]:
    """The rows of those `wanted` ids that are in `sorted_ids`, and which those are."""
    rows = np.searchsorted(sorted_ids, wanted)
    found = rows < len(sorted_ids)
    found[found] = sorted_ids[rows[found]] == wanted[found]
    return rows[found], found


def among(ids: Ints, wanted: Ints) -> Bools:
    """`np.isin`, without the overhead that dominates on a few hundred ids."""
    if not len(wanted):
        return np.zeros(len(ids), bool)
    ordered = np.sort(wanted)
    return np.asarray(ordered.take(ordered.searchsorted(ids), mode="clip") == ids)


def quantile(values: Floats, share: float) -> float:
    """The value that `share` of the values lie below, likewise without NumPy's overhead."""
    rank = round(share * (len(values) - 1))
    return float(np.partition(values, rank)[rank])


_Function = TypeVar("_Function", bound=Callable[..., Any])

# Enough freedom to vectorize sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile with Numba: cached on disk, free of the GIL, and x / 0 is inf rather than an error.

    The cache notices edits to a kernel's own file only. After editing a kernel that others call
    from another file, run `make clean`.
    """
    return _compile(function, counts_references=True)


def inner_kernel(function: _Function) -> _Function:
    """A `kernel` that neither makes nor returns an array, and so need not count references.

    Otherwise each array that a loop hands to a callee may cost two atomic instructions.
    """
    return _compile(function, counts_references=False)


def _compile(function: _Function, counts_references: bool) -> _Function:
    # Unless inlined, a callee exists in several optimized copies that round differently, and the
    # run that compiles them uses another copy than the runs that load them from the cache.
    compiler = numba.njit(
        cache=True, nogil=True, error_model="numpy", fastmath=_FAST_MATH, forceinline=True,
        _nrt=counts_references,
    )  # fmt: skip
    return cast(_Function, compiler(function))
