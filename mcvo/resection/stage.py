"""The resection stage: tracks in; a pose, and sometimes a keyframe, out."""

from dataclasses import dataclass, replace

import numpy as np

from mcvo.arrays import Floats, Ints, Pose, among
from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.geometry.observations import Observations
from mcvo.geometry.poses import distance, inverse, orthonormalized
from mcvo.measurements import ImuSample
from mcvo.messages import (
    NO_KEYFRAME,
    Estimate,
    Keyframe,
    MapUpdate,
    Resected,
    TrackedSet,
    Tracks,
)
from mcvo.resection import scale
from mcvo.resection.calibration_state import CalibrationState
from mcvo.resection.clock import SteadyClock, Step, is_near
from mcvo.resection.doubts import TrackingDoubts
from mcvo.resection.flexure import Flexure
from mcvo.resection.frames import Frames
from mcvo.resection.imu_gate import ImuGate
from mcvo.resection.keyframes import wants_keyframe
from mcvo.resection.local_map import LocalMap, is_stereo
from mcvo.resection.locator import Located, Locator
from mcvo.resection.motion import Motion, Prediction
from mcvo.resection.output import Output
from mcvo.resection.recovery import Recovery
from mcvo.result import State
from mcvo.rig import Rig
from mcvo.rig.calibration import TIME_OFFSET, Calibration
from mcvo.self_calibration import CameraRays, SensorModel
from mcvo.self_calibration.priors import file_calibration

_MIN_STAMP_SHIFT_NS = 500_000
"""With a smaller time offset, estimates keep the stamps of their images."""
_UNSEEN_NS = 10**9
"""For so long after a located frame set, the IMU's prediction is about as good as that."""
_SIGMAS = 2.5
_NOTICEABLE_TURN = 0.07
"""Levelling by less leaves the last second of travel right to a tenth, in radians."""
_AFTER_COASTING = "the last second of travel rests partly on the IMU alone"
_MOVING = (
    "the IMU alone carries the pose, as the tracks show a motion that it does not; "
    "something that moves may fill the view"
)


@dataclass(frozen=True)
class _Rays:
    """A frame set's tracks, as rays of its cameras and as rays of the body."""

    stamp_ns: int
    t_ns: int
    """On the `SteadyClock`."""
    tracks: Tracks
    rays: CameraRays
    seen: Observations


