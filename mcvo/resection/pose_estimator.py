"""Estimate a pose from vision: in the local map, near the prediction, or by relative motion."""

from dataclasses import dataclass, field, replace

import numpy as np

from mcvo.config import ResectionConfig
from mcvo.core.arrays import Bools, Floats, Ints, Pose, look_up
from mcvo.geometry import linear
from mcvo.geometry.observations import Observations, noise_level
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import distance, inverse, pose, rotation_log
from mcvo.geometry.rays import unit
from mcvo.geometry.relative import three_point_translation
from mcvo.geometry.resection import Flexibility, PoseFit, inlier_mask, ransac_pose, refine_pose
from mcvo.resection.flexure import Flexure
from mcvo.resection.local_map import LocalMap
from mcvo.resection.motion_model import Prediction
from mcvo.rig import Rig

_TOLERANCE_PX = 2.5
"""The inlier threshold of RANSAC and of the other consensus tests, in pixels."""
_AMBIGUOUS_SHARE = 0.15
"""Residuals that differ by less than this share of the tolerance favour neither of two poses."""
_MAX_NOISE = 12.0
"""A fit whose residuals exceed this many of their stated sigmas has failed."""
_SUSPECT_NOISE = 2.5
"""A fit this many times noisier than usual may be a false minimum."""
_MAX_ROTATION_SIGMA = 0.02
"""A fit whose attitude is less certain than this, in radians, has failed."""
_PRIOR_WEAKENING = 100.0
"""Divides the prediction's information, as the next prediction is built on this pose.

The prediction then counts with ten times its sigma.
"""
_SUSPECT_CAMERA_NOISE = 2.0
"""A camera whose rays are this many times noisier than usual may have moved on the body."""
_SUSPECT_NUISANCE = 5.0
"""A camera that the fit rotates by this many sigmas of its vibration may have moved on the body."""
_MIN_CAMERA_RAYS = 20
"""The fewest rays that give one camera's noise level, or that indicate a moving object."""
_MAX_ACCELERATION = 10.0
"""In m/s^2. A pose is abrupt if it is farther from the prediction than this can explain."""
_MIN_JUMP_M = 0.03
"""A pose within this many metres of the prediction is never abrupt."""
_STEADY_SETS = 3
"""After this many poses in a row, the velocity of the prediction is a measured one."""
_MIN_MINORITY = 0.2
"""The least ratio of the rays that fit only the prediction to those that fit an abrupt pose."""
_INLIER_NOISE_FACTOR = 2.5
"""In the test for knocks, a ray fits if its error is below this multiple of the usual noise."""
_NOISE_GAIN = 0.2
"""The weight of each fit in the running mean of the noise: a memory of about five frame sets."""


