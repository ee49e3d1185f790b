"""Three ways to a pose, from the best to the last resort."""

from dataclasses import dataclass, field, replace

import numpy as np

from mcvo.config import ResectionConfig
from mcvo.core.arrays import Bools, Floats, Ints, Pose, look_up
from mcvo.geometry.observations import Observations, noise_level
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import distance, inverse, pose, rotation_log
from mcvo.geometry.rays import unit
from mcvo.geometry.relative import three_point_step
from mcvo.geometry.resection import Flexibility, PoseFit, inlier_mask, ransac_pose, refine_pose
from mcvo.resection.flexure import Flexure
from mcvo.resection.local_map import LocalMap
from mcvo.resection.motion_model import Prediction
from mcvo.rig import Rig

_TOLERANCE_PX = 2.5
_UNDECIDED = 0.15
"""Misses that differ by less than this share of the tolerance favour neither of two poses."""
_MAX_NOISE = 12.0
_SUSPECT_NOISE = 2.5
"""A fit this many times noisier than usual may be a false minimum."""
_MAX_TURN_SIGMA = 0.02
_PRIOR_WEAKENING = 100.0
"""The prediction counts for a tenth of its precision, as the next one is built on this pose."""
_SUSPECT_CAMERA_NOISE = 2.0
"""A camera whose rays are this many times noisier than usual may have moved on the body."""
_SUSPECT_NUISANCE = 5.0
"""Likewise one that the fit has turned by this many standard deviations of its vibration."""
_MIN_CAMERA_RAYS = 20
_MAX_ACCELERATION = 10.0
_MIN_JUMP_M = 0.03
"""A pose is abrupt beyond what this acceleration in m/s^2 explains, and beyond this distance."""
_STEADY_SETS = 3
"""After so many poses in a row, the velocity of the prediction is a measured one."""
_MIN_MINORITY = 0.2
"""The rays that fit only the prediction, as a share of those that fit an abrupt pose."""
_FITTING = 2.5
"""A ray fits with an error below this multiple of the usual noise."""


@dataclass(frozen=True)
class VisualPose:
    """A pose that vision gave."""

    T: Pose
    covariance: Floats
    inlier_count: int
    """How many mapped rays agree."""
    rejected: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    deflections: Floats | None = None
    """(C, 6) The twist by which each camera was displaced on the body."""
    deflection_covariance: Floats = field(default_factory=lambda: np.zeros((6, 6)))
    """What they add to `covariance`. It does not add up from pose to pose."""
    knocked: Bools | None = None
    """(C,) The cameras that have just been knocked, if any."""
    is_recovered: bool = False
    """Whether descriptors gave the pose, and no track."""


@dataclass(frozen=True)
class _Mapped:
    """The rays of a frame set whose points are in the local map."""

    seen: Observations
    cameras: Ints
    points: ScenePoints
    rows: Ints


