"""Three ways to a pose, from the best to the last resort."""

from dataclasses import dataclass, field

import numpy as np

from mcvo.arrays import Floats, Ints, Pose, look_up
from mcvo.config import ResectionConfig
from mcvo.geometry.observations import Observations
from mcvo.geometry.poses import inverse, pose
from mcvo.geometry.relative import three_point_step
from mcvo.geometry.resection import PoseFit, agreeing, ransac_pose, refine_pose
from mcvo.resection.local_map import LocalMap
from mcvo.resection.motion import Prediction
from mcvo.rig import Rig

_TOLERANCE_PX = 2.5
_MAX_NOISE = 12.0
_SUSPECT_NOISE = 2.5
"""A fit this many times noisier than usual may be a false minimum."""
_MAX_TURN_SIGMA = 0.02
_PRIOR_WEAKENING = 100.0
"""The prediction counts for a tenth of its precision, as the next one is built on this pose."""


@dataclass(frozen=True)
class Located:
    """A pose that vision gave."""

    T: Pose
    covariance: Floats
    support: int
    """How many mapped rays agree."""
    rejected: Ints = field(default_factory=lambda: np.zeros(0, np.int64))


class Locator:
    """Finds the pose of one frame set after another, and learns how noisy their rays are."""

    def __init__(self, rig: Rig, config: ResectionConfig) -> None:
        self._config = config
        self._tolerance = _TOLERANCE_PX * max(camera.pixel_angle for camera in rig.cameras)
        self._rng = np.random.default_rng(0)
        self._noise = 1.0

    def in_map(self, seen: Observations, local: LocalMap, prediction: Prediction) -> Located | None:
        """Refine the prediction. If that fits badly, try a start from RANSAC too."""
        rows, mapped = local.find(seen.ids)
        if len(rows) < self._config.min_points:
            return None
        seen, points, huber = seen[mapped], local.points, self._config.huber_sigmas
        information = np.linalg.inv(prediction.covariance) / _PRIOR_WEAKENING
        fit = refine_pose(prediction.T, information, seen, points, rows, huber)
        if fit.noise > _SUSPECT_NOISE * self._noise:
            start = ransac_pose(seen, points.X[rows], self._tolerance, self._rng)
            if start is not None:
                fit = min(
                    fit, self._from_consensus(start, seen, local, rows), key=lambda f: f.noise
                )
        good = fit.errors * self._config.min_weight < huber * fit.noise
        steady = fit.covariance[:3, :3].trace() < _MAX_TURN_SIGMA**2
        if (support := int(np.count_nonzero(good))) < self._config.min_points or not (
            fit.noise < _MAX_NOISE and steady
        ):
            return None
        self._noise += 0.2 * (fit.noise - self._noise)
        rejected = np.array(sorted(set(seen.ids[~good].tolist())), np.int64)
        return Located(fit.T_world_body, fit.covariance, support, rejected)

    def by_step(
        self, T_before: Pose, before: Observations, now: Observations, prediction: Prediction
    ) -> Located | None:
        """Without a map: the gyroscope's rotation, and the step since the frame set before."""
        rows, common = look_up(before.ids, now.ids)
        if prediction.velocity is None or len(rows) < self._config.min_points:
            return None
        guess, sigma = inverse(T_before) @ prediction.T, np.sqrt(prediction.covariance[3, 3])
        R = guess[:3, :3]
        step = three_point_step(
            R, before[rows], now[common], self._tolerance, self._rng, guess[:3, 3], sigma
        )
        if step.inliers.sum() < max(self._config.min_points, len(rows) / 2):
            return None
        covariance = prediction.covariance.copy()
        covariance[3:, 3:] = R.T @ step.covariance @ R
        return Located(T_before @ pose(R, step.translation), covariance, 0)

    def _from_consensus(
        self, start: Pose, seen: Observations, local: LocalMap, rows: Ints
    ) -> PoseFit:
        """Refine on the rays that agree with `start`, as they may be a minority."""
        agree = agreeing(inverse(start), seen, local.points.X[rows], self._tolerance)
        huber = self._config.huber_sigmas
        fit = refine_pose(start, np.eye(6), seen[agree], local.points, rows[agree], huber)
        errors = np.full(len(seen), np.inf)
        errors[agree] = fit.errors
        # By chance alone, a few of many rays agree with any pose.
        enough = agree.sum() >= max(self._config.min_points, len(seen) / 5)
        return PoseFit(fit.T_world_body, fit.covariance, fit.noise if enough else np.inf, errors)
