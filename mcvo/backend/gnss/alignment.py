"""The motion that lays the odometry's path on bare fixes, and how well they determine it."""

from dataclasses import dataclass

import numpy as np

from mcvo.backend.gnss.observation import GATES
from mcvo.core.arrays import Bools, Floats, Pose
from mcvo.geometry.poses import nearest_rotation, pose

_UP = np.array([0.0, 0.0, 1.0])
_DRIFT = 0.02
"""The share of a point's distance from the middle that odometry may be off by."""


@dataclass(frozen=True)
class PathAlignment:
    """Angles are in radians, and lengths in metres. `extent` is that of the path."""

    T_enu_path: Pose
    inliers: Bools
    heading_sigma: float
    worst_sigma: float
    """About the axis that is least determined: that of the path, if it is straight."""
    position_sigma: float
    """At the ends of the path."""
    extent: float


def align_path(
    path: Floats,
    fixes: Floats,
    sigmas: Floats,
    down: Floats,
    down_sigma: float,
    ages: Floats | None = None,
) -> PathAlignment | None:
    """Fit `path` (N, 3) to `fixes` (N, 3), whose horizontal and vertical `sigmas` are (N, 2).

    `down` is the direction of gravity in the path's frame. The worst fixes are left out until
    the rest fit; None if that leaves too few. If their errors wander, `ages` (N,) are their rising
    times in correlation times.
    """
    inliers = np.ones(len(path), bool)
    weights = sigmas[:, 0] ** -2
    while inliers.sum() >= max(2, len(path) / 2):
        w = weights * inliers
        a = path - w @ path / w.sum()
        b = fixes - w @ fixes / w.sum()
        R = nearest_rotation((w * b.T) @ a - np.outer(_UP, down) / down_sigma**2)
        turned = a @ R.T
        reach = np.linalg.norm(a, axis=1)
        variances = sigmas[:, [0, 0, 1]] ** 2 + (_DRIFT * reach[:, None]) ** 2
        misfit = np.sum((b - turned) ** 2 / variances, axis=1) * inliers
        if misfit.max() < GATES[3]:
            shared = 1.0 if ages is None else _sharing(w[:, None] * turned, ages)
            scatter = (w * turned.T) @ turned / shared + np.outer(_UP, _UP) / down_sigma**2
            covariance = np.linalg.inv((np.trace(scatter) + 1e-6) * np.eye(3) - scatter)
            T = pose(R, (w @ fixes - R @ (w @ path)) / w.sum())
            worst = np.sqrt(np.linalg.eigvalsh(covariance)[-1])
            extent = np.linalg.norm(np.ptp(path[inliers], axis=0))
            heading = np.sqrt(covariance[2, 2])
            mean_sigma = np.sqrt((1.0 if ages is None else _sharing(w[:, None], ages)) / w.sum())
            position = np.hypot(mean_sigma, heading * extent / 2)
            return PathAlignment(T, inliers, heading, worst, position, float(extent))
        inliers &= misfit < max(0.7 * misfit.max(), GATES[3])
    return None


def _sharing(weights: Floats, ages: Floats) -> float:
    """By what factor the correlation exp(-|age_i - age_j|) raises a weighted sum's variance."""
    growth = np.exp((ages - ages[-1]).clip(-300))[:, None]
    earlier = np.cumsum(weights * growth, axis=0) / growth - weights
    return float(max(1 + 2 * np.vdot(weights, earlier) / (np.vdot(weights, weights) + 1e-30), 1.0))