@dataclass(frozen=True)
class VisualPose:
    """A chain pose that was estimated from vision, with its covariance (6, 6)."""

    T: Pose
    covariance: Floats
    inlier_count: int
    """The number of mapped rays that agree with the pose."""
    rejected: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The ids of the tracks to end."""
    deflections: Floats | None = None
    """(C, 6) The twist by which each camera was displaced on the body."""
    deflection_covariance: Floats = field(default_factory=lambda: np.zeros((6, 6)))
    """What the deflections add to `covariance`. It does not accumulate from pose to pose."""
    knocked: Bools | None = None
    """(C,) The cameras that have just been knocked, if any."""
    is_recovered: bool = False
    """Whether the pose comes from relocalization, so that no track continues across the gap."""


@dataclass(frozen=True)
class _MappedRays:
    """The rays of a frame set whose points are in the local map."""

    observations: Observations
    cameras: Ints
    points: ScenePoints
    rows: Ints
    """The row in `points` of each ray."""


class PoseEstimator:
    """Estimates the pose of successive frame sets, and the usual noise level of their rays."""

    def __init__(self, rig: Rig, config: ResectionConfig, flexure: Flexure | None = None) -> None:
        """Set up the estimator. Without a `flexure`, the rig is treated as rigid."""
        self._config = config
        self._flexure = flexure
        self._camera_count = len(rig.cameras)
        self._tolerance = _TOLERANCE_PX * max(camera.pixel_angle for camera in rig.cameras)
        self._rng = np.random.default_rng(0)
        self._usual_noise = 1.0
        self._located_ns = 0
        self._local_map: LocalMap | None = None
        self._located_in_a_row = 0
        """How many successive frame sets were located in `_local_map`."""

    def in_map(
        self,
        t_ns: int,
        observations: Observations,
        cameras: Ints,
        local_map: LocalMap,
        prediction: Prediction,
        displaced: Bools,
    ) -> VisualPose | None:
        """Refine the prediction in the local map. If it fits badly, try knocks and RANSAC.

        `cameras` (N,) gives each ray's camera. The `displaced` ones (C,) are known to have been
        knocked. Return None if there is no acceptable fit.
        """
        located_in_a_row = self._located_in_a_row if local_map is self._local_map else 0
        self._local_map = local_map
        self._located_in_a_row = 0
        rows, found = local_map.find(observations.ids)
        if len(rows) < self._config.min_points:
            return None
        mapped = _MappedRays(observations[found], cameras[found], local_map.points, rows)
        fit, basis = self._fit(mapped, prediction, displaced)
        knocked = self._detect_knocks(t_ns, mapped, prediction, fit=fit, displaced=displaced)
        if knocked is not None:
            displaced = displaced | knocked
            fit, basis = self._fit(mapped, prediction, displaced)
        if fit.noise > _SUSPECT_NOISE * self._usual_noise:
            start = ransac_pose(
                mapped.observations, mapped.points.X[rows], self._tolerance, self._rng
            )
            if start is not None:
                fit = self._better_fit(fit, start, mapped, basis)
        if fit.noise > _SUSPECT_NOISE * self._usual_noise:
            # Far points agree with any position, so with them a moving object can win the vote.
            start = pose(fit.T_world_body[:3, :3], prediction.T[:3, 3])
            fit = self._better_fit(fit, start, mapped, basis)
        if prediction.velocity is None and located_in_a_row >= _STEADY_SETS:
            seconds = (t_ns - self._located_ns) / 1e9
            fit = self._without_jump(fit, seconds, prediction, mapped=mapped, basis=basis)
        located = self._visual_pose(mapped, fit, basis)
        if located is None:
            return None
        self._located_ns = t_ns
        self._located_in_a_row = located_in_a_row + 1
        self._usual_noise += _NOISE_GAIN * (fit.noise - self._usual_noise)
        if self._flexure and not displaced.any():
            self._flexure.update_variances(fit)
        if knocked is not None and knocked.any():
            return replace(located, knocked=knocked)
        return located

    def near_prediction(
        self,
        observations: Observations,
        cameras: Ints,
        local_map: LocalMap,
        prediction: Prediction,
        T_rejected: Pose,
    ) -> VisualPose | None:
        """Fit a pose to the rays that agree better with the prediction than with `T_rejected`.

        All other rays are rejected, however many they are.
        """
        rows, found = local_map.find(observations.ids)
        mapped = _MappedRays(observations[found], cameras[found], local_map.points, rows)
        predicted_errors = _angular_errors(prediction.T, mapped)
        rejected_errors = _angular_errors(T_rejected, mapped)
        margin = _AMBIGUOUS_SHARE * self._tolerance
        agree = predicted_errors < np.minimum(self._tolerance, rejected_errors + margin)
        if agree.sum() < self._config.min_points:
            return None
        basis = self._basis(np.zeros(self._camera_count, bool))
        information = linear.invert(prediction.covariance) / _PRIOR_WEAKENING
        fit = self._refined_on(agree, prediction.T, information, mapped, basis)
        return self._visual_pose(mapped, fit, basis)

    def by_relative_motion(
        self, T_before: Pose, before: Observations, current: Observations, prediction: Prediction
    ) -> VisualPose | None:
        """Estimate a pose without a map, from the rays shared with the previous frame set.

        The rotation is the gyroscope's, and the translation comes from three-point RANSAC.
        """
        rows, common = look_up(before.ids, current.ids)
        if prediction.velocity is None or len(rows) < self._config.min_points:
            return None
        guess = inverse(T_before) @ prediction.T
        sigma = np.sqrt(prediction.covariance[3, 3])
        R = guess[:3, :3]
        step = three_point_translation(
            R,
            before[rows],
            current[common],
            tolerance=self._tolerance,
            rng=self._rng,
            guess=guess[:3, 3],
            guess_sigma=sigma,
        )
        if step.inliers.sum() < max(self._config.min_points, len(rows) / 2):
            return None
        # The prediction's cross terms do not fit this translation, and could make it indefinite.
        covariance = np.zeros((6, 6))
        covariance[:3, :3] = prediction.covariance[:3, :3]
        covariance[3:, 3:] = R.T @ step.covariance @ R
        return VisualPose(T_before @ pose(R, step.translation), covariance, inlier_count=0)

    def _fit(
        self, mapped: _MappedRays, prediction: Prediction, displaced: Bools
    ) -> tuple[PoseFit, Floats]:
        """Refine the prediction. Return the fit, and its nuisance parameters' basis (C, 6, M)."""
        basis = self._basis(displaced)
        information = linear.invert(prediction.covariance) / _PRIOR_WEAKENING
        return self._refined(prediction.T, information, mapped, basis), basis

    def _basis(self, displaced: Bools) -> Floats:
        if self._flexure is None:
            return np.zeros((self._camera_count, 6, 0))
        return self._flexure.basis(displaced)

    def _visual_pose(self, mapped: _MappedRays, fit: PoseFit, basis: Floats) -> VisualPose | None:
        """Convert a fit to a pose. Return None if it has few inliers, or is noisy or uncertain."""
        is_inlier = fit.errors * self._config.min_weight < self._config.huber_sigmas * fit.noise
        inlier_count = int(np.count_nonzero(is_inlier))
        is_determined = fit.covariance[:3, :3].trace() < _MAX_ROTATION_SIGMA**2
        if inlier_count < self._config.min_points or not (fit.noise < _MAX_NOISE and is_determined):
            return None
        return VisualPose(
            T=fit.T_world_body,
            covariance=fit.covariance,
            inlier_count=inlier_count,
            rejected=np.array(sorted(set(mapped.observations.ids[~is_inlier].tolist())), np.int64),
            deflections=basis @ fit.nuisance,
            deflection_covariance=fit.nuisance_covariance,
        )

    def _refined(self, T: Pose, information: Floats, mapped: _MappedRays, basis: Floats) -> PoseFit:
        return refine_pose(
            start=T,
            information=information,
            observations=mapped.observations,
            points=mapped.points,
            rows=mapped.rows,
            huber=self._config.huber_sigmas,
            flexibility=Flexibility(mapped.cameras, basis),
        )

    def _detect_knocks(
        self, t_ns: int, mapped: _MappedRays, prediction: Prediction, fit: PoseFit, displaced: Bools
    ) -> Bools | None:
        """Return a mask (C,) of the knocked cameras; all False if the vibration has grown instead.

        Return None unless cameras have rotated on the body by more than their vibration so far.
        """
        if self._flexure is None:
            return None
        limit = _SUSPECT_CAMERA_NOISE * self._usual_noise
        noises = self._camera_noises(mapped, fit)
        is_strained = np.abs(fit.nuisance).max() > _SUSPECT_NUISANCE
        if not (is_strained or (noises > limit).any()):
            return None
        free, basis = self._fit(mapped, prediction, np.ones(self._camera_count, bool))
        free_noises = self._camera_noises(mapped, free)
        # To fit a moving object, a camera would have to move farther than a knock moves it, or
        # lose the rays of the scene around that object.
        was_inlier = fit.errors < _INLIER_NOISE_FACTOR * self._usual_noise
        is_outlier = free.errors > 2 * _INLIER_NOISE_FACTOR * self._usual_noise
        lost = was_inlier & is_outlier
        if np.abs(free.nuisance).max() > _SUSPECT_NUISANCE or lost.sum() >= _MIN_CAMERA_RAYS:
            return None
        fits = free_noises < limit
        is_improved = free_noises * _SUSPECT_CAMERA_NOISE < noises
        if not (fits & (is_strained | is_improved)).any():
            return None
        rotations = (basis @ free.nuisance)[:, :3]
        rotations += rotation_log(prediction.T[:3, :3].T @ free.T_world_body[:3, :3])
        rotations[~fits | displaced] = np.nan
        if np.isfinite(rotations[:, 0]).sum() < 2:
            return None
        by_gyro = prediction.velocity is not None
        gyro_sigma = float(np.sqrt(prediction.covariance[0, 0])) if by_gyro else None
        return self._flexure.classify_knocks(t_ns, rotations, gyro_sigma)

    def _camera_noises(self, mapped: _MappedRays, fit: PoseFit) -> Floats:
        """Return the noise level (C,) of each camera's rays; NaN for a camera with few."""
        noises = np.full(self._camera_count, np.nan)
        for camera in range(self._camera_count):
            errors = fit.errors[mapped.cameras == camera]
            if len(errors) >= _MIN_CAMERA_RAYS:
                noises[camera] = noise_level(errors)
        return noises

    def _better_fit(self, fit: PoseFit, start: Pose, mapped: _MappedRays, basis: Floats) -> PoseFit:
        """Fit the inliers of `start`, even a minority. Return the less noisy of that and `fit`."""
        observations = mapped.observations
        rows = mapped.rows
        agree = inlier_mask(inverse(start), observations, mapped.points.X[rows], self._tolerance)
        # By chance alone, a few of many rays agree with any pose.
        if agree.sum() < max(self._config.min_points, len(observations) / 5):
            return fit
        other = self._refined_on(agree, start, np.eye(6), mapped, basis)
        return other if other.noise < fit.noise else fit

    def _without_jump(
        self,
        fit: PoseFit,
        seconds: float,
        prediction: Prediction,
        mapped: _MappedRays,
        basis: Floats,
    ) -> PoseFit:
        """Return `fit`, unless it changes the velocity abruptly and enough rays fit a smooth one.

        Without an IMU, this is what separates the scene from a moving object that holds most of the
        near points.
        """
        jump = distance(inverse(prediction.T) @ fit.T_world_body)
        if jump < max(_MAX_ACCELERATION * seconds**2, _MIN_JUMP_M):
            return fit
        X = mapped.points.X[mapped.rows]
        with_fit = inlier_mask(inverse(fit.T_world_body), mapped.observations, X, self._tolerance)
        needed = max(self._config.min_points, _MIN_MINORITY * np.count_nonzero(with_fit))
        if np.count_nonzero(~with_fit) < needed:
            return fit
        start = self._refined_on(~with_fit, prediction.T, np.eye(6), mapped, basis).T_world_body
        with_start = inlier_mask(inverse(start), mapped.observations, X, self._tolerance)
        if np.count_nonzero(with_start & ~with_fit) < needed:
            return fit
        other = self._refined_on(with_start, start, np.eye(6), mapped, basis)
        is_continuous = distance(inverse(prediction.T) @ other.T_world_body) < jump / 2
        return other if is_continuous and other.noise < _SUSPECT_NOISE * self._usual_noise else fit

    def _refined_on(
        self, chosen: Bools, T: Pose, information: Floats, mapped: _MappedRays, basis: Floats
    ) -> PoseFit:
        """Refine pose T on the `chosen` rays only. The others get infinite errors."""
        subset = _MappedRays(
            mapped.observations[chosen], mapped.cameras[chosen], mapped.points, mapped.rows[chosen]
        )
        fit = self._refined(T, information, subset, basis)
        errors = np.full(len(chosen), np.inf)
        errors[chosen] = fit.errors
        return replace(fit, errors=errors)


def _angular_errors(T: Pose, mapped: _MappedRays) -> Floats:
    """Return (N,) the angle between each ray and its point from pose T, in radians if small."""
    X = mapped.points.X[mapped.rows] @ inverse(T).T
    directions = unit(X[:, :3] - X[:, 3:] * mapped.observations.origins)
    return np.asarray(np.linalg.norm(directions - mapped.observations.rays, axis=1))
