"""gtsam factors on keyframe poses, from NumPy arrays. Keyframes go by their running number."""

from typing import Any

import gtsam
import numpy as np
from gtsam.symbol_shorthand import X
from scipy.linalg import lapack, solve_triangular

from mcvo.arrays import Floats, Ints, Pose
from mcvo.backend.smoother import Factor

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


def dense(keyframes: Ints, poses: Floats, H: Floats, g: Floats) -> Factor:
    """Normal equations H xi = g for the increments of K `poses`, as one linear factor.

    Python cannot build a HessianFactor of more than three keys. So the square root of H goes
    through a CustomFactor, once, outside iSAM2.
    """
    L, pivots, rank, _ = lapack.dpstrf(H, tol=1e-12 * H.diagonal().max(), lower=1)
    L, order = np.tril(L)[:, :rank], pivots - 1
    A = np.empty((rank, len(g)), order="F")
    A[:, order] = L.T
    b = solve_triangular(L[:rank], g[order[:rank]], lower=True, check_finite=False)

    def error(_factor: Any, _values: Any, jacobians: list[Floats]) -> Floats:
        for k in range(len(keyframes)):
            jacobians[k] = A[:, 6 * k : 6 * k + 6]
        return np.asarray(-b)

    keys, values = [X(int(keyframe)) for keyframe in keyframes], gtsam.Values()
    for key, T in zip(keys, poses, strict=True):
        values.insert(key, gtsam.Pose3(T))
    linear = gtsam.CustomFactor(gtsam.noiseModel.Unit.Create(rank), keys, error).linearize(values)
    return gtsam.LinearContainerFactor(gtsam.HessianFactor(linear), values)
