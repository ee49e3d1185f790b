"""Report progress while kernels are compiled, and let only one process compile at a time."""

import fcntl
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar, Self

REPORT_S = 0.5
"""Seconds between progress reports, short enough to show that the process is alive."""
MAX_WAIT_S = 300.0
"""Seconds to wait for another process before compiling: several times what a desktop needs."""
_POLL_S = 0.05
"""Seconds between attempts to take the lock, negligible beside the time to compile."""


class Compilation:
    """Inside `with`, a thread calls `report` twice a second, from the first missing kernel on.

    At that kernel the process also waits for any other that holds `lock`, so only one compiles.
    """

    current: ClassVar["Compilation | None"] = None
    declared: ClassVar[int] = 0
    """The number of kernels in the modules imported so far."""

    def __init__(
        self,
        report: Callable[["Compilation"], None],
        lock: Path = Path(__file__),
        max_wait_s: float = MAX_WAIT_S,
    ) -> None:
        self.has_missed = False
        """Whether any kernel was not cached."""
        self.compiled: set[str] = set()
        self.save_error: OSError | None = None
        """Why a compiled kernel could not be cached."""
        self.on_cacheable_miss: Callable[[], None] | None = None
        """Called before a kernel is compiled, if a folder of the cache can be written."""
        self._report = report
        self._lock = lock
        self._max_wait_s = max_wait_s
        self._is_waiting = False
        self._has_waited = False
        self._start = time.monotonic()
        self._done = threading.Event()
        self._reporter = threading.Thread(target=self._keep_reporting, daemon=True)

    def __enter__(self) -> Self:
        self._lock_file = self._lock.open("rb")
        self._outer = Compilation.current
        Compilation.current = self
        return self

    def __exit__(self, *_: object) -> None:
        Compilation.current = self._outer
        self._lock_file.close()
        self._done.set()
        if self._reporter.is_alive():
            self._reporter.join(10 * REPORT_S)

    @property
    def seconds(self) -> float:
        """The time since construction."""
        return time.monotonic() - self._start

    def describe(self) -> str:
        """Return the progress as one line of text."""
        elapsed = f"{self.seconds:.0f} s"
        if self._is_waiting:
            return f"waiting for another process that is compiling the kernels: {elapsed}"
        if self._has_waited and not self.compiled:
            return f"loading the kernels after waiting for another process: {elapsed}"
        count = f"{len(self.compiled)} of at most {self.declared}"
        return f"compiling the kernels, which is needed once: {count}, {elapsed}"

    def wait_for_turn(self) -> bool:
        """Wait, at the first cache miss, for any other process that is compiling.

        Return whether it waited, in which case the kernel may be cached by now.
        """
        if self.has_missed:
            return False
        self.has_missed = True
        self._has_waited = self._is_locked_elsewhere()
        self._is_waiting = self._has_waited
        self._reporter.start()
        deadline = time.monotonic() + self._max_wait_s
        while self._is_waiting:
            time.sleep(_POLL_S)
            self._is_waiting = self._is_locked_elsewhere() and time.monotonic() < deadline
        return self._has_waited

    def _is_locked_elsewhere(self) -> bool:
        """Try to take the lock, and return whether another process holds it.

        On a file system without locks, no process waits.
        """
        try:
            fcntl.flock(self._lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def _keep_reporting(self) -> None:
        self._report(self)
        while not self._done.wait(REPORT_S):
            self._report(self)
