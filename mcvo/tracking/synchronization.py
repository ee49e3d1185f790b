"""Whether cameras whose stamps differ really expose at different times."""

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.measurements import FrameSet

ONLY_STAMPS_DIFFER = (
    "the cameras' stamps differ, but their images match as if taken together; they are taken "
    "to share a trigger"
)
SIMULTANEOUS_NS = 3_000_000
"""Stamps this close are one exposure's. At 60 degrees/s, a camera turns by about a pixel in it.

The calibration's time offsets take up what is left.
"""
_TELLING_PX = 2.0
_ENOUGH_MATCHES = 150
_CLEARLY_MORE = 1.3


class SynchronizationTest:
    """Triggered cameras may be stamped on arrival, one after the other.

    So the first stereo matches in motion are sought both ways, and the way that finds more holds.
    """

    def __init__(self) -> None:
        self._as_stamped = 0
        self._as_simultaneous = 0

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user should know."""
        return () if self._are_true else (ONLY_STAMPS_DIFFER,)

    def exposures(self, frame_set: FrameSet) -> list[int]:
        """When each camera exposed."""
        delays_ns = frame_set.delays_ns if self._are_true else ()
        return [
            frame_set.t_ns + delay_ns * (abs(delay_ns) > SIMULTANEOUS_NS)
            for delay_ns in delays_ns or [0] * len(frame_set.images)
        ]

    def is_due(self, shifts_px: Floats) -> bool:
        """Whether to match both ways some rays that move by (N, 3) between the two stamps."""
        if max(self._as_stamped, self._as_simultaneous) >= _ENOUGH_MATCHES or not len(shifts_px):
            return False
        return bool(np.median(np.linalg.norm(shifts_px, axis=1)) > _TELLING_PX)

    def add(self, as_stamped: int, as_simultaneous: int) -> None:
        """Take the numbers of matches."""
        self._as_stamped += as_stamped
        self._as_simultaneous += as_simultaneous

    @property
    def _are_true(self) -> bool:
        return self._as_simultaneous <= max(_CLEARLY_MORE * self._as_stamped, _ENOUGH_MATCHES / 3)
