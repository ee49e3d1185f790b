"""The resection stage: tracks in; a pose, and sometimes a keyframe, out."""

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
from mcvo.self_calibration.priors import file_calibration

_AMPLE_SUPPORT = 10
"""A multiple of `min_points`. With fewer mapped rays, keyframes are never spaced out."""


class Resection:
    """Never waits for the backend: stereo points of its own stand in until a map update comes."""

    def __init__(self, rig: Rig, config: Config, calibration: Calibration | None = None) -> None:
        """`calibration` is an earlier run's estimate to go on from, in place of the rig file."""
        has_imu = bool(rig.imu and config.imu.enabled)
        self._rig = rig
        self._config = config
        self._model = SensorModel(rig, config.calibration)
        self._motion = MotionModel(rig, config.imu)
        self._start_calibration(calibration or file_calibration(self._model, config.calibration))
        self._output = EstimateBuilder(self._motion, expects_imu=has_imu)
        self._timing = TimeBase(self._motion, self._output)
        self._keyframes = KeyframeBuilder(self._motion, self._output)
        self._gate = ImuGate(self._motion, self._keyframes)
        self._recovery = Relocalizer(rig, config.resection.min_points)
        self._mapper = Mapper(rig, config, self._motion)
        self._doubts = StatusMonitor(config.resection.min_points, config.imu.max_coast_s)
        self._before = self._frame_set(0, Tracks.empty())
        self._blacklist = self._before.tracks.ids
        self._resumed: Estimate | None = None

    @property
    def calibration(self) -> Calibration:
        """The latest estimate, for the tracker and for a later run to go on from."""
        return self._calibration.rig.calibration

    def take_events(self) -> list[str]:
        """What has happened since the last call, and changes no state: for a log."""
        return self._output.take_events()

    def add_imu(self, sample: ImuSample, arrival_ns: int | None = None) -> None:
        """Take an IMU sample. `arrival_ns` is on the monotonic clock, in a live system."""
        self._timing.add_imu(sample, arrival_ns)

    def apply(self, update: MapUpdate) -> None:
        """Take the backend's refinement, however late it comes."""
        frames = self._output.frames
        position = frames.refined_position(self._motion.T)
        T_chain_keyframe = frames.apply(update)
        if T_chain_keyframe is None:
            return
        correction = frames.refined_position(self._motion.T) - position
        self._doubts.travel.correct(float(np.linalg.norm(correction)))
        if update.inertial:
            self._motion.filter.reset_to_keyframe(update.keyframe_ns, update.inertial)
        points = update.points.moved(T_chain_keyframe)
        is_changed = update.calibration and self._calibration.update(
            update.calibration, update.scale_sigma
        )
        if self._gate.is_rejecting:
            return
        if is_changed and len(points):
            self._mapper.local.replace(points)
        else:
            self._mapper.local.refine(points)
        self._mapper.local.remove(update.blacklist)
        self._blacklist = _union(self._blacklist, update.blacklist)

    def resume(self, estimate: Estimate, calibration: Calibration | None = None) -> None:
        """Before the first keyframe: go on from the last estimate of an earlier process."""
        if not self._keyframes.has_begun:
            self._resumed = estimate
            self._output.resets = estimate.resets + 1
            if calibration:
                self._start_calibration(calibration)

    def locate(self, tracked: TrackedSet, arrival_ns: int | None = None) -> Resected:
        """The pose of a frame set, which must be later than the one before.

        The estimate is stamped with the exposure on the IMU's clock, so with the time offset added.
        `arrival_ns` is as in `add_imu`.
        """
        banned = self._blacklist
        self._blacklist = banned[:0]
        self._output.tracking_warnings = tracked.doubts
        offset_sigma = self._config.calibration.enabled * self.calibration.sigmas[0, TIME_OFFSET]
        self._timing.set_time_offset(tracked.t_ns, self._calibration.rig.time_offset, offset_sigma)
        now = self._frame_set(tracked.t_ns, tracked.tracks).without(banned)
        t_ns = self._timing.of_frame_set(tracked.t_ns, arrival_ns, partial(self._pose_in_map, now))
        now = replace(now, t_ns=t_ns)
        result = self._go_on(now) if self._keyframes.has_begun else self._start(now)
        self._before = now
        return Resected(result.estimate, result.keyframe, _union(result.rejected, banned))

    def extrapolate(self, t_ns: int) -> Estimate | None:
        """The latest estimate, carried on to a later time by the IMU if that can be believed."""
        latest = self._output.latest
        if latest is None or t_ns <= latest.t_ns or not self._motion.filter.is_initialized:
            return None
        stamp_ns = t_ns - self._output.stamp_shift_ns
        inertial = self._motion.filter.propagate(self._timing.clock.steady(stamp_ns))
        if inertial is None:
            return None
        judged = self._doubts.extrapolated_status(inertial, self._motion.located_ns, latest.state)
        return self._output.extrapolated(stamp_ns, inertial, judged)

    @property
    def _is_deflected(self) -> bool:
        """Whether cameras are off their estimated mounts, by vibration or by a knock."""
        return bool(self._flexure.vibration.any() or self._calibration.displaced.any())

    @property
    def _scale_doubt(self) -> str:
        if self._mapper.is_by_motion:
            return f"the scale is uncertain: {self._mapper.scale_needs}"
        cameras = self._calibration.uncertain_cameras
        return f"the scale is uncertain, as is the calibration of {cameras}"

    def _start_calibration(self, calibration: Calibration) -> None:
        self._calibration = CalibrationState(self._model, calibration)
        self._flexure = Flexure(self._model, calibration.vibration)
        flexure = self._flexure if self._config.calibration.enabled else None
        self._locator = PoseEstimator(self._rig, self._config.resection, flexure)

    def _frame_set(self, stamp_ns: int, tracks: Tracks) -> FrameRays:
        rays = self._model.rays(tracks)
        seen = self._calibration.rig.observations(rays, self._motion.twist)
        return FrameRays(stamp_ns, stamp_ns, tracks, rays, seen)

    def _start(self, now: FrameRays) -> Resected:
        """The first set with enough matches begins the map. Without stereo it takes motion."""
        found = self._mapper.initialize(now)
        inertial = found.inertial if found else None
        T = self._motion.initial_pose(now.t_ns, inertial.gravity if inertial else None)
        if self._resumed:
            T = self._resumed.T_odom_body
            self._output.frames = ReferenceFrames(np.eye(4), self._resumed.T_map_body @ inverse(T))
        self._motion.start(now.t_ns, T)
        self._output.update_gravity()
        if not (found or self._mapper.has_stereo(now.observations)):
            doubts = self._mapper.start_warnings
            return Resected(self._output.estimate(now.stamp_ns, np.eye(6), State.STARTING, *doubts))
        self._keyframes.segment_ns = now.stamp_ns
        self._doubts.accurate_ns = now.t_ns
        self._output.frames.T_keyframe = T
        self._begin_map(now, found)
        keyframe = self._keyframe(now, np.eye(6) * (1.0 if self._resumed else 1e-10))
        doubts = (self._scale_doubt + SETTLING,) if found else ()
        return Resected(self._output.located(now.stamp_ns, np.zeros((6, 6)), [*doubts]), keyframe)

    def _go_on(self, now: FrameRays) -> Resected:
        """Locate a frame set by vision, unless that fails or the IMU refuses it."""
        prediction = self._motion.predict(now.t_ns)
        self._output.frames.slew(prediction.T, (now.t_ns - self._motion.t_ns) / 1e9)
        located = self._by_vision(now, prediction)
        if not located or not self._motion.is_within_reach(now.t_ns, located.T):
            return self._coast(now, self._motion.with_gyroscope(now.t_ns, prediction))
        is_knocked = located.knocked is not None or self._calibration.displaced.any()
        if is_knocked or not self._gate.rejects(now.t_ns, located):
            return self._track(now, located, prediction)
        if located.is_recovered:
            return self._coast(now, prediction)
        rest = self._locator.near_prediction(
            now.observations, now.tracks.cameras, self._mapper.local, prediction, located.T
        )
        if rest and self._gate.passes(now.t_ns, rest):
            return self._track(now, rest, prediction)
        return self._overrule(now, located, prediction)

    def _by_vision(self, now: FrameRays, prediction: Prediction) -> VisualPose | None:
        motion = self._motion
        located = self._in_map(now, prediction)
        is_after_gap = now.t_ns - motion.located_ns > GAP_NS
        may_recover = motion.filter.state and not self._gate.is_rejecting
        if may_recover and (is_after_gap or not located):
            located = self._recovery.locate(
                self._mapper.local.points, now.tracks, now.observations, located
            )
        if located or is_after_gap or self._gate.is_rejecting:
            return located
        return self._locator.by_relative_motion(
            motion.T, self._before.observations, now.observations, prediction
        )

    def _in_map(self, now: FrameRays, prediction: Prediction) -> VisualPose | None:
        return self._locator.in_map(
            now.t_ns,
            now.observations,
            now.tracks.cameras,
            self._mapper.local,
            prediction,
            self._calibration.displaced,
        )

    def _pose_in_map(self, now: FrameRays, prediction: Prediction) -> Pose | None:
        located = self._in_map(now, prediction)
        return located.T if located else None

    def _track(self, now: FrameRays, located: VisualPose, prediction: Prediction) -> Resected:
        located = replace(located, T=orthonormalized(located.T))
        coasted = self._gate.accept(located.T)
        if coasted is not None:
            located = replace(located, rejected=_union(located.rejected, self._keyframes.ids))
        now = self._without_errors(now, located)
        recovery = None
        if located.is_recovered:
            located = self._recover(now, located, prediction)
            recovery = inverse(prediction.T) @ located.T
        self._add_points(now, located.T)
        scale_sigma = self._correct(now, located, prediction)
        is_levelled = self._level(now)

        moved = inverse(self._output.frames.T_keyframe) @ located.T
        step = np.concatenate([np.zeros(3), moved[:3, :3].T @ moved[:3, 3]]) * scale_sigma
        covariance = located.covariance + np.outer(step, step)
        if coasted is not None:
            covariance += coasted
        is_event = is_levelled or coasted is not None or located.knocked is not None
        is_due = self._is_keyframe_due(now, located, scale_sigma)
        keyframe = None
        if is_due or is_event or not located.inlier_count:
            keyframe = self._keyframe(now, covariance, located.deflections)
            keyframe = replace(keyframe, is_levelled=is_levelled, recovery=recovery)
            covariance = np.zeros((6, 6))
        doubts = self._doubts.tracking_warnings(
            now.t_ns, located.inlier_count, scale_sigma, self._scale_doubt
        )
        covariance = covariance + located.deflection_covariance
        estimate = self._output.located(now.stamp_ns, covariance, doubts)
        return Resected(estimate, keyframe, located.rejected)

    def _is_keyframe_due(self, now: FrameRays, located: VisualPose, scale_sigma: float) -> bool:
        config = self._config.resection
        T = located.T
        is_well_mapped = located.inlier_count >= _AMPLE_SUPPORT * config.min_points
        is_soon = self._keyframes.is_soon(now, scale_sigma, config.keyframe_interval_s)
        return needs_keyframe(
            T_keyframe_body=inverse(self._keyframes.T) @ T,
            keyframe_ids=self._keyframes.ids,
            ids=now.observations.ids,
            nearness=self._mapper.local.near_inverse_distance(now.observations.ids, T[:3, 3]),
            config=config,
            is_soon=is_soon and is_well_mapped and not self._mapper.is_by_motion,
        )

    def _recover(self, now: FrameRays, located: VisualPose, prediction: Prediction) -> VisualPose:
        """Begin a new local map where vision and the IMU together put the rig after a gap."""
        self._mapper.begin()
        if prediction.state:
            located = replace(located, T=prediction.state.updated(located.T, located.covariance).T)
            self._output.frames.absorb(prediction.T, located.T)
        else:
            self._output.resets += 1  # A guess is not worth keeping odometry at.
        self._doubts.add_disturbance(
            now.t_ns, distance(inverse(prediction.T) @ located.T), AFTER_DEAD_RECKONING
        )
        return located

    def _correct(self, now: FrameRays, located: VisualPose, prediction: Prediction) -> float:
        """Move on to a located pose. Returns the relative error of the scale."""
        motion = self._motion
        calibration = self._calibration
        T = located.T
        is_by_motion = self._mapper.is_by_motion
        calibration.update_scale_sigma(now.rays, now.observations, is_by_motion)
        motion.scale_sigma = calibration.scale_sigma
        self._doubts.add_stereo(
            0.0 if is_by_motion else scale.scale_sigma(self._rig, now.observations)
        )
        self._output.frames.add_step(T[:3, 3] - motion.T[:3, 3], calibration.scale_sigma)
        self._doubts.travel.add(now.t_ns, distance(inverse(motion.T) @ T))
        vibration = float(np.linalg.norm(self._flexure.vibration))
        motion.filter.monitor.vision.attitude_sigma = vibration
        was_initialized = motion.filter.is_initialized
        noise, tolerance = self._gate.noise(now.t_ns, located)
        motion.correct(now.t_ns, T, noise, calibration.scale_sigma, tolerance)
        self._keyframes.update_motion()
        if located.knocked is not None:
            calibration.knock(located.knocked)
        elif was_initialized and prediction.state and not motion.filter.is_initialized:
            miss = distance(inverse(prediction.T) @ T)
            self._doubts.add_disturbance(now.t_ns, miss, "vision and the IMU have just disagreed")
        return float(np.hypot(self._doubts.stereo_sigma, calibration.scale_sigma))

    def _level(self, now: FrameRays) -> bool:
        """Level the frames, if the IMU shows that they need it."""
        self._output.update_gravity()
        if not (self._motion.filter.is_initialized and self._output.frames.needs_levelling()):
            return False
        speed = float(np.linalg.norm(self._motion.twist[3:]))
        self._doubts.add_levelling(now.t_ns, self._output.level(now.stamp_ns), speed)
        return True

    def _without_errors(self, now: FrameRays, located: VisualPose) -> FrameRays:
        """Without the rejected tracks, and with the cameras where the fit has put them."""
        now = now.without(located.rejected)
        self._mapper.local.remove(located.rejected)
        if self._is_deflected or located.knocked is not None:
            rig = self._calibration.rig
            return replace(
                now,
                observations=rig.observations(now.rays, self._motion.twist, located.deflections),
            )
        return now

    def _overrule(self, now: FrameRays, located: VisualPose, prediction: Prediction) -> Resected:
        """Go on by the IMU, until vision agrees with it or shows what is wrong with it."""
        motion = self._motion
        state = self._doubts.dead_reckoning_status(
            now.t_ns, motion.t_ns, motion.located_ns, prediction
        )[0]
        self._gate.reject(now.t_ns, located, prediction)
        if motion.filter.monitor.is_imu_at_fault:
            guess = motion.at_constant_velocity(now.t_ns)
            return self._coast(now, Prediction(self._gate.T_by_vision, guess.covariance, None))
        self._begin_map(now)
        return Resected(
            self._output.estimate(now.stamp_ns, prediction.covariance, state, MOVING_SCENE)
        )

    def _coast(self, now: FrameRays, prediction: Prediction) -> Resected:
        """Go on by prediction, and begin a new map from there as soon as stereo allows."""
        motion = self._motion
        output = self._output
        rejected = self._keyframes.ids if self._gate.is_rejecting else self._keyframes.ids[:0]
        self._gate.end()
        now = now.without(rejected)
        state, doubt = self._doubts.dead_reckoning_status(
            now.t_ns, motion.t_ns, motion.located_ns, prediction
        )
        found = self._mapper.initialize(now)
        # With the IMU's velocity for a scale, one camera's tracks are enough to go on with.
        may_go_on = prediction.velocity is not None and self._mapper.has_tracks(now.observations)
        afresh = bool(found or may_go_on or self._mapper.has_stereo(now.observations))
        motion.dead_reckon(now.t_ns, prediction, afresh)
        self._keyframes.update_motion()
        if not motion.filter.is_initialized:
            output.frames.lose_level()
            output.update_gravity()
        if not afresh:
            estimate = output.estimate(now.stamp_ns, prediction.covariance, state, doubt)
            return Resected(estimate, None, rejected)
        if state is State.LOST:
            self._keyframes.segment_ns = now.stamp_ns
            output.frames.break_chain()
        if prediction.velocity is None:
            output.resets += 1
        self._begin_map(now, found)
        keyframe = self._keyframe(now, prediction.covariance)
        estimate = output.estimate(now.stamp_ns, np.zeros((6, 6)), state, doubt)
        return Resected(estimate, keyframe, rejected)

    def _add_points(self, now: FrameRays, T: Pose) -> None:
        self._mapper.add_points(now.observations, T)
        self._recovery.set_reference(T, now.tracks)

    def _begin_map(self, now: FrameRays, found: Initialization | None = None) -> None:
        self._mapper.begin(found)
        if found:
            self._calibration.scale_sigma = found.scale_sigma
            self._output.update_gravity()
        self._add_points(now, self._motion.T)

    def _keyframe(
        self, now: FrameRays, covariance: Floats, deflections: Floats | None = None
    ) -> Keyframe:
        if self._config.calibration.enabled:
            self._calibration.check_pairs(now.rays)
        calibration = replace(self.calibration, vibration=self._flexure.vibration)
        turns = deflections[:, :3] if self._is_deflected and deflections is not None else None
        return self._keyframes.make(now, covariance, calibration, turns)


def _union(few: Ints, others: Ints) -> Ints:
    return np.array(sorted({*few.tolist(), *others.tolist()}), np.int64)
