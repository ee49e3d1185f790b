"""The odometry's contract, as docs/odometry.md states it, checked against the truth."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.common import differences
from mcvo.backend import Backend
from mcvo.capture.stamp_filter import StampFilter
from mcvo.config import Config
from mcvo.core.arrays import Floats, Ints, Pose
from mcvo.geometry.poses import exp, inverse, log, pose, rotation_exp
from mcvo.measurements import ImuSample
from mcvo.messages import Estimate, TrackedSet
from mcvo.resection import Resection
from mcvo.result import State
from mcvo.simulation import Flight
from mcvo.simulation.scenario import Outage
from mcvo.simulation.sensors import START_NS

SIGMAS = 5.0
"""The bound on an error along any axis, in standard deviations."""
_ACCELERATIONS = np.repeat([10.0, 10.0], 3)
"""The most that the twist may change between two estimates, in rad/s^2 and m/s^2."""
_SLEW = np.repeat([np.radians(1.0), 0.03], 3)
"""How fast odometry may slew towards the backend's refinement, in rad/s and m/s."""
_NOISE = np.repeat([np.radians(0.2), 0.01], 3)
"""The step that is always allowed between two estimates, in radians and metres."""
_MAX_FAILING_SHARE = 0.02
"""The share of the estimates whose error may exceed its bound."""
_FAST_PERIOD_NS = 19_000_000
"""The least time between estimates at IMU rate, in nanoseconds: just under the period of 50 Hz."""


@dataclass(frozen=True)
class Odometry:
    """N estimates and their truth. Errors are increments from an estimate to the true value."""

    estimates: Sequence[Estimate]
    seconds: Floats
    """(N,) The true time since the first estimate, without clock steps."""
    truth: Floats
    """(N, 4, 4) The true poses in the odom frame."""
    true_twists: Floats

    @classmethod
    def of(cls, flight: Flight, estimates: Sequence[Estimate]) -> "Odometry":
        """Pair the published estimates, so all but the `starting` ones, with the truth."""
        estimates = [estimate for estimate in estimates if estimate.state is not State.STARTING]
        t_ns = _true_stamps(flight, np.array([estimate.t_ns for estimate in estimates]))
        before, truth, after = (
            flight.poses_at(t_ns + offset_ns) for offset_ns in (-(10**6), 0, 10**6)
        )
        twists = differences(after, before) / 2e-3
        T_odom_map = _datum(estimates, truth)
        return cls(estimates, (t_ns - t_ns[0]) / 1e9, T_odom_map @ truth, twists)

    @property
    def poses(self) -> Floats:
        """(N, 4, 4) `T_odom_body`."""
        return np.array([estimate.T_odom_body for estimate in self.estimates])

    @property
    def tilt_errors_deg(self) -> Floats:
        """(N,) The angle between the estimated and the true vertical."""
        cosines = np.sum(self.poses[:, 2, :3] * self.truth[:, 2, :3], axis=1)
        return np.degrees(np.arccos(cosines.clip(-1, 1)))

    @property
    def errors(self) -> Floats:
        """(N, 6) The errors of the poses in the body frame, in radians and metres."""
        T_estimate_truth = inverse(self.poses) @ self.truth
        return np.column_stack(
            [differences(self.truth, self.poses)[:, :3], T_estimate_truth[:, :3, 3]]
        )

    def sigmas(self, field: str = "odom_covariance") -> Floats:
        """Return the sigmas (N, 6) of the estimates' covariance that `field` names."""
        return np.sqrt([getattr(estimate, field).diagonal() for estimate in self.estimates])

    def breaches(self) -> list[str]:
        """Return the clauses that do not hold, each with the first time at which it fails."""
        if not all(
            np.isfinite(array).all() for estimate in self.estimates for array in _arrays(estimate)
        ):
            return ["a value is not finite"]
        twist_errors = self.true_twists - [estimate.twist for estimate in self.estimates]
        is_definite = np.array([_is_definite(estimate) for estimate in self.estimates])
        stamps = [estimate.t_ns for estimate in self.estimates]
        never = {
            "stamps do not rise": np.diff([0, *stamps]) <= 0,
            "a covariance is not positive definite": ~is_definite,
            "odom steps": self._steps(),
        }
        rarely = {
            "the pose's error is not covered": _exceed(self.errors, self.sigmas()),
            "the twist's error is not covered": _exceed(
                twist_errors, self.sigmas("twist_covariance")
            ),
            "`tracking` is wrong": self._wrongly_tracking(),
        }
        allowed = math.ceil(_MAX_FAILING_SHARE * len(self.estimates))
        clauses = never | {
            name: failed for name, failed in rarely.items() if failed.sum() > allowed
        }
        return [
            f"{clause}: {failed.sum()} times from {self.seconds[failed][0]:.2f} s"
            for clause, failed in clauses.items()
            if failed.any()
        ]

    def _steps(self) -> Floats:
        """Return (N,) whether each pose has stepped by more than its twist and covariance allow."""
        steps = [False]
        twist_sigmas = self.sigmas("twist_covariance")
        for i, seconds in enumerate(np.diff(self.seconds)):
            previous, current = self.estimates[i : i + 2]
            expected = previous.T_odom_body @ exp((previous.twist + current.twist) / 2 * seconds)
            error = np.abs(log(inverse(expected) @ current.T_odom_body))
            # What is known of the motion between them, and how much a correction has changed that.
            sigmas = np.sqrt(
                previous.keyframe_covariance.diagonal() + current.keyframe_covariance.diagonal()
            )
            sigmas += twist_sigmas[i : i + 2].max(axis=0) * seconds
            changes = np.abs((previous.odom_covariance - current.odom_covariance).diagonal())
            sigmas += np.sqrt(changes.reshape(2, 3).sum(axis=1)).repeat(3)
            allowed = SIGMAS * sigmas + _NOISE + _SLEW * seconds + _ACCELERATIONS * seconds**2 / 4
            steps.append(bool((error > allowed).any()) and previous.resets == current.resets)
        return np.array(steps)

    def _wrongly_tracking(self) -> Floats:
        """Return (N,) where the state is `tracking` but the last second is off by 10 % and 5 cm."""
        resets = np.array([estimate.resets for estimate in self.estimates])
        first = np.searchsorted(self.seconds, self.seconds - 1.001)
        first = np.maximum(first, np.searchsorted(resets, resets))
        travel, true = ((inverse(T[first]) @ T)[:, :3, 3] for T in (self.poses, self.truth))
        bound = np.maximum(0.05, 0.1 * np.linalg.norm(true, axis=1))
        is_tracking = np.array([estimate.state is State.TRACKING for estimate in self.estimates])
        return np.asarray(is_tracking & (np.linalg.norm(travel - true, axis=1) > bound))


