"""Decide whether a pose is `tracking`, `degraded` or `lost`, and give the reasons."""

import numpy as np

from mcvo.inertial.state import InertialState
from mcvo.messages import SETTLING
from mcvo.resection import scale
from mcvo.resection.motion_model import Prediction
from mcvo.resection.travel import SIGMAS, RecentTravel
from mcvo.result import State

AFTER_DEAD_RECKONING = "the last second of travel rests partly on the IMU alone"
MOVING_SCENE = (
    "the IMU alone carries the pose, as the tracks show a motion that it does not; "
    "something that moves may fill the view"
)
_WEAK_SCALE = "the scale is weak: the scene is too far for stereo, or no pair sees it"
GAP_NS = 10**9
"""Vision has had a gap once it has given no pose for this many nanoseconds."""
_NOTICEABLE_LEVELLING = 0.07
"""In radians. Levelling by less leaves the last second of travel accurate to a tenth."""
_FEW_POINTS_FACTOR = 3
"""Under this multiple of `min_points`, a pose counts as degraded."""
_SETTLING_NS = 1_500_000_000
"""A scale that is uncertain for fewer nanoseconds than this is reported only as settling."""
_STEREO_GAIN = 0.2
"""The weight of each frame set in the running mean of the stereo sigma: a memory of about five."""


class StatusMonitor:
    """Evaluates each frame set by its inlier count and by the accuracy of its recent travel."""

    def __init__(self, min_points: int, max_coast_s: float) -> None:
        self._max_dead_reckoning_ns = max_coast_s * 1e9
        self._min_inliers = _FEW_POINTS_FACTOR * min_points
        self.travel = RecentTravel()
        self.stereo_sigma = 0.0
        """The relative sigma of distances due to the errors of the disparities."""
        self.accurate_ns = 0
        """The time at which the recent travel was last accurate."""
        self._uncertain_ns = -(10**10)
        self._disturbance = ""
        self._disturbed_ns = 0

    def add_disturbance(self, t_ns: int, metres: float, reason: str) -> None:
        """Record an error of the published path that is not caused by the calibration."""
        self.travel.correct(metres)
        self.travel.add(t_ns, 0.0)
        self._disturbance = reason + SETTLING
        self._disturbed_ns = t_ns

    def add_levelling(self, t_ns: int, step_angle: float, speed: float) -> None:
        """Record a step of the attitude, in radians, which bends the published path."""
        if step_angle > _NOTICEABLE_LEVELLING:
            self.add_disturbance(t_ns, step_angle * speed, "the frames have just been levelled")

    def dead_reckoning_status(
        self, t_ns: int, before_ns: int, located_ns: int, prediction: Prediction
    ) -> tuple[State, str]:
        """Return the state and the warning for a predicted pose, and record its error."""
        if prediction.state is None or prediction.velocity is None:
            return State.LOST, "tracking is lost: too few tracks agree on a pose"
        seconds = min((t_ns - before_ns) / 1e9, 1.0)
        error_m = SIGMAS * prediction.state.speed_sigma * seconds
        self.add_disturbance(t_ns, error_m, AFTER_DEAD_RECKONING)
        return self._by_imu_alone(t_ns - located_ns)

    def extrapolated_status(
        self, inertial: InertialState, located_ns: int, latest: State
    ) -> tuple[State, str] | None:
        """Return the state and the warning past the last frame set, or None to keep that set's."""
        if inertial.t_ns - located_ns > GAP_NS:
            return self._by_imu_alone(inertial.t_ns - located_ns)
        travel_sigma = float(np.sqrt(2 * inertial.covariance[3:6, 3:6].trace()))
        if not self.travel.tolerates(travel_sigma):
            self._uncertain_ns = inertial.t_ns
        if latest is State.TRACKING and inertial.t_ns - self._uncertain_ns <= GAP_NS:
            return State.DEGRADED, AFTER_DEAD_RECKONING + SETTLING
        return None

    def add_stereo(self, sigma: float) -> None:
        """Add the relative sigma of scale from one frame set's matches to the running mean."""
        self.stereo_sigma += _STEREO_GAIN * (sigma - self.stereo_sigma)

    def tracking_warnings(
        self, t_ns: int, inlier_count: int, scale_sigma: float, scale_warning: str
    ) -> list[str]:
        """Return the warnings for a pose from vision; `scale_warning` if `scale_sigma` is large."""
        warnings = []
        settling = SETTLING if t_ns - self.accurate_ns < _SETTLING_NS else ""
        if inlier_count < self._min_inliers:
            warnings.append("few mapped points are in sight")
        if self.stereo_sigma > scale.WEAK:
            warnings.append(_WEAK_SCALE + settling)
        elif scale_sigma < scale.GUESSED and self.travel.is_accurate(scale_sigma):
            self.accurate_ns = t_ns
        elif self._disturbance and t_ns - self._disturbed_ns < 2 * _SETTLING_NS:
            warnings.append(self._disturbance)
            self.accurate_ns = t_ns
        else:
            warnings.append(scale_warning + settling)
        return warnings

    def _by_imu_alone(self, duration_ns: int) -> tuple[State, str]:
        if duration_ns > self._max_dead_reckoning_ns:
            return State.LOST, "tracking is lost: the IMU alone has carried the pose for long"
        return State.DEGRADED, "the IMU alone carries the pose"