class Resection:
    """Never waits for the backend: stereo points of its own stand in until a map update comes."""

    def __init__(self, rig: Rig, config: Config, calibration: Calibration | None = None) -> None:
        """`calibration` is an earlier run's estimate to go on from, in place of the rig file."""
        if not rig.pairs:
            raise InputError(
                "the rig has no stereo pair: no two cameras 1 cm or more apart share a quarter "
                "of their view; check the extrinsics with `mcvo rig show`"
            )
        self._rig = rig
        self._config = config
        self._model = SensorModel(rig)
        self._motion = Motion(rig, config.imu)
        self._start_calibration(calibration or file_calibration(self._model, config.calibration))
        self._clock = SteadyClock()
        self._gate = ImuGate(self._motion)
        self._recovery = Recovery(rig, config.resection.min_points)
        self._output = Output(self._motion, expects_imu=bool(rig.imu and config.imu.enabled))
        self._local = LocalMap()
        self._doubts = TrackingDoubts(config.resection.min_points)
        self._before = self._frame_set(0, Tracks.empty())
        self._keyframe_ids = self._before.tracks.ids
        self._blacklist = self._before.tracks.ids
        self._resumed: Estimate | None = None
        self._segment_ns = NO_KEYFRAME
        self._keyframe_twist: Floats = np.zeros(6)
        self._is_unbroken = False
        """Whether the IMU has carried the state ever since the last keyframe."""

    @property
    def calibration(self) -> Calibration:
        """The latest estimate, for the tracker and for a later run to go on from."""
        return self._calibration.rig.calibration

    def take_events(self) -> list[str]:
        """What has happened since the last call, and changes no state: for a log."""
        return self._output.take_events()

    def add_imu(self, sample: ImuSample, arrival_ns: int | None = None) -> None:
        """Take an IMU sample. `arrival_ns` is on the monotonic clock, in a live system."""
        step = self._clock.pending("imu")
        self._clock.observe("imu", sample.t_ns, arrival_ns)
        if step and step.is_certain and self._clock.pending("imu"):  # Not for one wild stamp.
            self._step_clock(step)
        t_ns = self._clock.steady(sample.t_ns)
        self._motion.navigator.add(sample if t_ns == sample.t_ns else replace(sample, t_ns=t_ns))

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
            self._motion.navigator.follow(update.keyframe_ns, update.inertial)
        points = update.points.moved(T_chain_keyframe)
        is_changed = update.calibration and self._calibration.update(
            update.calibration, update.scale_sigma
        )
        if self._gate.is_overruling:
            return
        if is_changed and len(points):
            self._local.replace(points)
        else:
            self._local.refine(points)
        self._local.remove(update.blacklist)
        self._blacklist = _union(self._blacklist, update.blacklist)

    def resume(self, estimate: Estimate, calibration: Calibration | None = None) -> None:
        """Before the first keyframe: go on from the last estimate of an earlier process."""
        if self._segment_ns == NO_KEYFRAME:
            self._resumed = estimate
            self._output.resets = estimate.resets + 1
            if calibration:
                self._start_calibration(calibration)

    def locate(self, tracked: TrackedSet, arrival_ns: int | None = None) -> Resected:
        """The pose of a frame set, which must be later than the one before.

        The estimate is stamped with the exposure on the IMU's clock, so with the time offset added.
        `arrival_ns` is as in `add_imu`.
        """
        tracks = tracked.tracks
        banned = self._blacklist
        self._blacklist = banned[:0]
        if len(banned):
            tracks = tracks[~among(tracks.ids, banned)]
        self._output.tracking_doubts = tracked.doubts
        self._follow_time_offset(tracked.t_ns)
        now = self._frame_set(tracked.t_ns, tracks)
        now = self._follow_clock(now, arrival_ns)
        result = self._start(now) if self._segment_ns == NO_KEYFRAME else self._go_on(now)
        self._before = now
        return Resected(result.estimate, result.keyframe, _union(result.rejected, banned))

    def extrapolate(self, t_ns: int) -> Estimate | None:
        """The latest estimate, carried on to a later time by the IMU if that can be believed."""
        latest = self._output.latest
        if latest is None or t_ns <= latest.t_ns or not self._motion.navigator.is_initialized:
            return None
        stamp_ns = t_ns - self._output.stamp_shift_ns
        steady_ns = self._clock.steady(stamp_ns)
        prediction = self._motion.predict(steady_ns)
        if prediction.state is None:
            return None
        state, doubts = latest.state, self._output.own_doubts
        if steady_ns - self._motion.located_ns > _UNSEEN_NS:
            state, doubt = self._coasting_state(steady_ns, prediction)
            doubts = (doubt,)
        return self._output.extrapolated(stamp_ns, prediction.state, state, doubts)

    @property
    def _is_deflected(self) -> bool:
        """Whether cameras are off their estimated mounts, by vibration or by a knock."""
        return bool(self._flexure.vibration.any() or self._calibration.loose.any())

    def _start_calibration(self, calibration: Calibration) -> None:
        self._calibration = CalibrationState(self._model, calibration)
        self._flexure = Flexure(self._model, calibration.vibration)
        flexure = self._flexure if self._config.calibration.enabled else None
        self._locator = Locator(self._rig, self._config.resection, flexure)

    def _follow_time_offset(self, stamp_ns: int) -> None:
        """Read the IMU at the exposures. The stamps follow slowly enough to keep rising."""
        navigator = self._motion.navigator
        offset_ns = round(1e9 * self._calibration.rig.time_offset)
        navigator.samples.time_offset_ns = offset_ns
        if self._config.calibration.enabled:
            navigator.monitor.vision.offset_sigma = float(self.calibration.sigmas[0, TIME_OFFSET])
        shift_ns = offset_ns if abs(offset_ns) > _MIN_STAMP_SHIFT_NS else 0
        if self._output.latest:
            interval_ns = stamp_ns - self._before.stamp_ns
            shift_ns = max(shift_ns, self._output.stamp_shift_ns - interval_ns // 2)
        self._output.shift_stamps(shift_ns)

    def _follow_clock(self, now: _Rays, arrival_ns: int | None) -> _Rays:
        """Without a monotonic clock, a jump is a step if the rig has moved as if there were none."""
        self._clock.observe("cameras", now.stamp_ns, arrival_ns)
        step = self._clock.pending("cameras")
        if step and not step.is_certain and now.t_ns - step.size_ns > self._motion.t_ns:
            guess = self._motion.at_constant_velocity(now.t_ns - step.size_ns)
            located = self._in_map(now, guess)
            if located and is_near(self._motion.T, guess.T, located.T):
                self._step_clock(step)
        elif step and step.is_certain:
            self._step_clock(step)
        if step:
            self._clock.dismiss()
        return replace(now, t_ns=max(self._clock.steady(now.stamp_ns), self._motion.t_ns + 1))

    def _step_clock(self, step: Step) -> None:
        self._motion.navigator.samples.shift(self._clock.steady(step.boundary_ns), -step.size_ns)
        self._clock.accept(step)
        self._output.note(f"the clock has stepped ahead by {step.size_ns / 1e9:,.1f} s; going on")

    def _frame_set(self, stamp_ns: int, tracks: Tracks) -> _Rays:
        rays = self._model.rays(tracks)
        seen = self._calibration.rig.observations(rays, self._motion.twist)
        return _Rays(stamp_ns, self._clock.steady(stamp_ns), tracks, rays, seen)

    def _start(self, now: _Rays) -> Resected:
        """Stereo needs no motion: the first set with enough matches begins the map."""
        T = self._motion.upright(now.t_ns)
        if self._resumed:
            T = self._resumed.T_odom_body
            self._output.frames = Frames(np.eye(4), self._resumed.T_map_body @ inverse(T))
        self._motion.start(now.t_ns, T)
        self._output.see_gravity()
        if not self._has_stereo(now.seen):
            return Resected(self._output.estimate(now.stamp_ns, np.eye(6), State.STARTING))
        self._segment_ns = now.stamp_ns
        self._doubts.accurate_ns = now.t_ns
        self._output.frames.T_keyframe = T
        self._begin_map(now)
        keyframe = self._keyframe(now, np.eye(6) * (1.0 if self._resumed else 1e-10))
        return Resected(self._output.located(now.stamp_ns, np.zeros((6, 6)), []), keyframe)

    def _go_on(self, now: _Rays) -> Resected:
        """Locate a frame set by vision, unless that fails or the IMU refuses it."""
        motion, frames = self._motion, self._output.frames
        prediction = motion.predict(now.t_ns)
        frames.slew(prediction.T, (now.t_ns - motion.t_ns) / 1e9)
        located = self._in_map(now, prediction)
        is_after_gap = now.t_ns - motion.located_ns > _UNSEEN_NS
        if (
            motion.navigator.state
            and not self._gate.is_overruling
            and (is_after_gap or not located)
        ):
            located = self._recovery.locate(self._local.points, now.tracks, now.seen, located)
        if not located and not is_after_gap:
            located = self._locator.by_step(motion.T, self._before.seen, now.seen, prediction)
        if not located:
            return self._coast(now, motion.with_gyroscope(now.t_ns, prediction))
        if not self._is_refused(now, located):
            return self._track(now, located, prediction)
        if located.is_recovered:
            return self._coast(now, prediction)
        rest = self._locator.near_prediction(
            now.seen, now.tracks.cameras, self._local, prediction, located.T
        )
        if rest and self._gate.passes(now.t_ns, rest.T, self._noise(rest)):
            return self._track(now, rest, prediction)
        return self._overrule(now, located, prediction)

    def _in_map(self, now: _Rays, prediction: Prediction) -> Located | None:
        return self._locator.in_map(
            now.t_ns, now.seen, now.tracks.cameras, self._local, prediction, self._calibration.loose
        )

    def _is_refused(self, now: _Rays, located: Located) -> bool:
        if located.knocked is not None or self._calibration.loose.any():
            return False
        return self._gate.refuses(now.t_ns, located.T, self._noise(located))

    def _noise(self, located: Located) -> Floats:
        """The covariance of a located pose as the IMU sees it: with the calibration's errors."""
        motion = self._motion
        travel = (inverse(self._output.frames.T_keyframe) @ located.T)[:3, 3]
        travel = travel @ self._output.frames.T_keyframe[:3, :3].T @ located.T[:3, :3]
        covariance = located.covariance + located.deflection_covariance
        covariance[3:, 3:] += self._calibration.scale_sigma**2 * np.outer(travel, travel)
        change = motion.twist - self._keyframe_twist
        return covariance + motion.navigator.monitor.vision.offset_sigma**2 * np.outer(
            change, change
        )

    def _track(self, now: _Rays, located: Located, prediction: Prediction) -> Resected:
        motion, frames = self._motion, self._output.frames
        T = orthonormalized(located.T)
        coasted = None
        if self._gate.is_overruling:
            coasted = self._gate.accept(T)
            located = replace(located, rejected=_union(located.rejected, self._keyframe_ids))
        now = self._without_errors(now, located)
        recovery = None
        if located.is_recovered:
            if prediction.state:
                T = prediction.state.updated(T, located.covariance).T
            T_coasted = motion.with_gyroscope(now.t_ns, prediction).T
            recovery = inverse(T_coasted) @ T
            self._local = LocalMap()
            frames.absorb(T_coasted, T)
            self._doubts.disturb(now.t_ns, distance(recovery), _AFTER_COASTING)
        self._local.add_stereo(T, now.seen)
        self._recovery.remember(T, now.tracks)
        scale_sigma = self._correct(now, located, T)

        moved = inverse(frames.T_keyframe) @ T
        step = np.concatenate([np.zeros(3), moved[:3, :3].T @ moved[:3, 3]]) * scale_sigma
        covariance = located.covariance + np.outer(step, step)
        if coasted is not None:
            covariance = covariance + coasted
        keyframe = None
        is_levelled = self._level(now)
        nearness = self._local.nearness(now.seen.ids, T[:3, 3])
        if (
            not located.support
            or located.knocked is not None
            or coasted is not None
            or is_levelled
            or wants_keyframe(
                moved, self._keyframe_ids, now.seen.ids, nearness, self._config.resection
            )
        ):
            keyframe = self._keyframe(now, covariance, located.deflections)
            keyframe = replace(keyframe, is_levelled=is_levelled, recovery=recovery)
            covariance = np.zeros((6, 6))
        cameras = self._calibration.uncertain_cameras
        doubts = self._doubts.judge(now.t_ns, located.support, scale_sigma, cameras)
        covariance = covariance + located.deflection_covariance
        estimate = self._output.located(now.stamp_ns, covariance, doubts)
        return Resected(estimate, keyframe, located.rejected)

    def _correct(self, now: _Rays, located: Located, T: Pose) -> float:
        """Move on to a located pose. Returns the relative error of the scale."""
        motion, calibration = self._motion, self._calibration
        calibration.judge_scale(now.rays, now.seen)
        self._doubts.add_stereo(scale.scale_sigma(self._rig, now.seen))
        self._output.frames.add_step(T[:3, 3] - motion.T[:3, 3], calibration.scale_sigma)
        self._doubts.travel.add(now.t_ns, distance(inverse(motion.T) @ T))
        vibration = float(np.linalg.norm(self._flexure.vibration))
        motion.navigator.monitor.vision.attitude_sigma = vibration
        noise = self._noise(located)
        motion.correct(now.t_ns, T, noise, calibration.scale_sigma, self._gate.tolerance(T))
        self._is_unbroken &= motion.navigator.is_initialized
        if located.knocked is not None:
            calibration.knock(located.knocked)
        return float(np.hypot(self._doubts.stereo_sigma, calibration.scale_sigma))

    def _level(self, now: _Rays) -> bool:
        """Level the frames, if the IMU shows that they need it."""
        self._output.see_gravity()
        if not (self._motion.navigator.is_initialized and self._output.frames.needs_levelling()):
            return False
        turn = self._output.level(now.stamp_ns)
        if turn > _NOTICEABLE_TURN:
            speed = float(np.linalg.norm(self._motion.twist[3:]))
            self._doubts.disturb(now.t_ns, turn * speed, "the frames have just been levelled")
        return True

    def _without_errors(self, now: _Rays, located: Located) -> _Rays:
        """Without the rejected tracks, and with the cameras where the fit has put them."""
        tracks, rays, seen = now.tracks, now.rays, now.seen
        if len(located.rejected):
            kept = ~among(tracks.ids, located.rejected)
            tracks, rays, seen = tracks[kept], rays[kept], seen[kept]
            self._local.remove(located.rejected)
        if self._is_deflected or located.knocked is not None:
            seen = self._calibration.rig.observations(rays, self._motion.twist, located.deflections)
        return replace(now, tracks=tracks, rays=rays, seen=seen)

    def _overrule(self, now: _Rays, located: Located, prediction: Prediction) -> Resected:
        """Go on by the IMU, until vision agrees with it or shows what is wrong with it."""
        self._gate.overrule(now.t_ns, located.T)
        self._note_coasting(now, prediction)
        self._motion.overrule(now.t_ns, prediction, located.T, self._noise(located))
        if self._motion.navigator.monitor.blames_imu:
            guess = self._motion.at_constant_velocity(now.t_ns)
            return self._coast(now, Prediction(self._gate.T_by_vision, guess.covariance, None))
        self._begin_map(now)
        state = self._coasting_state(now.t_ns, prediction)[0]
        return Resected(self._output.estimate(now.stamp_ns, prediction.covariance, state, _MOVING))

    def _coast(self, now: _Rays, prediction: Prediction) -> Resected:
        """Go on by prediction, and begin a new map from there as soon as stereo allows."""
        rejected = self._keyframe_ids[: None if self._gate.is_overruling else 0]
        self._gate.end()
        now = self._without_errors(now, Located(prediction.T, prediction.covariance, 0, rejected))
        state, doubt = self._coasting_state(now.t_ns, prediction)
        afresh = self._has_stereo(now.seen)
        self._note_coasting(now, prediction)
        self._motion.coast(now.t_ns, prediction, afresh)
        self._is_unbroken &= self._motion.navigator.is_initialized
        if not self._motion.navigator.is_initialized:
            self._output.frames.lose_level()
            self._output.see_gravity()
        covariance = prediction.covariance
        keyframe = None
        if afresh:
            if state is State.LOST:
                self._segment_ns = now.stamp_ns
                self._output.frames.break_chain()
            if prediction.velocity is None:
                self._output.resets += 1
            self._begin_map(now)
            keyframe = self._keyframe(now, covariance)
            covariance = np.zeros((6, 6))
        estimate = self._output.estimate(now.stamp_ns, covariance, state, doubt)
        return Resected(estimate, keyframe, rejected)

    def _coasting_state(self, t_ns: int, prediction: Prediction) -> tuple[State, str]:
        if prediction.velocity is None:
            return State.LOST, "tracking is lost: too few tracks agree on a pose"
        if t_ns - self._motion.located_ns > self._config.imu.max_coast_s * 1e9:
            return State.LOST, "tracking is lost: the IMU alone has carried the pose for long"
        return State.DEGRADED, "the IMU alone carries the pose"

    def _note_coasting(self, now: _Rays, prediction: Prediction) -> None:
        if prediction.state and prediction.velocity is not None:
            seconds = min((now.t_ns - self._motion.t_ns) / 1e9, 1.0)
            error = _SIGMAS * prediction.state.speed_sigma * seconds
            self._doubts.disturb(now.t_ns, error, _AFTER_COASTING)

    def _has_stereo(self, seen: Observations) -> bool:
        return bool(is_stereo(seen.ids).sum() >= 2 * self._config.resection.min_points)

    def _begin_map(self, now: _Rays) -> None:
        self._local = LocalMap()
        self._local.add_stereo(self._motion.T, now.seen)
        self._recovery.remember(self._motion.T, now.tracks)

    def _keyframe(
        self, now: _Rays, covariance: Floats, deflections: Floats | None = None
    ) -> Keyframe:
        motion, frames = self._motion, self._output.frames
        T = motion.T
        t_ns = now.stamp_ns + self._output.stamp_shift_ns
        frames.add_keyframe(t_ns, T, covariance)
        motion.navigator.anchor(t_ns)
        inertial = motion.inertial(self._is_unbroken)
        self._keyframe_ids = now.tracks.ids
        self._keyframe_twist = motion.twist
        self._is_unbroken = inertial is not None
        if self._config.calibration.enabled:
            self._calibration.check_pairs(now.rays)
        turns = deflections[:, :3] if self._is_deflected and deflections is not None else None
        return Keyframe(
            t_ns=t_ns,
            segment_ns=self._segment_ns,
            T_chain_body=T,
            T_odom_body=frames.T_odom_chain @ T,
            T_map_body=frames.T_map_chain @ T,
            map_covariance=frames.covariances(T, np.zeros((6, 6)))[1],
            covariance=covariance,
            tracks=now.tracks,
            inertial=inertial,
            calibration=replace(self.calibration, vibration=self._flexure.vibration),
            deflections=turns,
            twist=motion.twist,
            time_offset_ns=self._output.stamp_shift_ns,
        )


def _union(few: Ints, others: Ints) -> Ints:
    return np.array(sorted({*few.tolist(), *others.tolist()}), np.int64)
