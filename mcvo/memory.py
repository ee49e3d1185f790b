"""Settings of the allocator and the garbage collector that save CPU time."""

import atexit
import ctypes
import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES, _LARGEST_BYTES = 48 << 20, 12 << 20
_FULL_COLLECTION_EVERY = 200


def keep_freed_memory() -> None:
    """glibc returns a freed image to the system, and the next then faults in page by page."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_BYTES)


def collect_rarely() -> None:
    """For a command: each full collection walks all that was imported, as does the one at exit."""
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, _FULL_COLLECTION_EVERY)
    atexit.register(gc.freeze)
