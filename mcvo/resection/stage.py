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
    Inertial,
    Keyframe,
    MapUpdate,
    Resected,
    TrackedSet,
    Tracks,
)
from mcvo.resection import scale
from mcvo.resection.calibration_state import CalibrationState
from mcvo.resection.doubts import TrackingDoubts
from mcvo.resection.flexure import Flexure
from mcvo.resection.frames import Frames
from mcvo.resection.keyframes import wants_keyframe
from mcvo.resection.local_map import LocalMap, is_stereo
from mcvo.resection.locator import Located, Locator
from mcvo.resection.motion import Motion, Prediction
from mcvo.result import State
from mcvo.rig import Rig
from mcvo.rig.calibration import TIME_OFFSET, Calibration
from mcvo.self_calibration import CameraRays, SensorModel
from mcvo.self_calibration.priors import file_calibration

_MIN_STAMP_SHIFT_NS = 500_000
"""With a smaller time offset, estimates keep the stamps of their images."""


@dataclass(frozen=True)
class _Rays:
    """A frame set's tracks, as rays of its cameras and as rays of the body."""

    t_ns: int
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
        self._frames = Frames(np.eye(4), np.eye(4))
        self._local = LocalMap()
        self._doubts = TrackingDoubts(config.resection.min_points)
        self._before = self._frame_set(0, Tracks.empty())
        self._keyframe_ids = self._before.tracks.ids
        self._blacklist = self._before.tracks.ids
        self._resumed: Estimate | None = None
        self._latest: Estimate | None = None
        self._segment_ns = NO_KEYFRAME
        self._resets = 0
        self._stamp_shift_ns = 0
        """From a frame set's stamp to that of its estimate."""
        self._imu_held = False

    @property
    def calibration(self) -> Calibration:
        """The latest estimate, for the tracker and for a later run to go on from."""
        return self._calibration.rig.calibration

    def add_imu(self, sample: ImuSample) -> None:
        """Take an IMU sample."""
        self._motion.navigator.add(sample)

    def apply(self, update: MapUpdate) -> None:
        """Take the backend's refinement, however late it comes."""
        position = self._frames.refined_position(self._motion.T)
        T_chain_keyframe = self._frames.apply(update)
        if T_chain_keyframe is None:
            return
        correction = self._frames.refined_position(self._motion.T) - position
        self._doubts.travel.correct(float(np.linalg.norm(correction)))
        points = update.points.moved(T_chain_keyframe)
        is_changed = update.calibration and self._calibration.update(
            update.calibration, update.scale_sigma
        )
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
            self._resets = estimate.resets + 1
            if calibration:
                self._start_calibration(calibration)

    def locate(self, tracked: TrackedSet) -> Resected:
        """The pose of a frame set, which must be later than the one before.

        The estimate is stamped with the exposure on the IMU's clock, so with the time offset added.
        """
        tracks = tracked.tracks
        banned = self._blacklist
        self._blacklist = banned[:0]
        if len(banned):
            tracks = tracks[~among(tracks.ids, banned)]
        self._follow_time_offset(tracked.t_ns)
        now = self._frame_set(tracked.t_ns, tracks)
        if self._segment_ns == NO_KEYFRAME:
            result = self._start(now)
        else:
            prediction = self._motion.predict(now.t_ns)
            self._frames.slew(prediction.T, (now.t_ns - self._motion.t_ns) / 1e9)
            loose = self._calibration.loose
            located = self._locator.in_map(
                now.t_ns, now.seen, tracks.cameras, self._local, prediction, loose
            )
            located = located or self._locator.by_step(
                self._motion.T, self._before.seen, now.seen, prediction
            )
            result = self._track(now, located) if located else self._coast(now, prediction)
        self._before = now
        self._latest = result.estimate
        return Resected(result.estimate, result.keyframe, _union(result.rejected, banned))

    def extrapolate(self, t_ns: int) -> Estimate | None:
        """The latest estimate, carried on to a later time by the IMU if that can be believed."""
        if self._latest is None or t_ns <= self._latest.t_ns:
            return None
        stamp_ns = t_ns - self._stamp_shift_ns
        prediction = self._motion.predict(stamp_ns)
        if prediction.velocity is None:
            return None
        covariance = self._latest.keyframe_covariance + prediction.covariance
        estimate = self._estimate(stamp_ns, prediction.T, covariance, self._latest.state)
        return replace(estimate, twist=self._motion.twist_at(stamp_ns, prediction))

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
            navigator.vision.offset_sigma = float(self.calibration.sigmas[0, TIME_OFFSET])
        shift_ns = offset_ns if abs(offset_ns) > _MIN_STAMP_SHIFT_NS else 0
        if self._latest:
            shift_ns = max(shift_ns, self._stamp_shift_ns - (stamp_ns - self._before.t_ns) // 2)
        self._stamp_shift_ns = shift_ns

    def _frame_set(self, t_ns: int, tracks: Tracks) -> _Rays:
        rays = self._model.rays(tracks)
        return _Rays(
            t_ns, tracks, rays, self._calibration.rig.observations(rays, self._motion.twist)
        )

    def _start(self, now: _Rays) -> Resected:
        """Stereo needs no motion: the first set with enough matches begins the map."""
        T = self._motion.upright(now.t_ns)
        if self._resumed:
            T = self._resumed.T_odom_body
            self._frames = Frames(np.eye(4), self._resumed.T_map_body @ inverse(T))
        self._motion.start(now.t_ns, T)
        if not self._has_stereo(now.seen):
            return Resected(self._estimate(now.t_ns, T, np.eye(6), State.STARTING))
        self._segment_ns = now.t_ns
        self._doubts.accurate_ns = now.t_ns
        self._frames.T_keyframe = T
        self._local.add_stereo(T, now.seen)
        keyframe = self._keyframe(now, np.eye(6) * (1.0 if self._resumed else 1e-10))
        return Resected(self._estimate(now.t_ns, T, np.zeros((6, 6)), State.TRACKING), keyframe)

    def _track(self, now: _Rays, located: Located) -> Resected:
        T = orthonormalized(located.T)
        config = self._config.resection
        now = self._without_errors(now, located)
        self._local.add_stereo(T, now.seen)
        self._calibration.judge_scale(now.rays, now.seen)
        self._doubts.add_stereo(scale.scale_sigma(self._rig, now.seen))
        scale_sigma = float(np.hypot(self._doubts.stereo_sigma, self._calibration.scale_sigma))
        self._frames.add_step(T[:3, 3] - self._motion.T[:3, 3], self._calibration.scale_sigma)
        self._doubts.travel.add(now.t_ns, distance(inverse(self._motion.T) @ T))
        self._motion.navigator.vision.attitude_sigma = float(
            np.linalg.norm(self._flexure.vibration)
        )
        noise = located.covariance + located.deflection_covariance
        self._motion.correct(now.t_ns, T, noise, self._calibration.scale_sigma)
        self._imu_held &= self._motion.navigator.fit is not None
        if located.knocked is not None:
            self._calibration.knock(located.knocked)

        moved = inverse(self._frames.T_keyframe) @ T
        step = np.concatenate([np.zeros(3), moved[:3, :3].T @ moved[:3, 3]]) * scale_sigma
        covariance = located.covariance + np.outer(step, step)
        keyframe = None
        nearness = self._local.nearness(now.seen.ids, T[:3, 3])
        if (
            not located.support
            or located.knocked is not None
            or wants_keyframe(moved, self._keyframe_ids, now.seen.ids, nearness, config)
        ):
            keyframe = self._keyframe(now, covariance, located.deflections)
            covariance = np.zeros((6, 6))
        cameras = self._calibration.uncertain_cameras
        doubts = self._doubts.judge(now.t_ns, located.support, scale_sigma, cameras)
        state = State.DEGRADED if doubts else State.TRACKING
        covariance = covariance + located.deflection_covariance
        estimate = self._estimate(now.t_ns, T, covariance, state, *doubts)
        return Resected(estimate, keyframe, located.rejected)

    def _without_errors(self, now: _Rays, located: Located) -> _Rays:
        """Without the rejected tracks, and with the cameras where the fit has put them."""
        tracks, rays, seen = now.tracks, now.rays, now.seen
        if len(located.rejected):
            kept = ~among(tracks.ids, located.rejected)
            tracks, rays, seen = tracks[kept], rays[kept], seen[kept]
            self._local.remove(located.rejected)
        if self._is_deflected or located.knocked is not None:
            seen = self._calibration.rig.observations(rays, self._motion.twist, located.deflections)
        return _Rays(now.t_ns, tracks, rays, seen)

    def _coast(self, now: _Rays, prediction: Prediction) -> Resected:
        """Go on by prediction, and begin a new map from there as soon as stereo allows."""
        felt = prediction.velocity is not None
        afresh = self._has_stereo(now.seen)
        self._motion.coast(now.t_ns, prediction, afresh)
        self._imu_held &= felt
        covariance = prediction.covariance
        keyframe = None
        if afresh:
            if not felt:
                self._segment_ns = now.t_ns
                self._resets += 1
                self._frames.break_chain()
            self._local = LocalMap()
            self._local.add_stereo(prediction.T, now.seen)
            keyframe = self._keyframe(now, covariance)
            covariance = np.zeros((6, 6))
        if felt:
            state, doubt = State.DEGRADED, "the IMU alone carries the pose"
        else:
            state, doubt = State.LOST, "tracking is lost: too few tracks agree on a pose"
        return Resected(self._estimate(now.t_ns, prediction.T, covariance, state, doubt), keyframe)

    def _has_stereo(self, seen: Observations) -> bool:
        return bool(is_stereo(seen.ids).sum() >= 2 * self._config.resection.min_points)

    def _keyframe(
        self, now: _Rays, covariance: Floats, deflections: Floats | None = None
    ) -> Keyframe:
        T, frames, fit = self._motion.T, self._frames, self._motion.navigator.fit
        t_ns = now.t_ns + self._stamp_shift_ns
        frames.add_keyframe(t_ns, T, covariance)
        inertial = None
        if fit is not None:
            velocity, gravity = np.array([fit.velocity, fit.gravity]) @ T[:3, :3]
            inertial = Inertial(velocity, gravity, fit.gravity_sigma, fit.gyro_bias, self._imu_held)
        self._keyframe_ids = now.tracks.ids
        self._imu_held = fit is not None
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
            twist=self._motion.twist_at(now.t_ns),
            time_offset_ns=self._stamp_shift_ns,
        )

    def _estimate(
        self, stamp_ns: int, T: Pose, covariance: Floats, state: State, *doubts: str
    ) -> Estimate:
        frames, motion = self._frames, self._motion
        odom_covariance, map_covariance = frames.covariances(T, covariance)
        odom_covariance += frames.scale_covariance(T)
        twist = motion.twist_at(stamp_ns)
        if motion.navigator.fit is not None:
            # The pose is that of the exposure, whose time on the IMU's clock is uncertain.
            timing = motion.navigator.vision.offset_sigma**2 * np.outer(twist, twist)
            odom_covariance += timing
            map_covariance += timing
        doubts += frames.doubts
        if motion.navigator.fault:
            doubts = (*doubts, f"vision carries on without the IMU: {motion.navigator.fault}")
        return Estimate(
            t_ns=stamp_ns + self._stamp_shift_ns,
            state=state,
            T_odom_body=frames.T_odom_chain @ T,
            odom_covariance=odom_covariance,
            T_map_body=frames.T_map_chain @ T,
            map_covariance=map_covariance,
            twist=twist,
            twist_covariance=motion.twist_covariance,
            keyframe_ns=frames.keyframe_ns,
            T_keyframe_body=inverse(frames.T_keyframe) @ T,
            keyframe_covariance=covariance,
            georeferenced=frames.georeferenced,
            imu_trusted=motion.navigator.fit is not None,
            resets=self._resets,
            doubts=doubts,
        )


def _union(few: Ints, others: Ints) -> Ints:
    return np.array(sorted({*few.tolist(), *others.tolist()}), np.int64)
