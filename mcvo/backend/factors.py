"""gtsam factors on keyframe poses, from NumPy arrays. Keyframes go by their running number."""

from typing import Any

import gtsam
import numpy as np
from gtsam.symbol_shorthand import X
from scipy.linalg import lapack

from mcvo.arrays import Floats, Ints, Pose
from mcvo.backend.smoother import Factor

_CAUCHY_SIGMAS = 3.0
_DAMPINGS = 1e-12, 1e-9, 1e-6
_POSES_PER_BAND = 6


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
    """Normal equations H xi = g for the increments of K `poses`, as one linear factor."""
    values = gtsam.Values()
    for keyframe, T in zip(keyframes.tolist(), poses, strict=True):
        values.insert(X(keyframe), gtsam.Pose3(T))
    return dense_at(keyframes, values, H, g)


def dense_at(keyframes: Ints, values: Any, H: Floats, g: Floats) -> Factor:
    """The same, with the poses among `gtsam.Values`.

    Python cannot build a HessianFactor of more than three keys, but it can build conditionals, and
    gtsam squares those. They are bands of H's triangular root, which skips most of its zeros.
    """
    keys, rows = [X(keyframe) for keyframe in keyframes.tolist()], _square_root(H, g)
    bands = gtsam.GaussianFactorGraph()
    for k in range(0, len(keys), _POSES_PER_BAND):
        band = rows[6 * k : 6 * (k + _POSES_PER_BAND), 6 * k :]
        blocks = gtsam.VerticalBlockMatrix([6] * len(keys[k:]), band, True)
        bands.push_back(gtsam.GaussianConditional(keys[k:], len(band) // 6, blocks))
    return gtsam.LinearContainerFactor(gtsam.HessianFactor(bands), values)


def _square_root(H: Floats, g: Floats) -> Floats:
    """[R, d] with R^T R = H and R^T d = g. Rays fix no datum, so H needs a trace of damping."""
    size, diagonal = len(g), H.diagonal()
    for damping in _DAMPINGS:
        rows = np.empty((size, size + 1), order="F")
        rows[:, :size] = H.T
        np.fill_diagonal(rows, diagonal + damping * (diagonal + 1e-3 * diagonal.max()))
        R, failed = lapack.dpotrf(rows[:, :size], overwrite_a=True)
        if not failed:
            rows[:, :size], rows[:, size] = R, lapack.dtrtrs(R, g, trans=1)[0]
            return rows
    raise np.linalg.LinAlgError("the normal equations are not positive")
