"""Taking a node's input while its executor is in a long computation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Lock, Thread

_PERIOD_S = 0.2
"""Seconds between calls of `receive`, which bounds how long input goes unlogged."""


class BackgroundReceiver:
    """A thread that calls `receive` a few times a second, but only inside `receiving`.

    So `receive` needs no locks, if the code inside `receiving` does not touch what it changes.
    """

    def __init__(self, receive: Callable[[], None]) -> None:
        self._receive = receive
        self._lock = Lock()
        self._is_covering = False
        self._closed = Event()
        self._thread = Thread(target=self._work, name="standby", daemon=True)
        self._thread.start()

    @contextmanager
    def receiving(self) -> Iterator[None]:
        """Let the thread call `receive` for the duration of a `with` block."""
        self._is_covering = True
        try:
            yield
        finally:
            with self._lock:
                self._is_covering = False

    def close(self) -> None:
        """End the thread."""
        self._closed.set()
        self._thread.join()

    def _work(self) -> None:
        while not self._closed.wait(_PERIOD_S):
            with self._lock:
                if self._is_covering:
                    self._receive()
