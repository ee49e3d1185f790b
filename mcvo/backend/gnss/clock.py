"""Detect that a receiver's stamps are on another clock than the cameras'."""

from collections import deque
from statistics import median

_OFFSET_COUNT = 15
"""The number of offsets whose median is tested, so that one late message does not count."""
_MAX_AHEAD_S = 5.0
"""Seconds by which readings may lead the frame sets, as they do while the backend lags."""
_MAX_BEHIND_S = 2.0
"""Seconds by which readings may trail the frame sets, through latency alone."""
_MAX_SPREAD_S = 0.7
"""The spread in seconds below which the offsets count as constant, as between two clocks."""


class ClockCheck:
    """Compares the newest reading with the newest frame set, whenever both are new."""

    def __init__(self, time_shift_s: float) -> None:
        self._time_shift_s = time_shift_s
        self._offsets = deque[float](maxlen=_OFFSET_COUNT)
        self._reading_ns: int | None = None
        self._frame_ns = 0
        self.warning: str | None = None
        """The warning to show while the clocks differ."""

    def add_reading(self, t_ns: int) -> None:
        """Record a reading's stamp as it arrives."""
        self._reading_ns = t_ns

    def add_frame_set(self, t_ns: int) -> None:
        """Compare the newest estimate's stamp with the newest reading's, and update `warning`."""
        if self._reading_ns is None or t_ns == self._frame_ns:
            return
        self._offsets.append((self._reading_ns - t_ns) / 1e9)
        self._reading_ns = None
        self._frame_ns = t_ns
        offset = median(self._offsets)
        is_steady = max(self._offsets) - min(self._offsets) < _MAX_SPREAD_S
        if -_MAX_BEHIND_S < offset < _MAX_AHEAD_S:
            self.warning = None
        elif is_steady and len(self._offsets) == _OFFSET_COUNT and self.warning is None:
            offset -= self._time_shift_s
            self.warning = (
                f"GNSS is left out: its stamps are on another clock, {offset:+.1f} s from the "
                f"cameras'; synchronize the two, or set gnss.time_shift_s={-offset:.1f}"
            )
