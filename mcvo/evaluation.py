"""Compare an estimated trajectory with ground truth: absolute error, scale error and drift.

Poses are paired by the nearest stamp, as in evo. If most have no partner, the truth is
interpolated. The scale error is that of Umeyama's similarity; it is reported and never removed. The
drift is the relative pose's translation error as a share of the distance, over stretches of 10 to
50 % of the path.
"""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Floats, Ints, Pose, rms
from mcvo.errors import InputError
from mcvo.geometry import poses
from mcvo.geometry.trajectory import Trajectory

MAX_OFFSET_NS = 10_000_000
"""Stamps within this many nanoseconds are associated, as they are in evo."""
_MAX_GAP_NS = 500_000_000
"""The longest gap in the truth, in nanoseconds, across which interpolation is accurate enough."""
_SEGMENT_FRACTIONS = (0.1, 0.2, 0.3, 0.4, 0.5)
"""The lengths of the segments over which drift is measured, as fractions of the whole path."""
_MIN_EXTENT_M = 0.1
"""The standard deviation of the true positions, in metres, below which scale and drift are
meaningless."""


@dataclass(frozen=True)
class Evaluation:
    """The N poses that truth and estimate have in common, and their errors."""

    truth: Trajectory
    estimate: Trajectory
    """The estimate, transformed into the truth's frame."""
    T_truth_estimate: Pose
    """The alignment, or the identity if there was none."""
    errors: Floats
    """(N,) The position errors, in metres."""
    rotation_errors_deg: Floats
    """(N,) The attitude errors, in degrees."""
    scale_error: float | None
    """0.01 if the estimate is 1 % too large; None without motion."""
    drift: dict[float, float]
    """The mean relative translation error by segment length, both in metres."""

    @property
    def rmse(self) -> float:
        """The absolute trajectory error (ATE), in metres."""
        return rms(self.errors)

    @property
    def max(self) -> float:
        """The largest position error, in metres."""
        return float(self.errors.max())

    @property
    def rotation_rmse_deg(self) -> float:
        """The root mean square of the attitude errors."""
        return rms(self.rotation_errors_deg)

    @property
    def drift_percent(self) -> float | None:
        """The mean of `drift` as a percentage of the segment length; None without motion."""
        ratios = [error / length for length, error in self.drift.items()]
        return 100 * float(np.mean(ratios)) if ratios else None


def evaluate(truth: Trajectory, estimate: Trajectory, align: bool = True) -> Evaluation:
    """Compare poses by time, after the SE(3) alignment that best fits the positions if `align`.

    Raises InputError if the two have no time in common.
    """
    truth, estimate = associate(truth, estimate)
    T = poses.align(estimate.positions, truth.positions) if align else np.eye(4)
    aligned = Trajectory(estimate.t_ns, T @ estimate.poses)
    errors = np.linalg.norm(aligned.positions - truth.positions, axis=1)
    R_errors = truth.poses[:, :3, :3] @ aligned.poses[:, :3, :3].swapaxes(1, 2)
    extent = np.sqrt(np.linalg.eigvalsh(np.cov(truth.positions.T, bias=True)).clip(0))
    if align and extent[1] < 3 * rms(errors) + 1e-6:
        # Collinear positions do not determine the alignment's rotation, so fit the attitudes.
        R_errors = R_errors @ poses.nearest_rotation(R_errors.sum(axis=0)).T
    sines = np.linalg.norm(R_errors - R_errors.swapaxes(1, 2), axis=(1, 2)) / np.sqrt(8)
    cosines = (np.trace(R_errors, axis1=1, axis2=2) - 1) / 2
    angles = np.degrees(np.arctan2(sines, cosines))
    scale_error = None
    drift: dict[float, float] = {}
    is_stationary = extent[2] < _MIN_EXTENT_M
    if not is_stationary:
        scale_error = _scale(truth.positions, estimate.positions) - 1
        drift = _drift(truth, estimate)
    return Evaluation(
        truth=truth,
        estimate=aligned,
        T_truth_estimate=T,
        errors=errors,
        rotation_errors_deg=angles,
        scale_error=scale_error,
        drift=drift,
    )


