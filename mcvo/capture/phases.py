"""Assign images to frame sets when the cameras have no common trigger."""

import math
from collections import deque
from itertools import pairwise
from statistics import median

_HISTORY = 7
"""Stamps and offsets kept per camera: enough for medians that ignore a dropped image."""
_STEADY_OFFSETS = 4
"""Consecutive offsets that must agree before a small offset counts as a phase, not as jitter."""
_LEAD_PERIODS = 0.15
"""An image may precede its set's stamp by this fraction of a period, which allows for jitter."""
_HYSTERESIS = 0.25
"""The fraction by which a camera's window follows its last phase, so that a phase near the window's
edge does not alternate between two sets."""
_SAME_RATE_RATIO = 1.1
"""Periods within this ratio count as equal, so that jitter does not change the leader."""
_ALIVE_PERIODS = 3.5
"""A camera that has been silent for this many periods, three dropped images, cannot lead."""
_MAX_JITTER = 0.25
"""A camera's rate is steady if most of its intervals are within this fraction of their median."""
_TRIGGER_FRACTION = 0.25
"""Images within this fraction of the tolerance belong to one triggered exposure."""


class CameraPhases:
    """The phase of each camera relative to the leader, which is the fastest camera.

    An image joins the set of the leader's last image before it. A track's ray at the set's time can
    therefore be interpolated between two images of its own camera.
    """

    def __init__(self, count: int, max_offset_ns: float) -> None:
        """Set up `count` cameras. An offset beyond `max_offset_ns` does not count as a phase."""
        self._max_offset_ns = max_offset_ns
        self._stamps = [deque[int](maxlen=_HISTORY) for _ in range(count)]
        self._offsets = [deque[int](maxlen=_HISTORY) for _ in range(count)]
        """By camera, the distances of its earlier stamps from the leader's nearest, in ns."""
        self._phases = [0.5 - _LEAD_PERIODS] * count
        """By camera, how far its last image followed its set's time, in periods."""
        self._exposure_ns = 0
        self._exposed = set[int]()
        """The cameras that have sent an image of the newest exposure."""
        self._common_exposures = 0
        """The number of consecutive exposures with an image from every camera."""

    def slot(self, camera: int, t_ns: int, tolerance_ns: float) -> int:
        """Record an image, and return its set's time: `t_ns`, if it is in step with the leader."""
        stamps = self._stamps[camera]
        while stamps and stamps[-1] >= t_ns:
            stamps.pop()
        stamps.append(t_ns)
        self._count_exposure(camera, t_ns, tolerance_ns)
        if self._common_exposures > _HISTORY:
            return t_ns
        leader, period_ns = self._leader(t_ns)
        if leader is None or leader == camera or len(stamps) < 2:
            return t_ns
        leader_stamps = self._stamps[leader]
        if leader_stamps[0] <= stamps[-2] <= leader_stamps[-1] + tolerance_ns:
            self._offsets[camera].append(min(abs(stamps[-2] - stamp) for stamp in leader_stamps))
        if not self._has_phase(camera, tolerance_ns):
            return t_ns
        centre = 0.5 - _LEAD_PERIODS + _HYSTERESIS * (self._phases[camera] - 0.5 + _LEAD_PERIODS)
        periods = (t_ns - leader_stamps[-1]) / period_ns
        whole_periods = math.floor(periods - centre + 0.5)
        self._phases[camera] = periods - whole_periods
        return leader_stamps[-1] + round(whole_periods * period_ns)

    def _count_exposure(self, camera: int, t_ns: int, tolerance_ns: float) -> None:
        """Count common exposures. Cameras that keep exposing together need no leader."""
        if abs(t_ns - self._exposure_ns) > _TRIGGER_FRACTION * tolerance_ns:
            is_common = len(self._exposed) == len(self._stamps)
            self._common_exposures = self._common_exposures + 1 if is_common else 0
            self._exposure_ns = t_ns
            self._exposed.clear()
        self._exposed.add(camera)

    def _has_phase(self, camera: int, tolerance_ns: float) -> bool:
        """Return whether a camera's offsets exceed the tolerance, or are drifting out of it."""
        offsets = list(self._offsets[camera])
        beyond_tolerance = sum(tolerance_ns < offset < self._max_offset_ns for offset in offsets)
        if 3 * beyond_tolerance > len(offsets):
            return True
        recent = offsets[-_STEADY_OFFSETS:]
        is_steady = len(recent) == _STEADY_OFFSETS and max(recent) - min(recent) < tolerance_ns / 2
        return is_steady and tolerance_ns / 2 < recent[-1] < self._max_offset_ns

    def _leader(self, t_ns: int) -> tuple[int | None, float]:
        """Return the first steady camera that is about the fastest, and its period in ns."""
        periods = {}
        for camera, stamps in enumerate(self._stamps):
            intervals = [later - earlier for earlier, later in pairwise(stamps)]
            if not intervals:
                continue
            period = median(intervals)
            jitter = median(abs(interval - period) for interval in intervals)
            is_steady = jitter < _MAX_JITTER * period
            if is_steady and abs(t_ns - stamps[-1]) < _ALIVE_PERIODS * period:
                periods[camera] = period
        fastest = min(periods.values(), default=0.0)
        for camera, period in periods.items():
            if period < _SAME_RATE_RATIO * fastest:
                return camera, period
        return None, 0.0
