"""Test whether cameras whose stamps differ really expose at different times."""

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.measurements import FrameSet

SHARED_TRIGGER_WARNING = (
    "the cameras' stamps differ, but their images match as if taken together; they are taken "
    "to share a trigger"
)
SIMULTANEOUS_NS = 3_000_000
"""Stamps within this many nanoseconds are one exposure. At 60 degrees/s, that is about a pixel.

The calibration's time offsets absorb the remainder.
"""
_MIN_SHIFT_PX = 2.0
"""The median motion between the two stamps, in pixels, needed to tell the hypotheses apart."""
_ENOUGH_MATCHES = 150
"""Matches under either hypothesis after which the test ends, as it triples the matching cost."""
_MIN_MATCH_RATIO = 1.3
"""The factor by which simultaneous matching must find more before the stamps are ignored."""


class SynchronizationTest:
    """Detect triggered cameras that are stamped on arrival, one after the other.

    The first stereo matches in motion are searched for under two hypotheses: exposed as stamped,
    and exposed simultaneously. The one that finds more matches is adopted.
    """

    def __init__(self) -> None:
        self._as_stamped = 0
        self._as_simultaneous = 0

    @property
    def warnings(self) -> tuple[str, ...]:
        """A warning if the differences between the stamps are being ignored."""
        return () if self._stamps_are_valid else (SHARED_TRIGGER_WARNING,)

    def exposure_times(self, frame_set: FrameSet) -> list[int]:
        """Return each camera's exposure time in nanoseconds."""
        if not (self._stamps_are_valid and frame_set.delays_ns):
            return [frame_set.t_ns] * len(frame_set.images)
        return [
            frame_set.t_ns + delay_ns if abs(delay_ns) > SIMULTANEOUS_NS else frame_set.t_ns
            for delay_ns in frame_set.delays_ns
        ]

    def is_due(self, shifts_px: Floats) -> bool:
        """Return whether to test both hypotheses on rays that shift (N, 3) between the stamps."""
        if max(self._as_stamped, self._as_simultaneous) >= _ENOUGH_MATCHES or not len(shifts_px):
            return False
        return bool(np.median(np.linalg.norm(shifts_px, axis=1)) > _MIN_SHIFT_PX)

    def add(self, as_stamped: int, as_simultaneous: int) -> None:
        """Add the number of matches found under each hypothesis."""
        self._as_stamped += as_stamped
        self._as_simultaneous += as_simultaneous

    @property
    def _stamps_are_valid(self) -> bool:
        return self._as_simultaneous <= max(
            _MIN_MATCH_RATIO * self._as_stamped, _ENOUGH_MATCHES / 3
        )
