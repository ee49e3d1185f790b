"""The inertial filter: the sliding window's state, propagated by the IMU and updated by poses."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from mcvo.config import ImuConfig
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import inverse
from mcvo.geometry.rays import unit
from mcvo.inertial.buffer import MAX_GAP_NS, ImuBuffer
from mcvo.inertial.comparison import (
    ACCELEROMETER_CLIPS,
    MAX_GYRO_BIAS,
    clipped_vibration,
    diagnose_clipping,
)
from mcvo.inertial.monitor import ImuMonitor
from mcvo.inertial.propagator import Propagator
from mcvo.inertial.state import UNKNOWN_TILT, InertialState
from mcvo.measurements import ImuSample
from mcvo.messages import Inertial
from mcvo.rig import ImuModel

GATE = 40.0
"""The chi-squared gate for a pose (6 degrees of freedom): chance exceeds it once in two million."""
_GAPS = "the IMU's samples have gaps, or stamps far from the cameras'"
_GRAVITY_MOVED = (
    "the accelerometer no longer shows gravity where it was; its mount or its axes have changed"
)
_MAX_GRAVITY_CHANGE = np.radians(10.0)
"""In radians. If gravity moves more across a restart, the IMU's mount or axes have changed."""
_SETTLED_NS = 2 * 10**9
"""A filter that has run for this many nanoseconds has a gravity worth comparing after a restart."""
_INITIAL_UPDATES = 4
"""The fewest pose updates before the state is initialized: one more than a parabola needs."""
_INITIAL_NS = 350_000_000
"""The least time before the state is initialized, in nanoseconds.

It is short, as the map is then levelled, which displaces the path flown so far.
"""
_INITIAL_TILT_SIGMA = np.radians(4.0)
"""The largest sigma of gravity's direction with which the state is initialized, in radians."""
_GRAVITY_TOLERANCE = 0.15
"""The largest relative error of gravity's magnitude with which the state is initialized."""
_AVERAGED_NS = 200_000_000
"""The span of samples, in nanoseconds, for the first direction of gravity and to find clipping."""
_RELINEARIZATION_ANGLE = 0.03
"""An interval is integrated again if a bias correction rotates its end by this many radians."""
_LOG_LENGTH = 100
"""How many entries are kept for replay. The window's state at an older keyframe is ignored."""
_MAX_ITERATIONS = 4
"""The most iterations of one update while the state is not initialized, to bound its cost."""


@dataclass(frozen=True)
class _LogEntry:
    """One operation on the state, kept so that it can be replayed from an earlier keyframe."""

    t_ns: int
    T: Pose | None = None
    covariance: Floats | None = None
    """If given, the state was updated by `T` as a measurement with this covariance."""
    keyframe_ns: int | None = None
    """If given, the state was anchored at `T` for this keyframe."""


