"""gtsam factors on keyframe poses, from NumPy arrays. Keyframes go by their running number."""

from typing import Any

import gtsam
import numpy as np
from gtsam.symbol_shorthand import X

from mcvo.backend.pose_graph.smoother import Factor
from mcvo.core.arrays import Floats, Pose

_CAUCHY_SIGMAS = 3.0
"""The scale of the robust loss in standard deviations, beyond which a factor loses weight."""


def gaussian(covariance: Floats, robust: bool = False) -> Any:
    """Return a full Gaussian noise model, with a Cauchy loss if `robust`.

    gtsam's test for a simpler model is off, as it would discard small correlations.
    """
    noise = gtsam.noiseModel.Gaussian.Covariance(covariance, False)
    if robust:
        return gtsam.noiseModel.Robust(gtsam.noiseModel.mEstimator.Cauchy(_CAUCHY_SIGMAS), noise)
    return noise


def pose_prior(keyframe: int, T: Pose, covariance: Floats, robust: bool = False) -> Factor:
    """Return a prior on one keyframe's pose."""
    return gtsam.PriorFactorPose3(X(keyframe), gtsam.Pose3(T), gaussian(covariance, robust))


def between(a: int, b: int, T_a_b: Pose, covariance: Floats, robust: bool = False) -> Factor:
    """Return a factor on the pose of keyframe `b` relative to keyframe `a`."""
    return gtsam.BetweenFactorPose3(X(a), X(b), gtsam.Pose3(T_a_b), gaussian(covariance, robust))


def down(keyframe: int, direction: Floats, sigma: float) -> Factor:
    """Return a factor on gravity's `direction` in a keyframe's body frame; `sigma` in radians."""
    noise = gtsam.noiseModel.Isotropic.Sigma(2, sigma)
    nadir = gtsam.Unit3(np.array([0.0, 0.0, -1.0]))
    return gtsam.AttitudeFactorPose3(X(keyframe), nadir, noise, gtsam.Unit3(direction))
