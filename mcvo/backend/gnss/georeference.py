"""Align the pose graph to GNSS poses or fixes, and add them to it as factors."""

from collections import Counter, deque
from dataclasses import replace

import numpy as np

from mcvo.backend.gnss.alignment import PathAlignment, align_path
from mcvo.backend.gnss.bias import GnssBias
from mcvo.backend.gnss.clock import ClockCheck
from mcvo.backend.gnss.covariance_inflation import CovarianceInflation
from mcvo.backend.gnss.delay import DelayEstimator
from mcvo.backend.gnss.distances import GnssTrack
from mcvo.backend.gnss.observation import GnssObservation
from mcvo.backend.gnss.outlier_recovery import OutlierRecovery
from mcvo.backend.gnss.receiver import BIAS_CORRELATION_S, GnssReading, Receiver
from mcvo.backend.pose_graph import factors
from mcvo.backend.pose_graph.graph import PoseGraph
from mcvo.backend.pose_history import PoseHistory
from mcvo.config import GnssConfig
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import angle, inverse, pose
from mcvo.measurements import GnssFix, GnssPose
from mcvo.result import GnssLog
from mcvo.rig import Rig

NOT_ALIGNED_WARNING = "until motion reveals the heading, the map is not aligned to the GNSS fixes"
_RECOVERY_WARNING = (
    "GNSS kept disagreeing with the odometry, so the path was corrected to follow GNSS"
)
_MIN_DELAY_CHANGE_S = 0.002
"""The least change of the delay, in seconds, that is worth entering all readings again."""
_REPORTED_DELAY_NS = 20_000_000
"""A larger delay is reported, with the setting that corrects it."""
_STEADY_SCALE_SIGMA = 0.03
"""Without stereo, a scale with a larger relative error still changes, which mimics a delay."""
_MIN_FIXES = 6
"""The fewest inlier fixes that align the map, so that an outlier among them shows."""
_MAX_WAITING = 1000
"""The most readings that wait for their estimates, or for the alignment. It bounds memory."""
_MAX_PER_KEYFRAME = 100
"""The most GNSS factors on one keyframe. In a hover, newer ones then replace older ones."""
_HEADING_SIGMA = np.radians(1.0)
"""Fixes align the map once the heading's deviation is below this, in radians."""
_BIASED_HEADING_SIGMA = np.radians(3.0)
"""The heading's limit in radians for fixes with a slow bias, which determine it less well."""
_WORST_SIGMA = np.radians(2.0)
"""The limit in radians on the deviation about the alignment's least determined axis."""
_STRAIGHT_M = 15.0
"""On a straight path of so many metres, the roll about it comes from a near-level start."""
_LEVEL_SIGMA = np.radians(10.0)
"""Without an IMU, the prior deviation of the first keyframe's tilt, in radians."""
_ROUGH_SIGMA = np.radians(30.0)
"""Below this heading deviation in radians, published poses use a provisional alignment."""
_FINAL_HEADING_SIGMA = np.radians(10.0)
"""The heading's limit in radians at the end of a flight, when no more fixes will come."""


