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
from mcvo.self_calibration.priors import after_knocks, file_calibration, is_plausible


class Backend:
    """Heng's double window: a `SlidingWindow` of recent keyframes feeds a `PoseGraph` of all."""

    def __init__(self, rig: Rig, config: Config, saved: SavedMap | None = None) -> None:
        self._config = config
        self._model = SensorModel(rig, config.calibration)
        self._rig_file = file_calibration(self._model, config.calibration)
        self._calibrations = CalibrationHistory(self._model, self._rig_file)
        self._common = CommonErrors()
        self._samples = ImuBuffer()
        self._window: SlidingWindow | None = None
        self._graph = PoseGraph(config.backend.graph_window)
        self._history = PoseHistory()
        self._cloud = PointCloud()
        self._levelling = Levelling()
        self._gnss = Georeference(rig, config.gnss, self._graph, self._history)
        self._atlas = Atlas(rig, config.loops, self._graph, saved)
        self._refinement = None
        if config.loops.refine:
            from mcvo.backend.pose_graph.global_adjustment import (
                GlobalAdjustment,  # SciPy's sparse is slow to import.
            )

            self._refinement = GlobalAdjustment(config)
        self._last: Keyframe | None = None
        self._inherits_georeference = False  # From a backend that ran before this one.
        self._T_odom_window: Pose = np.eye(4)
        self._live = ScenePoints.empty()
        self.warnings: dict[str, None] = {}
        """What went wrong so far, each once, in order."""
        if saved and saved.origin:
            if self._gnss.receiver.origin not in (None, saved.origin):
                self.warnings["gnss.origin gives way to the origin of the saved map"] = None
            self._gnss.receiver.origin = saved.origin

    def add_imu(self, sample: ImuSample) -> None:
        """Take an IMU sample."""
        self._samples.add(sample)

    def add_gnss(self, measurement: GnssPose | GnssFix) -> None:
        """Take a pose or a fix. It is used once the estimates around its time have come."""
        if self._atlas.shares_frame_with(measurement):
            self._gnss.add(measurement)
        else:
            self.warnings["GNSS is left out, as the saved map was not placed by its kind"] = None

    def add(self, estimate: Estimate, keyframe: Keyframe | None) -> list[MapUpdate]:
        """`add_estimate` and `add_keyframe` for one frame set."""
        updates = self.add_estimate(estimate), keyframe and self.add_keyframe(keyframe)
        return [update for update in updates if update]

    def add_estimate(self, estimate: Estimate) -> MapUpdate | None:
        """Take a frame set's estimate. GNSS may then correct the map between keyframes."""
        self._history.add_estimate(estimate)
        self._inherits_georeference = self._last is None and estimate.georeferenced
        self.warnings.update(dict.fromkeys(estimate.warnings))
        if self._last and self._window and self._follow_gnss():
            return self._update(self._last, self._window)
        return None

    def add_keyframe(self, keyframe: Keyframe) -> MapUpdate | None:
        """Adjust the map with a keyframe, unless that is no later than the last."""
        if self._last and keyframe.t_ns <= self._last.t_ns:
            return None
        self._extend_graph(keyframe)
        window, solved = self._solve(keyframe)
        self._calibrations.add(keyframe.t_ns, window.calibration)
        self._graph.update_links(window.first, window.poses, self._link_covariances(window))
        self._graph.refine_oldest(window.first, solved.T_oldest_refined)
        scale_sigma = window.scale_sigma if window.scale_sigma < 1 else None
        is_guessed = scale_sigma is None and not self._model.rig.pairs
        self._gnss.scale_sigma = window.scale_sigma
        self._common.update(
            scale_sigma or float(is_guessed),
            window.rig_rotation_covariance,
            solved.T_oldest_refined,
            self.calibration.vibration,
        )
        self._graph.update()
        self._level(keyframe, window)
        T_body_window = inverse(window.poses[-1])
        self._cloud.add(window.newest, solved.finished.moved(T_body_window))
        self._live = solved.live.moved(T_body_window)
        self._last = keyframe
        self._close_loops(keyframe, window)
        self._follow_gnss()
        return replace(
            self._update(keyframe, window),
            points=self._live,
            blacklist=solved.blacklist,
            calibration=self.calibration,
            scale_sigma=scale_sigma,
            inertial=window.inertial(),
            rotation_sigma=self._common.rotation_sigma,
        )

    @property
    def calibration(self) -> Calibration:
        """The latest estimate. Before the first keyframe it is the rig file's."""
        return self._calibrations.latest

    def steady_rig(self) -> CalibratedRig:
        """The rig as it has been of late, by which cameras are said to have moved."""
        return CalibratedRig(self._model, self._calibrations.steady())

    def keyframes(self) -> Trajectory:
        """The keyframes' `T_map_body` as they stand."""
        return Trajectory(np.array(self._history.keyframe_ns, np.int64), self._graph.poses.copy())

    def points(self) -> Floats:
        """The homogeneous scene points (P, 4) in the map frame, as they stand."""
        return self._points(self._graph.poses)

    def loops(self) -> tuple[tuple[int, int], ...]:
        """The loop closures as they stand, as pairs of indices into `keyframes`."""
        return self._atlas.loops()

    def result(self) -> Result:
        """Smooth the whole flight. The backend can go on afterwards."""
        poses = self._settle()
        aligned = self._gnss.aligned
        placed = (estimate.t_ns for estimate in self._history.estimates if estimate.georeferenced)
        covariances = self._graph.covariances()
        for keyframe, T in enumerate(poses):
            covariances[keyframe] += self._gnss.bias.covariance(T, T)
            if not self._is_placed:
                covariances[keyframe] += self._common_covariance(poses, keyframe)
        return Result(
            *self._history.online(),
            *self._history.smoothed(poses, covariances),
            tuple(estimate.state for estimate in self._history.estimates),
            replace(self.keyframes(), poses=poses),
            self._points(poses),
            self.loops(),
            joined=self._atlas.in_main_map(),
            map=self._atlas.to_save(poses, covariances, aligned, self._gnss.in_use, self._origin),
            localized_ns=self._atlas.localized_ns,
            gnss=self._gnss.log(),
            georeferenced=aligned,
            georeferenced_ns=next(placed, None),
            origin=self._origin,
            warnings=tuple(
                self.warnings
                | self._gnss.warnings
                | self._atlas.warnings(self._gnss.in_use)
                | dict.fromkeys(calibration_warnings(self.steady_rig()))
            ),
            calibration=self._calibrations.log(),
        )

    def _settle(self) -> Floats:
        """The keyframes' final poses."""
        self._gnss.finish()
        if not self._last:
            return self._graph.poses.copy()
        self._atlas.search(self._gnss.in_use)  # Flights tend to end where they began.
        self._adopt_saved_frame()
        self._graph.optimize()
        self._atlas.closures.review(self._gnss.in_use)
        if not self._is_placed:
            self._levelling.level_all(self._graph)
        if self._refinement:
            return self._refinement.adjust(self._graph, self._atlas.closures.duplicates())
        return self._graph.poses.copy()

    def _points(self, poses: Floats) -> Floats:
        return self._cloud.in_map(poses, self._live, self._atlas.closures.duplicates())

    @property
    def _is_placed(self) -> bool:
        """Whether GNSS or a saved map defines the map frame."""
        return self._gnss.aligned or self._atlas.closures.localized

    @property
    def _origin(self) -> tuple[float, float, float] | None:
        return self._gnss.receiver.origin if self._gnss.aligned else None

    def _update(self, keyframe: Keyframe, window: SlidingWindow) -> MapUpdate:
        covariance = self._graph.covariance(window.newest)
        if not self._is_placed:
            covariance = covariance + self._levelling.tilt_covariance(self._graph.poses)
            covariance += self._common_covariance(self._graph.poses, -1)
        return MapUpdate(
            keyframe.t_ns,
            self._T_odom_window @ window.poses[-1],
            *self._gnss.best_guess(self._graph.poses[-1].copy(), covariance),
            self._gnss.aligned,
            self._origin,
            doubts=self._gnss.active_warnings
            + self._atlas.active_warnings
            + self._calibrations.active_warnings,
        )

    def _link_covariances(self, window: SlidingWindow) -> Floats:
        """The window's, for its last motions. Under GNSS they carry the common scale error too."""
        covariances = window.motion_covariances
        if self._gnss.last_observed is None:
            return covariances
        path = self._graph.poses[min(self._gnss.last_observed, window.newest - len(covariances)) :]
        return covariances + self._common.link_covariances(path)[len(path) - 1 - len(covariances) :]

    def _placed_covariance(self, keyframe: int) -> Floats:
        common = self._gnss.common_covariance(self._graph.poses[keyframe])
        return self._graph.covariance(keyframe) + common

    def _common_covariance(self, poses: Floats, keyframe: int) -> Floats:
        return self._common.covariance(poses[0], poses[keyframe], bool(self._levelling.keyframes))

    def _close_loops(self, keyframe: Keyframe, window: SlidingWindow) -> None:
        graph = self._graph
        was_placed = self._is_placed
        mounts = window.mounts()
        lens_changes = self.calibration.values[:, LENS]
        seen = window.newest_rays.mounted(mounts[-1], lens_changes)
        self._atlas.add(keyframe, seen, self._live, self._gnss.in_use)
        self._adopt_saved_frame()
        if self._is_placed and not was_placed:
            self._history.place_latest(graph.poses, self._placed_covariance, self._gnss.aligned)
        if self._refinement:
            self._refinement.add(window.newest_rays, mounts, lens_changes)

    def _adopt_saved_frame(self) -> None:
        if self._atlas.closures.localized and self._atlas.saved and self._atlas.saved.georeferenced:
            self._gnss.adopt()

    def _follow_gnss(self) -> bool:
        was_aligned = self._gnss.aligned
        changed = self._gnss.observe()
        if self._gnss.aligned and not was_aligned:
            self._history.place_latest(self._graph.poses, self._placed_covariance, True)
        return changed

    def _extend_graph(self, keyframe: Keyframe) -> None:
        last = self._last
        motion = None
        if last is None:
            self._common.origin = keyframe.T_map_body[:3, 3]
            self._graph.start(keyframe.T_map_body, keyframe.map_covariance)
            if self._inherits_georeference:
                self._gnss.adopt()
        elif _goes_on(last, keyframe):
            motion = inverse(last.T_chain_body) @ keyframe.T_chain_body
            self._graph.extend(motion, keyframe.covariance)
        else:
            self._graph.extend(
                inverse(last.T_odom_body) @ keyframe.T_odom_body, keyframe.covariance
            )
            self._cloud.add(len(self._graph) - 2, self._live)
        self._history.add_keyframe(keyframe, motion)

    def _solve(self, keyframe: Keyframe) -> tuple[SlidingWindow, WindowUpdate]:
        """Go on with the window, or begin one: at first, after a loss, or after a failed solve."""
        if self._window and self._last and _goes_on(self._last, keyframe):
            try:
                return self._window, self._window.add(keyframe)
            except np.linalg.LinAlgError as error:
                self.warnings[f"an adjustment failed ({error}), and began anew"] = None
                return self._begin_window(keyframe, self._after_failure(self._window))
        # A backend that joins in mid-flight gets its predecessor's estimate from resection.
        known = keyframe.calibration or self.calibration
        calibration = (
            after_knocks(self._model, self.calibration, known.knocks) if self._last else known
        )
        return self._begin_window(keyframe, calibration)

    def _after_failure(self, window: SlidingWindow) -> Calibration:
        """The last estimate, or the rig file if the estimate is what ran away."""
        is_sound = is_plausible(self._model, window.calibration)
        calibration = self.calibration if is_sound else self._rig_file
        return replace(calibration, knocks=window.calibration.knocks)

    def _begin_window(
        self, keyframe: Keyframe, calibration: Calibration
    ) -> tuple[SlidingWindow, WindowUpdate]:
        number = len(self._graph) - 1
        begin = partial(
            SlidingWindow, self._model, self._config, self._samples, number, gnss=self._gnss.track
        )
        self._T_odom_window = np.eye(4)
        self._levelling.begin_segment(number)
        try:
            self._window = begin(keyframe, calibration)
            return self._window, self._window.start(keyframe)
        except np.linalg.LinAlgError:
            keyframe = replace(keyframe, tracks=keyframe.tracks[:0])
            self._window = begin(keyframe, replace(self._rig_file, knocks=calibration.knocks))
            return self._window, self._window.start(keyframe)

    def _level(self, keyframe: Keyframe, window: SlidingWindow) -> None:
        """Follow resection's levelling of odometry, and level the map if it proves tilted."""
        if (known := window.down()) is None:
            return
        self._gnss.down = down = window.newest, *known
        self._levelling.add(*down)
        if keyframe.is_levelled and keyframe.inertial:
            turn = levelling(self._T_odom_window @ window.poses[-1], keyframe.inertial.gravity)
            self._T_odom_window = turn @ self._T_odom_window
        if self._gnss.aligned:
            self._levelling.observe(self._graph)
        elif not self._is_placed:
            self._levelling.level_newest(self._graph)


def _goes_on(last: Keyframe, keyframe: Keyframe) -> bool:
    """Whether tracks or the IMU connect a keyframe with the last, so that one window holds both."""
    is_carried = keyframe.inertial is not None and keyframe.inertial.unbroken
    is_near = keyframe.t_ns - last.t_ns <= LONGEST_INTERVAL_NS
    return last.segment_ns == keyframe.segment_ns or (is_carried and is_near)
