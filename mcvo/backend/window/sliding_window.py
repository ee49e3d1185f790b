"""The inner window: the recent keyframes and the calibration in full detail (Schneider 2014, 2.3).

The scene points are eliminated beforehand, which leaves dense normal equations. The window has a
frame of its own, which GNSS and loops never move, so what is linearized in it stays valid.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcvo.backend.gnss.distances import DistanceFactors, GnssTrack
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

_MOTION_FLOOR = np.diag(np.repeat([0.05**2, 0.2**2], 3))
"""Added to the covariance (rad^2, m^2) of resection's motion, so that the tracks dominate."""
_WITHOUT_SCALE = np.diag(np.repeat([0.0, 5.0**2], 3))
"""Also added (m^2) without stereo, where resection has its scale from the window itself."""
_MOTION_INFLATION = 9.0
"""A factor on that motion's covariance, as it may come from the window's own IMU samples."""
_EPOCH_KEYFRAMES = 4
"""An epoch ends once it has both so many keyframes and `_EPOCH_S`, as each adds unknowns."""
_EPOCH_S = 1.0
"""The least length of an epoch in seconds, unless it fills a third of the window."""
_LONGEST_EPOCH_S = 5.0
"""An epoch ends after so many seconds in any case, so that mounts and biases can change."""
_MAX_EPOCHS = 12
"""The most epochs in the window, which bounds the size of its dense equations."""
_AMPLE_SPAN_NS = 7 * 10**9
"""A window that spans so long, with a known scale, can do with fewer keyframes."""
_AMPLE_SHARE = 2 / 3
"""The share of the configured size that such a window keeps."""
_KNOWN_SCALE = 0.01
"""The relative standard deviation below which the scale counts as known."""
_FINISH_EVERY = 4
"""Keyframes between two sums of the ended tracks. A sum costs more than its few rays do."""
_MAX_ITERATIONS = 8
"""The most Gauss-Newton steps per keyframe, which bounds its time."""
_CONVERGED_PX = 0.3
"""A step that moves no camera's rays by more pixels than this needs no second one."""
_LENS_AND_TIME_WALK = np.array([0.002, 0.002, 0.002, 0.002, 1e-6, 1e-6, 1e-5])
"""The walk of a lens's states and of a time offset, per sqrt(s), as the cameras warm up."""
_TOE_IN_SIGMAS = 3.0
"""Points may lie past infinity by so many standard deviations of their pair's toe-in."""
_STEADY_FLOW_S = 0.7
"""A second keyframe within so many seconds gives the rates of the first one's rays."""


@dataclass(frozen=True)
class WindowUpdate:
    """The scene points after a keyframe's adjustment, in the window's frame."""

    active: ScenePoints
    """The points of the tracks that are still active."""
    finished: ScenePoints
    blacklist: Ints
    """The ids of the tracks that were found to be outliers."""
    T_oldest_refined: Pose
    """How the body's pose at the oldest keyframe changed. Its cameras' pose is the datum."""


