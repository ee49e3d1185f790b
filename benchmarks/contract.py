"""The odometry's contract, as docs/odometry.md states it, checked against the truth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.common import differences
from mcvo.arrays import Floats, Pose
from mcvo.geometry.poses import exp, inverse, log, pose, rotation_exp
from mcvo.messages import Estimate
from mcvo.result import State
from mcvo.simulation import Flight

SIGMAS = 5.0
"""No error along an axis exceeds so many of its standard deviations."""
_ACCELERATIONS = np.repeat([10.0, 10.0], 3)
"""The most that the twist changes unseen between two estimates, in rad/s^2 and m/s^2."""
_SLEW = np.repeat([np.radians(1.0), 0.03], 3)
_WRONGLY_TRACKING = 0.02


@dataclass(frozen=True)
class Odometry:
    """N estimates beside the truth. Errors are increments from an estimate to the true value."""

    estimates: Sequence[Estimate]
    seconds: Floats
    """(N,) As they have really passed."""
    truth: Floats
    """(N, 4, 4) In the odom frame."""
    true_twists: Floats

    @classmethod
    def of(cls, flight: Flight, estimates: Sequence[Estimate]) -> "Odometry":
        """Of the estimates that are published, so without those of the start."""
        estimates = [e for e in estimates if e.state is not State.STARTING]
        t_ns = np.array([e.t_ns for e in estimates])
        if step := flight.scenario.faults.clock_step:
            size_ns = round(1e9 * step.size)
            t_ns[t_ns > flight.truth.t_ns[0] + 1e9 * (step.time - 0.2) + size_ns] -= size_ns
        before, truth, after = (flight.poses_at(t_ns + d) for d in (-(10**6), 0, 10**6))
        twists = differences(after, before) / 2e-3
        has_imu = any(e.imu_trusted for e in estimates)
        T_odom_map = _datum(estimates, truth, lambda e: e.T_odom_body, has_imu)
        return cls(estimates, (t_ns - t_ns[0]) / 1e9, T_odom_map @ truth, twists)

    @property
    def poses(self) -> Floats:
        """(N, 4, 4) `T_odom_body`."""
        return np.array([e.T_odom_body for e in self.estimates])

    @property
    def tilt_errors_deg(self) -> Floats:
        """(N,) The angle between the estimated and the true vertical."""
        cosines = np.sum(self.poses[:, 2, :3] * self.truth[:, 2, :3], axis=1)
        return np.degrees(np.arccos(cosines.clip(-1, 1)))

    @property
    def errors(self) -> Floats:
        """(N, 6) Of the poses, in the body frame."""
        misses = inverse(self.poses) @ self.truth
        return np.column_stack([differences(self.truth, self.poses)[:, :3], misses[:, :3, 3]])

    def sigmas(self, field: str = "odom_covariance") -> Floats:
        """(N, 6) Of one of the estimates' covariances."""
        return np.sqrt([getattr(e, field).diagonal() for e in self.estimates])

    def breaches(self) -> list[str]:
        """The clauses that do not hold, each with the first time at which it fails."""
        if not all(np.isfinite(a).all() for e in self.estimates for a in _arrays(e)):
            return ["a value is not finite"]
        twist_errors = self.true_twists - [e.twist for e in self.estimates]
        clauses = {
            "stamps do not rise": np.diff([0, *(e.t_ns for e in self.estimates)]) <= 0,
            "a covariance is not positive definite": ~np.array(
                list(map(_is_definite, self.estimates))
            ),
            "odom steps": self._steps(),
            "the pose's error is not covered": _exceed(self.errors, self.sigmas()),
            "the twist's error is not covered": _exceed(
                twist_errors, self.sigmas("twist_covariance")
            ),
        }
        if (wrong := self._wrongly_tracking()).mean() > _WRONGLY_TRACKING:
            clauses["`tracking` is wrong"] = wrong
        return [
            f"{clause}: {failed.sum()} times from {self.seconds[failed][0]:.2f} s"
            for clause, failed in clauses.items()
            if failed.any()
        ]

    def _steps(self) -> Floats:
        """(N,) Whether the pose has moved otherwise than its twist and covariance allow."""
        steps = [False]
        twist_sigmas = self.sigmas("twist_covariance")
        for i, seconds in enumerate(np.diff(self.seconds)):
            a, b = self.estimates[i : i + 2]
            expected = a.T_odom_body @ exp((a.twist + b.twist) / 2 * seconds)
            miss = np.abs(log(inverse(expected) @ b.T_odom_body))
            # What is known of the motion between them, and what a correction has taken off.
            sigmas = np.sqrt(a.keyframe_covariance.diagonal() + b.keyframe_covariance.diagonal())
            sigmas += twist_sigmas[i : i + 2].max(axis=0) * seconds
            lessened = (a.odom_covariance - b.odom_covariance).diagonal().clip(0)
            sigmas += np.sqrt(lessened.reshape(2, 3).sum(axis=1)).repeat(3)
            allowed = SIGMAS * sigmas + _SLEW * seconds + _ACCELERATIONS * seconds**2 / 4
            steps.append(bool((miss > allowed).any()) and a.resets == b.resets)
        return np.array(steps)

    def _wrongly_tracking(self) -> Floats:
        """(N,) Whether the last second of travel is off by over a tenth and over 5 cm."""
        resets = np.array([e.resets for e in self.estimates])
        first = np.searchsorted(self.seconds, self.seconds - 1.001)
        first = np.maximum(first, np.searchsorted(resets, resets))
        travel, true = ((inverse(T[first]) @ T)[:, :3, 3] for T in (self.poses, self.truth))
        bound = np.maximum(0.05, 0.1 * np.linalg.norm(true, axis=1))
        is_tracking = np.array([e.state is State.TRACKING for e in self.estimates])
        return np.asarray(is_tracking & (np.linalg.norm(travel - true, axis=1) > bound))


def _datum(
    estimates: Sequence[Estimate], truth: Floats, of: Callable[[Estimate], Pose], is_level: bool
) -> Pose:
    """The motion that lays the truth on the first pose; a level frame can only shift and yaw.

    Its heading is that of the first pose that is level.
    """
    if not is_level:
        return np.asarray(of(estimates[0]) @ inverse(truth[0]))
    level = next(i for i, e in enumerate(estimates) if e.imu_trusted)
    R = of(estimates[level])[:3, :3] @ truth[level, :3, :3].T
    R = rotation_exp([0, 0, np.arctan2(R[1, 0] - R[0, 1], R[0, 0] + R[1, 1])])
    return pose(R, of(estimates[0])[:3, 3] - R @ truth[0, :3, 3])


def _arrays(estimate: Estimate) -> list[Floats]:
    return [value for value in vars(estimate).values() if isinstance(value, np.ndarray)]


def _is_definite(estimate: Estimate) -> bool:
    covariances = estimate.odom_covariance, estimate.map_covariance, estimate.twist_covariance
    return all(np.allclose(C, C.T) and np.linalg.eigvalsh(C)[0] > 0 for C in covariances)


def _exceed(errors: Floats, sigmas: Floats) -> Floats:
    return np.asarray((np.abs(errors) > SIGMAS * sigmas + 1e-9).any(axis=1))
