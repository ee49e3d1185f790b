"""Keep wild stamps out of sets that the assembler has not made."""

from typing import Generic, TypeVar

from mcvo.capture.assembler import is_far_ahead
from mcvo.measurements import FrameSet
from mcvo.messages import TrackedSet

_Set = TypeVar("_Set", FrameSet, TrackedSet)


class StampFilter(Generic[_Set]):
    """Lets sets through in rising order. One stamped far ahead waits for the next to confirm it."""

    def __init__(self) -> None:
        self._last_ns: int | None = None
        self._period_ns: int | None = None
        self._held: list[_Set] = []

    def add(self, new: _Set) -> list[_Set]:
        """Take a set, and return those that are ready."""
        ready = [held for held in self.flush() if held.t_ns < new.t_ns]
        if ready:
            self._pass(ready[0])
        interval_ns = 1 if self._last_ns is None else new.t_ns - self._last_ns
        if self._period_ns and is_far_ahead(interval_ns, self._period_ns):
            self._held = [new]
        elif interval_ns > 0:
            self._pass(new)
            ready.append(new)
        return ready

    def flush(self) -> list[_Set]:
        """The set that waits, if any."""
        held = self._held
        self._held = []
        return held

    @property
    def is_waiting(self) -> bool:
        """Whether `flush` would release a set."""
        return bool(self._held)

    def _pass(self, new: _Set) -> None:
        if self._last_ns is not None:
            self._period_ns = new.t_ns - self._last_ns
        self._last_ns = new.t_ns
