"""The decorators that make a function a compiled kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from mcvo.core.jit.cache import KernelCache
from mcvo.core.jit.compiler import make_dispatcher

_Function = TypeVar("_Function", bound=Callable[..., Any])

# The fast-math flags that let sums be vectorized, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile with Numba: cached on disk, free of the GIL, and x / 0 is inf, not an error."""
    return _compile(function, counts_references=True)


def inner_kernel(function: _Function) -> _Function:
    """Compile a `kernel` that neither allocates nor returns an array, without reference counts.

    Otherwise each array that a loop hands to a callee may cost two atomic instructions.
    """
    return _compile(function, counts_references=False)


def _compile(function: _Function, counts_references: bool) -> _Function:
    # Unless inlined, a callee exists in several optimized copies that round differently, and the
    # run that compiles them uses another copy than the runs that load them from the cache.
    dispatcher = make_dispatcher(
        function,
        nogil=True,
        error_model="numpy",
        fastmath=_FAST_MATH,
        forceinline=True,
        _nrt=counts_references,
    )
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = KernelCache(function, dispatcher.targetoptions)
    return cast(_Function, dispatcher)
