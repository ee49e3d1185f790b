"""The inner window: the recent keyframes and the calibration in full detail (Schneider 2014, 2.3).

The scene points are eliminated beforehand, which leaves dense normal equations. The window has a
frame of its own, which GNSS and loops never move, so what is linearized in it stays valid.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcvo.backend.gnss.distances import DistanceFactors, ReadingTrack
from mcvo.backend.window.extrinsics_walk import ExtrinsicsRandomWalk
from mcvo.backend.window.group_geometry import CameraGroup
from mcvo.backend.window.imu_factors import ImuFactors
from mcvo.backend.window.solver import WindowSolver
from mcvo.backend.window.state import WindowState
from mcvo.backend.window.visual_factor import VisualFactor
from mcvo.config import Config
from mcvo.core.arrays import Floats, Ints, Pose, isin
from mcvo.geometry.normal_equations import LinearFactors, NormalEquations
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import increments, inverse, orthonormalized
from mcvo.inertial import ImuBuffer
from mcvo.inertial.state import MAX_SPEED
from mcvo.messages import Inertial, Keyframe
from mcvo.rig import ImuModel
from mcvo.rig.calibration import Calibration
from mcvo.self_calibration import CalibratedRig, CameraRays, SensorModel
from mcvo.self_calibration.priors import is_plausible

_LOOSE = np.diag(np.repeat([0.05**2, 0.2**2], 3))
"""Added to the resection's motion, which is only there for what the tracks leave open."""
_WITHOUT_SCALE = np.diag(np.repeat([0.0, 5.0**2], 3))
"""Added too without stereo, where resection has its scale from the window itself."""
_MOTION_WEAKENING = 9.0
"""On its covariance, as it may come from the same IMU samples that the window has."""
_EPOCH_KEYFRAMES = 4
_EPOCH_S = 1.0
"""An epoch ends once it has both so many keyframes and so many seconds."""
_LONGEST_EPOCH_S = 5.0
_MAX_EPOCHS = 12
_AMPLE_SPAN_NS = 7 * 10**9
_AMPLE_SHARE = 2 / 3
_KNOWN_SCALE = 0.01
"""A window that spans so long, and knows the scale so well, needs only this share of its size."""
_FINISH_EVERY = 4
"""Keyframes between two sums of the ended tracks. A sum costs more than its few rays do."""
_MAX_ITERATIONS = 8
_CONVERGED_PX = 0.3
"""A step that moves no camera's rays by more than this needs no second one."""
_DRIFT = np.array([0.002, 0.002, 0.002, 0.002, 1e-6, 1e-6, 1e-5])
"""Of the states of a lens and of a time offset, per sqrt(s), as the cameras warm up."""
_TOE_IN_SIGMAS = 3.0
_STEADY_FLOW_S = 0.7
"""A second keyframe within this time shows how the first one's rays moved."""


@dataclass(frozen=True)
class WindowUpdate:
    """What a keyframe did to the scene points, in the window's frame."""

    live: ScenePoints
    finished: ScenePoints
    blacklist: Ints
    T_oldest_refined: Pose
    """How the body's pose at the oldest keyframe changed. Its cameras' pose is the datum."""


