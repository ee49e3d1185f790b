"""Put the pose graph on the Earth, and keep it there."""

from collections import Counter, deque
from dataclasses import replace

import numpy as np

from mcvo.backend.gnss.alignment import PathAlignment, align_path
from mcvo.backend.gnss.bias import GnssBias
from mcvo.backend.gnss.clock import ClockCheck
from mcvo.backend.gnss.covariance_inflation import CovarianceInflation
from mcvo.backend.gnss.delay import DelayEstimator
from mcvo.backend.gnss.distances import ReadingTrack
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
_BELIEVED = "GNSS kept disagreeing with the odometry, and was believed"
_LEAST_CHANGE_S = 0.002
_NOTEWORTHY_DELAY_NS = 20_000_000
_STEADY_SCALE_SIGMA = 0.03
"""Without stereo, a scale less certain than this is still changing, which looks like a delay."""
_MIN_FIXES = 6
_MAX_WAITING = 1000
_MAX_PER_KEYFRAME = 100
"""In a hover, newer observations then replace older ones."""
_HEADING_SIGMA = np.radians(1.0)
_WANDERING_HEADING_SIGMA = np.radians(3.0)
_WORST_SIGMA = np.radians(2.0)
_STRAIGHT_M = 15.0
"""After so long a straight path, the roll about it is taken from the start being about level."""
_LEVEL_SIGMA = np.radians(10.0)
_ROUGH_SIGMA = np.radians(30.0)
_LAST_CHANCE_SIGMA = np.radians(10.0)


