"""Keep wild stamps out of tracks that come from elsewhere, as the assembler does for images."""

from mcvo.capture.assembler import is_far_ahead
from mcvo.messages import TrackedSet


class StampFilter:
    """Lets sets through in rising order. One stamped far ahead waits for the next to confirm it."""

    def __init__(self) -> None:
        self._last_ns: int | None = None
        self._period_ns: int | None = None
        self._held: list[TrackedSet] = []

    def add(self, tracked: TrackedSet) -> list[TrackedSet]:
        """Take a set, and return those that are ready."""
        ready = [held for held in self.flush() if held.t_ns < tracked.t_ns]
        if ready:
            self._pass(ready[0])
        interval_ns = 1 if self._last_ns is None else tracked.t_ns - self._last_ns
        if self._period_ns and is_far_ahead(interval_ns, self._period_ns):
            self._held = [tracked]
        elif interval_ns > 0:
            self._pass(tracked)
            ready.append(tracked)
        return ready

    def flush(self) -> list[TrackedSet]:
        """The set that waits, if any."""
        held = self._held
        self._held = []
        return held

    def _pass(self, tracked: TrackedSet) -> None:
        if self._last_ns is not None:
            self._period_ns = tracked.t_ns - self._last_ns
        self._last_ns = tracked.t_ns
