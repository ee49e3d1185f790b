"""The error that odometry has gathered in the last second, apart from all that came before."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import adjoint, inverse, skew, transform_covariance
from mcvo.inertial.state import UNKNOWN_TILT

_SPAN_NS = 10**9
_PARKED_TILT = np.radians(2.0)
"""The deviation from level of a vehicle on the ground, its mount's error included."""


@dataclass
class _Errors:
    """Those of one or more frame sets. All are in the chain frame, so that they add up."""

    covariance: Floats = field(default_factory=lambda: np.zeros((6, 6)))
    """Of the motions between keyframes."""
    scale: Floats = field(default_factory=lambda: np.zeros(3))
    """The steps, each times the deviation of its scale."""
    slew: Floats = field(default_factory=lambda: np.zeros(6))


class RecentDrift:
    """Takes the errors of each frame set, which `end_frame_set` then dates."""

    def __init__(self) -> None:
        self._dated: deque[tuple[int, _Errors]] = deque()
        self._open = _Errors()
        self._sum = _Errors()

    def add_keyframe(self, T: Pose, covariance: Floats) -> None:
        """Take the covariance of the motion from the keyframe before to one at a chain pose."""
        self._open.covariance += transform_covariance(covariance, inverse(T))

    def add_scale_error(self, error: Floats) -> None:
        """Take a step in the chain frame, times the deviation of its scale."""
        self._open.scale += error

    def add_slew(self, T: Pose, increment: Floats) -> None:
        """Take a correction of odometry at a chain pose. The motion that was sent includes it."""
        self._open.slew += adjoint(T) @ increment

    def end_frame_set(self, t_ns: int, is_reset: bool) -> None:
        """Forget what is older than a second, and at a reset all that led up to it."""
        self._dated.append((t_ns, self._open))
        self._open = _Errors()
        while self._dated and (is_reset or self._dated[0][0] <= t_ns - _SPAN_NS):
            self._dated.popleft()
        self._sum = _Errors()
        for _, errors in self._dated:
            self._sum.covariance += errors.covariance
            self._sum.scale += errors.scale
            self._sum.slew += errors.slew

    def covariance(self, T: Pose) -> Floats:
        """(6, 6) Of a chain pose, without that of its motion since the last keyframe."""
        errors = self._sum
        in_chain = errors.covariance + np.outer(errors.slew, errors.slew)
        in_chain[3:, 3:] += np.outer(errors.scale, errors.scale)
        return transform_covariance(in_chain, T)


def assumed_tilt(T_odom_body: Pose, odom_covariance: Floats) -> Floats:
    """(3, 3) The covariance of roll and pitch where only a level start tells the vertical."""
    up = T_odom_body[2, :3]
    across = np.eye(3) - np.outer(up, up)
    drift = float(np.sum(across * odom_covariance[:3, :3]))
    return np.asarray(across * min(_PARKED_TILT**2 + drift, UNKNOWN_TILT**2) / 2)


def over_a_second(attitude_covariance: Floats, velocity: Floats) -> Floats:
    """(6, 6) Of a pose whose attitude, and so whose last second of travel, is turned wrongly."""
    jacobian = np.vstack([np.eye(3), -skew(velocity)])
    return np.asarray(jacobian @ attitude_covariance @ jacobian.T)
