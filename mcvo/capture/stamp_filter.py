"""Reject outlier stamps in sets that do not come from the assembler."""

from typing import Generic, TypeVar

from mcvo.capture.assembler import is_far_ahead
from mcvo.measurements import FrameSet
from mcvo.messages import TrackedSet

_Set = TypeVar("_Set", FrameSet, TrackedSet)


class StampFilter(Generic[_Set]):
    """Pass sets on in increasing time. One stamped far ahead waits until the next confirms it."""

    def __init__(self) -> None:
        self._last_ns: int | None = None
        self._period_ns: int | None = None
        self._held: list[_Set] = []

    def add(self, new: _Set) -> list[_Set]:
        """Add a set, and return those that are ready."""
        waiting = self.flush()
        ready = [held for held in waiting if held.t_ns < new.t_ns]
        if ready:
            self._accept(ready[0])
        interval_ns = 1 if self._last_ns is None else new.t_ns - self._last_ns
        if self._period_ns and is_far_ahead(interval_ns, self._period_ns):
            self._held = [new]
        elif interval_ns > 0:
            self._accept(new)
            ready.append(new)
        return ready

    def flush(self) -> list[_Set]:
        """Release the set that is waiting, if there is one."""
        held = self._held
        self._held = []
        return held

    @property
    def is_waiting(self) -> bool:
        """Whether `flush` would release a set."""
        return bool(self._held)

    def _accept(self, new: _Set) -> None:
        if self._last_ns is not None:
            self._period_ns = new.t_ns - self._last_ns
        self._last_ns = new.t_ns
