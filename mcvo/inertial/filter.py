"""The one inertial state: the window's, carried on by the IMU and by the poses resected since."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from mcvo.config import ImuConfig
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import inverse
from mcvo.geometry.rays import unit
from mcvo.inertial.buffer import MAX_GAP_NS, ImuBuffer
from mcvo.inertial.comparison import ACCELEROMETER_CLIPS, MAX_GYRO_BIAS, clipped_vibration, clipping
from mcvo.inertial.monitor import ImuMonitor
from mcvo.inertial.propagator import Propagator
from mcvo.inertial.state import UNKNOWN_TILT, InertialState
from mcvo.measurements import ImuSample
from mcvo.messages import Inertial
from mcvo.rig import ImuModel

GATE = 40.0
"""The squared error of a pose that chance exceeds once in two million times."""
_GAPS = "the IMU's samples have gaps, or stamps far from the cameras'"
_ASKEW = (
    "the accelerometer no longer shows gravity where it was; its mount or its axes have changed"
)
_ASKEW_ANGLE = np.radians(10.0)
_SETTLED_NS = 2 * 10**9
_INITIAL_UPDATES = 4
_INITIAL_NS = 350_000_000
"""Short, as the map is then levelled, which displaces the path flown so far."""
_INITIAL_TILT_SIGMA = np.radians(4.0)
_GRAVITY_TOLERANCE = 0.15
_AVERAGED_NS = 200_000_000
"""The first direction of gravity is the accelerometer's mean over so long."""
_RELINEARIZED_TURN = 0.03
"""An interval is integrated anew if a correction of the bias turns its end this far."""
_REPLAYED = 100


@dataclass(frozen=True)
class _Entry:
    """What happened to the state at a frame set, to be done again from an earlier keyframe."""

    t_ns: int
    T: Pose | None = None
    covariance: Floats | None = None
    """Of `T` as a measurement."""
    keyframe_ns: int | None = None
    """If given, the state was anchored at `T` for this keyframe."""


