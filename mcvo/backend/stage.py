"""The backend stage: keyframes in, a refined map out."""

from dataclasses import replace
from functools import partial

import numpy as np

from mcvo.backend.atlas import Atlas
from mcvo.backend.calibration_history import CalibrationHistory
from mcvo.backend.gnss import Georeference
from mcvo.backend.point_cloud import PointCloud
from mcvo.backend.pose_graph.common_errors import CommonErrors
from mcvo.backend.pose_graph.graph import PoseGraph
from mcvo.backend.pose_graph.levelling import Levelling
from mcvo.backend.pose_history import PoseHistory
from mcvo.backend.window.imu_factors import LONGEST_INTERVAL_NS
from mcvo.backend.window.sliding_window import SlidingWindow, WindowUpdate
from mcvo.config import Config
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse
from mcvo.geometry.trajectory import Trajectory
from mcvo.inertial import ImuBuffer
from mcvo.inertial.gravity import levelling
from mcvo.measurements import GnssFix, GnssPose, ImuSample
from mcvo.messages import Estimate, Keyframe, MapUpdate
from mcvo.result import Result, SavedMap
from mcvo.rig import Rig
from mcvo.rig.calibration import LENS, Calibration
from mcvo.self_calibration import CalibratedRig, SensorModel
from mcvo.self_calibration.changes import calibration_warnings
from mcvo.self_calibration.priors import after_knocks, is_plausible, prior_calibration


