"""Bundle adjustment of poses and homogeneous points (Schneider 2013), in one batch."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mcvo.core.arrays import Bools, Floats, quantile
from mcvo.geometry.elimination import eliminate_from_poses
from mcvo.geometry.intersection import intersect
from mcvo.geometry.observations import BEHIND_RESIDUAL, Observations, huber_weights, ray_errors
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import exp

_CONVERGED_COST_DECREASE = 0.01
"""Iteration ends when a step lowers chi-squared by less: a tenth of a standard deviation."""


@dataclass(frozen=True)
class ReducedSystem:
    """Normal equations of K poses with the points eliminated. The step is H^-1 g, (6 K,)."""

    H: Floats
    g: Floats
    points: ScenePoints
    errors: Floats
    """(N,) The length of each ray's residual, in standard deviations."""
    is_inlier: Bools
    """(P,) The points that were used."""


@dataclass(frozen=True)
class AdjustmentResult:
    """The result of a bundle adjustment."""

    poses: Floats
    points: ScenePoints
    covariance: Floats
    """(6 K, 6 K), with the first pose as the datum."""
    variance_factor: float
    """The sum of squared whitened residuals over the redundancy; about 1 for the stated noise."""


def reduced_system(
    poses: Floats,
    observations: Observations,
    huber: float = np.inf,
    limit: float = np.inf,
    known: ScenePoints | None = None,
) -> ReducedSystem:
    """Intersect rays that are sorted by id from `poses` (K, 4, 4), and eliminate the points.

    `huber` and `limit` are in standard deviations. A point with an error past `limit` is left out.
    If that applies to over a third of the points, the poses are more likely at fault, and only the
    worst third is left out. For `known`, see `intersect`.
    """
    starts, rows = observations.groups()
    points = intersect(poses, observations, huber, known)
    errors = ray_errors(poses, observations, points, rows)
    max_errors = np.maximum.reduceat(errors, starts[:-1])
    is_inlier = max_errors <= max(limit, quantile(max_errors, 2 / 3))
    weights = (is_inlier[rows] & (errors != BEHIND_RESIDUAL)).astype(float)
    if np.isfinite(huber):
        weights *= huber_weights(errors, huber)
    H, g = eliminate_from_poses(poses, observations, starts, points, weights)
    return ReducedSystem(H=H, g=g, points=points, errors=errors, is_inlier=is_inlier)


def bundle_adjust(
    poses: Floats, observations: Observations, huber: float = np.inf, iterations: int = 20
) -> AdjustmentResult:
    """Run Gauss-Newton from approximate `poses` (K, 4, 4), of which the first stays fixed.

    The points need no approximate values, as each iteration intersects them again. A direction that
    the rays do not constrain keeps its approximate value.
    """
    for _ in range(iterations):
        reduced = reduced_system(poses, observations, huber)
        factor = linalg.cho_factor(reduced.H[6:, 6:] + np.eye(len(reduced.g) - 6))
        step = linalg.cho_solve(factor, reduced.g[6:])
        poses = poses @ np.array([np.eye(4), *map(exp, step.reshape(-1, 6))])
        if step @ reduced.g[6:] < _CONVERGED_COST_DECREASE:
            break
    reduced = reduced_system(poses, observations, huber)
    covariance = np.zeros_like(reduced.H)
    covariance[6:, 6:] = linalg.cho_solve(factor, np.eye(len(step)))
    redundancy = 2 * len(observations) - 3 * len(reduced.points) - len(step)
    variance_factor = float(reduced.errors @ reduced.errors) / max(redundancy, 1)
    return AdjustmentResult(poses, reduced.points, covariance, variance_factor)
