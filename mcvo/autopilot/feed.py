"""Choose the estimates that an autopilot gets, and give each its local uncertainty."""

from dataclasses import replace

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.geometry.poses import exp, inverse, log, transform_covariance
from mcvo.messages import Estimate
from mcvo.result import State

_MIN_SIGMAS = np.repeat([np.radians(0.2), 0.01], 3)
"""The floor of the pose's sigmas in radians and metres: the steps that the odometry may make."""
_ACCELERATION_SIGMAS = np.repeat([3.0, 3.0], 3)
"""The sigmas of a manoeuvre that no sensor has measured yet, in rad/s^2 and m/s^2."""
_MAX_PREDICTION_NS = 150_000_000
"""The longest prediction in ns.

It bridges the period of 10 Hz cameras and its jitter, but not a missing frame set.
"""
_UNKNOWN_SPEED_SIGMA = 3.0
"""In m/s. A velocity this uncertain on all axes is the placeholder zero of a first pose."""
_JUMP_SIGMAS = 5.0
"""A residual above this many standard deviations on any axis is a pose jump, and not noise."""
_MAX_PAUSE_NS = 500_000_000
"""Nanoseconds. After a longer pause a jump cannot be ruled out, so one is counted."""
_GOOD_SIGMA_M = 0.1
"""The position's standard deviation in metres, above which `quality` falls below 50."""


class OdometryFeed:
    """Thins the estimates to a rate, and holds back those that would mislead an EKF.

    In those that it passes, `odom_covariance` is the local one, and `jumps` counts over all runs.
    """

    def __init__(self, rate_hz: float) -> None:
        self._period_ns = round(1e9 / rate_hz)
        self._jumps = 0
        self._estimator_jumps = 0
        """`Estimate.jumps` of the last estimate sent, as the estimator counted it."""
        self._last_sent: Estimate | None = None
        """The last estimate sent; None if the next counts as a jump in any case."""
        self._due_ns: int | None = None
        self._measured: tuple[Estimate, int] | None = None
        """The last frame set's estimate, and its time of arrival in nanoseconds."""

    def begin_run(self) -> None:
        """Count a pose jump, and allow the stamps to restart."""
        self._last_sent = None
        self._due_ns = None
        self._measured = None

    def is_due(self, t_ns: int) -> bool:
        """Return whether an estimate with this stamp is due."""
        return self._due_ns is None or t_ns >= self._due_ns

    def add_measured(self, estimate: Estimate, now_ns: int) -> Estimate | None:
        """Call `add` with a frame set's estimate, and keep that for `predict`."""
        self._measured = estimate, now_ns
        return self.add(estimate)

    def add(self, estimate: Estimate) -> Estimate | None:
        """Return the estimate as it is to be sent, or None if it is unusable or not due."""
        is_due = self.is_due(estimate.t_ns)
        if is_due:
            self._schedule(estimate.t_ns)
        if not _is_usable(estimate):
            self._last_sent = None
            return None
        if not is_due:
            return None
        covariance = estimate.local_covariance + np.diag(_MIN_SIGMAS**2)
        local = replace(estimate, odom_covariance=covariance)
        last = self._last_sent
        if not last or estimate.jumps != self._estimator_jumps or _is_jump(last, local):
            self._jumps += 1
        self._estimator_jumps = estimate.jumps
        self._last_sent = replace(local, jumps=self._jumps)
        return self._last_sent

    def predict(self, now_ns: int) -> Estimate | None:
        """Extrapolate the last frame set's estimate by the time since it arrived, and `add` it.

        This serves rigs without an IMU. The IMU's estimates are newer, and leave none of these due.
        """
        if self._measured is None:
            return None
        estimate, arrived_ns = self._measured
        ahead_ns = now_ns - arrived_ns
        if not 0 < ahead_ns <= _MAX_PREDICTION_NS or not self.is_due(estimate.t_ns + ahead_ns):
            return None
        if not _is_usable(estimate):
            return None
        return self.add(_at_constant_twist(estimate, ahead_ns))

    def _schedule(self, t_ns: int) -> None:
        """Set the next due time, keeping the mean rate at any input rate but never in a burst."""
        slot_ns = t_ns if self._due_ns is None else max(self._due_ns, t_ns - self._period_ns // 5)
        self._due_ns = slot_ns + self._period_ns


def quality(estimate: Estimate) -> int:
    """Return ODOMETRY's quality: 100 while tracking.

    Otherwise it is 50, and falls to 1 as the position's deviation grows beyond 10 cm.
    """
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


def _is_jump(before: Estimate, after: Estimate) -> bool:
    """Return whether the pose has moved otherwise than the twists and the covariances allow."""
    if after.t_ns - before.t_ns > _MAX_PAUSE_NS:
        return True
    seconds = (after.t_ns - before.t_ns) / 1e9
    expected = before.T_odom_body @ exp((before.twist + after.twist) / 2 * seconds)
    residual = log(inverse(expected) @ after.T_odom_body)
    covariance = (
        before.odom_covariance + after.odom_covariance + _prediction_covariance(after, seconds)
    )
    return bool((residual**2 > _JUMP_SIGMAS**2 * covariance.diagonal()).any())


def _at_constant_twist(estimate: Estimate, ahead_ns: int) -> Estimate:
    seconds = ahead_ns / 1e9
    motion = exp(estimate.twist * seconds)
    transformed = transform_covariance(estimate.local_covariance, motion)
    return replace(
        estimate,
        t_ns=estimate.t_ns + ahead_ns,
        T_odom_body=estimate.T_odom_body @ motion,
        local_covariance=transformed + _prediction_covariance(estimate, seconds),
        twist_covariance=estimate.twist_covariance + np.diag((_ACCELERATION_SIGMAS * seconds) ** 2),
    )


def _prediction_covariance(estimate: Estimate, seconds: float) -> Floats:
    """Return the covariance (6, 6) of a motion that is predicted at constant twist."""
    by_acceleration = np.diag((_ACCELERATION_SIGMAS * seconds**2 / 2) ** 2)
    return np.asarray(estimate.twist_covariance * seconds**2 + by_acceleration)
