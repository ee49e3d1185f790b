"""Spatial resection: the pose of a generalized camera from rays to known points."""

from dataclasses import dataclass, replace

import numpy as np
import poselib

from mcvo.arrays import Bools, Floats, Ints, Pose
from mcvo.geometry.observations import Observations, huber_weights, linearize, noise_level
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import exp, inverse, log, pose
from mcvo.geometry.rays import unit

MIN_NOISE = 0.3
"""The least noise level that is believed, as a multiple of the rays' stated deviations."""
_INLIER_SIGMAS = 4.0


@dataclass(frozen=True)
class PoseFit:
    """A pose, and how well N rays agree with it."""

    T_world_body: Pose
    covariance: Floats
    noise: float
    """The rays' robust standard deviation over their stated one."""
    errors: Floats
    """(N,) In stated standard deviations, those of the scene points included."""


def refine_pose(
    start: Pose,
    information: Floats,
    seen: Observations,
    points: ScenePoints,
    rows: Ints,
    huber: float,
) -> PoseFit:
    """Huber-weighted maximum likelihood (Schneider 2014, 2.2), from rays to `points[rows]`.

    `information` (6, 6) says how far `start` is to be believed; it matters only along directions
    that the rays leave open. Once the pose has settled, gross errors lose all their weight.
    """
    T, limit = start, np.inf
    for _ in range(2):
        widened = _with_point_errors(T, seen, points, rows)
        for _ in range(12):
            linear = linearize(T[None], widened, points, rows)
            errors = linear.errors
            noise = max(noise_level(errors), MIN_NOISE)
            weights = huber_weights(errors, huber * noise) * (errors < limit * noise) / noise**2
            linear = linear.weighted(weights)
            J = linear.by_pose.reshape(-1, 6)
            normal = J.T @ J + information
            gradient = J.T @ linear.residuals.ravel() + information @ log(inverse(start) @ T)
            step = -np.linalg.solve(normal, gradient)
            T = T @ exp(step)
            if -step @ gradient < 0.1:
                break
        limit = _INLIER_SIGMAS
    return PoseFit(T, np.linalg.inv(normal), noise, errors)


def ransac_pose(
    seen: Observations, X: Floats, tolerance: float, rng: np.random.Generator, trials: int = 200
) -> Pose | None:
    """The `T_world_body` that most rays agree with, by generalized P3P.

    Ray i sees the homogeneous point `X[i]`; it agrees if it misses by under `tolerance` radians.
    Points at infinity vote, but cannot be drawn.
    """
    finite = np.flatnonzero(X[:, 3] > 1e-6)
    if len(finite) < 3:
        return None
    best, most, trial = None, 3, 0
    while trial < trials:
        trial += 1
        three = rng.choice(finite, 3, replace=False)
        places = X[three, :3] / X[three, 3:]
        for found in poselib.gp3p(list(seen.origins[three]), list(seen.rays[three]), list(places)):
            T_body_world = pose(found.R, found.t)
            count = int(agreeing(T_body_world, seen, X, tolerance).sum())
            if count > most:
                best, most = inverse(T_body_world), count
                trials = min(trials, 10 + trials_needed(count / len(seen)))
    return best


def agreeing(T_body_world: Pose, seen: Observations, X: Floats, tolerance: float) -> Bools:
    """Which rays miss their homogeneous points `X` (N, 4) by under `tolerance` radians."""
    directions = unit(X @ T_body_world[:3].T - X[:, 3:] * seen.origins)
    return np.asarray(np.einsum("ni,ni->n", directions, seen.rays) > np.cos(tolerance))


def trials_needed(inlier_share: float) -> int:
    """How many draws of three find a clean one with a probability of 99.9 %."""
    return int(np.log(1e-3) / np.log(np.clip(1 - inlier_share**3, 1e-9, 1 - 1e-9)))


def _with_point_errors(
    T: Pose, seen: Observations, points: ScenePoints, rows: Ints
) -> Observations:
    """The rays, whitened for I + J J^T, where J carries a point's uncertainty into its residual."""
    J = linearize(T[None], seen, points, rows).by_point
    l00 = np.sqrt(1 + np.einsum("ni,ni->n", J[:, 0], J[:, 0]))
    l10 = np.einsum("ni,ni->n", J[:, 0], J[:, 1]) / l00
    l11 = np.sqrt(np.maximum(1 + np.einsum("ni,ni->n", J[:, 1], J[:, 1]) - l10**2, 1.0))
    W = np.empty_like(seen.whitening)
    W[:, 0] = seen.whitening[:, 0] / l00[:, None]
    W[:, 1] = (seen.whitening[:, 1] - l10[:, None] * W[:, 0]) / l11[:, None]
    return replace(seen, whitening=W)
