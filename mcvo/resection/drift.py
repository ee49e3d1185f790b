"""The error that odometry has accumulated in the last second, without any earlier error."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import adjoint, inverse, skew, transform_covariance
from mcvo.inertial.state import UNKNOWN_TILT

_SPAN_NS = 10**9
"""The span of `Estimate.local_covariance`, in nanoseconds."""
_PARKED_TILT = np.radians(2.0)
"""The sigma of a parked vehicle's tilt, in radians, including the error of the mount."""


@dataclass
class _Errors:
    """The errors of one or more frame sets, in the chain frame so that they can be summed."""

    covariance: Floats = field(default_factory=lambda: np.zeros((6, 6)))
    """(6, 6) The covariance of the motions between keyframes."""
    scale: Floats = field(default_factory=lambda: np.zeros(3))
    """(3,) The sum of the translations, each times the relative sigma of its scale."""
    slew: Floats = field(default_factory=lambda: np.zeros(6))
    """(6,) The sum of the corrections that were slewed into odometry."""


class RecentDrift:
    """Sums the errors of the last second. Add a frame set's errors, then call `end_frame_set`."""

    def __init__(self) -> None:
        self._history: deque[tuple[int, _Errors]] = deque()
        self._current = _Errors()
        self._sum = _Errors()

    def add_keyframe(self, T: Pose, covariance: Floats) -> None:
        """Add the covariance of the motion from the previous keyframe to one at chain pose T."""
        self._current.covariance += transform_covariance(covariance, inverse(T))

    def add_scale_error(self, error: Floats) -> None:
        """Add a translation (3,) in the chain frame, times the relative sigma of its scale."""
        self._current.scale += error

    def add_slew(self, T: Pose, increment: Floats) -> None:
        """Add a correction (6,) of odometry at chain pose T. The published motion includes it."""
        self._current.slew += adjoint(T) @ increment

    def end_frame_set(self, t_ns: int, is_reset: bool) -> None:
        """Stamp the added errors, and drop those older than a second, or all at a reset."""
        self._history.append((t_ns, self._current))
        self._current = _Errors()
        while self._history and (is_reset or self._history[0][0] <= t_ns - _SPAN_NS):
            self._history.popleft()
        self._sum = _Errors()
        for _, errors in self._history:
            self._sum.covariance += errors.covariance
            self._sum.scale += errors.scale
            self._sum.slew += errors.slew

    def covariance(self, T: Pose) -> Floats:
        """Return the covariance (6, 6) at chain pose T, without the motion since the keyframe."""
        errors = self._sum
        in_chain = errors.covariance + np.outer(errors.slew, errors.slew)
        in_chain[3:, 3:] += np.outer(errors.scale, errors.scale)
        return transform_covariance(in_chain, T)


def assumed_tilt_covariance(T_odom_body: Pose, odom_covariance: Floats) -> Floats:
    """Return the covariance (3, 3) of roll and pitch if only a level start gives the vertical."""
    up = T_odom_body[2, :3]
    across = np.eye(3) - np.outer(up, up)
    drift = float(np.sum(across * odom_covariance[:3, :3]))
    return np.asarray(across * min(_PARKED_TILT**2 + drift, UNKNOWN_TILT**2) / 2)


def attitude_drift_covariance(attitude_covariance: Floats, velocity: Floats) -> Floats:
    """Return the pose covariance (6, 6) that an attitude error causes over one second of travel."""
    jacobian = np.vstack([np.eye(3), -skew(velocity)])
    return np.asarray(jacobian @ attitude_covariance @ jacobian.T)
