"""The one clock on which the MAVLink connection stamps its poses and answers TIMESYNC."""

import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

_MAX_AGE_NS = 500_000_000
"""Nanoseconds after which a pose is too old for an autopilot's EKF, and is not sent."""
_WINDOW_NS = 3 * 10**9
"""Nanoseconds over which the least latency is taken; short, so that it follows a drifting clock."""
_MAX_LATENCY_NS = 10 * 10**9
"""Stamps more nanoseconds than this behind the system's time are on another clock."""


class MavlinkClock(Protocol):
    """Tells the time, and converts the sensors' stamps to it."""

    def now_ns(self) -> int:
        """Return the time, or 0 if it is not known yet."""

    def convert_stamp(self, stamp_ns: int) -> int | None:
        """Convert the stamp of a new pose to this clock. Return None if it is too old to send."""

    def begin_run(self) -> None:
        """Allow the stamps to restart."""


class MonotonicClock:
    """The system's time at the start, advanced by the monotonic clock.

    So it agrees with others who answer TIMESYNC on the same link, but does not step when NTP sets
    the time. One stamp far ahead would make PX4 drop all that follow.
    """

    def __init__(
        self,
        monotonic_ns: Callable[[], int] = time.monotonic_ns,
        system_ns: Callable[[], int] = time.time_ns,
    ) -> None:
        self._monotonic_ns = monotonic_ns
        self._system_ns = system_ns
        self._boot_ns = system_ns() - monotonic_ns()
        self._leads: deque[tuple[int, int]] = deque(maxlen=200)
        """When each recent pose came, and how far its stamp was ahead of that time, in ns."""

    def now_ns(self) -> int:
        """Return the time."""
        return self._boot_ns + self._monotonic_ns()

    def convert_stamp(self, stamp_ns: int) -> int | None:
        """Convert the stamp of a new pose to this clock. Return None if it is too old to send.

        This is exact for stamps on the system's clock. On another clock, the smallest latency
        within `_WINDOW_NS` is taken as zero.
        """
        now_ns = self.now_ns()
        system_lead_ns = self._system_ns() - now_ns
        self._leads.append((now_ns, stamp_ns - now_ns))
        while self._leads[0][0] < now_ns - _WINDOW_NS:
            self._leads.popleft()
        lead_ns = max(lead_ns for _, lead_ns in self._leads)
        if 0 <= system_lead_ns - lead_ns < _MAX_LATENCY_NS:
            lead_ns = system_lead_ns
        t_ns = stamp_ns - lead_ns
        return t_ns if now_ns - t_ns <= _MAX_AGE_NS else None

    def begin_run(self) -> None:
        """Forget the stamps so far."""
        self._leads.clear()


class SimulatedClock:
    """The time of /clock, which the stamps and a simulated autopilot share."""

    def __init__(self, now_ns: Callable[[], int]) -> None:
        self._now_ns = now_ns

    def now_ns(self) -> int:
        """Return the simulated time."""
        return self._now_ns()

    def convert_stamp(self, stamp_ns: int) -> int | None:
        """Return the stamp itself, or None if it is negative, which MAVLink cannot carry."""
        return stamp_ns if stamp_ns >= 0 else None

    def begin_run(self) -> None:
        """Do nothing, as this clock keeps no state."""