class Backend:
    """Heng's double window: a `SlidingWindow` of recent keyframes feeds a `PoseGraph` of all."""

    def __init__(self, rig: Rig, config: Config, saved: SavedMap | None = None) -> None:
        self._config = config
        self._model = SensorModel(rig, config.calibration)
        self._file_calibration = prior_calibration(self._model, config.calibration)
        self._calibrations = CalibrationHistory(self._model, self._file_calibration)
        self._common_errors = CommonErrors()
        self._imu_buffer = ImuBuffer()
        self._window: SlidingWindow | None = None
        self._graph = PoseGraph(config.backend.graph_window)
        self._history = PoseHistory()
        self._cloud = PointCloud()
        self._levelling = Levelling()
        self._gnss = Georeference(rig, config.gnss, self._graph, self._history)
        self._atlas = Atlas(rig, config.loops, self._graph, saved)
        self._global_adjustment = None
        if config.loops.refine:
            # Imported only here, as scipy.sparse is slow to import.
            from mcvo.backend.pose_graph.global_adjustment import GlobalAdjustment

            self._global_adjustment = GlobalAdjustment(config)
        self._last_keyframe: Keyframe | None = None
        self._inherits_georeference = False  # From a backend that ran before this one.
        self._T_odom_window: Pose = np.eye(4)
        self._active_points = ScenePoints.empty()
        self.warnings: dict[str, None] = {}
        """The warnings so far, as an ordered set."""
        if saved and saved.origin:
            if self._gnss.receiver.origin not in (None, saved.origin):
                self.warnings["gnss.origin is ignored, as the saved map has its own origin"] = None
            self._gnss.receiver.origin = saved.origin

    def add_imu(self, sample: ImuSample) -> None:
        """Add an IMU sample."""
        self._imu_buffer.add(sample)

    def add_gnss(self, measurement: GnssPose | GnssFix) -> None:
        """Add a pose or a fix. It is used once the estimates around its time have arrived."""
        if self._atlas.shares_frame_with(measurement):
            self._gnss.add(measurement)
        else:
            warning = (
                "GNSS is left out, as the saved map was not georeferenced by this kind of GNSS"
            )
            self.warnings[warning] = None

    def add(self, estimate: Estimate, keyframe: Keyframe | None) -> list[MapUpdate]:
        """Add one frame set's estimate and its keyframe, if any. Return the map updates."""
        updates = [self.add_estimate(estimate)]
        if keyframe is not None:
            updates.append(self.add_keyframe(keyframe))
        return [update for update in updates if update]

    def add_estimate(self, estimate: Estimate) -> MapUpdate | None:
        """Add a frame set's estimate. Return an update if GNSS has then corrected the map."""
        self._history.add_estimate(estimate)
        self._inherits_georeference = self._last_keyframe is None and estimate.georeferenced
        self.warnings.update(dict.fromkeys(estimate.warnings))
        if self._last_keyframe is None or self._window is None:
            return None
        has_changed = self._apply_gnss()
        return self._map_update(self._last_keyframe, self._window) if has_changed else None

    def add_keyframe(self, keyframe: Keyframe) -> MapUpdate | None:
        """Adjust the map with a keyframe, unless that is no later than the last."""
        if self._last_keyframe and keyframe.t_ns <= self._last_keyframe.t_ns:
            return None
        self._extend_graph(keyframe)
        window, window_update = self._solve(keyframe)
        self._calibrations.add(keyframe.t_ns, window.calibration)
        self._graph.update_links(window.first, window.poses, self._link_covariances(window))
        self._graph.refine_oldest(window.first, window_update.T_oldest_refined)
        scale_sigma = window.scale_sigma if window.scale_sigma < 1 else None
        is_scale_unknown = scale_sigma is None and not self._model.rig.pairs
        self._gnss.scale_sigma = window.scale_sigma
        self._common_errors.update(
            scale_sigma=scale_sigma or float(is_scale_unknown),
            rotation_covariance=window.rig_rotation_covariance,
            T_refined=window_update.T_oldest_refined,
            vibration=self.calibration.vibration,
        )
        self._graph.update()
        self._level(keyframe, window)
        T_body_window = inverse(window.poses[-1])
        self._cloud.add(window.newest, window_update.finished.moved(T_body_window))
        self._active_points = window_update.active.moved(T_body_window)
        self._last_keyframe = keyframe
        self._close_loops(keyframe, window)
        self._apply_gnss()
        return replace(
            self._map_update(keyframe, window),
            points=self._active_points,
            blacklist=window_update.blacklist,
            calibration=self.calibration,
            scale_sigma=scale_sigma,
            inertial=window.inertial(),
            rotation_sigma=self._common_errors.rotation_sigma,
        )

    @property
    def calibration(self) -> Calibration:
        """The latest calibration. Before the first keyframe it is the rig file's."""
        return self._calibrations.latest

    def steady_rig(self) -> CalibratedRig:
        """Return the rig by the recent median calibration, which shows moved cameras."""
        return CalibratedRig(self._model, self._calibrations.recent_median())

    def keyframes(self) -> Trajectory:
        """Return the keyframes' current `T_map_body`."""
        return Trajectory(np.array(self._history.keyframe_ns, np.int64), self._graph.poses.copy())

    def points(self) -> Floats:
        """Return the current homogeneous scene points (P, 4) in the map frame."""
        return self._points(self._graph.poses)

    def loops(self) -> tuple[tuple[int, int], ...]:
        """Return the current loop closures, as pairs of indices into `keyframes`."""
        return self._atlas.loops()

    def result(self) -> Result:
        """Smooth the whole flight, and return the result. The backend can continue afterwards."""
        poses = self._final_poses()
        aligned = self._gnss.aligned
        georeferenced_stamps = (e.t_ns for e in self._history.estimates if e.georeferenced)
        covariances = self._graph.covariances()
        for keyframe, T in enumerate(poses):
            covariances[keyframe] += self._gnss.bias.covariance(T, T)
            if not self._is_anchored:
                covariances[keyframe] += self._common_covariance(poses, keyframe)
        online, online_covariances = self._history.online()
        smoothed, smoothed_covariances = self._history.smoothed(poses, covariances)
        return Result(
            online=online,
            online_covariances=online_covariances,
            smoothed=smoothed,
            smoothed_covariances=smoothed_covariances,
            states=tuple(estimate.state for estimate in self._history.estimates),
            keyframes=replace(self.keyframes(), poses=poses),
            points=self._points(poses),
            loops=self.loops(),
            joined=self._atlas.in_main_map(),
            map=self._atlas.build_saved_map(
                poses,
                covariances,
                georeferenced=aligned,
                has_gnss=self._gnss.in_use,
                origin=self._origin,
            ),
            localized_ns=self._atlas.localized_ns,
            gnss=self._gnss.log(),
            georeferenced=aligned,
            georeferenced_ns=next(georeferenced_stamps, None),
            origin=self._origin,
            warnings=tuple(
                self.warnings
                | self._gnss.warnings
                | self._atlas.warnings(self._gnss.in_use)
                | dict.fromkeys(calibration_warnings(self.steady_rig()))
            ),
            calibration=self._calibrations.log(),
        )

    def _final_poses(self) -> Floats:
        """Optimize the whole graph, and return the keyframes' final poses (N, 4, 4)."""
        self._gnss.finish()
        if not self._last_keyframe:
            return self._graph.poses.copy()
        self._atlas.search(self._gnss.in_use)  # Flights tend to end where they began.
        self._adopt_saved_frame()
        self._graph.optimize()
        self._atlas.closures.retest_all(self._gnss.in_use)
        if not self._gnss.in_use:
            self._atlas.closures.reweight()
        if not self._is_anchored:
            self._levelling.level_all(self._graph)
        if self._global_adjustment:
            return self._global_adjustment.adjust(self._graph, self._atlas.closures.duplicates())
        return self._graph.poses.copy()

    def _points(self, poses: Floats) -> Floats:
        return self._cloud.in_map(poses, self._active_points, self._atlas.closures.duplicates())

    @property
    def _is_anchored(self) -> bool:
        """Whether GNSS or a saved map defines the map frame."""
        return self._gnss.aligned or self._atlas.closures.localized

    @property
    def _origin(self) -> tuple[float, float, float] | None:
        return self._gnss.receiver.origin if self._gnss.aligned else None

    def _map_update(self, keyframe: Keyframe, window: SlidingWindow) -> MapUpdate:
        """Build the map update that holds the newest keyframe's pose and covariance."""
        covariance = self._graph.covariance(window.newest)
        if not self._is_anchored:
            covariance = covariance + self._levelling.tilt_covariance(self._graph.poses)
            covariance += self._common_covariance(self._graph.poses, -1)
        T_map_keyframe, covariance = self._gnss.best_guess(self._graph.poses[-1].copy(), covariance)
        return MapUpdate(
            keyframe_ns=keyframe.t_ns,
            T_odom_keyframe=self._T_odom_window @ window.poses[-1],
            T_map_keyframe=T_map_keyframe,
            covariance=covariance,
            georeferenced=self._gnss.aligned,
            origin=self._origin,
            doubts=self._gnss.active_warnings
            + self._atlas.active_warnings
            + self._calibrations.active_warnings,
        )

    def _link_covariances(self, window: SlidingWindow) -> Floats:
        """Return the covariances of the last motions, under GNSS with the common scale error."""
        covariances = window.motion_covariances
        if self._gnss.last_observed is None:
            return covariances
        first = min(self._gnss.last_observed, window.newest - len(covariances))
        path = self._graph.poses[first:]
        scale_covariances = self._common_errors.link_covariances(path)
        return covariances + scale_covariances[len(path) - 1 - len(covariances) :]

    def _anchored_covariance(self, keyframe: int) -> Floats:
        common = self._gnss.common_covariance(self._graph.poses[keyframe])
        return self._graph.covariance(keyframe) + common

    def _common_covariance(self, poses: Floats, keyframe: int) -> Floats:
        is_levelled = bool(self._levelling.keyframes)
        return self._common_errors.covariance(poses[0], poses[keyframe], is_levelled=is_levelled)

    def _close_loops(self, keyframe: Keyframe, window: SlidingWindow) -> None:
        """Pass the newest keyframe to place recognition and to the global adjustment."""
        graph = self._graph
        was_anchored = self._is_anchored
        mounts = window.mounts()
        lens_changes = self.calibration.values[:, LENS]
        observations = window.newest_rays.mounted(mounts[-1], lens_changes)
        self._atlas.add(keyframe, observations, self._active_points, self._gnss.in_use)
        self._adopt_saved_frame()
        if self._is_anchored and not was_anchored:
            self._history.move_latest_to_map(
                graph.poses, self._anchored_covariance, self._gnss.aligned
            )
        if self._global_adjustment:
            self._global_adjustment.add(window.newest_rays, mounts, lens_changes)

    def _adopt_saved_frame(self) -> None:
        """Mark the graph as georeferenced once it is localized in a georeferenced map."""
        if self._atlas.closures.localized and self._atlas.saved and self._atlas.saved.georeferenced:
            self._gnss.adopt()

    def _apply_gnss(self) -> bool:
        """Add the GNSS readings that are due to the graph. Return whether the map changed."""
        was_aligned = self._gnss.aligned
        changed = self._gnss.observe()
        if self._gnss.aligned and not was_aligned:
            self._history.move_latest_to_map(
                self._graph.poses, self._anchored_covariance, georeferenced=True
            )
        return changed

    def _extend_graph(self, keyframe: Keyframe) -> None:
        """Append a keyframe to the pose graph and to the pose history."""
        last = self._last_keyframe
        motion = None
        if last is None:
            self._common_errors.origin = keyframe.T_map_body[:3, 3]
            self._graph.start(keyframe.T_map_body, keyframe.map_covariance)
            if self._inherits_georeference:
                self._gnss.inherit()
        elif _is_connected(last, keyframe):
            motion = inverse(last.T_chain_body) @ keyframe.T_chain_body
            self._graph.extend(motion, keyframe.covariance)
        else:
            self._graph.extend(
                inverse(last.T_odom_body) @ keyframe.T_odom_body, keyframe.covariance
            )
            self._cloud.add(len(self._graph) - 2, self._active_points)
        self._history.add_keyframe(keyframe, motion)

    def _solve(self, keyframe: Keyframe) -> tuple[SlidingWindow, WindowUpdate]:
        """Extend the window, or start a new one: at first, after a loss or a failed solve."""
        if self._window and self._last_keyframe and _is_connected(self._last_keyframe, keyframe):
            try:
                return self._window, self._window.add(keyframe)
            except np.linalg.LinAlgError as error:
                self.warnings[f"an adjustment failed ({error}), and was restarted"] = None
                return self._begin_window(keyframe, self._after_failure(self._window))
        # A backend that joins in mid-flight gets its predecessor's estimate from resection.
        known = keyframe.calibration or self.calibration
        if self._last_keyframe:
            known = after_knocks(self._model, self.calibration, known.knocks)
        return self._begin_window(keyframe, known)

    def _after_failure(self, window: SlidingWindow) -> Calibration:
        """Return the last calibration, or the rig file's if the calibration has diverged."""
        is_valid = is_plausible(self._model, window.calibration)
        calibration = self.calibration if is_valid else self._file_calibration
        return replace(calibration, knocks=window.calibration.knocks)

    def _begin_window(
        self, keyframe: Keyframe, calibration: Calibration
    ) -> tuple[SlidingWindow, WindowUpdate]:
        """Start a window. If that fails, retry without tracks and with the file's calibration."""
        number = len(self._graph) - 1
        begin = partial(
            SlidingWindow,
            self._model,
            self._config,
            self._imu_buffer,
            number,
            gnss=self._gnss.track,
        )
        self._T_odom_window = np.eye(4)
        self._levelling.begin_segment(number)
        try:
            self._window = begin(keyframe, calibration)
            return self._window, self._window.start(keyframe)
        except np.linalg.LinAlgError:
            keyframe = replace(keyframe, tracks=keyframe.tracks[:0])
            fallback = replace(self._file_calibration, knocks=calibration.knocks)
            self._window = begin(keyframe, fallback)
            return self._window, self._window.start(keyframe)

    def _level(self, keyframe: Keyframe, window: SlidingWindow) -> None:
        """Apply resection's levelling of the odometry, and level the map if it is tilted."""
        gravity = window.down()
        if gravity is None:
            return
        down, down_sigma = gravity
        self._gnss.down = window.newest, down, down_sigma
        self._levelling.add(window.newest, down, down_sigma)
        if keyframe.is_levelled and keyframe.inertial:
            T_odom_body = self._T_odom_window @ window.poses[-1]
            correction = levelling(T_odom_body, keyframe.inertial.gravity)
            self._T_odom_window = correction @ self._T_odom_window
        if self._gnss.aligned:
            self._levelling.add_gravity_factor(self._graph)
        elif not self._is_anchored:
            self._levelling.level_newest(self._graph)


def _is_connected(last: Keyframe, keyframe: Keyframe) -> bool:
    """Return whether tracks or the IMU connect two keyframes, so that one window holds both."""
    has_unbroken_imu = keyframe.inertial is not None and keyframe.inertial.unbroken
    is_near = keyframe.t_ns - last.t_ns <= LONGEST_INTERVAL_NS
    return last.segment_ns == keyframe.segment_ns or (has_unbroken_imu and is_near)