class SlidingWindow:
    """The fixed-lag adjustment. `poses` (K, 4, 4) are the keyframes numbered from `first`."""

    def __init__(
        self,
        model: SensorModel,
        config: Config,
        samples: ImuBuffer,
        number: int,
        keyframe: Keyframe,
        calibration: Calibration,
        gnss: GnssTrack | None = None,
    ) -> None:
        """Start at keyframe `number`. `gnss` gives the scale to a rig without stereo."""
        self._model = model
        self._config = config
        self.first = number
        self.calibration = calibration
        """The calibration as of the newest keyframe."""
        self.newest_rays: CameraRays
        self._first_keyframe: Keyframe | None = keyframe
        """The first keyframe, kept until the second has arrived."""
        self._batch_until = number + config.backend.batch_keyframes
        self._T_chain = keyframe.T_chain_body
        state = WindowState(
            model,
            stamp_ns=keyframe.stamp_ns,
            T=keyframe.T_odom_body,
            twist=keyframe.twist,
            calibration=calibration,
        )
        self._state = state
        self._visual_factors = [
            VisualFactor(CameraGroup(model, group), config, state) for group in model.rig.groups
        ]
        imu = model.rig.imu or ImuModel()
        self._imu_factors = ImuFactors(state, samples, imu, config.imu.gravity)
        self._distances = DistanceFactors(gnss, state) if gnss else None
        self._walk = ExtrinsicsRandomWalk(model, state, calibration.bending)
        self._solver = WindowSolver(model, config, state, self._walk)
        self._motions = np.zeros((0, 4, 4))
        """(K - 1, 4, 4) Resection's motion from each keyframe to the next."""
        self._motion_whitening = np.zeros((0, 6, 6))
        self._prior = NormalEquations.zeros(state.columns.size)
        """The rig file's prior, and all that has been marginalized."""
        columns = state.calibration_columns
        self._prior.H[np.ix_(columns, columns)] = _inverse(calibration.covariance)

    @property
    def poses(self) -> Floats:
        """(K, 4, 4) The keyframes' `T_window_body`."""
        return self._state.poses

    @property
    def newest(self) -> int:
        """The number of the latest keyframe."""
        return self.first + len(self.poses) - 1

    @property
    def rig_rotation_covariance(self) -> Floats:
        """(3, 3) The covariance of the cameras' mean rotation on the body, against the file's."""
        return self._solver.rig_rotation_covariance

    @property
    def scale_sigma(self) -> float:
        """The relative error of the distance travelled lately. Infinite without one."""
        return self._solver.scale_sigma

    def down(self) -> tuple[Floats, float] | None:
        """Return gravity's direction in the newest body frame and its deviation, if known."""
        if not self._imu_factors.has_started:
            return None
        return self._state.down @ self.poses[-1, :3, :3], self._solver.down_sigma

    def inertial(self) -> Inertial | None:
        """Return the newest keyframe's inertial state, if it is determined."""
        if not self._imu_factors.is_current:
            return None
        vector = self._state.inertial_vector(self._config.imu.gravity)[0]
        return Inertial.of(
            vector, self._solver.inertial_covariance, self._imu_factors.connects_newest
        )

    @property
    def motion_covariances(self) -> Floats:
        """(M, 6, 6) The covariances of the motions to the last few keyframes."""
        return self._solver.motion_covariances

    def mounts(self) -> Floats:
        """Return `T_body_cam` (K, C, 4, 4) at each keyframe, vibration and delays included."""
        mounts = np.empty((len(self.poses), self._model.count, 4, 4))
        for group, visual in zip(self._model.rig.groups, self._visual_factors, strict=True):
            mounts[:, list(group)] = visual.mounts()
        return mounts

    def start(self, keyframe: Keyframe) -> WindowUpdate:
        """Adjust the calibration to the stereo matches of the keyframe that made the window."""
        return self._adjust(keyframe)

    def add(self, keyframe: Keyframe) -> WindowUpdate:
        """Adjust with one more keyframe. After a `LinAlgError` the window is of no more use."""
        state = self._state
        if self._is_full:
            oldest_third = int(state.epochs[(len(self.poses) - 1) // 3]) + 1
            self._marginalize(epochs=min(oldest_third, len(state.links) - 1))
        if self._first_keyframe:
            self._complete_first(self._first_keyframe, keyframe)
            self._first_keyframe = None
        restart_biases = self._imu_factors.restarts_biases(keyframe.stamp_ns, keyframe.inertial)
        self._append(keyframe, restart_biases)
        return self._adjust(keyframe, restart_biases)

    @property
    def _is_full(self) -> bool:
        """Whether the window must marginalize.

        Keyframes that are far apart fill it sooner, as few tracks span them all.
        """
        state = self._state
        max_keyframes: float = self._config.backend.window
        is_long = state.stamps_ns[-1] - state.stamps_ns[0] >= _AMPLE_SPAN_NS
        if is_long and self.scale_sigma < _KNOWN_SCALE:
            max_keyframes = _AMPLE_SHARE * max_keyframes
        return len(self.poses) >= max_keyframes or len(state.links) >= _MAX_EPOCHS

    def _complete_first(self, first: Keyframe, second: Keyframe) -> None:
        """Give the first image's rays their rates. Zero rates would bias the readout time."""
        seconds = (second.stamp_ns - first.stamp_ns) / 1e9
        if first.tracks.flow.any() or not second.tracks.rates.any():
            return
        if 0 < seconds < _STEADY_FLOW_S:
            tracks = first.tracks.with_rates_by(second.tracks, seconds)
            rays = self._model.rays(tracks, self.first)
            for visual in self._visual_factors:
                visual.replace_first(rays)

    def _append(self, keyframe: Keyframe, begins_epoch: bool) -> None:
        """Append a keyframe to the state, with resection's motion as a weak factor."""
        motion = inverse(self._T_chain) @ keyframe.T_chain_body
        self._T_chain = keyframe.T_chain_body
        self._motions = np.concatenate([self._motions, motion[None]])
        covariance = keyframe.covariance
        if keyframe.recovery is None:
            covariance = _MOTION_INFLATION * covariance + _MOTION_FLOOR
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
            self._state.twists[-2] = keyframe.twist  # A first keyframe has no velocity yet.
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

    def _adjust(self, keyframe: Keyframe, restart_biases: bool = False) -> WindowUpdate:
        """Add a keyframe's measurements, and iterate. Raise `LinAlgError` on divergence."""
        T_oldest = self.poses[0]
        finished = self._add_measurements(keyframe, restart_biases)
        is_initial_batch = self.newest < self._batch_until
        for iteration in range(_MAX_ITERATIONS):
            moved_px = self._iterate()
            is_converged = moved_px < _CONVERGED_PX and (iteration or not is_initial_batch)
            if is_converged:
                has_dropped = self._imu_factors.drop_outlier()
                if not has_dropped:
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
        max_steps = MAX_SPEED * (np.diff(self._state.stamps_ns) / 1e9).clip(0.1)
        if (steps > max_steps).any() or np.abs(self._state.velocities).max() > MAX_SPEED:
            raise np.linalg.LinAlgError("the path diverged")
        points = []
        blacklists = []
        for visual in self._visual_factors:
            inlier_points, outlier_ids = visual.remove_outliers()
            points.append(inlier_points)
            blacklists.append(outlier_ids)
        active = _by_id(points)
        blacklist = np.unique(np.concatenate(blacklists))
        return WindowUpdate(
            active=active[~isin(active.ids, blacklist)],
            finished=finished,
            blacklist=blacklist,
            T_oldest_refined=inverse(T_oldest) @ self.poses[0],
        )

    def _add_measurements(self, keyframe: Keyframe, restart_biases: bool) -> ScenePoints:
        """Add a keyframe's IMU, GNSS and visual factors. Return the points of ended tracks."""
        prior = self._imu_factors.add_keyframe(keyframe.inertial, restart_biases)
        if prior is not None:
            prior.add(self._prior)
            self._prior = prior
        if self._distances:
            self._distances.update()
        self.newest_rays = self._model.rays(keyframe.tracks, self.newest)
        deflections = keyframe.deflections
        if deflections is None:
            deflections = np.zeros((self._model.count, 3))
        vibration = (keyframe.calibration or self.calibration).vibration
        self._walk.set_vibration(vibration)
        for visual in self._visual_factors:
            visual.add_keyframe(self.newest_rays, deflections, vibration)
        if self.newest < self._batch_until or self.newest % _FINISH_EVERY == 0:
            self._allow_for_toe_in()
        finished = [ScenePoints.empty()]
        if self.newest >= self._batch_until and self.newest % _FINISH_EVERY == 0:
            # A track may skip one keyframe, as its camera may have dropped an image.
            for visual in self._visual_factors:
                finished.append(visual.finish_tracks(self.first, self.newest - 1))
        for visual in self._visual_factors:
            visual.begin(self.first)
        return _by_id(finished)

    def _allow_for_toe_in(self) -> None:
        """Let points lie as far past infinity as the uncertainty of their pair may put them."""
        rig = CalibratedRig(self._model, self.calibration)
        margins = np.zeros(len(self._visual_factors))
        for pair in self._model.rig.pairs:
            toe_in = _TOE_IN_SIGMAS * rig.stereo_sigmas(pair.first, pair.second)[1]
            group = self._model.group_of[pair.first]
            margins[group] = max(margins[group], toe_in / pair.baseline)
        for visual, margin in zip(self._visual_factors, margins.tolist(), strict=True):
            visual.min_inverse_distance = -margin

    def _iterate(self) -> float:
        """Take one Gauss-Newton step. Return how far it moved any camera's rays, in pixels."""
        state = self._state
        equations = self._nonvisual_equations(len(state.poses), len(state.links))
        counts = np.array([visual.ray_counts[0] for visual in self._visual_factors])
        datum = self._visual_factors[int(np.argmax(2 * counts >= counts.max()))]
        for visual in self._visual_factors:
            visual.add_to(equations, is_datum=visual is datum)
        noise = max(visual.noise for visual in self._visual_factors)
        effective_noise = max(visual.effective_noise for visual in self._visual_factors)
        step = self._solver.solve(equations, noise, effective_noise)
        state.move(step)
        self._prior.apply_step(step)
        self._imu_factors.apply_step(step)
        moved_px = []
        for visual in self._visual_factors:
            moved_px.append(visual.apply_step(step))
        return max(moved_px)

    def _nonvisual_equations(self, keyframes: int, epochs: int) -> NormalEquations:
        """Sum the prior and the other factors that start in the first keyframes and epochs."""
        state = self._state
        equations = NormalEquations.zeros(state.columns.size)
        equations.add(self._prior)
        self._imu_factors.add_to(equations, keyframes, epochs)
        self._walk.add_to(equations, epochs)
        if self._distances:
            self._distances.add_to(equations, keyframes)
        if len(self._motions):
            self._motion_factors(keyframes).add_to(equations.H, equations.g)
        return equations

    def _motion_factors(self, keyframes: int) -> LinearFactors:
        """Return the factors of resection's motions that start in the first `keyframes`."""
        motions = (inverse(self.poses[:-1]) @ self.poses[1:])[:keyframes]
        whitening = self._motion_whitening[:keyframes]
        residuals = increments(self._motions[:keyframes], motions)
        jacobians = whitening @ self._state.motion_jacobians()[:keyframes]
        poses = self._state.pose_columns
        columns = np.hstack([poses[:-1], poses[1:]])[:keyframes]
        return LinearFactors((whitening @ residuals[..., None])[..., 0], jacobians, columns)

    def _marginalize(self, epochs: int) -> None:
        """Marginalize the oldest epochs, with all rays that were seen from their keyframes."""
        state = self._state
        count = int(np.searchsorted(state.epochs, epochs))
        equations = self._nonvisual_equations(count, epochs)
        for visual in self._visual_factors:
            visual.marginalize_into(equations, self.first, count)
        self._solver.damp(equations, count, epochs)
        self._prior = equations.marginalized(
            state.columns.shared, int(state.columns.of_epochs[epochs])
        )
        seconds = (state.stamps_ns[count] - state.stamps_ns[0]) / 1e9
        information = np.tile(
            np.diag(1 / (_LENS_AND_TIME_WALK**2 * seconds)), (self._model.count, 1, 1)
        )
        self._prior.marginalize_noise(
            state.lens_and_time_columns, information, 0 * state.lens_and_time
        )
        state.drop_epochs(epochs)
        self._imu_factors.drop_keyframes(count)
        if self._distances:
            self._distances.drop_keyframes(count)
        self._walk.drop_epochs(epochs)
        self._motions = self._motions[count:]
        self._motion_whitening = self._motion_whitening[count:]
        self.first += count


def _by_id(parts: Sequence[ScenePoints]) -> ScenePoints:
    """Merge points by id. An id that two groups of cameras have keeps the first's point."""
    return ScenePoints.empty().updated(ScenePoints.concatenate(parts))


def _inverse(covariance: Floats) -> Floats:
    """Invert a covariance through its correlation matrix, as the units differ widely."""
    inverse_sigmas = covariance.diagonal() ** -0.5
    scales = np.outer(inverse_sigmas, inverse_sigmas)
    information = np.linalg.inv(covariance * scales) * scales
    return np.asarray((information + information.T) / 2)
