"""Why a pose is `degraded` or `lost`, and not `tracking`."""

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
"""Vision has had a gap once it has given no pose for so long."""
_NOTICEABLE_TURN = 0.07
"""Levelling by less leaves the last second of travel right to a tenth, in radians."""
_FEW_POINTS = 3
"""Under this multiple of `min_points`, a pose counts as degraded."""
_SETTLING_NS = 1_500_000_000
"""A scale that is uncertain for less time than this is no cause for a warning."""


class StatusMonitor:
    """Judges each located frame set by its support and by the scale of its recent travel."""

    def __init__(self, min_points: int, max_coast_s: float) -> None:
        self._max_coast_ns = max_coast_s * 1e9
        self._min_support = _FEW_POINTS * min_points
        self.travel = RecentTravel()
        self.stereo_sigma = 0.0
        """The relative error of distances that the noise of the disparities allows."""
        self.accurate_ns = 0
        """When the recent travel was last accurate."""
        self._uncertain_ns = -(10**10)
        self._disturbance = ""
        self._disturbed_ns = 0

    def add_disturbance(self, t_ns: int, metres: float, reason: str) -> None:
        """Take an error of the published path that is not the calibration's doing."""
        self.travel.correct(metres)
        self.travel.add(t_ns, 0.0)
        self._disturbance = reason + SETTLING
        self._disturbed_ns = t_ns

    def add_levelling(self, t_ns: int, turn: float, speed: float) -> None:
        """Take a step of the attitude, which bends the published path."""
        if turn > _NOTICEABLE_TURN:
            self.add_disturbance(t_ns, turn * speed, "the frames have just been levelled")

    def dead_reckoning_status(
        self, t_ns: int, before_ns: int, located_ns: int, prediction: Prediction
    ) -> tuple[State, str]:
        """The state of a pose that vision has not given, and the reason."""
        if prediction.state is None or prediction.velocity is None:
            return State.LOST, "tracking is lost: too few tracks agree on a pose"
        seconds = min((t_ns - before_ns) / 1e9, 1.0)
        self.add_disturbance(
            t_ns, SIGMAS * prediction.state.speed_sigma * seconds, AFTER_DEAD_RECKONING
        )
        return self._by_imu_alone(t_ns - located_ns)

    def extrapolated_status(
        self, inertial: InertialState, located_ns: int, latest: State
    ) -> tuple[State, str] | None:
        """Likewise past the last frame set. None if it is as good as that set's."""
        if inertial.t_ns - located_ns > GAP_NS:
            return self._by_imu_alone(inertial.t_ns - located_ns)
        if not self.travel.tolerates(float(np.sqrt(2 * inertial.covariance[3:6, 3:6].trace()))):
            self._uncertain_ns = inertial.t_ns
        if latest is State.TRACKING and inertial.t_ns - self._uncertain_ns <= GAP_NS:
            return State.DEGRADED, AFTER_DEAD_RECKONING + SETTLING
        return None

    def add_stereo(self, sigma: float) -> None:
        """Take the relative error of scale that one frame set's matches have."""
        self.stereo_sigma += 0.2 * (sigma - self.stereo_sigma)

    def tracking_warnings(
        self, t_ns: int, support: int, scale_sigma: float, scale_doubt: str
    ) -> list[str]:
        """The reasons, if any. `scale_doubt` is the one to give if `scale_sigma` is too large."""
        doubts = []
        settling = SETTLING if t_ns - self.accurate_ns < _SETTLING_NS else ""
        if support < self._min_support:
            doubts.append("few mapped points are in sight")
        if self.stereo_sigma > scale.WEAK:
            doubts.append(_WEAK_SCALE + settling)
        elif scale_sigma < scale.GUESSED and self.travel.is_accurate(scale_sigma):
            self.accurate_ns = t_ns
        elif self._disturbance and t_ns - self._disturbed_ns < 2 * _SETTLING_NS:
            doubts.append(self._disturbance)
            self.accurate_ns = t_ns
        else:
            doubts.append(scale_doubt + settling)
        return doubts

    def _by_imu_alone(self, duration_ns: int) -> tuple[State, str]:
        if duration_ns > self._max_coast_ns:
            return State.LOST, "tracking is lost: the IMU alone has carried the pose for long"
        return State.DEGRADED, "the IMU alone carries the pose"
