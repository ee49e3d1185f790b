"""Align the odometry's path to position fixes by a rigid motion, with its uncertainty."""

from dataclasses import dataclass

import numpy as np

from mcvo.backend.gnss.observation import CHI_SQUARED_GATES
from mcvo.core.arrays import Bools, Floats, Pose
from mcvo.geometry.poses import nearest_rotation, pose

_UP = np.array([0.0, 0.0, 1.0])
"""The direction of the vertical in east, north, up."""
_DRIFT = 0.02
"""The odometry's error, as a share of a point's distance from the path's centroid."""
_REJECTED_SHARE = 0.7
"""Each pass rejects the outliers above this share of the largest chi-squared: the worst first."""


@dataclass(frozen=True)
class PathAlignment:
    """The result of `align_path`. Angles are in radians, and lengths in metres."""

    T_enu_path: Pose
    inliers: Bools
    heading_sigma: float
    worst_sigma: float
    """The deviation about the least determined axis: the path's own, if it is straight."""
    position_sigma: float
    """The deviation of the position at the ends of the path."""
    extent: float
    """The diagonal of the inliers' bounding box."""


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
    the rest fit; None if that leaves too few. If the fixes have a slowly varying bias, `ages` (N,)
    are their rising times, in correlation times.
    """
    inliers = np.ones(len(path), bool)
    weights = sigmas[:, 0] ** -2
    while inliers.sum() >= max(2, len(path) / 2):
        w = weights * inliers
        centred_path = path - w @ path / w.sum()
        centred_fixes = fixes - w @ fixes / w.sum()
        R = nearest_rotation(
            (w * centred_fixes.T) @ centred_path - np.outer(_UP, down) / down_sigma**2
        )
        rotated = centred_path @ R.T
        radii = np.linalg.norm(centred_path, axis=1)
        variances = sigmas[:, [0, 0, 1]] ** 2 + (_DRIFT * radii[:, None]) ** 2
        chi_squared = np.sum((centred_fixes - rotated) ** 2 / variances, axis=1) * inliers
        if chi_squared.max() < CHI_SQUARED_GATES[3]:
            inflation = 1.0 if ages is None else _variance_inflation(w[:, None] * rotated, ages)
            scatter = (w * rotated.T) @ rotated / inflation + np.outer(_UP, _UP) / down_sigma**2
            covariance = np.linalg.inv((np.trace(scatter) + 1e-6) * np.eye(3) - scatter)
            T = pose(R, (w @ fixes - R @ (w @ path)) / w.sum())
            worst_sigma = np.sqrt(np.linalg.eigvalsh(covariance)[-1])
            extent = np.linalg.norm(np.ptp(path[inliers], axis=0))
            heading_sigma = np.sqrt(covariance[2, 2])
            mean_inflation = 1.0 if ages is None else _variance_inflation(w[:, None], ages)
            mean_sigma = np.sqrt(mean_inflation / w.sum())
            position_sigma = np.hypot(mean_sigma, heading_sigma * extent / 2)
            return PathAlignment(
                T_enu_path=T,
                inliers=inliers,
                heading_sigma=heading_sigma,
                worst_sigma=worst_sigma,
                position_sigma=position_sigma,
                extent=float(extent),
            )
        inliers &= chi_squared < max(_REJECTED_SHARE * chi_squared.max(), CHI_SQUARED_GATES[3])
    return None


def _variance_inflation(weights: Floats, ages: Floats) -> float:
    """Return the factor that a correlation exp(-|age_i - age_j|) puts on a sum's variance."""
    growth = np.exp((ages - ages[-1]).clip(-300))[:, None]
    earlier = np.cumsum(weights * growth, axis=0) / growth - weights
    return float(max(1 + 2 * np.vdot(weights, earlier) / (np.vdot(weights, weights) + 1e-30), 1.0))
