"""The step of a generalized camera whose rotation is known (Heng 2014, section V).

Two rays to one point are coplanar with the line between their centres. With R and t the motion
`T_before_now`, n = d_before x R d_now and c the centres, that is linear in t:

    n . t = n . (c_before - R c_now)

So three pairs of rays give the step, and no scene point is needed.
"""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Bools, Floats
from mcvo.geometry.observations import Observations

_LEAST_LEVER_M = 1e-4


@dataclass(frozen=True)
class RelativeTranslation:
    """The translation of `T_before_now`, its covariance, and which pairs of rays agree."""

    translation: Floats
    covariance: Floats
    inliers: Bools


def three_point_step(
    R: Floats,
    before: Observations,
    now: Observations,
    tolerance: float,
    rng: np.random.Generator,
    guess: Floats,
    guess_sigma: float,
    trials: int = 100,
) -> RelativeTranslation:
    """RANSAC over three or more pairs of rays, which agree if they miss by under `tolerance`.

    Without a turn, rays that stay in one camera leave the step's length open. The `guess` then
    supplies it.
    """
    turned = now.rays @ R.T
    normals = np.cross(before.rays, turned)
    offsets = before.origins - now.origins @ R.T
    right = np.einsum("ni,ni->n", normals, offsets)

    def lever(t: Floats) -> Floats:
        """What turns an equation's residual into an angle."""
        across = np.cross(t[..., None, :] - offsets, turned)
        return np.asarray(np.linalg.norm(across, axis=-1) + _LEAST_LEVER_M)

    drawn = rng.integers(len(right), size=(trials, 3))
    steps = (
        guess + (np.linalg.pinv(normals[drawn]) @ (right - normals @ guess)[drawn, None])[..., 0]
    )
    misses = np.abs(steps @ normals.T - right) / lever(steps) / tolerance
    surprise = np.sum((steps - guess) ** 2, axis=1) / guess_sigma**2
    t = steps[np.argmin(4 * np.sum(np.minimum(misses, 1) ** 2, axis=1) + surprise)]
    for _ in range(5):
        # Gauss-Newton on the angles: the plain equations would favour a step that is too short.
        length = lever(t)
        angles = (normals @ t - right) / length
        inliers = np.abs(angles) < tolerance
        lever_gradient = np.cross(turned, np.cross(t - offsets, turned)) / length[:, None]
        J = (
            ((normals - angles[:, None] * lever_gradient) / length[:, None])[inliers]
            * 2
            / tolerance
        )
        covariance = np.linalg.inv(J.T @ J + np.eye(3) / guess_sigma**2)
        t = t - covariance @ (J.T @ angles[inliers] * 2 / tolerance + (t - guess) / guess_sigma**2)
    return RelativeTranslation(t, covariance, inliers)
