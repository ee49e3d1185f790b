"""Test what `tracking` guarantees: the last second of travel is accurate to a tenth, or to 5 cm."""

from collections import deque

_SPAN_NS = 10**9
"""The span of travel that the guarantee covers, in nanoseconds."""
_RELATIVE_TOLERANCE = 0.1
"""The error that the guarantee allows, as a share of the distance travelled."""
_ABSOLUTE_TOLERANCE_M = 0.05
"""The error that the guarantee allows however short the travel, in metres."""
SIGMAS = 2.5
"""An error of scale exceeds this many standard deviations about once in a hundred."""


class RecentTravel:
    """The steps of the last second, and how far the backend has corrected the pose in it."""

    def __init__(self) -> None:
        self._steps: deque[tuple[int, float, float]] = deque()
        """The time, the distance and the correction of each step, the last two in metres."""
        self._correction = 0.0

    def correct(self, metres: float) -> None:
        """Record a correction of the latest pose. The poses published before it keep that error."""
        self._correction += metres

    def add(self, t_ns: int, metres: float) -> None:
        """Record the distance travelled in the step that ends at `t_ns`."""
        self._steps.append((t_ns, metres, self._correction))
        self._correction = 0.0
        while self._steps[0][0] <= t_ns - _SPAN_NS:
            self._steps.popleft()

    def is_accurate(self, scale_sigma: float) -> bool:
        """Return whether the guarantee holds, given the relative sigma of the present scale."""
        travel = sum(metres for _, metres, _ in self._steps)
        corrections = sum(correction for _, _, correction in self._steps)
        error = SIGMAS * scale_sigma * travel + corrections
        return error <= max(_RELATIVE_TOLERANCE * travel, _ABSOLUTE_TOLERANCE_M)

    def tolerates(self, sigma: float) -> bool:
        """Return whether the guarantee leaves room for an error with this sigma, in metres."""
        travel = sum(metres for _, metres, _ in self._steps)
        return SIGMAS * sigma <= max(_RELATIVE_TOLERANCE * travel, _ABSOLUTE_TOLERANCE_M)
