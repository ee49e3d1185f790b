"""Which frame set an image belongs to, when the cameras have no common trigger."""

import math
from collections import deque
from itertools import pairwise
from statistics import median

_REMEMBERED = 7
_STEADY_OFFSETS = 4
_LEAD = 0.15
"""An image joins a set from this share of a period before the set's stamp."""
_HYSTERESIS = 0.25
_SAME_RATE = 1.1
_ALIVE_PERIODS = 3.5
_STEADY = 0.25
"""A camera keeps a rate if most of its intervals are within this share of their median."""
_TRIGGERED = 0.25
"""Images within this share of the tolerance are of one exposure."""


class Phases:
    """The fastest camera leads, and each image of another joins the leader's last before it.

    So a track's ray at the set's time lies between two images of its own camera.
    """

    def __init__(self, count: int, most_ns: float) -> None:
        """Images that are more than `most_ns` from the leader's nearest show no phase."""
        self._most_ns = most_ns
        self._stamps = [deque[int](maxlen=_REMEMBERED) for _ in range(count)]
        self._offsets = [deque[int](maxlen=_REMEMBERED) for _ in range(count)]
        """Of each camera's earlier images from the leader's nearest."""
        self._phases = [0.5 - _LEAD] * count
        self._exposure_ns = 0
        self._exposed = set[int]()
        """The cameras that have sent an image of the newest exposure."""
        self._common_exposures = 0
        """How many exposures in a row had an image of every camera."""

    def slot(self, camera: int, t_ns: int, tolerance_ns: float) -> int:
        """The time of an image's set. That is its own, if the camera keeps time with the leader."""
        own = self._stamps[camera]
        while own and own[-1] >= t_ns:
            own.pop()
        own.append(t_ns)
        self._count_exposure(camera, t_ns, tolerance_ns)
        if self._common_exposures > _REMEMBERED:
            return t_ns
        leader, period_ns = self._leader(t_ns)
        if leader is None or leader == camera or len(own) < 2:
            return t_ns
        lead = self._stamps[leader]
        if lead[0] <= own[-2] <= lead[-1] + tolerance_ns:
            self._offsets[camera].append(min(abs(own[-2] - stamp) for stamp in lead))
        if not self._has_phase(camera, tolerance_ns):
            return t_ns
        middle = 0.5 - _LEAD + _HYSTERESIS * (self._phases[camera] - 0.5 + _LEAD)
        periods = (t_ns - lead[-1]) / period_ns
        whole = math.floor(periods - middle + 0.5)
        self._phases[camera] = periods - whole
        return lead[-1] + round(whole * period_ns)

    def _count_exposure(self, camera: int, t_ns: int, tolerance_ns: float) -> None:
        """Cameras that keep exposing together have a trigger, and need no leader."""
        if abs(t_ns - self._exposure_ns) > _TRIGGERED * tolerance_ns:
            is_common = len(self._exposed) == len(self._stamps)
            self._common_exposures = self._common_exposures + 1 if is_common else 0
            self._exposure_ns = t_ns
            self._exposed.clear()
        self._exposed.add(camera)

    def _has_phase(self, camera: int, tolerance_ns: float) -> bool:
        """Whether a camera's images lie beyond the tolerance, or are drifting out of it."""
        offsets = list(self._offsets[camera])
        if 3 * sum(tolerance_ns < offset < self._most_ns for offset in offsets) > len(offsets):
            return True
        last = offsets[-_STEADY_OFFSETS:]
        is_steady = len(last) == _STEADY_OFFSETS and max(last) - min(last) < tolerance_ns / 2
        return is_steady and tolerance_ns / 2 < last[-1] < self._most_ns

    def _leader(self, t_ns: int) -> tuple[int | None, float]:
        """The first steady camera that is about the fastest, and its period."""
        periods = {}
        for camera, stamps in enumerate(self._stamps):
            intervals = [b - a for a, b in pairwise(stamps)]
            if not intervals:
                continue
            period = median(intervals)
            is_steady = median(abs(i - period) for i in intervals) < _STEADY * period
            if is_steady and abs(t_ns - stamps[-1]) < _ALIVE_PERIODS * period:
                periods[camera] = period
        fastest = min(periods.values(), default=0.0)
        return next(((c, p) for c, p in periods.items() if p < _SAME_RATE * fastest), (None, 0.0))