class InertialFilter:
    """A Kalman filter that is reset to the sliding window's estimate whenever one arrives.

    It starts at rest or in motion, and also runs without a backend.
    """

    def __init__(self, config: ImuConfig, model: ImuModel | None = None) -> None:
        self._config = config
        self._model = model or ImuModel()
        self.samples = ImuBuffer()
        self.monitor = ImuMonitor(config.gravity)
        self._propagator = Propagator(self.samples, self._model, config.gravity)
        self.state: InertialState | None = None
        """The state at the last frame set."""
        self.is_initialized = False
        """Whether vision has confirmed the state, and made velocity and gravity known."""
        self.since_ns = 0
        """The time at which the biases were last reset to unknown."""
        self._outage: str | None = None
        self._had_samples = False
        self._down: Floats | None = None
        """Gravity's direction in the poses' frame before a restart, if vision has had no gap since.
        """
        self._has_gravity_moved = False
        self._updates = 0
        self._log = deque[_LogEntry](maxlen=_LOG_LENGTH)
        self._propagated: tuple[InertialState, InertialState] | None = None
        self._t_ns = 0
        self._T: Pose = np.eye(4)
        """The last frame set's pose, as resection gave it."""

    @property
    def initialized_state(self) -> InertialState | None:
        """The state, if it is initialized."""
        return self.state if self.is_initialized else None

    @property
    def fault(self) -> str | None:
        """A message on what is wrong with the IMU, or between it and vision; None if nothing is."""
        if self._outage or self.is_initialized:
            return self._outage
        if self.monitor.fault:
            return self.monitor.fault
        return _GRAVITY_MOVED if self._has_gravity_moved else None

    def add(self, sample: ImuSample) -> None:
        """Add an IMU sample."""
        state = self.initialized_state
        if state:
            oldest_ns = self.samples.next_oldest_ns()
            if oldest_ns > state.t_ns:
                # No image has come for as long as the buffer lasts.
                self.state = self._propagator.propagate(state, oldest_ns) or state
                self._log.clear()
        self.samples.add(sample)
        self._propagated = None

    def propagate(self, t_ns: int, start: InertialState | None = None) -> InertialState | None:
        """Return the state, or another `start`, at a later time; None if samples are missing."""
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
        """Predict the pose and the world-frame velocity at a later time; None without a state."""
        state = self.propagate(t_ns) if self.is_initialized else None
        return (state.T, state.T[:3, :3] @ state.velocity) if state else None

    def correct(self, t_ns: int, T: Pose, position_sigma: float) -> None:
        """Update by a pose and anchor there, for a program that makes no keyframes."""
        covariance = np.diag(np.repeat([0.002**2, position_sigma**2 / 3 + 1e-8], 3))
        self.update(t_ns, T, covariance)
        self.anchor(t_ns)

    def update(
        self, t_ns: int, T: Pose, covariance: Floats, tolerance: Floats | None = None
    ) -> None:
        """Update by a pose from vision. If it contradicts the state, restart the filter.

        `tolerance` (6, 6) is added to `covariance` (6, 6) for that test only.
        """
        self.compare(t_ns, T, covariance)
        predicted = self.propagate(t_ns)
        widened = covariance if tolerance is None else covariance + tolerance
        if predicted is None:
            self._bridge(t_ns, T, float(np.sqrt(covariance[:3, :3].trace())))
        elif self.monitor.is_imu_at_fault or predicted.squared_mahalanobis(T, widened) > GATE:
            if self.initialized_state and t_ns - self.since_ns > _SETTLED_NS:
                self._down = self.initialized_state.T[:3, :3] @ unit(self.initialized_state.gravity)
            self._restart(t_ns, T)
        else:
            self.state = self._updated(predicted, T, covariance)
            self._log.append(_LogEntry(t_ns, T, covariance))
            self._updates += 1
            self._try_to_initialize(self.state)
        self._t_ns = t_ns
        self._T = T

    def compare(self, t_ns: int, T: Pose, covariance: Floats) -> None:
        """Check the samples for faults, and pass a pose to the monitor without an update."""
        steps = self.samples.steps(self._t_ns, t_ns)
        if steps is None:
            self._outage = _GAPS if self._had_samples else None
        else:
            vibration_bias = clipped_vibration(self.samples.readings(t_ns, _AVERAGED_NS))
            self._outage = diagnose_clipping(steps)
            if vibration_bias and not self._outage:
                self._outage = ACCELEROMETER_CLIPS
        self._had_samples = bool(len(self.samples))
        if steps is None or self._outage:
            self.monitor.restart()
        else:
            position_sigma = float(np.sqrt(covariance[3:, 3:].trace()))
            self.monitor.add(inverse(self._T) @ T, position_sigma, steps)

    def is_vision_abrupt(self, t_ns: int, T: Pose) -> tuple[bool, bool] | None:
        """Apply `ImuMonitor.is_vision_abrupt` to the next frame set's pose T."""
        steps = self.samples.steps(self._t_ns, t_ns)
        if steps is None or self.state is None or diagnose_clipping(steps):
            return False, False
        return self.monitor.is_vision_abrupt(inverse(self._T) @ T, steps, self.state.gravity)

    def dead_reckon(
        self, t_ns: int, T: Pose, velocity: Floats | None, rotation_sigma: float = math.pi
    ) -> None:
        """Advance to a pose that vision did not give: a predicted one, with its `velocity`.

        Without a velocity the pose is a guess, and its rotation since the last has the sigma
        `rotation_sigma`, in radians.
        """
        self.monitor.restart()
        self._down = None
        self.propagate_past(t_ns, T, is_guess=velocity is None, rotation_sigma=rotation_sigma)

    def propagate_past(
        self, t_ns: int, T: Pose, is_guess: bool = False, rotation_sigma: float = math.pi
    ) -> None:
        """Advance like `dead_reckon`, past a frame set that `compare` has already had."""
        predicted = None if is_guess else self.propagate(t_ns)
        if predicted is None:
            self._bridge(t_ns, T, rotation_sigma)
        elif predicted.tilt_sigma > UNKNOWN_TILT:
            self._restart(t_ns, T)
        else:
            self.state = predicted
            self._log.append(_LogEntry(t_ns))
            has_gap = self.samples.longest_gap_ns(self._t_ns, t_ns) > MAX_GAP_NS
            self._outage = _GAPS if has_gap else None
        self._t_ns = t_ns
        self._T = T

    def anchor(self, keyframe_ns: int) -> None:
        """Make the last frame set's pose the datum, as the keyframe stamped `keyframe_ns`."""
        if self.state:
            self.state = self.state.anchored(self._T)
            self._log.append(_LogEntry(self._t_ns, self._T, keyframe_ns=keyframe_ns))

    def begin(self, t_ns: int, T: Pose, inertial: Inertial) -> None:
        """Start at a frame set whose state is known, as from `mcvo.inertial.alignment`."""
        self.dead_reckon(t_ns, T, velocity=None)
        self.set_state(InertialState.of(t_ns, T, inertial))
        self.is_initialized = True
        self.since_ns = t_ns

    def set_state(self, state: InertialState) -> None:
        """Set a state that the caller has derived from `state`. This clears the replay log."""
        self.state = state
        self._log.clear()

    def reset_to_keyframe(self, keyframe_ns: int, inertial: Inertial) -> None:
        """Adopt the window's state at a keyframe, and replay the log up to the last frame set."""
        keyframe_stamps = [entry.keyframe_ns for entry in self._log]
        if not self.is_initialized or keyframe_ns not in keyframe_stamps:
            return
        keyframe, *later = list(self._log)[keyframe_stamps.index(keyframe_ns) :]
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
        """Return the state after an update by pose T.

        The update is iterated, since a long interval's rotation is far from linear in an unknown
        bias.
        """
        start = self.state
        assert start is not None
        seconds = (predicted.t_ns - start.t_ns) / 1e9
        for _ in range(_MAX_ITERATIONS):
            state = predicted.updated(T, covariance)
            rotation = seconds * math.hypot(*(state.gyro_bias - start.gyro_bias))
            if self.is_initialized or rotation < _RELINEARIZATION_ANGLE:
                break
            start = replace(start, vector=np.append(start.vector[:9], state.gyro_bias))
            predicted = self._propagator.propagate(start, predicted.t_ns) or predicted
        return state

    def _try_to_initialize(self, state: InertialState) -> None:
        """Mark the state as initialized once it is plausible and gravity is certain enough."""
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
            min_cosine = np.cos(_MAX_GRAVITY_CHANGE)
            self._has_gravity_moved = self._down is not None and down @ self._down < min_cosine
            if not self._has_gravity_moved:
                self.set_state(state.with_gravity(gravity))
                self.is_initialized = True

    def _bridge(self, t_ns: int, T: Pose, rotation_sigma: float) -> None:
        """Advance without the IMU. Keep the biases, and gravity if the rotation is known."""
        if self.state is None or self.monitor.fault:
            self._restart(t_ns, T)
            return
        state = self.state.bridged(t_ns, T, min(rotation_sigma, 1.0), self._model)
        if state.tilt_sigma > UNKNOWN_TILT:
            gravity = self._gravity_by_accelerometer(t_ns)
            state = state.with_rough_gravity(state.gravity if gravity is None else gravity)
        self.set_state(state)
        self.is_initialized = False
        self._updates = 0

    def _restart(self, t_ns: int, T: Pose) -> None:
        """Restart at pose T with unknown velocity and biases, and gravity by the accelerometer."""
        gravity = self._gravity_by_accelerometer(t_ns)
        if gravity is None:
            self.state = None
        else:
            self.state = InertialState.initial(t_ns, T, gravity, self._model)
        self.is_initialized = False
        self.since_ns = t_ns
        self._updates = 0
        self._log.clear()

    def _gravity_by_accelerometer(self, t_ns: int) -> Floats | None:
        force = self.samples.mean_force(t_ns, _AVERAGED_NS)
        return None if force is None else -self._config.gravity * unit(force)
