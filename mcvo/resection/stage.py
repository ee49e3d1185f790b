"""The resection stage: tracks in; a pose, and sometimes a keyframe, out."""

from dataclasses import replace

import numpy as np

from mcvo.arrays import Floats, Ints, Pose, among
from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.geometry.observations import Observations
from mcvo.geometry.poses import inverse, orthonormalized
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
from mcvo.resection.frames import Frames
from mcvo.resection.keyframes import wants_keyframe
from mcvo.resection.local_map import LocalMap, is_stereo
from mcvo.resection.locator import Located, Locator
from mcvo.resection.motion import Motion, Prediction
from mcvo.resection.watch import Watch
from mcvo.result import State
from mcvo.rig import Rig

_FEW_POINTS = 3
"""Under this multiple of `min_points`, a pose counts as degraded."""


class Resection:
    """Never waits for the backend: stereo points of its own stand in until a map update comes."""

    def __init__(self, rig: Rig, config: Config) -> None:
        if not rig.pairs:
            raise InputError(
                "the rig has no stereo pair: no two cameras 1 cm or more apart share a quarter "
                "of their view; check the extrinsics with `mcvo rig show`"
            )
        self._rig, self._config = rig, config
        self._motion = Motion(rig, config.imu)
        self._locator = Locator(rig, config.resection)
        self._frames = Frames(np.eye(4), np.eye(4))
        self._local, self._watch = LocalMap(), Watch(rig)
        self._before = Tracks.empty().observations(rig)
        self._keyframe_ids = self._blacklist = self._before.ids
        self._resumed: Estimate | None = None
        self._latest: Estimate | None = None
        self._segment_ns, self._resets = NO_KEYFRAME, 0
        self._scale_sigma, self._imu_held = 0.0, False

    def add_imu(self, sample: ImuSample) -> None:
        """Take an IMU sample."""
        self._motion.navigator.add(sample)

    def apply(self, update: MapUpdate) -> None:
        """Take the backend's refinement, however late it comes."""
        T_chain_keyframe = self._frames.apply(update)
        if T_chain_keyframe is not None:
            self._local.refine(update.points.moved(T_chain_keyframe))
            self._local.remove(update.blacklist)
            self._blacklist = _union(self._blacklist, update.blacklist)

    def resume(self, estimate: Estimate) -> None:
        """Before the first keyframe: go on from the last estimate of an earlier process."""
        if self._segment_ns == NO_KEYFRAME:
            self._resumed, self._resets = estimate, estimate.resets + 1

    def locate(self, tracked: TrackedSet) -> Resected:
        """The pose of a frame set, which must be later than the one before."""
        t_ns, tracks = tracked.t_ns, tracked.tracks
        banned, self._blacklist = self._blacklist, self._blacklist[:0]
        tracks = tracks[~among(tracks.ids, banned)] if len(banned) else tracks
        seen = tracks.observations(self._rig)
        if self._segment_ns == NO_KEYFRAME:
            result = self._start(t_ns, tracks, seen)
        else:
            prediction = self._motion.predict(t_ns)
            self._frames.slew(prediction.T, (t_ns - self._motion.t_ns) / 1e9)
            located = self._locator.in_map(seen, self._local, prediction)
            located = located or self._locator.by_step(
                self._motion.T, self._before, seen, prediction
            )
            self._watch.see(t_ns, tracked.tracks, located.T if located else None)
            if located:
                result = self._track(t_ns, tracks, seen, located)
            else:
                result = self._coast(t_ns, tracks, seen, prediction)
        self._before, self._latest = seen, result.estimate
        return Resected(result.estimate, result.keyframe, _union(result.rejected, banned))

    def extrapolate(self, t_ns: int) -> Estimate | None:
        """The latest estimate, carried on to a later time by the IMU if that can be believed."""
        if self._latest is None or t_ns <= self._latest.t_ns:
            return None
        prediction = self._motion.predict(t_ns)
        if prediction.velocity is None:
            return None
        covariance = self._latest.keyframe_covariance + prediction.covariance
        estimate = self._estimate(t_ns, prediction.T, covariance, self._latest.state)
        return replace(estimate, twist=self._motion.twist_at(t_ns, prediction))

    def _start(self, t_ns: int, tracks: Tracks, seen: Observations) -> Resected:
        """Stereo needs no motion: the first set with enough matches begins the map."""
        T = self._motion.upright(t_ns)
        if self._resumed:
            T = self._resumed.T_odom_body
            self._frames = Frames(np.eye(4), self._resumed.T_map_body @ inverse(T))
        self._motion.start(t_ns, T)
        if not self._has_stereo(seen):
            return Resected(self._estimate(t_ns, T, np.eye(6), State.STARTING))
        self._segment_ns, self._frames.T_keyframe = t_ns, T
        self._local.add_stereo(T, seen)
        keyframe = self._keyframe(t_ns, tracks, np.eye(6) * (1.0 if self._resumed else 1e-10))
        return Resected(self._estimate(t_ns, T, np.zeros((6, 6)), State.TRACKING), keyframe)

    def _track(self, t_ns: int, tracks: Tracks, seen: Observations, located: Located) -> Resected:
        T, config = orthonormalized(located.T), self._config.resection
        self._motion.correct(t_ns, T, located.covariance)
        self._imu_held &= self._motion.navigator.fit is not None
        if len(located.rejected):
            kept = ~among(seen.ids, located.rejected)
            tracks, seen = tracks[kept], seen[kept]
            self._local.remove(located.rejected)
        self._local.add_stereo(T, seen)
        self._scale_sigma += 0.2 * (scale.scale_sigma(self._rig, seen) - self._scale_sigma)

        moved = inverse(self._frames.T_keyframe) @ T
        step = np.concatenate([np.zeros(3), moved[:3, :3].T @ moved[:3, 3]]) * self._scale_sigma
        covariance, keyframe = located.covariance + np.outer(step, step), None
        nearness = self._local.nearness(seen.ids, T[:3, 3])
        if not located.support or wants_keyframe(
            moved, self._keyframe_ids, seen.ids, nearness, config
        ):
            keyframe, covariance = self._keyframe(t_ns, tracks, covariance), np.zeros((6, 6))
        doubts = []
        if located.support < _FEW_POINTS * config.min_points:
            doubts.append("few mapped points are in sight")
        if self._scale_sigma > scale.WEAK:
            doubts.append("the scale is weak: the scene is too far for stereo, or no pair sees it")
        state = State.DEGRADED if doubts else State.TRACKING
        return Resected(
            self._estimate(t_ns, T, covariance, state, *doubts), keyframe, located.rejected
        )

    def _coast(
        self, t_ns: int, tracks: Tracks, seen: Observations, prediction: Prediction
    ) -> Resected:
        """Go on by prediction, and begin a new map from there as soon as stereo allows."""
        felt, afresh = prediction.velocity is not None, self._has_stereo(seen)
        self._motion.coast(t_ns, prediction, afresh)
        self._imu_held &= felt
        covariance, keyframe = prediction.covariance, None
        if afresh:
            if not felt:
                self._segment_ns, self._resets = t_ns, self._resets + 1
                self._frames.break_chain()
            self._local = LocalMap()
            self._local.add_stereo(prediction.T, seen)
            keyframe, covariance = self._keyframe(t_ns, tracks, covariance), np.zeros((6, 6))
        if felt:
            state, doubt = State.DEGRADED, "the IMU alone carries the pose"
        else:
            state, doubt = State.LOST, "tracking is lost: too few tracks agree on a pose"
        return Resected(self._estimate(t_ns, prediction.T, covariance, state, doubt), keyframe)

    def _has_stereo(self, seen: Observations) -> bool:
        return bool(is_stereo(seen.ids).sum() >= 2 * self._config.resection.min_points)

    def _keyframe(self, t_ns: int, tracks: Tracks, covariance: Floats) -> Keyframe:
        T, frames, fit = self._motion.T, self._frames, self._motion.navigator.fit
        frames.add_keyframe(t_ns, T, covariance)
        inertial = None
        if fit is not None:
            velocity, gravity = np.array([fit.velocity, fit.gravity]) @ T[:3, :3]
            inertial = Inertial(velocity, gravity, fit.gravity_sigma, fit.gyro_bias, self._imu_held)
        self._keyframe_ids, self._imu_held = tracks.ids, fit is not None
        T_odom_body, T_map_body = frames.T_odom_chain @ T, frames.T_map_chain @ T
        map_covariance = frames.covariances(T, np.zeros((6, 6)))[1]
        return Keyframe(
            t_ns, self._segment_ns, T, T_odom_body, T_map_body, map_covariance, covariance,
            tracks, inertial,
        )  # fmt: skip

    def _estimate(
        self, t_ns: int, T: Pose, covariance: Floats, state: State, *doubts: str
    ) -> Estimate:
        frames, motion = self._frames, self._motion
        odom_covariance, map_covariance = frames.covariances(T, covariance)
        doubts += frames.doubts + self._watch.doubts
        if motion.navigator.fault:
            doubts = (*doubts, f"vision carries on without the IMU: {motion.navigator.fault}")
        return Estimate(
            t_ns, state,
            frames.T_odom_chain @ T, odom_covariance,
            frames.T_map_chain @ T, map_covariance,
            motion.twist_at(t_ns), motion.twist_covariance,
            frames.keyframe_ns, inverse(frames.T_keyframe) @ T, covariance,
            frames.georeferenced, motion.navigator.fit is not None, self._resets, doubts,
        )  # fmt: skip


def _union(few: Ints, others: Ints) -> Ints:
    return np.array(sorted({*few.tolist(), *others.tolist()}), np.int64)
