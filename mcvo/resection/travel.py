"""Whether the last second of travel is right to a tenth, or to 5 cm: what `tracking` promises."""

from collections import deque

_SPAN_NS = 10**9
_SHARE = 0.1
_METRES = 0.05
SIGMAS = 2.5
"""An error of scale exceeds this many standard deviations about once in a hundred."""


class RecentTravel:
    """The steps of the last second, and how far the backend has corrected the pose in it."""

    def __init__(self) -> None:
        self._steps: deque[tuple[int, float, float]] = deque()
        self._correction = 0.0

    def correct(self, metres: float) -> None:
        """Take a correction of the latest pose. The poses published before it keep that error."""
        self._correction += metres

    def add(self, t_ns: int, metres: float) -> None:
        """Take the step that ends at a time."""
        self._steps.append((t_ns, metres, self._correction))
        self._correction = 0.0
        while self._steps[0][0] <= t_ns - _SPAN_NS:
            self._steps.popleft()

    def is_accurate(self, scale_sigma: float) -> bool:
        """Whether the promise holds, given the relative error of the present scale."""
        travel = sum(metres for _, metres, _ in self._steps)
        corrections = sum(correction for _, _, correction in self._steps)
        return SIGMAS * scale_sigma * travel + corrections <= max(_SHARE * travel, _METRES)

    def tolerates(self, sigma: float) -> bool:
        """Whether the promise leaves room for an error with this deviation, in metres."""
        travel = sum(metres for _, metres, _ in self._steps)
        return SIGMAS * sigma <= max(_SHARE * travel, _METRES)
