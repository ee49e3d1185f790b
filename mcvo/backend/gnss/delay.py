"""Estimate how late a receiver's stamps are, by fitting the odometry's path to its readings.

On a straight line or a circle at one speed, a delay looks like a rigid motion of the whole path.
It shows when the speed or the curvature changes, and in the attitude of a GNSS/INS unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcvo.backend.gnss.receiver import GnssReading
from mcvo.core.arrays import Bools, Floats, Ints, Pose
from mcvo.geometry.poses import exps, increments, nearest_rotation, pose, rotation_exp
from mcvo.geometry.trajectory import Trajectory

_PRIOR_SIGMA_S = 0.15
"""The prior deviation of the delay in seconds, given that there is one. As many have none."""
_MIN_PROBABILITY = 0.95
"""The probability of a delay above which the estimate is applied."""
_BLOCK_NS = 15 * 10**9
"""The length of a block. Over it, odometry differs from the truth by about a similarity."""
_MIN_READINGS = 10
"""The fewest readings with which a block's eight unknowns are fitted."""
_MIN_INTERVAL_NS = 80_000_000
"""The least time between two readings of a block, which bounds the cost of a fit."""
_REFIT_SHARE = 0.1
"""A block is fitted again once it has grown by this share."""
_KNOWN_SIGMA_S = 0.003
"""Once the delay is known to so many seconds, a block has to double instead."""
_PRIOR_SIGMAS = np.array([0.2, 0.2, 10.0, 1e4, 1e4, 1e4, 0.02, _PRIOR_SIGMA_S])
"""Priors on the path's rotation about the map's axes (rad), shift (m), scale, and delay (s)."""
_DRIFT_FACTOR = 2.0
"""A factor on the variance, for slow errors of the odometry that the residuals do not show."""
_ITERATIONS = 5
"""The most Gauss-Newton steps of a fit, which starts from a closed-form alignment."""
_CONVERGED = 0.1
"""A fit has converged once its step's squared length, in standard deviations, is below this."""
_MIN_NOISE = 0.3
"""The floor on a block's noise level, as a share of the readings' stated deviation."""
_CAUCHY_SIGMAS = 2.5
"""The scale of the Cauchy weights, as a multiple of the block's noise level."""
_OUTLIER_SIGMAS = 4.0
"""A reading is an outlier if its residual exceeds this multiple of the block's noise level."""
_RATE_SPAN_NS = 100_000_000
"""Half the span of the central difference that gives the path's velocity."""


@dataclass(frozen=True)
class _BlockFit:
    """One block's information on the delay, without the prior."""

    information: float
    weighted_delay: float
    inliers: Bools


class DelayEstimator:
    """Holds the delay at zero until it is significant. `variance` always allows for one."""

    def __init__(self) -> None:
        self._readings: list[GnssReading] = []
        self._fitted_count = 0
        self._open_block = _BlockFit(0.0, 0.0, np.zeros(0, bool))
        self._information = _PRIOR_SIGMA_S**-2
        self._weighted_delay = 0.0
        self.outliers_ns: set[int] = set()
        """The stamps of the readings that did not fit."""

    @property
    def sigma(self) -> float:
        """The standard deviation of `estimate`, in seconds."""
        return float((self._information + self._open_block.information) ** -0.5)

    @property
    def estimate(self) -> float:
        """The delay in seconds, if there is one."""
        return (self._weighted_delay + self._open_block.weighted_delay) * self.sigma**2

    @property
    def probability(self) -> float:
        """The probability that there is a delay, by the Savage-Dickey ratio."""
        log_odds = np.log(self.sigma / _PRIOR_SIGMA_S) + (self.estimate / self.sigma) ** 2 / 2
        return float(1 / (1 + np.exp(-log_odds)))

    @property
    def delay(self) -> float:
        """The delay to apply, in seconds: `estimate` if it is significant, else zero."""
        return self.estimate if self.probability > _MIN_PROBABILITY else 0.0

    def variance(self, applied: float) -> float:
        """Return the variance in s^2 of the timing error that an `applied` delay leaves."""
        if_delayed = (self.estimate - applied) ** 2 + self.sigma**2
        return self.probability * if_delayed + (1 - self.probability) * applied**2

    @property
    def first_ns(self) -> int:
        """The stamp from which the next `fit` needs the path."""
        return self._readings[0].t_ns

    def add(self, reading: GnssReading) -> bool:
        """Add a reading. Return whether a `fit` is due."""
        if self._readings and reading.t_ns - self.first_ns > _BLOCK_NS:
            self.close_block()
        if not self._readings or reading.t_ns - self._readings[-1].t_ns >= _MIN_INTERVAL_NS:
            self._readings.append(reading)
        is_known = self._information > 100 * _PRIOR_SIGMA_S**-2 or self.sigma < _KNOWN_SIGMA_S
        due_count = self._fitted_count * (2 if is_known else 1 + _REFIT_SHARE)
        return len(self._readings) >= max(_MIN_READINGS, due_count)

    def close_block(self) -> None:
        """Begin another block, as when the odometry has had a gap."""
        self._information += self._open_block.information
        self._weighted_delay += self._open_block.weighted_delay
        self._open_block = _BlockFit(0.0, 0.0, np.zeros(0, bool))
        self._readings = []
        self._fitted_count = 0

    def fit(self, path: Trajectory, T_body_sensor: Pose) -> None:
        """Fit the block's readings to the body's poses by odometry, in a near-level frame."""
        self._fitted_count = len(self._readings)
        stamps_ns = np.array([reading.t_ns for reading in self._readings])
        self._open_block = _fit(
            self._readings, Trajectory(path.t_ns, path.poses @ T_body_sensor), self.delay
        )
        self.outliers_ns -= set(stamps_ns.tolist())
        self.outliers_ns |= set(stamps_ns[~self._open_block.inliers].tolist())


