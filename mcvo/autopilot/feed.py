"""Choose the estimates that an autopilot gets, and give each its local uncertainty."""

from dataclasses import replace

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.geometry.poses import exp, inverse, log, transform_covariance
from mcvo.messages import Estimate
from mcvo.result import State

_LEAST_SIGMAS = np.repeat([np.radians(0.2), 0.01], 3)
"""The steps that the odometry's contract allows, in radians and metres."""
_ACCELERATION_SIGMAS = np.repeat([3.0, 3.0], 3)
"""Of a manoeuvre that no sensor has shown yet, in rad/s^2 and m/s^2."""
_MAX_PREDICTION_NS = 150_000_000
"""Bridges the period of 10 Hz cameras and its jitter, but not a frame set that stays out."""
_UNKNOWN_SPEED_SIGMA = 3.0
"""A velocity so uncertain on all axes, in m/s, is the zero that stands in at a first pose."""
_JUMP_SIGMAS = 5.0
_MAX_PAUSE_NS = 500_000_000
"""After a longer one, nothing shows whether the pose has jumped."""
_GOOD_SIGMA_M = 0.1


class OdometryFeed:
    """Thins the estimates to a rate, and holds back those that would mislead an EKF.

    In those that it passes, `odom_covariance` is the local one, and `jumps` counts over all runs.
    """

    def __init__(self, rate_hz: float) -> None:
        self._period_ns = round(1e9 / rate_hz)
        self._jumps = 0
        self._own_jumps = 0
        """`Estimate.jumps`, as the last one that passed had it."""
        self._passed: Estimate | None = None
        """The last one, unless the next is a jump anyway."""
        self._due_ns: int | None = None
        self._measured: tuple[Estimate, int] | None = None
        """The last frame set's estimate, and when it came."""

    def begin_run(self) -> None:
        """Count a jump, and let the stamps begin anew."""
        self._passed = None
        self._due_ns = None
        self._measured = None

    def is_due(self, t_ns: int) -> bool:
        """Whether it is time for an estimate with this stamp."""
        return self._due_ns is None or t_ns >= self._due_ns

    def add_measured(self, estimate: Estimate, now_ns: int) -> Estimate | None:
        """`add` for a frame set's estimate, which `predict` then goes on from."""
        self._measured = estimate, now_ns
        return self.add(estimate)

    def add(self, estimate: Estimate) -> Estimate | None:
        """The estimate as it is to be sent, if it is."""
        is_due = self.is_due(estimate.t_ns)
        if is_due:
            self._schedule(estimate.t_ns)
        if not _is_usable(estimate):
            self._passed = None
            return None
        if not is_due:
            return None
        covariance = estimate.local_covariance + np.diag(_LEAST_SIGMAS**2)
        local = replace(estimate, odom_covariance=covariance)
        if not self._passed or estimate.jumps != self._own_jumps or _steps(self._passed, local):
            self._jumps += 1
        self._own_jumps = estimate.jumps
        self._passed = replace(local, jumps=self._jumps)
        return self._passed

    def predict(self, now_ns: int) -> Estimate | None:
        """`add` for the last frame set's estimate, carried on by the time since it came.

        That is for want of an IMU, whose estimates are newer and so leave none of these due.
        """
        if self._measured is None:
            return None
        estimate, came_ns = self._measured
        ahead_ns = now_ns - came_ns
        if not 0 < ahead_ns <= _MAX_PREDICTION_NS or not self.is_due(estimate.t_ns + ahead_ns):
            return None
        return self.add(_at_constant_twist(estimate, ahead_ns)) if _is_usable(estimate) else None

    def _schedule(self, t_ns: int) -> None:
        """Keep the mean rate although the stamps come at another, and never catch up in a burst."""
        slot_ns = t_ns if self._due_ns is None else max(self._due_ns, t_ns - self._period_ns // 5)
        self._due_ns = slot_ns + self._period_ns


def quality(estimate: Estimate) -> int:
    """100 while tracking. Otherwise 50, falling to 1 as the position's deviation passes 10 cm."""
    if estimate.state is State.TRACKING:
        return 100
    sigma = float(np.sqrt(estimate.odom_covariance[3:, 3:].trace()))
    return max(round(50 * min(_GOOD_SIGMA_M / sigma, 1.0)), 1)


def _is_usable(estimate: Estimate) -> bool:
    if estimate.state in (State.STARTING, State.LOST):
        return False
    arrays = (
        estimate.T_odom_body,
        estimate.local_covariance,
        estimate.twist,
        estimate.twist_covariance,
    )
    is_speed_known = estimate.twist_covariance.diagonal()[3:].min() < _UNKNOWN_SPEED_SIGMA**2
    return bool(is_speed_known) and all(np.isfinite(array).all() for array in arrays)


def _steps(before: Estimate, after: Estimate) -> bool:
    """Whether the pose has moved otherwise than the twists and the covariances allow."""
    if after.t_ns - before.t_ns > _MAX_PAUSE_NS:
        return True
    seconds = (after.t_ns - before.t_ns) / 1e9
    expected = before.T_odom_body @ exp((before.twist + after.twist) / 2 * seconds)
    miss = log(inverse(expected) @ after.T_odom_body)
    covariance = before.odom_covariance + after.odom_covariance + _unseen_motion(after, seconds)
    return bool((miss**2 > _JUMP_SIGMAS**2 * covariance.diagonal()).any())


def _at_constant_twist(estimate: Estimate, ahead_ns: int) -> Estimate:
    seconds = ahead_ns / 1e9
    motion = exp(estimate.twist * seconds)
    carried = transform_covariance(estimate.local_covariance, motion)
    return replace(
        estimate,
        t_ns=estimate.t_ns + ahead_ns,
        T_odom_body=estimate.T_odom_body @ motion,
        local_covariance=carried + _unseen_motion(estimate, seconds),
        twist_covariance=estimate.twist_covariance + np.diag((_ACCELERATION_SIGMAS * seconds) ** 2),
    )


def _unseen_motion(estimate: Estimate, seconds: float) -> Floats:
    """(6, 6) The covariance of a motion that is taken from the twist."""
    by_acceleration = np.diag((_ACCELERATION_SIGMAS * seconds**2 / 2) ** 2)
    return np.asarray(estimate.twist_covariance * seconds**2 + by_acceleration)
