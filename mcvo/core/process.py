"""Process-wide settings that save CPU time. Only the commands and the nodes make them."""

import atexit
import ctypes
import gc
import sys

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_KEPT_BYTES = 48 << 20
_LARGEST_BYTES = 12 << 20
_FULL_COLLECTION_EVERY = 200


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
    """glibc returns a freed image to the system, and the next then faults in page by page."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_BYTES)


def collect_rarely() -> None:
    """For a command: each full collection walks all that was imported, as does the one at exit."""
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, _FULL_COLLECTION_EVERY)
    atexit.register(gc.freeze)
