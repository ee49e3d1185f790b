"""gtsam factors on keyframe poses, from NumPy arrays. Keyframes go by their running number."""

from typing import Any

import gtsam
import numpy as np
from gtsam.symbol_shorthand import X

from mcvo.backend.pose_graph.smoother import Factor
from mcvo.core.arrays import Floats, Pose

_CAUCHY_SIGMAS = 3.0


def gaussian(covariance: Floats, robust: bool = False) -> Any:
    """A noise model. gtsam's test for a simpler one would take small correlations for none."""
    noise = gtsam.noiseModel.Gaussian.Covariance(covariance, False)
    if robust:
        return gtsam.noiseModel.Robust(gtsam.noiseModel.mEstimator.Cauchy(_CAUCHY_SIGMAS), noise)
    return noise


def pose_prior(keyframe: int, T: Pose, covariance: Floats, robust: bool = False) -> Factor:
    """An observation of one pose."""
    return gtsam.PriorFactorPose3(X(keyframe), gtsam.Pose3(T), gaussian(covariance, robust))


def between(a: int, b: int, T_a_b: Pose, covariance: Floats, robust: bool = False) -> Factor:
    """An observation of one pose relative to another."""
    return gtsam.BetweenFactorPose3(X(a), X(b), gtsam.Pose3(T_a_b), gaussian(covariance, robust))


def down(keyframe: int, direction: Floats, sigma: float) -> Factor:
    """An observation of gravity's `direction` in a keyframe's body frame."""
    noise = gtsam.noiseModel.Isotropic.Sigma(2, sigma)
    nadir = gtsam.Unit3(np.array([0.0, 0.0, -1.0]))
    return gtsam.AttitudeFactorPose3(X(keyframe), nadir, noise, gtsam.Unit3(direction))