def _fit(readings: Sequence[GnssReading], path: Trajectory, delay: float) -> _BlockFit:
    """Fit reading = shift + scale R path(t - delay) by Gauss-Newton, with Cauchy weights."""
    stamps_ns = np.array([reading.t_ns for reading in readings])
    measured = np.array([reading.T_map_sensor for reading in readings])
    sigmas = np.sqrt([reading.own_covariance.diagonal() for reading in readings])
    if readings[0].is_pose:
        sigmas = np.repeat(np.sqrt((sigmas**2).reshape(-1, 2, 3).mean(axis=2)), 3, axis=1)
    positions = measured[:, :3, 3] - np.median(measured[:, :3, 3], axis=0)
    poses = _interpolated(path, stamps_ns)
    centre = poses[:, :3, 3].mean(axis=0)
    moments = (
        (positions - positions.mean(axis=0)).T @ (poses[:, :3, 3] - centre) / sigmas[0, -1] ** 2
    )
    if readings[0].is_pose:
        moments += (
            np.einsum("nij,nkj->ik", measured[:, :3, :3], poses[:, :3, :3]) / sigmas[0, 0] ** 2
        )
    R = nearest_rotation(moments + np.diag([0, 0, _PRIOR_SIGMAS[0] ** -2]))
    x = np.zeros(8)
    x[-1] = delay
    for _ in range(_ITERATIONS):
        residuals, J = _linearized(
            path,
            t_ns=stamps_ns - round(1e9 * x[-1]),
            R=R,
            centre=centre,
            x=x,
            positions=positions,
            measured=measured,
        )
        residuals = residuals[:, -sigmas.shape[1] :] / sigmas
        J = J[:, -sigmas.shape[1] :] / sigmas[..., None]
        sizes = np.sqrt((residuals**2).mean(axis=1))
        noise = max(float(np.median(sizes)), _MIN_NOISE)
        weights = 1 / (1 + (sizes / noise / _CAUCHY_SIGMAS) ** 2) / noise**2
        H = np.einsum("n,nia,nib->ab", weights, J, J)
        gradient = np.einsum("n,nia,ni->a", weights, J, residuals)
        step = np.linalg.solve(H + np.diag(_PRIOR_SIGMAS**-2), gradient - x / _PRIOR_SIGMAS**2)
        R = rotation_exp(step[:3]) @ R
        x[3:] += step[3:]
        if step @ H @ step < _CONVERGED:
            break
    inliers = sizes < _OUTLIER_SIGMAS * noise
    correlated_count = _correlated_count(residuals[inliers], readings)
    H = H / correlated_count
    nuisance = H[:-1, :-1] + np.diag(_PRIOR_SIGMAS[:-1] ** -2)
    information = max(H[-1, -1] - H[-1, :-1] @ np.linalg.solve(nuisance, H[:-1, -1]), 0.0)
    # Remove the prior's effect on x, as `DelayEstimator` applies it once for all blocks.
    prior_correction = 1 + 1 / (_PRIOR_SIGMA_S**2 * information * correlated_count + 1e-9)
    return _BlockFit(float(information), float(information * x[-1] * prior_correction), inliers)


def _linearized(
    path: Trajectory,
    t_ns: Ints,
    R: Floats,
    centre: Floats,
    x: Floats,
    positions: Floats,
    measured: Floats,
) -> tuple[Floats, Floats]:
    """Return the residuals (N, 6) of attitude and position in map axes, and J (N, 6, 8).

    `x` (8,) holds the unknowns in the order of `_PRIOR_SIGMAS`.
    """
    before, poses, after = (_interpolated(path, t_ns + d * _RATE_SPAN_NS) for d in (-1, 0, 1))
    attitudes = R @ poses[:, :3, :3]
    offsets = (poses[:, :3, 3] - centre) @ R.T
    twists = increments(before, after) / (2 * _RATE_SPAN_NS / 1e9)
    rotation_residuals = np.einsum(
        "nij,nj->ni", attitudes, increments(pose(R) @ poses, measured)[:, :3]
    )
    residuals = np.hstack([rotation_residuals, positions - x[3:6] - (1 + x[6]) * offsets])
    J = np.zeros((len(t_ns), 6, 8))
    J[:, :3, :3] = np.eye(3)
    J[:, 3:, 3:6] = np.eye(3)
    J[:, 3:, :3] = np.cross(offsets[:, None], np.eye(3))
    J[:, 3:, 6] = offsets
    J[:, :, 7] = -(twists.reshape(-1, 2, 3) @ attitudes.swapaxes(1, 2)).reshape(-1, 6)
    return residuals, J


def _correlated_count(residuals: Floats, readings: Sequence[GnssReading]) -> float:
    """Return how many successive readings count as one, by their residuals' correlation."""
    correlation = np.vdot(residuals[1:], residuals[:-1]) / (np.vdot(residuals, residuals) + 1e-12)
    correlation = min(max(correlation, 0.0), 0.99)
    min_count = len(readings) if readings[0].has_slow_bias else 1.0
    return float(max(_DRIFT_FACTOR * (1 + correlation) / (1 - correlation), min_count))


def _interpolated(path: Trajectory, t_ns: Ints) -> Floats:
    """Return poses (N, 4, 4) on the screw between the two nearest, also beyond the ends."""
    first = np.clip(np.searchsorted(path.t_ns, t_ns) - 1, 0, len(path) - 2)
    shares = (t_ns - path.t_ns[first]) / (path.t_ns[first + 1] - path.t_ns[first])
    twists = increments(path.poses[first], path.poses[first + 1])
    return np.asarray(path.poses[first] @ exps(shares[:, None] * twists))
