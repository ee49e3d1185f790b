"""Notice that a receiver stamps by another clock than the cameras'."""

from collections import deque
from statistics import median

_COMPARED = 15
_MOST_AHEAD_S = 5.0
"""Readings seem so far ahead of the frame sets while the backend lags."""
_MOST_BEHIND_S = 2.0
_STEADY_S = 0.7


class ClockCheck:
    """Compares the newest reading with the newest frame set, whenever both are new."""

    def __init__(self, time_shift_s: float) -> None:
        self._time_shift_s = time_shift_s
        self._offsets = deque[float](maxlen=_COMPARED)
        self._reading_ns: int | None = None
        self._frame_ns = 0
        self.warning: str | None = None
        """While the clocks differ."""

    def add_reading(self, t_ns: int) -> None:
        """Take a reading's stamp as it arrives."""
        self._reading_ns = t_ns

    def add_frame_set(self, t_ns: int) -> None:
        """Take the stamp of the newest estimate."""
        if self._reading_ns is None or t_ns == self._frame_ns:
            return
        self._offsets.append((self._reading_ns - t_ns) / 1e9)
        self._reading_ns = None
        self._frame_ns = t_ns
        offset = median(self._offsets)
        is_steady = max(self._offsets) - min(self._offsets) < _STEADY_S
        if -_MOST_BEHIND_S < offset < _MOST_AHEAD_S:
            self.warning = None
        elif is_steady and len(self._offsets) == _COMPARED and self.warning is None:
            offset -= self._time_shift_s
            self.warning = (
                f"GNSS is left out: its stamps are on another clock, {offset:+.1f} s from the "
                f"cameras'; synchronize the two, or set gnss.time_shift_s={-offset:.1f}"
            )
