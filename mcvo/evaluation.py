"""How far an estimated trajectory is from the truth."""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Floats, Ints, Pose, rms
from mcvo.errors import InputError
from mcvo.geometry import poses
from mcvo.geometry.trajectory import Trajectory

MAX_OFFSET_NS = 10_000_000
"""Stamps this close count as the same moment, as they do in evo."""
_MAX_GAP_NS = 500_000_000
"""The truth is not interpolated across a longer gap."""
_STRETCHES = (0.1, 0.2, 0.3, 0.4, 0.5)
"""The shares of the path over which drift is measured."""
_MIN_TRAVEL = 0.1
"""Scale and drift mean nothing unless the truth spreads further than this, in metres."""


@dataclass(frozen=True)
class Evaluation:
    """The N poses that truth and estimate have in common, and their errors."""

    truth: Trajectory
    estimate: Trajectory
    """In the truth's frame."""
    T_truth_estimate: Pose
    """The alignment, or the identity if there was none."""
    errors: Floats
    """(N,) Of the position, in metres."""
    rotation_errors_deg: Floats
    scale_error: float | None
    """0.01 if the estimate is 1 % too large; None without motion."""
    drift: dict[float, float]
    """By the length of a stretch, the mean error of the motion along it, both in metres."""

    @property
    def rmse(self) -> float:
        """The absolute trajectory error (ATE)."""
        return rms(self.errors)

    @property
    def max(self) -> float:
        """The largest position error."""
        return float(self.errors.max())

    @property
    def rotation_rmse_deg(self) -> float:
        """The root mean square of the attitude errors."""
        return rms(self.rotation_errors_deg)

    @property
    def drift_percent(self) -> float | None:
        """The mean of `drift` as a share of the distance; None without motion."""
        shares = [error / length for length, error in self.drift.items()]
        return 100 * float(np.mean(shares)) if shares else None


def evaluate(truth: Trajectory, estimate: Trajectory, align: bool = True) -> Evaluation:
    """Compare poses by time, after the SE(3) alignment that best fits the positions if `align`.

    Raises InputError if the two have no time in common.
    """
    truth, estimate = associate(truth, estimate)
    T = poses.align(estimate.positions, truth.positions) if align else np.eye(4)
    aligned = Trajectory(estimate.t_ns, T @ estimate.poses)
    errors = np.linalg.norm(aligned.positions - truth.positions, axis=1)
    turns = truth.poses[:, :3, :3] @ aligned.poses[:, :3, :3].swapaxes(1, 2)
    extent = np.sqrt(np.linalg.eigvalsh(np.cov(truth.positions.T, bias=True)).clip(0))
    if align and extent[1] < 3 * rms(errors) + 1e-6:
        # Positions on a spot or a line leave the alignment's rotation open, so fit the attitudes.
        turns = turns @ poses.nearest_rotation(turns.sum(axis=0)).T
    sines = np.linalg.norm(turns - turns.swapaxes(1, 2), axis=(1, 2)) / np.sqrt(8)
    cosines = (np.trace(turns, axis1=1, axis2=2) - 1) / 2
    angles = np.degrees(np.arctan2(sines, cosines))
    if extent[2] < _MIN_TRAVEL:
        return Evaluation(truth, aligned, T, errors, angles, None, {})
    scale_error = _scale(truth.positions, estimate.positions) - 1
    return Evaluation(truth, aligned, T, errors, angles, scale_error, _drift(truth, estimate))


def associate(truth: Trajectory, estimate: Trajectory) -> tuple[Trajectory, Trajectory]:
    """The two at the same moments.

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
    between = np.flatnonzero(gaps[after] <= _MAX_GAP_NS)
    if 2 * len(in_truth) < len(np.unique(after[between])):
        t_ns = estimate.t_ns[between]
        return Trajectory(t_ns, np.array([truth.at(t) for t in t_ns])), _select(estimate, between)
    if not len(in_truth):
        raise InputError(
            f"the truth ({_span(truth)}) and the estimate ({_span(estimate)}) have no time in "
            "common; check that they are of one recording and on one clock"
        )
    return _select(truth, in_truth), _select(estimate, in_estimate)


def _nearest(few: Ints, many: Ints) -> tuple[Ints, Ints]:
    """The indices into both of the stamps that match."""
    after = np.searchsorted(many, few).clip(max=len(many) - 1)
    before = (after - 1).clip(0)
    nearest = np.where(abs(many[before] - few) <= abs(many[after] - few), before, after)
    matched = np.flatnonzero(abs(many[nearest] - few) <= MAX_OFFSET_NS)
    return matched, nearest[matched]


def _scale(truth: Floats, estimate: Floats) -> float:
    """The estimate's size relative to the truth's: the inverse of Umeyama's scale."""
    truth = truth - truth.mean(axis=0)
    estimate = estimate - estimate.mean(axis=0)
    agreement = np.sum(truth * (estimate @ poses.nearest_rotation(truth.T @ estimate).T))
    return float(np.sum(estimate**2) / agreement) if agreement > 0 else 0.0


def _drift(truth: Trajectory, estimate: Trajectory) -> dict[float, float]:
    """The translation error of the relative pose, over stretches that start at every pose."""
    steps = np.linalg.norm(np.diff(truth.positions, axis=0), axis=1)
    travelled = np.concatenate([[0], np.cumsum(steps)])
    drift = {}
    for length in travelled[-1] * np.array(_STRETCHES):
        starts = np.flatnonzero(travelled + length <= travelled[-1])
        ends = np.searchsorted(travelled, travelled[starts] + length)
        true, estimated = (
            np.einsum(
                "nji,nj->ni", t.poses[starts, :3, :3], t.positions[ends] - t.positions[starts]
            )
            for t in (truth, estimate)
        )
        drift[float(length)] = float(np.linalg.norm(estimated - true, axis=1).mean())
    return drift


def _select(trajectory: Trajectory, indices: Ints) -> Trajectory:
    return Trajectory(trajectory.t_ns[indices], trajectory.poses[indices])


def _span(trajectory: Trajectory) -> str:
    return f"{trajectory.t_ns[0] / 1e9:.2f} to {trajectory.t_ns[-1] / 1e9:.2f} s"
