"""The resection stage: estimate the rig's pose from each frame set's tracks, and select keyframes.

Poses are estimated in the *chain frame*: a world frame of this stage's own, fixed at the first
pose, in which the motions from frame set to frame set are chained together. Nothing corrects it, so
it drifts, and only differences of poses in it have a meaning. The local map and the inertial state
use it too, so the backend's corrections never make them jump. Those corrections, and levelling,
change only `T_odom_chain` and `T_map_chain` (`ReferenceFrames`), which take a chain pose to the
published odom and map frames.

`Resection.locate` takes each frame set through these steps:

1. Convert the tracks to rays of the body by the current calibration (`CalibrationState`), and the
   stamp to a time that is free of clock steps (`TimeBase`).
2. Until there is a map, try to initialize one, by stereo or from motion (`Mapper`).
3. Predict the pose from the IMU, or at constant velocity (`MotionModel`).
4. Fit the pose to the local map (`PoseEstimator`). After a gap, relocalize by descriptors
   (`Relocalizer`). With too few mapped points, use the motion since the previous frame set.
5. Test that pose against the IMU's prediction (`ImuGate`). Then do one of three things:
   - accept it: intersect new points, update the inertial filter, level the frames if needed, and
     make a keyframe if one is due (`KeyframeBuilder`);
   - reject it, because the scene seems to move: keep the prediction, and start a trial map there;
   - if vision gave no pose, dead-reckon, and start a new map as soon as possible.
6. Build the estimate with its covariances, state and warnings (`EstimateBuilder`, `StatusMonitor`).

Keyframes go to the backend. Its map updates come back, with any delay, through `Resection.apply`.
Between frame sets, `Resection.extrapolate` propagates the estimate by the IMU.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mcvo.config import Config
from mcvo.core.arrays import Floats, Ints, Pose
from mcvo.geometry.poses import distance, inverse, orthonormalized
from mcvo.measurements import ImuSample
from mcvo.messages import (
    SETTLING,
    Estimate,
    Keyframe,
    MapUpdate,
    Resected,
    TrackedSet,
    Tracks,
)
from mcvo.resection import scale
from mcvo.resection.calibration_state import CalibrationState
from mcvo.resection.estimate_builder import EstimateBuilder
from mcvo.resection.flexure import Flexure
from mcvo.resection.frame_rays import FrameRays
from mcvo.resection.imu_gate import ImuGate
from mcvo.resection.initializer import Initialization
from mcvo.resection.keyframes import KeyframeBuilder, needs_keyframe
from mcvo.resection.mapper import Mapper
from mcvo.resection.motion_model import MotionModel, Prediction
from mcvo.resection.pose_estimator import PoseEstimator, VisualPose
from mcvo.resection.reference_frames import ReferenceFrames
from mcvo.resection.relocalization import Relocalizer
from mcvo.resection.status import AFTER_DEAD_RECKONING, GAP_NS, MOVING_SCENE, StatusMonitor
from mcvo.resection.time_base import TimeBase
from mcvo.result import State
from mcvo.rig import Rig
from mcvo.rig.calibration import TIME_OFFSET, Calibration
from mcvo.self_calibration import SensorModel
from mcvo.self_calibration.priors import prior_calibration

_WELL_MAPPED_FACTOR = 10
"""A multiple of `min_points`. With fewer inlier rays, keyframes are never spaced out."""


class Resection:
    """Estimates a pose for each frame set.

    It never waits for the backend: its own stereo points stand in until a map update arrives.
    """

    def __init__(self, rig: Rig, config: Config, calibration: Calibration | None = None) -> None:
        """Set up the stage. `calibration`, from an earlier run, replaces that of the rig file."""
        has_imu = bool(rig.imu and config.imu.enabled)
        self._rig = rig
        self._config = config
        self._model = SensorModel(rig, config.calibration)
        self._motion = MotionModel(rig, config.imu)
        if calibration is None:
            calibration = prior_calibration(self._model, config.calibration)
        self._start_calibration(calibration)
        self._estimates = EstimateBuilder(self._motion, expects_imu=has_imu)
        self._time_base = TimeBase(self._motion, self._estimates)
        self._keyframes = KeyframeBuilder(self._motion, self._estimates)
        self._gate = ImuGate(self._motion, self._keyframes)
        self._relocalizer = Relocalizer(rig, config.resection.min_points)
        self._mapper = Mapper(rig, config, self._motion)
        self._status = StatusMonitor(config.resection.min_points, config.imu.max_coast_s)
        self._previous = self._frame_rays(0, Tracks.empty())
        self._blacklist = self._previous.tracks.ids
        self._resumed_from: Estimate | None = None

    @property
    def calibration(self) -> Calibration:
        """The latest calibration estimate, for the tracker and for a later run to start from."""
        return self._calibration.rig.calibration

    def take_events(self) -> list[str]:
        """Return the events since the last call, for a log. They do not affect the state."""
        return self._estimates.take_events()

    def add_imu(self, sample: ImuSample, arrival_ns: int | None = None) -> None:
        """Add an IMU sample. In a live system, `arrival_ns` is its monotonic arrival time."""
        self._time_base.add_imu(sample, arrival_ns)

    def apply(self, update: MapUpdate) -> None:
        """Apply a map update from the backend, however late it arrives."""
        frames = self._estimates.frames
        position = frames.refined_position(self._motion.T)
        T_chain_keyframe = frames.apply(update)
        if T_chain_keyframe is None:
            return
        correction = frames.refined_position(self._motion.T) - position
        self._status.travel.correct(float(np.linalg.norm(correction)))
        if update.inertial:
            self._motion.filter.reset_to_keyframe(update.keyframe_ns, update.inertial)
        points = update.points.moved(T_chain_keyframe)
        is_calibration_changed = False
        if update.calibration:
            is_calibration_changed = self._calibration.update(
                update.calibration, update.scale_sigma
            )
        if self._gate.is_rejecting:
            return
        if is_calibration_changed and len(points):
            self._mapper.local_map.replace(points)
        else:
            self._mapper.local_map.refine(points)
        self._mapper.local_map.remove(update.blacklist)
        self._blacklist = _union(self._blacklist, update.blacklist)

    def resume(self, estimate: Estimate, calibration: Calibration | None = None) -> None:
        """Continue from an earlier process's last estimate. Ignored after the first keyframe."""
        if not self._keyframes.has_begun:
            self._resumed_from = estimate
            self._estimates.resets = estimate.resets + 1
            if calibration:
                self._start_calibration(calibration)

    def locate(self, tracked: TrackedSet, arrival_ns: int | None = None) -> Resected:
        """Estimate the pose of a frame set, which must be later than the previous one.

        The estimate is stamped with the exposure on the IMU's clock, so with the time offset added.
        `arrival_ns` is as in `add_imu`.
        """
        blacklist = self._blacklist
        self._blacklist = blacklist[:0]
        self._estimates.tracking_warnings = tracked.doubts
        offset_sigma = 0.0
        if self._config.calibration.enabled:
            offset_sigma = self.calibration.sigmas[0, TIME_OFFSET]
        self._time_base.set_time_offset(
            tracked.t_ns, self._calibration.rig.time_offset, offset_sigma
        )
        current = self._frame_rays(tracked.t_ns, tracked.tracks).without(blacklist)
        locate_in_map = partial(self._pose_in_map, current)
        t_ns = self._time_base.frame_set_time(tracked.t_ns, arrival_ns, locate_in_map)
        current = replace(current, t_ns=t_ns)
        result = self._process(current) if self._keyframes.has_begun else self._start(current)
        self._previous = current
        return Resected(result.estimate, result.keyframe, _union(result.rejected, blacklist))

    def extrapolate(self, t_ns: int) -> Estimate | None:
        """Propagate the latest estimate to a later time. Return None without a usable IMU."""
        latest = self._estimates.latest
        if latest is None or t_ns <= latest.t_ns or not self._motion.filter.is_initialized:
            return None
        stamp_ns = t_ns - self._estimates.stamp_shift_ns
        inertial = self._motion.filter.propagate(self._time_base.clock.steady(stamp_ns))
        if inertial is None:
            return None
        status = self._status.extrapolated_status(inertial, self._motion.located_ns, latest.state)
        return self._estimates.from_imu(stamp_ns, inertial, status)

    @property
    def _is_deflected(self) -> bool:
        """Whether cameras are off their estimated mounts, by vibration or by a knock."""
        return bool(self._flexure.vibration.any() or self._calibration.displaced.any())

    @property
    def _scale_warning(self) -> str:
        """The warning to give if the scale is too uncertain."""
        if self._mapper.is_scale_from_motion:
            return f"the scale is uncertain: {self._mapper.scale_hint}"
        cameras = self._calibration.uncertain_cameras
        return f"the scale is uncertain, as is the calibration of {cameras}"

    def _start_calibration(self, calibration: Calibration) -> None:
        """Set the calibration, and create the parts that depend on it."""
        self._calibration = CalibrationState(self._model, calibration)
        self._flexure = Flexure(self._model, calibration.vibration)
        flexure = self._flexure if self._config.calibration.enabled else None
        self._pose_estimator = PoseEstimator(self._rig, self._config.resection, flexure)

    def _frame_rays(self, stamp_ns: int, tracks: Tracks) -> FrameRays:
        """Convert tracks to rays by the current calibration and twist."""
        rays = self._model.rays(tracks)
        observations = self._calibration.rig.observations(rays, self._motion.twist)
        return FrameRays(
            stamp_ns=stamp_ns, t_ns=stamp_ns, tracks=tracks, rays=rays, observations=observations
        )

    def _start(self, current: FrameRays) -> Resected:
        """Start the map at the first frame set with enough stereo matches, or else from motion."""
        initialization = self._mapper.initialize(current)
        inertial = initialization.inertial if initialization else None
        T = self._motion.initial_pose(current.t_ns, inertial.gravity if inertial else None)
        if self._resumed_from:
            T = self._resumed_from.T_odom_body
            T_map_chain = self._resumed_from.T_map_body @ inverse(T)
            self._estimates.frames = ReferenceFrames(np.eye(4), T_map_chain)
        self._motion.start(current.t_ns, T)
        self._estimates.update_gravity()
        if not (initialization or self._mapper.has_stereo(current.observations)):
            estimate = self._estimates.build(
                current.stamp_ns, np.eye(6), State.STARTING, *self._mapper.start_warnings
            )
            return Resected(estimate)
        self._keyframes.segment_ns = current.stamp_ns
        self._status.accurate_ns = current.t_ns
        self._estimates.frames.T_keyframe = T
        self._begin_map(current, initialization)
        # A first pose defines the frame, but the motion since a resumed one is unknown.
        variance = 1.0 if self._resumed_from else 1e-10
        keyframe = self._make_keyframe(current, np.eye(6) * variance)
        warnings = [self._scale_warning + SETTLING] if initialization else []
        estimate = self._estimates.from_vision(current.stamp_ns, np.zeros((6, 6)), warnings)
        return Resected(estimate, keyframe)

    def _process(self, current: FrameRays) -> Resected:
        """Locate a frame set by vision, or by prediction if that fails or contradicts the IMU."""
        prediction = self._motion.predict(current.t_ns)
        self._estimates.frames.slew(prediction.T, (current.t_ns - self._motion.t_ns) / 1e9)
        located = self._locate_by_vision(current, prediction)
        if not located or not self._motion.is_within_reach(current.t_ns, located.T):
            return self._dead_reckon(current, self._motion.with_gyroscope(current.t_ns, prediction))
        is_knocked = located.knocked is not None or self._calibration.displaced.any()
        if is_knocked or not self._gate.rejects(current.t_ns, located):
            return self._track(current, located, prediction)
        if located.is_recovered:
            return self._dead_reckon(current, prediction)
        # Something may move through the view: try the rays that agree with the prediction.
        by_static_rays = self._pose_estimator.near_prediction(
            observations=current.observations,
            cameras=current.tracks.cameras,
            local_map=self._mapper.local_map,
            prediction=prediction,
            T_rejected=located.T,
        )
        if by_static_rays and self._gate.passes(current.t_ns, by_static_rays):
            return self._track(current, by_static_rays, prediction)
        return self._reject_vision(current, located, prediction)

    def _locate_by_vision(self, current: FrameRays, prediction: Prediction) -> VisualPose | None:
        """Try the local map, then relocalization, then the motion since the previous frame set."""
        motion = self._motion
        located = self._locate_in_map(current, prediction)
        is_after_gap = current.t_ns - motion.located_ns > GAP_NS
        may_recover = motion.filter.state and not self._gate.is_rejecting
        if may_recover and (is_after_gap or not located):
            located = self._relocalizer.locate(
                self._mapper.local_map.points, current.tracks, current.observations, located
            )
        if located or is_after_gap or self._gate.is_rejecting:
            return located
        return self._pose_estimator.by_relative_motion(
            motion.T, self._previous.observations, current.observations, prediction
        )

    def _locate_in_map(self, current: FrameRays, prediction: Prediction) -> VisualPose | None:
        return self._pose_estimator.in_map(
            t_ns=current.t_ns,
            observations=current.observations,
            cameras=current.tracks.cameras,
            local_map=self._mapper.local_map,
            prediction=prediction,
            displaced=self._calibration.displaced,
        )

    def _pose_in_map(self, current: FrameRays, prediction: Prediction) -> Pose | None:
        located = self._locate_in_map(current, prediction)
        return located.T if located else None

    def _track(self, current: FrameRays, located: VisualPose, prediction: Prediction) -> Resected:
        """Accept a pose from vision: extend the map, update the filter, and make any keyframe."""
        located = replace(located, T=orthonormalized(located.T))
        dead_reckoning_covariance = self._gate.accept(located.T)
        if dead_reckoning_covariance is not None:
            # Vision was rejected until now, so the last keyframe's tracks may not be static.
            located = replace(located, rejected=_union(located.rejected, self._keyframes.ids))
        current = self._without_outliers(current, located)
        recovery = None
        if located.is_recovered:
            located = self._recover(current, located, prediction)
            recovery = inverse(prediction.T) @ located.T
        self._add_points(current, located.T)
        scale_sigma = self._correct(current, located, prediction)
        is_levelled = self._level(current)

        T_keyframe_body = inverse(self._estimates.frames.T_keyframe) @ located.T
        travel_in_body = T_keyframe_body[:3, :3].T @ T_keyframe_body[:3, 3]
        scale_error = np.concatenate([np.zeros(3), travel_in_body]) * scale_sigma
        covariance = located.covariance + np.outer(scale_error, scale_error)
        if dead_reckoning_covariance is not None:
            covariance += dead_reckoning_covariance
        is_knocked = located.knocked is not None
        is_event = is_levelled or is_knocked or dead_reckoning_covariance is not None
        is_due = self._is_keyframe_due(current, located, scale_sigma)
        keyframe = None
        if is_due or is_event or not located.inlier_count:
            keyframe = self._make_keyframe(current, covariance, located.deflections)
            keyframe = replace(keyframe, is_levelled=is_levelled, recovery=recovery)
            covariance = np.zeros((6, 6))
        warnings = self._status.tracking_warnings(
            current.t_ns, located.inlier_count, scale_sigma, self._scale_warning
        )
        covariance = covariance + located.deflection_covariance
        estimate = self._estimates.from_vision(current.stamp_ns, covariance, warnings)
        return Resected(estimate, keyframe, located.rejected)

    def _is_keyframe_due(self, current: FrameRays, located: VisualPose, scale_sigma: float) -> bool:
        config = self._config.resection
        T = located.T
        ids = current.observations.ids
        is_well_mapped = located.inlier_count >= _WELL_MAPPED_FACTOR * config.min_points
        is_soon = self._keyframes.is_soon(current, scale_sigma, config.keyframe_interval_s)
        return needs_keyframe(
            T_keyframe_body=inverse(self._keyframes.T) @ T,
            keyframe_ids=self._keyframes.ids,
            ids=ids,
            near_inverse_distance=self._mapper.local_map.near_inverse_distance(ids, T[:3, 3]),
            config=config,
            is_soon=is_soon and is_well_mapped and not self._mapper.is_scale_from_motion,
        )

    def _recover(
        self, current: FrameRays, located: VisualPose, prediction: Prediction
    ) -> VisualPose:
        """Start a new local map at the pose that vision and the IMU together give after a gap."""
        self._mapper.begin()
        if prediction.state:
            located = replace(located, T=prediction.state.updated(located.T, located.covariance).T)
            self._estimates.frames.absorb_jump(prediction.T, located.T)
        else:
            self._estimates.resets += 1  # The prediction was only a guess, so let odometry step.
        error_m = distance(inverse(prediction.T) @ located.T)
        self._status.add_disturbance(current.t_ns, error_m, AFTER_DEAD_RECKONING)
        return located

    def _correct(self, current: FrameRays, located: VisualPose, prediction: Prediction) -> float:
        """Advance the motion model to a pose from vision. Return the relative sigma of scale."""
        motion = self._motion
        calibration = self._calibration
        T = located.T
        is_by_motion = self._mapper.is_scale_from_motion
        calibration.update_scale_sigma(current.rays, current.observations, is_by_motion)
        motion.scale_sigma = calibration.scale_sigma
        stereo_sigma = 0.0 if is_by_motion else scale.scale_sigma(self._rig, current.observations)
        self._status.add_stereo(stereo_sigma)
        self._estimates.frames.add_step(T[:3, 3] - motion.T[:3, 3], calibration.scale_sigma)
        self._status.travel.add(current.t_ns, distance(inverse(motion.T) @ T))
        vibration = float(np.linalg.norm(self._flexure.vibration))
        motion.filter.monitor.vision.attitude_sigma = vibration
        was_initialized = motion.filter.is_initialized
        noise, tolerance = self._gate.noise(current.t_ns, located)
        motion.correct(
            current.t_ns, T, noise, scale_sigma=calibration.scale_sigma, tolerance=tolerance
        )
        self._keyframes.update_motion()
        if located.knocked is not None:
            calibration.knock(located.knocked)
        elif was_initialized and prediction.state and not motion.filter.is_initialized:
            error_m = distance(inverse(prediction.T) @ T)
            self._status.add_disturbance(
                current.t_ns, error_m, "vision and the IMU have just disagreed"
            )
        return float(np.hypot(self._status.stereo_sigma, calibration.scale_sigma))

    def _level(self, current: FrameRays) -> bool:
        """Level the odom and map frames if gravity shows a tilt. Return whether that was done."""
        self._estimates.update_gravity()
        if not (self._motion.filter.is_initialized and self._estimates.frames.needs_levelling()):
            return False
        speed = float(np.linalg.norm(self._motion.twist[3:]))
        step_angle = self._estimates.level(current.stamp_ns)
        self._status.add_levelling(current.t_ns, step_angle, speed)
        return True

    def _without_outliers(self, current: FrameRays, located: VisualPose) -> FrameRays:
        """Drop the rejected tracks, and apply the fitted camera deflections to the others."""
        current = current.without(located.rejected)
        self._mapper.local_map.remove(located.rejected)
        if self._is_deflected or located.knocked is not None:
            rig = self._calibration.rig
            observations = rig.observations(current.rays, self._motion.twist, located.deflections)
            return replace(current, observations=observations)
        return current

    def _reject_vision(
        self, current: FrameRays, located: VisualPose, prediction: Prediction
    ) -> Resected:
        """Follow the IMU, until vision agrees with it again or a fault of the IMU is diagnosed."""
        motion = self._motion
        state, _ = self._status.dead_reckoning_status(
            current.t_ns, motion.t_ns, motion.located_ns, prediction
        )
        self._gate.reject(current.t_ns, located, prediction)
        if motion.filter.monitor.is_imu_at_fault:
            guess = motion.at_constant_velocity(current.t_ns)
            by_vision = Prediction(self._gate.T_by_vision, guess.covariance, velocity=None)
            return self._dead_reckon(current, by_vision)
        self._begin_map(current)
        estimate = self._estimates.build(
            current.stamp_ns, prediction.covariance, state, MOVING_SCENE
        )
        return Resected(estimate)

    def _dead_reckon(self, current: FrameRays, prediction: Prediction) -> Resected:
        """Advance by the prediction, and start a new map there as soon as the tracks allow."""
        motion = self._motion
        estimates = self._estimates
        rejected = self._keyframes.ids if self._gate.is_rejecting else self._keyframes.ids[:0]
        self._gate.stop_rejecting()
        current = current.without(rejected)
        state, warning = self._status.dead_reckoning_status(
            current.t_ns, motion.t_ns, motion.located_ns, prediction
        )
        initialization = self._mapper.initialize(current)
        # With the IMU's velocity for a scale, one camera's tracks are enough to continue.
        observations = current.observations
        can_continue = prediction.velocity is not None and self._mapper.has_tracks(observations)
        restart = bool(initialization or can_continue or self._mapper.has_stereo(observations))
        motion.dead_reckon(current.t_ns, prediction, restart=restart)
        self._keyframes.update_motion()
        if not motion.filter.is_initialized:
            estimates.frames.lose_level()
            estimates.update_gravity()
        if not restart:
            estimate = estimates.build(current.stamp_ns, prediction.covariance, state, warning)
            return Resected(estimate, keyframe=None, rejected=rejected)
        if state is State.LOST:
            self._keyframes.segment_ns = current.stamp_ns
            estimates.frames.break_chain()
        if prediction.velocity is None:
            estimates.resets += 1
        self._begin_map(current, initialization)
        keyframe = self._make_keyframe(current, prediction.covariance)
        estimate = estimates.build(current.stamp_ns, np.zeros((6, 6)), state, warning)
        return Resected(estimate, keyframe, rejected)

    def _add_points(self, current: FrameRays, T: Pose) -> None:
        self._mapper.add_points(current.observations, T)
        self._relocalizer.set_reference(T, current.tracks)

    def _begin_map(self, current: FrameRays, initialization: Initialization | None = None) -> None:
        """Start a new local map at the latest pose."""
        self._mapper.begin(initialization)
        if initialization:
            self._calibration.scale_sigma = initialization.scale_sigma
            self._estimates.update_gravity()
        self._add_points(current, self._motion.T)

    def _make_keyframe(
        self, current: FrameRays, covariance: Floats, deflections: Floats | None = None
    ) -> Keyframe:
        if self._config.calibration.enabled:
            self._calibration.check_pairs(current.rays)
        calibration = replace(self.calibration, vibration=self._flexure.vibration)
        rotations = None
        if self._is_deflected and deflections is not None:
            rotations = deflections[:, :3]
        return self._keyframes.make(current, covariance, calibration, rotations)


def _union(ids: Ints, others: Ints) -> Ints:
    """Return the sorted union of two short arrays of ids."""
    return np.array(sorted({*ids.tolist(), *others.tolist()}), np.int64)
