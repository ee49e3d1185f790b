"""The translation of a generalized camera whose rotation is known (Heng 2014, section V).

Two rays to one point are coplanar with the line between their centres. With R and t the motion
`T_before_now`, n = d_before x R d_now and c the centres, that is linear in t:

    n . t = n . (c_before - R c_now)

So three pairs of rays give the translation, and no scene point is needed.
"""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Bools, Floats
from mcvo.geometry.observations import Observations

_MIN_LEVER_M = 1e-4
"""Added to each lever arm, so that a ray along the baseline causes no division by zero."""
_REFINEMENT_ITERATIONS = 5
"""Gauss-Newton steps after RANSAC. Each selects the inliers again; the start is already close."""


@dataclass(frozen=True)
class RelativeTranslation:
    """The translation of `T_before_now`, its covariance, and which pairs of rays are inliers."""

    translation: Floats
    covariance: Floats
    inliers: Bools


def three_point_translation(
    R: Floats,
    before: Observations,
    now: Observations,
    tolerance: float,
    rng: np.random.Generator,
    guess: Floats,
    guess_sigma: float,
    trials: int = 100,
) -> RelativeTranslation:
    """Estimate the translation by RANSAC over three or more pairs of rays, given the rotation R.

    A pair is an inlier if its epipolar error is under `tolerance` radians. Without rotation, rays
    that stay in one camera do not determine the translation's length. The prior `guess` (3,), with
    the standard deviation `guess_sigma` in metres, then supplies it.
    """
    rotated = now.rays @ R.T
    normals = np.cross(before.rays, rotated)
    offsets = before.origins - now.origins @ R.T
    rhs = np.einsum("ni,ni->n", normals, offsets)

    def lever(t: Floats) -> Floats:
        """Return the lever arms, in metres, that convert the equations' residuals to angles."""
        across = np.cross(t[..., None, :] - offsets, rotated)
        return np.asarray(np.linalg.norm(across, axis=-1) + _MIN_LEVER_M)

    samples = rng.integers(len(rhs), size=(trials, 3))
    corrections = np.linalg.pinv(normals[samples]) @ (rhs - normals @ guess)[samples, None]
    hypotheses = guess + corrections[..., 0]
    errors = np.abs(hypotheses @ normals.T - rhs) / lever(hypotheses) / tolerance
    # The tolerance counts as two standard deviations, here and in the refinement.
    truncated_costs = 4 * np.sum(np.minimum(errors, 1) ** 2, axis=1)
    prior_costs = np.sum((hypotheses - guess) ** 2, axis=1) / guess_sigma**2
    t = hypotheses[np.argmin(truncated_costs + prior_costs)]
    for _ in range(_REFINEMENT_ITERATIONS):
        # Gauss-Newton on the angles: the linear equations would favour too short a translation.
        length = lever(t)
        angles = (normals @ t - rhs) / length
        inliers = np.abs(angles) < tolerance
        lever_gradient = np.cross(rotated, np.cross(t - offsets, rotated)) / length[:, None]
        angle_gradients = (normals - angles[:, None] * lever_gradient) / length[:, None]
        J = angle_gradients[inliers] * 2 / tolerance
        covariance = np.linalg.inv(J.T @ J + np.eye(3) / guess_sigma**2)
        gradient = J.T @ angles[inliers] * 2 / tolerance + (t - guess) / guess_sigma**2
        t = t - covariance @ gradient
    return RelativeTranslation(t, covariance, inliers)