class Georeference:
    """Fuses GNSS with the pose graph. Only the kind that aligns it, poses or fixes, is used."""

    def __init__(
        self, rig: Rig, config: GnssConfig, graph: PoseGraph, history: PoseHistory
    ) -> None:
        self._rig = rig
        self._graph = graph
        self._history = history
        self.receiver = Receiver(config)
        self.track = None if rig.pairs else GnssTrack(rig)
        """The readings from which the window takes the scale of a rig without stereo."""
        self.aligned = False
        self._is_inherited = False
        """Whether the alignment is an earlier backend's."""
        self.down: tuple[int, Floats, float] | None = None
        """A keyframe, gravity's direction in it and the standard deviation of that, if known."""
        self.scale_sigma = np.inf
        """The relative error of the odometry's scale."""
        self._waiting = deque[GnssReading](maxlen=_MAX_WAITING)
        self._unaligned: list[GnssObservation] = []
        self._rough_alignment: PathAlignment | None = None
        self._outlier_recovery = OutlierRecovery(config.patience_s)
        self._inflation = CovarianceInflation()
        self.bias = GnssBias()
        self._time_shift_s = config.time_shift_s
        self._clock = ClockCheck(config.time_shift_s)
        self._delay = DelayEstimator()
        self._delay_ns = 0
        """The delay with which the readings in the graph were entered."""
        self._readings: list[GnssReading] = []
        """All readings that were considered, with their uncorrected stamps."""
        self._factor_counts = Counter[int]()
        """How many factors each keyframe has been given."""
        self._log: dict[int, tuple[Floats, bool]] = {}
        """By corrected stamp, each reading's position and whether it was accepted."""

    @property
    def active_warnings(self) -> tuple[str, ...]:
        """The warnings that apply at present."""
        if self._clock.warning:
            return (self._clock.warning,)
        return (NOT_ALIGNED_WARNING,) if self._unaligned else ()

    @property
    def warnings(self) -> dict[str, None]:
        """The warnings of the whole flight, as an ordered set."""
        found = [self._clock.warning] if self._clock.warning else []
        if abs(self._delay_ns) > _REPORTED_DELAY_NS:
            ms = self._delay_ns / 1e6
            shift_s = self._time_shift_s - ms / 1e3
            found.append(
                f"the GNSS stamps are {abs(ms):.0f} ms {'late' if ms > 0 else 'early'}, which is "
                f"corrected; to do so from the start, set gnss.time_shift_s={shift_s:.3f}"
            )
        return self.receiver.warnings | dict.fromkeys(found)

    def add(self, measurement: GnssPose | GnssFix) -> None:
        """Queue a measurement until the estimates around its time have arrived."""
        reading = self.receiver.read(measurement)
        if reading is None:
            return
        self._clock.add_reading(reading.t_ns)
        self._waiting.append(reading)
        if self.track:
            self.track.add(reading)

    def observe(self) -> bool:
        """Enter the due readings in the graph, and return whether it changed.

        The graph must be up to date.
        """
        if self._history.newest_ns is not None:
            self._clock.add_frame_set(self._history.newest_ns)
        if self._clock.warning:
            self._waiting.clear()
        if self.track:
            self.track.delay_ns = self._delay_ns
        changed = False
        for _ in range(len(self._waiting)):
            reading = self._waiting.popleft()
            if self._history.is_pending(reading.t_ns - self._delay_ns):
                self._waiting.append(reading)
                continue
            if not self._is_of_the_kind_in_use(reading):
                continue
            observation = self._observation(reading)
            if observation is not None:
                changed |= self._enter(observation)
                changed |= self._update_delay(reading)
        return changed

    def best_guess(self, T: Pose, covariance: Floats) -> tuple[Pose, Floats]:
        """Return a pose and its covariance, provisionally aligned while the heading is rough."""
        covariance = covariance + self.common_covariance(T)
        if self._rough_alignment is None:
            return T, covariance
        sigmas = np.repeat(
            [self._rough_alignment.worst_sigma, self._rough_alignment.position_sigma], 3
        )
        return self._rough_alignment.T_enu_path @ T, covariance + np.diag(sigmas**2)

    def common_covariance(self, T: Pose) -> Floats:
        """Return what the readings' delay and bias add to the newest pose's covariance (6, 6)."""
        if not self._readings or not self._history.estimates:
            return np.zeros((6, 6))
        twist = self._history.estimates[-1].twist
        timing = self._delay.variance(self._delay_ns / 1e9) * np.outer(twist, twist)
        observed = self._graph.poses[-1 if self.last_observed is None else self.last_observed]
        return timing + self.bias.covariance(T, observed)

    @property
    def last_observed(self) -> int | None:
        """The keyframe that the last accepted reading observes."""
        return self._outlier_recovery.accepted.keyframe if self._outlier_recovery.accepted else None

    def adopt(self) -> None:
        """Mark the graph as georeferenced, by GNSS or by a georeferenced saved map."""
        self.aligned = True
        self._is_inherited = False
        self._unaligned = []
        self._rough_alignment = None

    def inherit(self) -> None:
        """Mark the graph as georeferenced by an earlier backend, unless GNSS contradicts it."""
        self.adopt()
        self._is_inherited = True

    @property
    def in_use(self) -> bool:
        """Whether any reading has entered the graph."""
        return self._outlier_recovery.accepted is not None

    def finish(self) -> None:
        """Apply the final delay. If the map is not aligned yet, accept a rougher heading."""
        delay_ns = round(1e9 * self._delay.delay)
        if delay_ns != self._delay_ns:
            self._delay_ns = delay_ns
            self._reenter_readings()
        if self._unaligned:
            self._align_to_fixes(is_final=True)

    def log(self) -> GnssLog:
        """Return the readings that were considered, and which of them were accepted."""
        positions = np.array([position for position, _ in self._log.values()]).reshape(-1, 3)
        accepted = np.array([accepted for _, accepted in self._log.values()], bool)
        return GnssLog(np.array(list(self._log), np.int64), positions, accepted)

    def _is_of_the_kind_in_use(self, reading: GnssReading) -> bool:
        before = self._outlier_recovery.accepted
        return before is None or before.reading.is_pose == reading.is_pose

    def _observation(self, reading: GnssReading) -> GnssObservation | None:
        """Attach a reading to its keyframe, at its stamp less the current delay."""
        reading = replace(reading, t_ns=reading.t_ns - self._delay_ns)
        body = self._history.at(reading.t_ns)
        return GnssObservation.of(reading, body, self._rig) if body else None

    def _update_delay(self, reading: GnssReading) -> bool:
        """Update the delay. Return whether it changed so much that all readings were reentered."""
        if self._readings and self._readings[-1].is_pose != reading.is_pose:
            self._readings = []
            self._delay = DelayEstimator()
        self._readings.append(reading)
        if not self._rig.pairs and self.scale_sigma > _STEADY_SCALE_SIGMA:
            self._delay.close_block()
            return False
        is_fit_due = self._delay.add(reading)
        if not is_fit_due:
            return False
        path = self._history.odometry(
            self._delay.first_ns - self._delay_ns, self._graph.odometry_poses
        )
        if path is None:
            self._delay.close_block()
            return False
        rig = self._rig
        self._delay.fit(path, rig.T_body_ins if reading.is_pose else pose(None, rig.antenna))
        change_s = abs(self._delay.delay - self._delay_ns / 1e9)
        if change_s < max(self._delay.sigma, _MIN_DELAY_CHANGE_S):
            return False
        self._delay_ns = round(1e9 * self._delay.delay)
        self._reenter_readings()
        return True

    def _reenter_readings(self) -> None:
        """Discard the outlier decisions made with the old delay, and enter all readings again."""
        graph = self._graph
        self._log.clear()
        inliers = []
        for reading in self._readings:
            observation = self._observation(reading)
            if observation is not None:
                self._log[observation.reading.t_ns] = reading.position, False
                if reading.t_ns not in self._delay.outliers_ns:
                    inliers.append(observation)
        if not self.aligned:
            self._unaligned = inliers[-_MAX_WAITING:]
            self._align_to_fixes()
            return
        for keyframe, count in self._factor_counts.items():
            for slot in range(min(count, _MAX_PER_KEYFRAME)):
                graph.drop(("gnss", keyframe, slot))
        self._factor_counts.clear()
        self._inflation = CovarianceInflation()
        self.bias = GnssBias()
        self.receiver.warnings.pop(_RECOVERY_WARNING, None)
        graph.reset_inflation()
        for observation in inliers:
            self._add_factor(observation)
        graph.optimize()

    def _enter(self, observation: GnssObservation) -> bool:
        """Use an observation to align the map, or test and add it. Return whether the map moved."""
        graph = self._graph
        reading = observation.reading
        self._log[reading.t_ns] = reading.position, False
        if not self.aligned:
            if reading.is_pose:
                return self._align_to_pose(observation)
            return self._collect_fix(observation)
        if observation.keyframe < graph.first_free:
            return False
        is_inlier, gain = observation.chi_squared_test(
            graph.poses, graph.covariance(observation.keyframe)
        )
        if is_inlier:
            self._inflation.update(observation.normalized_residual(graph.poses))
            graph.inflation = self._inflation.factor
            self._add_factor(observation)
            return graph.update_if_worthwhile(gain)
        should_recover = self._outlier_recovery.reject(observation, graph.poses)
        if not should_recover:
            return False
        if self.in_use:
            self._recover_to_gnss(observation)
            return True
        if not self._is_inherited:
            return False  # A saved map defines the frame.
        self.aligned = False
        self.receiver.warnings[_RECOVERY_WARNING] = None
        self._enter(observation)
        return True

    def _add_factor(self, observation: GnssObservation, restart: bool = False) -> None:
        """Add an accepted observation's factor. For `restart`, see `OutlierRecovery.accept`."""
        keyframe = observation.keyframe
        reading = observation.reading
        slot = self._factor_counts[keyframe] % _MAX_PER_KEYFRAME
        self._factor_counts[keyframe] += 1
        self._graph.put(("gnss", keyframe, slot), observation.factor(self._graph.poses))
        self._outlier_recovery.accept(observation, restart)
        self.bias.add(reading)
        self._log[reading.t_ns] = reading.position, True

    def _align_to_pose(self, observation: GnssObservation) -> bool:
        """Align the map to a single GNSS pose."""
        T = observation.reading.T_map_sensor @ inverse(observation.predicted(self._graph.poses))
        self._apply_alignment(T, [observation])
        return True

    def _collect_fix(self, observation: GnssObservation) -> bool:
        """Store a fix, thinning out older ones past the limit, and try to align the map."""
        self._unaligned.append(observation)
        if len(self._unaligned) > _MAX_WAITING:
            del self._unaligned[1 : _MAX_WAITING // 2 : 2]
        return self._align_to_fixes()

    def _align_to_fixes(self, is_final: bool = False) -> bool:
        """Try to align the map to the stored fixes. Return whether published poses change."""
        poses = self._graph.poses
        fixes = self._unaligned
        keyframe, down, down_sigma = self.down or (0, -poses[0, 2, :3], _LEVEL_SIGMA)
        variances = np.array(
            [o.reading.own_covariance.diagonal() + o.covariance[3, 3] for o in fixes]
        )
        has_slow_bias = bool(fixes) and fixes[-1].reading.has_slow_bias
        seconds = np.array([o.reading.t_ns - fixes[0].reading.t_ns for o in fixes]) / 1e9
        found = align_path(
            path=np.array([o.predicted(poses)[:3, 3] for o in fixes]),
            fixes=np.array([o.reading.position for o in fixes]),
            sigmas=np.sqrt(np.column_stack([variances[:, :2].max(axis=1), variances[:, 2]])),
            down=poses[keyframe, :3, :3] @ down,
            down_sigma=down_sigma,
            ages=seconds / BIAS_CORRELATION_S if has_slow_bias else None,
        )
        self._rough_alignment = found if found and found.heading_sigma < _ROUGH_SIGMA else None
        if found is None or found.inliers.sum() < _MIN_FIXES:
            return self._rough_alignment is not None
        is_tilt_known = found.worst_sigma < _WORST_SIGMA or found.extent > _STRAIGHT_M
        wanted_sigma = _BIASED_HEADING_SIGMA if has_slow_bias else _HEADING_SIGMA
        is_certain = found.heading_sigma < wanted_sigma and is_tilt_known
        is_acceptable = is_final and found.heading_sigma < _FINAL_HEADING_SIGMA
        if not (is_certain or is_acceptable):
            return self._rough_alignment is not None
        self._graph.put("down", factors.down(keyframe, down, down_sigma))
        self._apply_alignment(found.T_enu_path, [fixes[i] for i in np.flatnonzero(found.inliers)])
        return True

    def _apply_alignment(self, T_enu_map: Floats, observations: list[GnssObservation]) -> None:
        """Move the graph into the GNSS frame, add the observations, and optimize."""
        self._graph.move(T_enu_map, free=True)
        for observation in observations:
            self._add_factor(observation)
        self._graph.optimize()
        self.adopt()

    def _recover_to_gnss(self, observation: GnssObservation) -> None:
        """Follow GNSS: inflate the links from the last accepted to the first rejected reading."""
        graph = self._graph
        last_accepted = self._outlier_recovery.accepted
        assert last_accepted is not None
        start = last_accepted.keyframe
        end = self._outlier_recovery.rejected[0].keyframe
        for slot in range(min(self._factor_counts.pop(start, 0), _MAX_PER_KEYFRAME)):
            graph.drop(("gnss", start, slot))
        offset_m = float(np.linalg.norm(observation.offset(graph.poses)))
        is_pose = observation.reading.is_pose
        if is_pose:
            rotation = angle(
                inverse(observation.predicted(graph.poses)) @ observation.reading.T_map_sensor
            )
        else:
            travel_m = float(
                np.linalg.norm(observation.reading.position - last_accepted.reading.position)
            )
            rotation = offset_m / max(travel_m, 10 * offset_m)
        links = range(max(start, 1), end + 1)
        for keyframe in links:
            up = graph.poses[keyframe, 2, :3]
            covariance = np.diag(np.repeat([0.0, offset_m**2], 3))
            # A position cannot show that the vertical is wrong.
            covariance[:3, :3] = rotation**2 * (np.eye(3) if is_pose else np.outer(up, up))
            graph.inflate_link(keyframe, covariance / len(links))
        self._add_factor(observation, restart=True)
        graph.optimize()
        self.receiver.warnings[_RECOVERY_WARNING] = None
