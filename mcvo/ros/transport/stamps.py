"""Time in the nodes: nanoseconds inside, headers outside, and clocks that jump back."""

import time

from builtin_interfaces.msg import Time
from std_msgs.msg import Header

JUMP_NS = 500_000_000
"""A stamp this many nanoseconds behind the last means that time restarted, as in a looped bag."""


def header(t_ns: int, frame: str = "") -> Header:
    """Return a std_msgs/Header."""
    sec, nanosec = divmod(int(t_ns), 10**9)
    return Header(stamp=Time(sec=sec, nanosec=nanosec), frame_id=frame)


def jumped_back(last_ns: int | None, t_ns: int) -> bool:
    """Return whether time restarted between two stamps."""
    return last_ns is not None and t_ns < last_ns - JUMP_NS


class SystemClock:
    """Tells a clock that was set back from a bag that begins again."""

    def __init__(self) -> None:
        self._offset_ns = time.time_ns() - time.monotonic_ns()

    def was_set_back(self) -> bool:
        """Return whether system time has fallen behind monotonic time since the last call."""
        before_ns = self._offset_ns
        self._offset_ns = time.time_ns() - time.monotonic_ns()
        return self._offset_ns < before_ns - JUMP_NS