class InertialFilter:
    """A Kalman filter that begins anew from the window's estimate whenever one arrives.

    It starts at rest or in motion, and without a backend it goes on by itself.
    """

    def __init__(self, config: ImuConfig, model: ImuModel | None = None) -> None:
        self._config = config
        self._model = model or ImuModel()
        self.samples = ImuBuffer()
        self.monitor = ImuMonitor(config.gravity)
        self._propagator = Propagator(self.samples, self._model, config.gravity)
        self.state: InertialState | None = None
        """As of the last frame set."""
        self.is_initialized = False
        """Whether vision has confirmed the state, and made velocity and gravity known."""
        self.since_ns = 0
        """When the biases were last taken to be unknown."""
        self._outage: str | None = None
        self._had_samples = False
        self._down: Floats | None = None
        """Gravity in the poses' frame, as an earlier state had it while vision was unbroken."""
        self._is_askew = False
        self._updates = 0
        self._log = deque[_Entry](maxlen=_REPLAYED)
        self._propagated: tuple[InertialState, InertialState] | None = None
        self._t_ns = 0
        self._T: Pose = np.eye(4)
        """The last frame set's pose, as resection has it."""

    @property
    def initialized_state(self) -> InertialState | None:
        """The state, if it is initialized."""
        return self.state if self.is_initialized else None

    @property
    def fault(self) -> str | None:
        """What is wrong with the IMU, or between it and vision."""
        if self._outage or self.is_initialized:
            return self._outage
        return self.monitor.fault or (_ASKEW if self._is_askew else None)

    def add(self, sample: ImuSample) -> None:
        """Take a sample."""
        if (
            self.initialized_state
            and (oldest_ns := self.samples.next_oldest_ns()) > self.initialized_state.t_ns
        ):
            # No image has come for as long as the buffer lasts.
            self.state = self._propagator.propagate(self.initialized_state, oldest_ns) or self.state
            self._log.clear()
        self.samples.add(sample)
        self._propagated = None

    def propagate(self, t_ns: int, start: InertialState | None = None) -> InertialState | None:
        """The state, or another `start`, at a later time, if the samples lead there."""
        start = start or self.state
        if start is None:
            return None
        cached = self._propagated
        if cached and cached[0] is start and cached[1].t_ns == t_ns:
            return cached[1]
        after = self._propagator.propagate(start, t_ns)
        self._propagated = (start, after) if after else None
        return after

    def predict(self, t_ns: int) -> tuple[Pose, Floats] | None:
        """The pose at a later time and the velocity in the world frame, if the IMU can tell."""
        state = self.propagate(t_ns) if self.is_initialized else None
        return (state.T, state.T[:3, :3] @ state.velocity) if state else None

    def correct(self, t_ns: int, T: Pose, position_sigma: float) -> None:
        """`update` for a program that has only poses, and makes no keyframes."""
        covariance = np.diag(np.repeat([0.002**2, position_sigma**2 / 3 + 1e-8], 3))
        self.update(t_ns, T, covariance)
        self.anchor(t_ns)

    def update(
        self, t_ns: int, T: Pose, covariance: Floats, tolerance: Floats | None = None
    ) -> None:
        """Go on to a pose that vision gave. If it contradicts the state, the filter starts anew.

        `tolerance` is added to `covariance` for that test.
        """
        self.compare(t_ns, T, covariance)
        predicted = self.propagate(t_ns)
        widened = covariance if tolerance is None else covariance + tolerance
        if predicted is None:
            self._bridge(t_ns, T, float(np.sqrt(covariance[:3, :3].trace())))
        elif self.monitor.is_imu_at_fault or predicted.squared_mahalanobis(T, widened) > GATE:
            if self.initialized_state and t_ns - self.since_ns > _SETTLED_NS:
                self._down = self.initialized_state.T[:3, :3] @ unit(self.initialized_state.gravity)
            self._start(t_ns, T)
        else:
            self.state = self._updated(predicted, T, covariance)
            self._log.append(_Entry(t_ns, T, covariance))
            self._updates += 1
            self._initialize(self.state)
        self._t_ns = t_ns
        self._T = T

    def compare(self, t_ns: int, T: Pose, covariance: Floats) -> None:
        """Show the monitor a pose that vision gave, which the state need not take."""
        steps = self.samples.steps(self._t_ns, t_ns)
        if steps is None:
            self._outage = _GAPS if self._had_samples else None
        else:
            shakes = clipped_vibration(self.samples.readings(t_ns, _AVERAGED_NS))
            self._outage = clipping(steps) or (ACCELEROMETER_CLIPS if shakes else None)
        self._had_samples = bool(len(self.samples))
        if steps is None or self._outage:
            self.monitor.restart()
        else:
            position_sigma = float(np.sqrt(covariance[3:, 3:].trace()))
            self.monitor.add(inverse(self._T) @ T, position_sigma, steps)

    def is_vision_abrupt(self, t_ns: int, T: Pose) -> tuple[bool, bool] | None:
        """`ImuMonitor.is_vision_abrupt`, for the next frame set's pose."""
        steps = self.samples.steps(self._t_ns, t_ns)
        if steps is None or self.state is None or clipping(steps):
            return False, False
        return self.monitor.is_vision_abrupt(inverse(self._T) @ T, steps, self.state.gravity)

    def dead_reckon(
        self, t_ns: int, T: Pose, velocity: Floats | None, turn_sigma: float = math.pi
    ) -> None:
        """Go on to a pose that vision did not give: a predicted one, with its `velocity`.

        Without one the pose is a guess, whose turn since the last is `turn_sigma` uncertain.
        """
        self.monitor.restart()
        self._down = None
        self.propagate_past(t_ns, T, is_guess=velocity is None, turn_sigma=turn_sigma)

    def propagate_past(
        self, t_ns: int, T: Pose, is_guess: bool = False, turn_sigma: float = math.pi
    ) -> None:
        """`dead_reckon` past a frame set that the monitor has been shown."""
        predicted = None if is_guess else self.propagate(t_ns)
        if predicted is None:
            self._bridge(t_ns, T, turn_sigma)
        elif predicted.tilt_sigma > UNKNOWN_TILT:
            self._start(t_ns, T)
        else:
            self.state = predicted
            self._log.append(_Entry(t_ns))
            has_gap = self.samples.longest_gap_ns(self._t_ns, t_ns) > MAX_GAP_NS
            self._outage = _GAPS if has_gap else None
        self._t_ns = t_ns
        self._T = T

    def anchor(self, keyframe_ns: int) -> None:
        """Make the last frame set's pose the datum, for a keyframe of that name."""
        if self.state:
            self.state = self.state.anchored(self._T)
            self._log.append(_Entry(self._t_ns, self._T, None, keyframe_ns))

    def begin(self, t_ns: int, T: Pose, inertial: Inertial) -> None:
        """Begin at a frame set whose state is known, as from `mcvo.inertial.alignment`."""
        self.dead_reckon(t_ns, T, None)
        self.set_state(InertialState.of(t_ns, T, inertial))
        self.is_initialized = True
        self.since_ns = t_ns

    def set_state(self, state: InertialState) -> None:
        """Take a state that the caller has derived from `state`. It cannot be replayed."""
        self.state = state
        self._log.clear()

    def reset_to_keyframe(self, keyframe_ns: int, inertial: Inertial) -> None:
        """Take the window's state at a keyframe, and bring it up to the last frame set."""
        names = [entry.keyframe_ns for entry in self._log]
        if not self.is_initialized or keyframe_ns not in names:
            return
        keyframe, *later = list(self._log)[names.index(keyframe_ns) :]
        assert keyframe.T is not None
        state = InertialState.of(keyframe.t_ns, keyframe.T, inertial)
        for entry in later:
            if entry.t_ns > state.t_ns:
                propagated = self._propagator.propagate(state, entry.t_ns)
                if propagated is None:
                    return
                state = propagated
            if entry.T is not None and entry.covariance is not None:
                state = state.updated(entry.T, entry.covariance)
            elif entry.T is not None:
                state = state.anchored(entry.T)
        self.state = state

    def _updated(self, predicted: InertialState, T: Pose, covariance: Floats) -> InertialState:
        """Iterated, since the turn of a long interval is far from linear in an unknown bias."""
        start = self.state
        assert start is not None
        seconds = (predicted.t_ns - start.t_ns) / 1e9
        for _ in range(4):
            state = predicted.updated(T, covariance)
            turn = seconds * math.hypot(*(state.gyro_bias - start.gyro_bias))
            if self.is_initialized or turn < _RELINEARIZED_TURN:
                break
            start = replace(start, vector=np.append(start.vector[:9], state.gyro_bias))
            predicted = self._propagator.propagate(start, predicted.t_ns) or predicted
        return state

    def _initialize(self, state: InertialState) -> None:
        gravity = self._config.gravity
        if (
            not self.is_initialized
            and self._updates >= _INITIAL_UPDATES
            and state.t_ns - self.since_ns >= _INITIAL_NS
            and self.monitor.disagreement is None
            and state.tilt_sigma < _INITIAL_TILT_SIGMA
            and abs(math.hypot(*state.gravity) - gravity) < _GRAVITY_TOLERANCE * gravity
            and math.hypot(*state.gyro_bias) < MAX_GYRO_BIAS
        ):
            down = state.T[:3, :3] @ unit(state.gravity)
            self._is_askew = self._down is not None and down @ self._down < np.cos(_ASKEW_ANGLE)
            if not self._is_askew:
                self.set_state(state.with_gravity(gravity))
                self.is_initialized = True

    def _bridge(self, t_ns: int, T: Pose, turn_sigma: float) -> None:
        """Keep the biases, and gravity if the turn is known, until the IMU returns."""
        if self.state is None or self.monitor.fault:
            self._start(t_ns, T)
            return
        state = self.state.bridged(t_ns, T, min(turn_sigma, 1.0), self._model)
        if state.tilt_sigma > UNKNOWN_TILT:
            gravity = self._gravity_by_accelerometer(t_ns)
            state = state.with_rough_gravity(state.gravity if gravity is None else gravity)
        self.set_state(state)
        self.is_initialized = False
        self._updates = 0

    def _start(self, t_ns: int, T: Pose) -> None:
        gravity = self._gravity_by_accelerometer(t_ns)
        self.state = (
            None if gravity is None else InertialState.initial(t_ns, T, gravity, self._model)
        )
        self.is_initialized = False
        self.since_ns = t_ns
        self._updates = 0
        self._log.clear()

    def _gravity_by_accelerometer(self, t_ns: int) -> Floats | None:
        force = self.samples.mean_force(t_ns, _AVERAGED_NS)
        return None if force is None else -self._config.gravity * unit(force)
