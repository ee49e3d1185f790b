"""Process-wide settings that save CPU time. Only the commands and the nodes apply them."""

import atexit
import ctypes
import gc
import sys

_M_TRIM_THRESHOLD = -1
"""glibc's `mallopt` parameter for how much free heap is kept from the system."""
_M_MMAP_THRESHOLD = -3
"""glibc's `mallopt` parameter for the size from which a block is mapped on its own."""
_KEPT_BYTES = 48 << 20
"""Bytes of free heap to keep, so that the next frame set reuses the memory of the last."""
_LARGEST_BYTES = 12 << 20
"""Blocks below this many bytes, such as images and pyramid levels, come from the heap."""
_YOUNG_COLLECTION_EVERY = 10_000
"""New container objects per collection of the young generation. Python 3.11's default is 700."""
_FULL_COLLECTION_EVERY = 50
"""Collections of the middle generation per full collection. Python's default is 10."""


def tune_process() -> None:
    """Keep BLAS and OpenCV to one thread each, and call `keep_freed_memory`.

    On arrays as small as the estimator's, further threads only spin. This changes the whole
    process, so a program with heavy linear algebra of its own may prefer not to call it.
    """
    import cv2
    import scipy.linalg  # noqa: F401 - its own BLAS can only be limited once it is loaded
    from threadpoolctl import threadpool_limits

    keep_freed_memory()
    threadpool_limits(1)
    cv2.setNumThreads(1)


def keep_freed_memory() -> None:
    """Stop glibc from returning freed images to the system, which makes the next one page-fault."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_BYTES)


def reduce_garbage_collection() -> None:
    """Make garbage collections rare, and skip the one at exit. This is meant for commands.

    Each full collection traverses every object that was imported.
    """
    middle = gc.get_threshold()[1]
    gc.set_threshold(_YOUNG_COLLECTION_EVERY, middle, _FULL_COLLECTION_EVERY)
    atexit.register(gc.freeze)