class Georeference:
    """Whichever kind aligns the map first, poses or fixes, is the one that is used."""

    def __init__(
        self, rig: Rig, config: GnssConfig, graph: PoseGraph, history: PoseHistory
    ) -> None:
        self._rig = rig
        self._graph = graph
        self._history = history
        self.receiver = Receiver(config)
        self.track = None if rig.pairs else ReadingTrack(rig)
        """For the window, which takes the scale of a rig without stereo from it."""
        self.aligned = False
        self.down: tuple[int, Floats, float] | None = None
        """A keyframe, gravity's direction in it and the standard deviation of that, if known."""
        self.scale_sigma = np.inf
        """The relative error of the odometry's scale."""
        self._waiting = deque[GnssReading](maxlen=_MAX_WAITING)
        self._unaligned: list[GnssObservation] = []
        self._rough: PathAlignment | None = None
        self._dispute = OutlierRecovery(config.patience_s)
        self._slack = CovarianceInflation()
        self.bias = GnssBias()
        self._time_shift_s = config.time_shift_s
        self._clock = ClockCheck(config.time_shift_s)
        self._delay = DelayEstimator()
        self._delay_ns = 0
        """The one that the readings in the graph were entered with."""
        self._readings: list[GnssReading] = []
        """All that were considered, with their own stamps."""
        self._counts = Counter[int]()
        self._log: dict[int, tuple[Floats, bool]] = {}

    @property
    def active_warnings(self) -> tuple[str, ...]:
        """What a pilot should know right now."""
        if self._clock.warning:
            return (self._clock.warning,)
        return (NOT_ALIGNED_WARNING,) if self._unaligned else ()

    @property
    def warnings(self) -> dict[str, None]:
        """What the whole flight has shown."""
        found = [self._clock.warning] if self._clock.warning else []
        if abs(self._delay_ns) > _NOTEWORTHY_DELAY_NS:
            ms = self._delay_ns / 1e6
            shift_s = self._time_shift_s - ms / 1e3
            found.append(
                f"the GNSS stamps are {abs(ms):.0f} ms {'late' if ms > 0 else 'early'}, which is "
                f"corrected; to do so from the start, set gnss.time_shift_s={shift_s:.3f}"
            )
        return self.receiver.warnings | dict.fromkeys(found)

    def add(self, measurement: GnssPose | GnssFix) -> None:
        """Take a measurement. It waits until the estimates around its time have come."""
        if reading := self.receiver.read(measurement):
            self._clock.add_reading(reading.t_ns)
            self._waiting.append(reading)
            if self.track:
                self.track.add(reading)

    def observe(self) -> bool:
        """Enter what is due in the graph, which must be up to date. Returns whether it changed."""
        if self._history.newest_ns is not None:
            self._clock.add_frame_set(self._history.newest_ns)
        if self._clock.warning:
            self._waiting.clear()
        if self.track:
            self.track.delay_ns = self._delay_ns
        changed = False
        for _ in range(len(self._waiting)):
            reading = self._waiting.popleft()
            if self._history.is_ahead(reading.t_ns - self._delay_ns):
                self._waiting.append(reading)
            elif self._is_of_the_kind_in_use(reading) and (
                observation := self._observation(reading)
            ):
                changed |= self._enter(observation)
                changed |= self._follow_delay(reading)
        return changed

    def best_guess(self, T: Pose, covariance: Floats) -> tuple[Pose, Floats]:
        """A pose of the graph, laid roughly on the fixes while they cannot align the map yet."""
        covariance = covariance + self.common_covariance(T)
        if self._rough is None:
            return T, covariance
        sigmas = np.repeat([self._rough.worst_sigma, self._rough.position_sigma], 3)
        return self._rough.T_enu_path @ T, covariance + np.diag(sigmas**2)

    def common_covariance(self, T: Pose) -> Floats:
        """What the readings' common errors add for the newest pose: their delay and wander."""
        if not self._readings or not self._history.estimates:
            return np.zeros((6, 6))
        twist = self._history.estimates[-1].twist
        timing = self._delay.variance(self._delay_ns / 1e9) * np.outer(twist, twist)
        observed = self._graph.poses[-1 if self.last_observed is None else self.last_observed]
        return timing + self.bias.covariance(T, observed)

    @property
    def last_observed(self) -> int | None:
        """The keyframe that the last accepted reading observes."""
        return self._dispute.accepted.keyframe if self._dispute.accepted else None

    def adopt(self) -> None:
        """Take the graph as placed, by GNSS or by a saved map that was."""
        self.aligned = True
        self._unaligned = []
        self._rough = None

    @property
    def in_use(self) -> bool:
        """Whether any reading has entered the graph."""
        return self._dispute.accepted is not None

    def finish(self) -> None:
        """Use the best delay, and make do with a rough heading rather than with no place."""
        if (delay_ns := round(1e9 * self._delay.delay)) != self._delay_ns:
            self._delay_ns = delay_ns
            self._enter_anew()
        if self._unaligned:
            self._align_to_fixes(last_chance=True)

    def log(self) -> GnssLog:
        """The readings that were considered."""
        positions = np.array([position for position, _ in self._log.values()]).reshape(-1, 3)
        accepted = np.array([accepted for _, accepted in self._log.values()], bool)
        return GnssLog(np.array(list(self._log), np.int64), positions, accepted)

    def _is_of_the_kind_in_use(self, reading: GnssReading) -> bool:
        before = self._dispute.accepted
        return before is None or before.reading.is_pose == reading.is_pose

    def _observation(self, reading: GnssReading) -> GnssObservation | None:
        """At the time of the measurement, by the delay as it stands."""
        reading = replace(reading, t_ns=reading.t_ns - self._delay_ns)
        body = self._history.at(reading.t_ns)
        return GnssObservation.of(reading, body, self._rig) if body else None

    def _follow_delay(self, reading: GnssReading) -> bool:
        """Returns whether the delay has changed so much that all readings were entered anew."""
        if self._readings and self._readings[-1].is_pose != reading.is_pose:
            self._readings = []
            self._delay = DelayEstimator()
        self._readings.append(reading)
        if not self._rig.pairs and self.scale_sigma > _STEADY_SCALE_SIGMA:
            self._delay.close_block()
            return False
        if not self._delay.add(reading):
            return False
        path = self._history.odometry(self._delay.first_ns - self._delay_ns, self._graph.chained)
        if path is None:
            self._delay.close_block()
            return False
        rig = self._rig
        self._delay.fit(path, rig.T_body_ins if reading.is_pose else pose(None, rig.antenna))
        if abs(self._delay.delay - self._delay_ns / 1e9) < max(self._delay.sigma, _LEAST_CHANGE_S):
            return False
        self._delay_ns = round(1e9 * self._delay.delay)
        self._enter_anew()
        return True

    def _enter_anew(self) -> None:
        """Forget how the readings were judged by a wrong delay, and place the graph again."""
        graph = self._graph
        self._log.clear()
        fitting = []
        for reading in self._readings:
            if observation := self._observation(reading):
                self._log[observation.reading.t_ns] = reading.position, False
                fitting += [] if reading.t_ns in self._delay.outliers_ns else [observation]
        if not self.aligned:
            self._unaligned = fitting[-_MAX_WAITING:]
            self._align_to_fixes()
            return
        for keyframe, count in self._counts.items():
            for slot in range(min(count, _MAX_PER_KEYFRAME)):
                graph.drop(("gnss", keyframe, slot))
        self._counts.clear()
        self._slack = CovarianceInflation()
        self.bias = GnssBias()
        self.receiver.warnings.pop(_BELIEVED, None)
        graph.reset_inflation()
        for observation in fitting:
            self._put(observation)
        graph.optimize()

    def _enter(self, observation: GnssObservation) -> bool:
        graph = self._graph
        reading = observation.reading
        self._log[reading.t_ns] = reading.position, False
        if not self.aligned:
            return (
                self._align_to_pose(observation) if reading.is_pose else self._gather(observation)
            )
        if observation.keyframe < graph.first_free:
            return False
        plausible, gain = observation.chi_squared_test(
            graph.poses, graph.covariance(observation.keyframe)
        )
        if plausible:
            self._slack.update(observation.normalized_residual(graph.poses))
            graph.inflation = self._slack.factor
            self._put(observation)
            return graph.update_if_worthwhile(gain)
        if not self._dispute.reject(observation, graph.poses):
            return False
        self._give_in(observation)
        return True

    def _put(self, observation: GnssObservation, anew: bool = False) -> None:
        keyframe = observation.keyframe
        reading = observation.reading
        slot = self._counts[keyframe] % _MAX_PER_KEYFRAME
        self._counts[keyframe] += 1
        self._graph.put(("gnss", keyframe, slot), observation.factor(self._graph.poses))
        self._dispute.accept(observation, anew)
        self.bias.add(reading)
        self._log[reading.t_ns] = reading.position, True

    def _align_to_pose(self, observation: GnssObservation) -> bool:
        T = observation.reading.T_map_sensor @ inverse(observation.predicted(self._graph.poses))
        self._place(T, [observation])
        return True

    def _gather(self, observation: GnssObservation) -> bool:
        self._unaligned.append(observation)
        if len(self._unaligned) > _MAX_WAITING:
            del self._unaligned[1 : _MAX_WAITING // 2 : 2]
        return self._align_to_fixes()

    def _align_to_fixes(self, last_chance: bool = False) -> bool:
        poses = self._graph.poses
        gathered = self._unaligned
        keyframe, down, down_sigma = self.down or (0, -poses[0, 2, :3], _LEVEL_SIGMA)
        variances = np.array(
            [o.reading.own_covariance.diagonal() + o.covariance[3, 3] for o in gathered]
        )
        wanders = bool(gathered) and gathered[-1].reading.has_slow_bias
        seconds = np.array([o.reading.t_ns - gathered[0].reading.t_ns for o in gathered]) / 1e9
        found = align_path(
            np.array([o.predicted(poses)[:3, 3] for o in gathered]),
            np.array([o.reading.position for o in gathered]),
            np.sqrt(np.column_stack([variances[:, :2].max(axis=1), variances[:, 2]])),
            poses[keyframe, :3, :3] @ down,
            down_sigma,
            seconds / BIAS_CORRELATION_S if wanders else None,
        )
        self._rough = found if found and found.heading_sigma < _ROUGH_SIGMA else None
        if found is None or found.inliers.sum() < _MIN_FIXES:
            return self._rough is not None
        upright = found.worst_sigma < _WORST_SIGMA or found.extent > _STRAIGHT_M
        wanted_sigma = _WANDERING_HEADING_SIGMA if wanders else _HEADING_SIGMA
        certain = found.heading_sigma < wanted_sigma and upright
        if not (certain or (last_chance and found.heading_sigma < _LAST_CHANCE_SIGMA)):
            return self._rough is not None
        self._graph.put("down", factors.down(keyframe, down, down_sigma))
        self._place(found.T_enu_path, [gathered[i] for i in np.flatnonzero(found.inliers)])
        return True

    def _place(self, T_enu_map: Floats, observations: list[GnssObservation]) -> None:
        self._graph.move(T_enu_map, free=True)
        for observation in observations:
            self._put(observation)
        self._graph.optimize()
        self.adopt()

    def _give_in(self, observation: GnssObservation) -> None:
        """Let the path bend between the last agreement and the disagreement, and follow GNSS."""
        graph = self._graph
        agreed = self._dispute.accepted
        assert agreed is not None
        start = agreed.keyframe
        end = self._dispute.rejected[0].keyframe
        for slot in range(min(self._counts.pop(start, 0), _MAX_PER_KEYFRAME)):
            graph.drop(("gnss", start, slot))
        step = float(np.linalg.norm(observation.offset(graph.poses)))
        is_pose = observation.reading.is_pose
        if is_pose:
            turn = angle(
                inverse(observation.predicted(graph.poses)) @ observation.reading.T_map_sensor
            )
        else:
            turn = step / max(
                float(np.linalg.norm(observation.reading.position - agreed.reading.position)),
                10 * step,
            )
        links = range(max(start, 1), end + 1)
        for keyframe in links:
            up = graph.poses[keyframe, 2, :3]
            covariance = np.diag(np.repeat([0.0, step**2], 3))
            # A position cannot show that the vertical is wrong.
            covariance[:3, :3] = turn**2 * (np.eye(3) if is_pose else np.outer(up, up))
            graph.inflate_link(keyframe, covariance / len(links))
        self._put(observation, anew=True)
        graph.optimize()
        self.receiver.warnings[_BELIEVED] = None
