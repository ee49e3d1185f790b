"""Array type aliases, and the decorator that compiles a function into a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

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

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Enough freedom to vectorize sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile with Numba: cached on disk, free of the GIL, and x / 0 is inf rather than an error.

    The cache notices edits to a kernel's own file only. After editing a kernel that others call
    from another file, run `make clean`.
    """
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_FAST_MATH)
    return cast(_Function, compiler(function))