def associate(truth: Trajectory, estimate: Trajectory) -> tuple[Trajectory, Trajectory]:
    """Return the truth and the estimate at the same times.

    Each pose of the shorter one is paired with the nearest stamp of the other. If that finds a
    partner for less than half of what interpolating the truth would, the truth is interpolated.
    """
    if not len(truth) or not len(estimate):
        raise InputError(f"the {'estimate' if len(truth) else 'truth'} has no poses to compare")
    if len(estimate) <= len(truth):
        in_estimate, in_truth = _nearest(estimate.t_ns, truth.t_ns)
    else:
        in_truth, in_estimate = _nearest(truth.t_ns, estimate.t_ns)
    after = np.searchsorted(truth.t_ns, estimate.t_ns)
    gaps = np.concatenate([[np.inf], np.diff(truth.t_ns), [np.inf]])
    interpolable = np.flatnonzero(gaps[after] <= _MAX_GAP_NS)
    if 2 * len(in_truth) < len(np.unique(after[interpolable])):
        t_ns = estimate.t_ns[interpolable]
        interpolated = Trajectory(t_ns, np.array([truth.at(t) for t in t_ns]))
        return interpolated, _select(estimate, interpolable)
    if not len(in_truth):
        raise InputError(
            f"the truth ({_span(truth)}) and the estimate ({_span(estimate)}) have no time in "
            "common; check that they are of one recording and on one clock"
        )
    return _select(truth, in_truth), _select(estimate, in_estimate)


def _nearest(stamps: Ints, candidates: Ints) -> tuple[Ints, Ints]:
    """Match each stamp to its nearest candidate, and return the matches' indices into both."""
    after = np.searchsorted(candidates, stamps).clip(max=len(candidates) - 1)
    before = (after - 1).clip(0)
    is_before_nearer = abs(candidates[before] - stamps) <= abs(candidates[after] - stamps)
    nearest = np.where(is_before_nearer, before, after)
    matched = np.flatnonzero(abs(candidates[nearest] - stamps) <= MAX_OFFSET_NS)
    return matched, nearest[matched]


def _scale(truth: Floats, estimate: Floats) -> float:
    """Return the estimate's size relative to the truth's: the inverse of Umeyama's scale."""
    truth = truth - truth.mean(axis=0)
    estimate = estimate - estimate.mean(axis=0)
    correlation = np.sum(truth * (estimate @ poses.nearest_rotation(truth.T @ estimate).T))
    return float(np.sum(estimate**2) / correlation) if correlation > 0 else 0.0


def _drift(truth: Trajectory, estimate: Trajectory) -> dict[float, float]:
    """Return the mean relative translation error by length, over segments from every pose."""
    steps = np.linalg.norm(np.diff(truth.positions, axis=0), axis=1)
    travelled = np.concatenate([[0], np.cumsum(steps)])
    drift = {}
    for length in travelled[-1] * np.array(_SEGMENT_FRACTIONS):
        starts = np.flatnonzero(travelled + length <= travelled[-1])
        ends = np.searchsorted(travelled, travelled[starts] + length)
        true = _relative_translations(truth, starts, ends)
        estimated = _relative_translations(estimate, starts, ends)
        drift[float(length)] = float(np.linalg.norm(estimated - true, axis=1).mean())
    return drift


def _relative_translations(trajectory: Trajectory, starts: Ints, ends: Ints) -> Floats:
    """Return the translation (N, 3) from each start to its end, in the start's body frame."""
    steps = trajectory.positions[ends] - trajectory.positions[starts]
    return np.asarray(np.einsum("nji,nj->ni", trajectory.poses[starts, :3, :3], steps))


def _select(trajectory: Trajectory, indices: Ints) -> Trajectory:
    return Trajectory(trajectory.t_ns[indices], trajectory.poses[indices])


def _span(trajectory: Trajectory) -> str:
    return f"{trajectory.t_ns[0] / 1e9:.2f} to {trajectory.t_ns[-1] / 1e9:.2f} s"
