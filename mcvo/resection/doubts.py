"""Why a located pose is `degraded` and not `tracking`."""

from mcvo.messages import SETTLING
from mcvo.resection import scale
from mcvo.resection.travel import RecentTravel

_FEW_POINTS = 3
"""Under this multiple of `min_points`, a pose counts as degraded."""
_SETTLING_NS = 1_500_000_000
"""A calibration that is uncertain for less time than this is no cause for a warning."""


class TrackingDoubts:
    """Judges each located frame set by its support and by the scale of its recent travel."""

    def __init__(self, min_points: int) -> None:
        self._min_support = _FEW_POINTS * min_points
        self.travel = RecentTravel()
        self.stereo_sigma = 0.0
        """The relative error of distances that the noise of the disparities allows."""
        self.accurate_ns = 0
        """When the recent travel was last accurate."""
        self._disturbance = ""
        self._disturbed_ns = 0

    def disturb(self, t_ns: int, metres: float, reason: str) -> None:
        """Take an error of the published path that is not the calibration's doing."""
        self.travel.correct(metres)
        self.travel.add(t_ns, 0.0)
        self._disturbance = reason + SETTLING
        self._disturbed_ns = t_ns

    def add_stereo(self, sigma: float) -> None:
        """Take the relative error of scale that one frame set's matches have."""
        self.stereo_sigma += 0.2 * (sigma - self.stereo_sigma)

    def judge(self, t_ns: int, support: int, scale_sigma: float, cameras: str) -> list[str]:
        """The reasons, if any. `cameras` names those whose calibration is the least certain."""
        doubts = []
        if support < self._min_support:
            doubts.append("few mapped points are in sight")
        if self.stereo_sigma > scale.WEAK:
            doubts.append("the scale is weak: the scene is too far for stereo, or no pair sees it")
        elif self.travel.is_accurate(scale_sigma):
            self.accurate_ns = t_ns
        elif self._disturbance and t_ns - self._disturbed_ns < 2 * _SETTLING_NS:
            doubts.append(self._disturbance)
            self.accurate_ns = t_ns
        else:
            doubt = f"the scale is uncertain, as is the calibration of {cameras}"
            doubts.append(doubt + SETTLING if t_ns - self.accurate_ns < _SETTLING_NS else doubt)
        return doubts