def _datum(estimates: Sequence[Estimate], truth: Floats) -> Pose:
    """Return the transform that puts the truth on the first pose; only shift and yaw if level."""
    first = estimates[0].T_odom_body
    if not any(estimate.imu_trusted for estimate in estimates):
        return np.asarray(first @ inverse(truth[0]))
    R = first[:3, :3] @ truth[0, :3, :3].T
    R = rotation_exp([0, 0, np.arctan2(R[1, 0] - R[0, 1], R[0, 0] + R[1, 1])])
    return pose(R, first[:3, 3] - R @ truth[0, :3, 3])


def _arrays(estimate: Estimate) -> list[Floats]:
    return [value for value in vars(estimate).values() if isinstance(value, np.ndarray)]


def _is_definite(estimate: Estimate) -> bool:
    covariances = estimate.odom_covariance, estimate.map_covariance, estimate.twist_covariance
    return all(np.allclose(C, C.T) and np.linalg.eigvalsh(C)[0] > 0 for C in covariances)


def _exceed(errors: Floats, sigmas: Floats) -> Floats:
    return np.asarray((np.abs(errors) > SIGMAS * sigmas + 1e-9).any(axis=1))


def published(
    flight: Flight,
    measurements: Iterable[TrackedSet | ImuSample],
    no_images: Outage | None = None,
    lag_s: float = 0.0,
) -> tuple[list[Estimate], list[Estimate]]:
    """Return the estimates for each frame set, and those at 50 Hz, as the nodes would publish them.

    The stages get the monotonic time. Frame sets lag by `lag_s`, and none comes during `no_images`.
    """
    resection = Resection(flight.rig, Config())
    backend = Backend(flight.rig, Config())
    stamps = StampFilter[TrackedSet]()
    per_frame_set: list[Estimate] = []
    at_imu_rate: list[Estimate] = []
    for seconds, measurement in _arrivals(flight, measurements, lag_s):
        arrival_ns = round(1e9 * seconds)
        newest: Estimate | None = None
        if isinstance(measurement, ImuSample):
            resection.add_imu(measurement, arrival_ns)
            backend.add_imu(measurement)
            if at_imu_rate and measurement.t_ns > at_imu_rate[-1].t_ns + _FAST_PERIOD_NS:
                newest = resection.extrapolate(measurement.t_ns)
        elif not (no_images and no_images.covers(seconds - lag_s)):
            for tracked in stamps.add(measurement):
                resected = resection.locate(tracked, arrival_ns)
                newest = resected.estimate
                per_frame_set.append(newest)
                for update in backend.add(resected.estimate, resected.keyframe):
                    resection.apply(update)
        if newest and (not at_imu_rate or newest.t_ns > at_imu_rate[-1].t_ns + _FAST_PERIOD_NS):
            at_imu_rate.append(newest)
    return per_frame_set, at_imu_rate


def _arrivals(
    flight: Flight, measurements: Iterable[TrackedSet | ImuSample], lag_s: float
) -> list[tuple[float, TrackedSet | ImuSample]]:
    """Return each measurement with its arrival time in seconds, in order of arrival."""
    exposures = iter((flight.truth.t_ns - START_NS) / 1e9)
    timed: list[tuple[float, TrackedSet | ImuSample]] = []
    for measurement in measurements:
        if isinstance(measurement, TrackedSet):
            seconds = next(exposures) + 0.02 + lag_s
        else:
            t_ns = _true_stamps(flight, np.array([measurement.t_ns]))[0]
            seconds = float(t_ns - START_NS) / 1e9
        timed.append((seconds, measurement))
    return sorted(timed, key=lambda pair: pair[0])


def _true_stamps(flight: Flight, t_ns: Ints) -> Ints:
    """Return the stamps without the flight's clock step."""
    step = flight.scenario.faults.clock_step
    if step:
        size_ns = round(1e9 * step.size)
        return np.where(t_ns > START_NS + 1e9 * (step.time - 0.2) + size_ns, t_ns - size_ns, t_ns)
    return t_ns