class PoseEstimator:
    """Finds the pose of one frame set after another, and learns how noisy their rays are."""

    def __init__(self, rig: Rig, config: ResectionConfig, flexure: Flexure | None = None) -> None:
        """Without a `flexure` the rig is taken to be rigid."""
        self._config = config
        self._flexure = flexure
        self._count = len(rig.cameras)
        self._tolerance = _TOLERANCE_PX * max(camera.pixel_angle for camera in rig.cameras)
        self._rng = np.random.default_rng(0)
        self._noise = 1.0
        self._located_ns = 0
        self._local: LocalMap | None = None
        self._located_in_a_row = 0
        """Frame sets, in that map."""

    def in_map(
        self,
        t_ns: int,
        seen: Observations,
        cameras: Ints,
        local: LocalMap,
        prediction: Prediction,
        loose: Bools,
    ) -> VisualPose | None:
        """Refine the prediction. If that fits badly, try a start from RANSAC, and moved cameras.

        `cameras` are those of the rays. The `loose` ones (C,) are known to have been knocked.
        """
        located_in_a_row = self._located_in_a_row if local is self._local else 0
        self._local = local
        self._located_in_a_row = 0
        rows, found = local.find(seen.ids)
        if len(rows) < self._config.min_points:
            return None
        mapped = _Mapped(seen[found], cameras[found], local.points, rows)
        fit, basis = self._fit(mapped, prediction, loose)
        knocked = self._knocked(t_ns, mapped, prediction, fit, loose)
        if knocked is not None:
            loose = loose | knocked
            fit, basis = self._fit(mapped, prediction, loose)
        if fit.noise > _SUSPECT_NOISE * self._noise:
            start = ransac_pose(mapped.seen, mapped.points.X[rows], self._tolerance, self._rng)
            if start is not None:
                fit = self._better(fit, start, mapped, basis)
        if fit.noise > _SUSPECT_NOISE * self._noise:
            # Far points agree with any position, so with them a moving object can win the vote.
            start = pose(fit.T_world_body[:3, :3], prediction.T[:3, 3])
            fit = self._better(fit, start, mapped, basis)
        if prediction.velocity is None and located_in_a_row >= _STEADY_SETS:
            fit = self._without_jump(
                fit, (t_ns - self._located_ns) / 1e9, prediction, mapped, basis
            )
        located = self._located(mapped, fit, basis)
        if located is None:
            return None
        self._located_ns = t_ns
        self._located_in_a_row = located_in_a_row + 1
        self._noise += 0.2 * (fit.noise - self._noise)
        if self._flexure and not loose.any():
            self._flexure.update_variances(fit)
        return (
            replace(located, knocked=knocked) if knocked is not None and knocked.any() else located
        )

    def near_prediction(
        self, seen: Observations, cameras: Ints, local: LocalMap, prediction: Prediction, T: Pose
    ) -> VisualPose | None:
        """The pose from the rays that fit the prediction better than the refused pose T.

        All others are rejected, however many they are.
        """
        rows, found = local.find(seen.ids)
        mapped = _Mapped(seen[found], cameras[found], local.points, rows)
        predicted, refused = (_misses(each, mapped) for each in (prediction.T, T))
        agree = predicted < np.minimum(self._tolerance, refused + _UNDECIDED * self._tolerance)
        if agree.sum() < self._config.min_points:
            return None
        basis = self._basis(np.zeros(self._count, bool))
        information = np.linalg.inv(prediction.covariance) / _PRIOR_WEAKENING
        fit = self._refined_on(agree, prediction.T, information, mapped, basis)
        return self._located(mapped, fit, basis)

    def by_relative_motion(
        self, T_before: Pose, before: Observations, now: Observations, prediction: Prediction
    ) -> VisualPose | None:
        """Without a map: the gyroscope's rotation, and the step since the frame set before."""
        rows, common = look_up(before.ids, now.ids)
        if prediction.velocity is None or len(rows) < self._config.min_points:
            return None
        guess = inverse(T_before) @ prediction.T
        sigma = np.sqrt(prediction.covariance[3, 3])
        R = guess[:3, :3]
        step = three_point_step(
            R, before[rows], now[common], self._tolerance, self._rng, guess[:3, 3], sigma
        )
        if step.inliers.sum() < max(self._config.min_points, len(rows) / 2):
            return None
        covariance = prediction.covariance.copy()
        covariance[3:, 3:] = R.T @ step.covariance @ R
        return VisualPose(T_before @ pose(R, step.translation), covariance, 0)

    def _fit(self, mapped: _Mapped, prediction: Prediction, loose: Bools) -> tuple[PoseFit, Floats]:
        """The refined prediction, and the basis (C, 6, M) of its nuisance parameters."""
        basis = self._basis(loose)
        information = np.linalg.inv(prediction.covariance) / _PRIOR_WEAKENING
        return self._refined(prediction.T, information, mapped, basis), basis

    def _basis(self, loose: Bools) -> Floats:
        return self._flexure.basis(loose) if self._flexure else np.zeros((self._count, 6, 0))

    def _located(self, mapped: _Mapped, fit: PoseFit, basis: Floats) -> VisualPose | None:
        good = fit.errors * self._config.min_weight < self._config.huber_sigmas * fit.noise
        support = int(np.count_nonzero(good))
        steady = fit.covariance[:3, :3].trace() < _MAX_TURN_SIGMA**2
        if support < self._config.min_points or not (fit.noise < _MAX_NOISE and steady):
            return None
        return VisualPose(
            T=fit.T_world_body,
            covariance=fit.covariance,
            inlier_count=support,
            rejected=np.array(sorted(set(mapped.seen.ids[~good].tolist())), np.int64),
            deflections=basis @ fit.nuisance,
            deflection_covariance=fit.nuisance_covariance,
        )

    def _refined(self, T: Pose, information: Floats, mapped: _Mapped, basis: Floats) -> PoseFit:
        huber = self._config.huber_sigmas
        flexibility = Flexibility(mapped.cameras, basis)
        return refine_pose(
            T, information, mapped.seen, mapped.points, mapped.rows, huber, flexibility
        )

    def _knocked(
        self, t_ns: int, mapped: _Mapped, prediction: Prediction, fit: PoseFit, loose: Bools
    ) -> Bools | None:
        """None unless cameras have turned on the body by more than their vibration so far.

        Otherwise it is those that were knocked: none if the vibration has grown.
        """
        if self._flexure is None:
            return None
        limit = _SUSPECT_CAMERA_NOISE * self._noise
        noises = self._camera_noises(mapped, fit)
        is_strained = np.abs(fit.nuisance).max() > _SUSPECT_NUISANCE
        if not (is_strained or (noises > limit).any()):
            return None
        free, basis = self._fit(mapped, prediction, np.ones(self._count, bool))
        free_noises = self._camera_noises(mapped, free)
        # An object that moves through a view would take more than a knock to explain, or the loss
        # of the rays beside it.
        lost = (fit.errors < _FITTING * self._noise) & (free.errors > 2 * _FITTING * self._noise)
        if np.abs(free.nuisance).max() > _SUSPECT_NUISANCE or lost.sum() >= _MIN_CAMERA_RAYS:
            return None
        fits = free_noises < limit
        if not (fits & (is_strained | (free_noises * _SUSPECT_CAMERA_NOISE < noises))).any():
            return None
        turns = (basis @ free.nuisance)[:, :3]
        turns += rotation_log(prediction.T[:3, :3].T @ free.T_world_body[:3, :3])
        turns[~fits | loose] = np.nan
        if np.isfinite(turns[:, 0]).sum() < 2:
            return None
        by_gyro = prediction.velocity is not None
        gyro_sigma = float(np.sqrt(prediction.covariance[0, 0])) if by_gyro else None
        return self._flexure.explain(t_ns, turns, gyro_sigma)

    def _camera_noises(self, mapped: _Mapped, fit: PoseFit) -> Floats:
        """(C,) The noise level of each camera's rays; NaN for a camera with few."""
        errors = (fit.errors[mapped.cameras == camera] for camera in range(self._count))
        return np.array([noise_level(e) if len(e) >= _MIN_CAMERA_RAYS else np.nan for e in errors])

    def _better(self, fit: PoseFit, start: Pose, mapped: _Mapped, basis: Floats) -> PoseFit:
        """`fit`, or if less noisy, one to the rays that agree with `start`, be they a minority."""
        seen = mapped.seen
        rows = mapped.rows
        agree = inlier_mask(inverse(start), seen, mapped.points.X[rows], self._tolerance)
        # By chance alone, a few of many rays agree with any pose.
        if agree.sum() < max(self._config.min_points, len(seen) / 5):
            return fit
        other = self._refined_on(agree, start, np.eye(6), mapped, basis)
        return other if other.noise < fit.noise else fit

    def _without_jump(
        self, fit: PoseFit, seconds: float, prediction: Prediction, mapped: _Mapped, basis: Floats
    ) -> PoseFit:
        """`fit`, unless it changes the velocity abruptly and enough rays keep to the prediction.

        Without an IMU, this is what tells the scene from an object that holds most near points.
        """
        jump = distance(inverse(prediction.T) @ fit.T_world_body)
        if jump < max(_MAX_ACCELERATION * seconds**2, _MIN_JUMP_M):
            return fit
        X = mapped.points.X[mapped.rows]
        with_fit = inlier_mask(inverse(fit.T_world_body), mapped.seen, X, self._tolerance)
        needed = max(self._config.min_points, _MIN_MINORITY * np.count_nonzero(with_fit))
        if np.count_nonzero(~with_fit) < needed:
            return fit
        start = self._refined_on(~with_fit, prediction.T, np.eye(6), mapped, basis).T_world_body
        with_start = inlier_mask(inverse(start), mapped.seen, X, self._tolerance)
        if np.count_nonzero(with_start & ~with_fit) < needed:
            return fit
        other = self._refined_on(with_start, start, np.eye(6), mapped, basis)
        is_continuous = distance(inverse(prediction.T) @ other.T_world_body) < jump / 2
        return other if is_continuous and other.noise < _SUSPECT_NOISE * self._noise else fit

    def _refined_on(
        self, chosen: Bools, T: Pose, information: Floats, mapped: _Mapped, basis: Floats
    ) -> PoseFit:
        """A fit to some of the rays. The others get infinite errors."""
        some = _Mapped(
            mapped.seen[chosen], mapped.cameras[chosen], mapped.points, mapped.rows[chosen]
        )
        fit = self._refined(T, information, some, basis)
        errors = np.full(len(chosen), np.inf)
        errors[chosen] = fit.errors
        return replace(fit, errors=errors)


def _misses(T: Pose, mapped: _Mapped) -> Floats:
    """(N,) By how much each ray misses its point from a pose, in radians for small angles."""
    X = mapped.points.X[mapped.rows] @ inverse(T).T
    directions = unit(X[:, :3] - X[:, 3:] * mapped.seen.origins)
    return np.asarray(np.linalg.norm(directions - mapped.seen.rays, axis=1))