class SlidingWindow:
    """`poses` (K, 4, 4) are those of the keyframes numbered from `first`."""

    def __init__(
        self,
        model: SensorModel,
        config: Config,
        samples: ImuBuffer,
        number: int,
        keyframe: Keyframe,
        calibration: Calibration,
        gnss: ReadingTrack | None = None,
    ) -> None:
        """`gnss` gives the scale to a rig without stereo."""
        self._model = model
        self._config = config
        self.first = number
        self.calibration = calibration
        """As of the newest keyframe."""
        self.newest_rays: CameraRays
        self._first_keyframe: Keyframe | None = keyframe
        """Until the second has come."""
        self._batch_until = number + config.backend.batch_keyframes
        self._T_chain = keyframe.T_chain_body
        self._state = state = WindowState(
            model, keyframe.stamp_ns, keyframe.T_odom_body, keyframe.twist, calibration
        )
        self._visual = [
            VisualFactor(CameraGroup(model, group), config, state) for group in model.rig.groups
        ]
        imu = model.rig.imu or ImuModel()
        self._inertial = ImuFactors(state, samples, imu, config.imu.gravity)
        self._distances = DistanceFactors(gnss, state) if gnss else None
        self._walk = ExtrinsicsRandomWalk(model, state, calibration.bending)
        self._solver = WindowSolver(model, config, state, self._walk)
        self._motions = np.zeros((0, 4, 4))
        """(K - 1, 4, 4) From each keyframe to the next, by resection."""
        self._motion_whitening = np.zeros((0, 6, 6))
        self._prior = NormalEquations.zeros(state.columns.size)
        """The rig file's, and all that has been marginalized."""
        columns = state.calibration_columns
        self._prior.H[np.ix_(columns, columns)] = _inverse(calibration.covariance)

    @property
    def poses(self) -> Floats:
        """`T_window_body`."""
        return self._state.poses

    @property
    def newest(self) -> int:
        """The number of the latest keyframe."""
        return self.first + len(self.poses) - 1

    @property
    def rig_rotation_covariance(self) -> Floats:
        """(3, 3) Of the cameras' mean rotation on the body, against where the file has it."""
        return self._solver.rig_rotation_covariance

    @property
    def scale_sigma(self) -> float:
        """The relative error of the distance travelled lately. Infinite without one."""
        return self._solver.scale_sigma

    def down(self) -> tuple[Floats, float] | None:
        """Gravity's direction in the newest keyframe's body frame and its deviation, if known."""
        if not self._inertial.has_started:
            return None
        return self._state.down @ self.poses[-1, :3, :3], self._solver.down_sigma

    def inertial(self) -> Inertial | None:
        """The newest keyframe's inertial state, if the window knows it."""
        if not self._inertial.is_current:
            return None
        vector = self._state.inertial_vector(self._config.imu.gravity)[0]
        return Inertial.of(vector, self._solver.inertial_covariance, self._inertial.connects_newest)

    @property
    def motion_covariances(self) -> Floats:
        """(M, 6, 6) Of the motions to the last few keyframes, each from the one before."""
        return self._solver.motion_covariances

    def mounts(self) -> Floats:
        """(K, C, 4, 4) `T_body_cam` at each keyframe, vibration and delays included."""
        mounts = np.empty((len(self.poses), self._model.count, 4, 4))
        for group, visual in zip(self._model.rig.groups, self._visual, strict=True):
            mounts[:, list(group)] = visual.mounts()
        return mounts

    def start(self, keyframe: Keyframe) -> WindowUpdate:
        """Adjust the calibration to the stereo matches of the keyframe that made the window."""
        return self._adjust(keyframe)

    def add(self, keyframe: Keyframe) -> WindowUpdate:
        """Adjust with one more keyframe. After a `LinAlgError` the window is of no more use."""
        state = self._state
        if self._is_full:
            self._marginalize(
                min(int(state.epochs[(len(self.poses) - 1) // 3]) + 1, len(state.links) - 1)
            )
        if self._first_keyframe:
            self._complete_first(self._first_keyframe, keyframe)
            self._first_keyframe = None
        anew = self._inertial.begins_anew(keyframe.stamp_ns, keyframe.inertial)
        self._append(keyframe, anew)
        return self._adjust(keyframe, anew)

    @property
    def _is_full(self) -> bool:
        """Keyframes that are far apart fill it sooner, as few tracks span them all."""
        state = self._state
        most: float = self._config.backend.window
        is_long = state.stamps_ns[-1] - state.stamps_ns[0] >= _AMPLE_SPAN_NS
        if is_long and self.scale_sigma < _KNOWN_SCALE:
            most = _AMPLE_SHARE * most
        return len(self.poses) >= most or len(state.links) >= _MAX_EPOCHS

    def _complete_first(self, first: Keyframe, second: Keyframe) -> None:
        """Give a first image's rays their rates, or they would testify against a readout time."""
        seconds = (second.stamp_ns - first.stamp_ns) / 1e9
        if first.tracks.flow.any() or not second.tracks.rates.any():
            return
        if 0 < seconds < _STEADY_FLOW_S:
            tracks = first.tracks.with_rates_by(second.tracks, seconds)
            rays = self._model.rays(tracks, self.first)
            for visual in self._visual:
                visual.replace_first(rays)

    def _append(self, keyframe: Keyframe, begins_epoch: bool) -> None:
        motion = inverse(self._T_chain) @ keyframe.T_chain_body
        self._T_chain = keyframe.T_chain_body
        self._motions = np.concatenate([self._motions, motion[None]])
        covariance = keyframe.covariance
        if keyframe.recovery is None:
            covariance = _MOTION_WEAKENING * covariance + _LOOSE
        is_new_state = keyframe.inertial and not keyframe.inertial.unbroken
        if not (self._model.rig.pairs or is_new_state):
            covariance = covariance + _WITHOUT_SCALE
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        self._motion_whitening = np.concatenate([self._motion_whitening, whitening[None]])
        knocks = np.maximum(
            (keyframe.calibration or self.calibration).knocks, self.calibration.knocks
        )
        knocked = knocks > self.calibration.knocks
        self.calibration = replace(self.calibration, knocks=knocks)
        if knocked.any() and self.newest >= self._batch_until:
            prior = NormalEquations.zeros(self._state.columns.size)
            prior.add(self._prior)
            self._solver.keep_held_toe_ins(prior)
            self._prior = prior
        begins_epoch |= bool(knocked.any()) or self._epoch_is_over(keyframe.stamp_ns)
        T = orthonormalized(self.poses[-1] @ motion)
        self._state.append(keyframe.stamp_ns, T, keyframe.twist, begins_epoch)
        if not self._state.twists[-2].any():
            self._state.twists[-2] = keyframe.twist  # A first keyframe knows no motion.
        if begins_epoch:
            self._walk.add_epoch(knocked)

    def _epoch_is_over(self, stamp_ns: int) -> bool:
        state = self._state
        keyframes = np.count_nonzero(state.epochs == state.epochs[-1])
        seconds = (stamp_ns - state.epoch_stamps_ns[-1]) / 1e9
        return bool(
            (keyframes >= _EPOCH_KEYFRAMES and seconds >= _EPOCH_S)
            or keyframes >= self._config.backend.window // 3
            or seconds >= _LONGEST_EPOCH_S
        )

    def _adjust(self, keyframe: Keyframe, biases_anew: bool = False) -> WindowUpdate:
        T_oldest = self.poses[0]
        finished = self._add_measurements(keyframe, biases_anew)
        is_young = self.newest < self._batch_until
        for iteration in range(_MAX_ITERATIONS):
            moved_px = self._iterate()
            is_converged = moved_px < _CONVERGED_PX and (iteration or not is_young)
            if is_converged and not self._inertial.drop_outlier():
                break
        self.calibration = replace(
            self.calibration,
            values=self._state.calibration_values(),
            covariance=self._solver.calibration_covariance,
            vibration=(keyframe.calibration or self.calibration).vibration,
            bending=self._walk.rates,
        )
        if not is_plausible(self._model, self.calibration):
            raise np.linalg.LinAlgError("the calibration diverged")
        steps = np.linalg.norm(np.diff(self.poses[:, :3, 3], axis=0), axis=1)
        reaches = MAX_SPEED * (np.diff(self._state.stamps_ns) / 1e9).clip(0.1)
        if (steps > reaches).any() or np.abs(self._state.velocities).max() > MAX_SPEED:
            raise np.linalg.LinAlgError("the path diverged")
        points, blacklists = zip(*(v.remove_outliers() for v in self._visual), strict=True)
        live = _by_id(points)
        blacklist = np.unique(np.concatenate(blacklists))
        return WindowUpdate(
            live=live[~isin(live.ids, blacklist)],
            finished=finished,
            blacklist=blacklist,
            T_oldest_refined=inverse(T_oldest) @ self.poses[0],
        )

    def _add_measurements(self, keyframe: Keyframe, biases_anew: bool) -> ScenePoints:
        """Returns the points of the tracks that have ended."""
        if prior := self._inertial.add_keyframe(keyframe.inertial, biases_anew):
            prior.add(self._prior)
            self._prior = prior
        if self._distances:
            self._distances.update()
        self.newest_rays = self._model.rays(keyframe.tracks, self.newest)
        turns = keyframe.deflections
        if turns is None:
            turns = np.zeros((self._model.count, 3))
        vibration = (keyframe.calibration or self.calibration).vibration
        self._walk.set_vibration(vibration)
        for visual in self._visual:
            visual.add_keyframe(self.newest_rays, turns, vibration)
        if self.newest < self._batch_until or self.newest % _FINISH_EVERY == 0:
            self._allow_for_toe_in()
        finished = [ScenePoints.empty()]
        if self.newest >= self._batch_until and self.newest % _FINISH_EVERY == 0:
            # A track may skip one keyframe, as its camera may have dropped an image.
            finished += [v.finish_tracks(self.first, self.newest - 1) for v in self._visual]
        for visual in self._visual:
            visual.begin(self.first)
        return _by_id(finished)

    def _allow_for_toe_in(self) -> None:
        """Let points lie as far past infinity as the uncertainty of their pair may put them."""
        rig = CalibratedRig(self._model, self.calibration)
        reaches = np.zeros(len(self._visual))
        for pair in self._model.rig.pairs:
            toe_in = _TOE_IN_SIGMAS * rig.stereo_sigmas(pair.first, pair.second)[1]
            group = self._model.group_of[pair.first]
            reaches[group] = max(reaches[group], toe_in / pair.baseline)
        for visual, reach in zip(self._visual, reaches.tolist(), strict=True):
            visual.min_inverse_distance = -reach

    def _iterate(self) -> float:
        """One Gauss-Newton step. Returns how far it moved any camera's rays, in pixels."""
        state = self._state
        equations = self._without_tracks(len(state.poses), len(state.links))
        counts = np.array([visual.ray_counts[0] for visual in self._visual])
        datum = self._visual[int(np.argmax(2 * counts >= counts.max()))]
        for visual in self._visual:
            visual.add_to(equations, is_datum=visual is datum)
        noise = max(visual.noise for visual in self._visual)
        effective_noise = max(visual.effective_noise for visual in self._visual)
        step = self._solver.solve(equations, noise, effective_noise)
        state.move(step)
        self._prior.apply_step(step)
        self._inertial.apply_step(step)
        return max(visual.apply_step(step) for visual in self._visual)

    def _without_tracks(self, keyframes: int, epochs: int) -> NormalEquations:
        """The prior, and the other factors that start in the first `keyframes` and `epochs`."""
        state = self._state
        equations = NormalEquations.zeros(state.columns.size)
        equations.add(self._prior)
        self._inertial.add_to(equations, keyframes, epochs)
        self._walk.add_to(equations, epochs)
        if self._distances:
            self._distances.add_to(equations, keyframes)
        if len(self._motions):
            self._motion_rows(keyframes).add_to(equations.H, equations.g)
        return equations

    def _motion_rows(self, keyframes: int) -> LinearFactors:
        motions = (inverse(self.poses[:-1]) @ self.poses[1:])[:keyframes]
        whitening = self._motion_whitening[:keyframes]
        misses = increments(self._motions[:keyframes], motions)
        jacobians = whitening @ self._state.motion_jacobians()[:keyframes]
        poses = self._state.pose_columns
        columns = np.hstack([poses[:-1], poses[1:]])[:keyframes]
        return LinearFactors((whitening @ misses[..., None])[..., 0], jacobians, columns)

    def _marginalize(self, epochs: int) -> None:
        """Marginalize the oldest epochs, with all rays that were seen from their keyframes."""
        state = self._state
        count = int(np.searchsorted(state.epochs, epochs))
        equations = self._without_tracks(count, epochs)
        for visual in self._visual:
            visual.marginalize_into(equations, self.first, count)
        self._solver.damp(equations, count, epochs)
        self._prior = equations.without(state.columns.shared, int(state.columns.of_epochs[epochs]))
        seconds = (state.stamps_ns[count] - state.stamps_ns[0]) / 1e9
        information = np.tile(np.diag(1 / (_DRIFT**2 * seconds)), (self._model.count, 1, 1))
        self._prior.add_noise(state.lens_and_time_columns, information, 0 * state.lens_and_time)
        state.drop_epochs(epochs)
        self._inertial.drop_keyframes(count)
        if self._distances:
            self._distances.drop_keyframes(count)
        self._walk.drop_epochs(epochs)
        self._motions = self._motions[count:]
        self._motion_whitening = self._motion_whitening[count:]
        self.first += count


def _by_id(parts: Sequence[ScenePoints]) -> ScenePoints:
    """An id that two groups of cameras both have keeps the point of the first."""
    return ScenePoints.empty().updated(ScenePoints.concatenate(parts))


def _inverse(covariance: Floats) -> Floats:
    """By way of the correlations, as the units differ widely."""
    scales = np.outer(*[covariance.diagonal() ** -0.5] * 2)
    information = np.linalg.inv(covariance * scales) * scales
    return np.asarray((information + information.T) / 2)
