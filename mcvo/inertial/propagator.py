"""Carries the inertial state through the IMU's samples, with their noise as it is in flight."""

from dataclasses import replace

import numpy as np

from mcvo.inertial.buffer import ImuBuffer
from mcvo.inertial.preintegration import in_flight_noise
from mcvo.inertial.state import UNKNOWN_SPEED, InertialState
from mcvo.rig import ImuModel

_LONGEST_GAP_NS = 10**9
"""Through a gap up to this long the readings are interpolated, or the last one is held."""
_USUAL_GAP_NS = 25_000_000
ANGULAR_ACCELERATION = 0.7
_JERK = 5.0
"""How fast a small drone's readings change unseen in a gap, in rad/s^2 and m/s^3."""
_STRIDE_NS = 200_000_000
"""The noise is measured anew over so long."""


class Propagator:
    """Propagating one state to ever later times costs only the samples that are new."""

    def __init__(self, samples: ImuBuffer, model: ImuModel, gravity: float) -> None:
        self._samples = samples
        self._model = model
        self._gravity = gravity
        self._start: InertialState | None = None
        self._reached: InertialState | None = None
        """`_start`, carried on by whole strides."""

    def propagate(self, start: InertialState, t_ns: int) -> InertialState | None:
        """The state at a later time, or None if the samples do not lead there."""
        state = self._reached if start is self._start else start
        if state is None or state.t_ns >= t_ns:
            state = start
        while state and t_ns - state.t_ns > _STRIDE_NS:
            state = self._stride(state, state.t_ns + _STRIDE_NS)
            if state and self._samples.reaches(state.t_ns):
                self._start = start
                self._reached = state
        return state and self._stride(state, t_ns)

    def _stride(self, state: InertialState, t_ns: int) -> InertialState | None:
        steps = self._samples.steps(state.t_ns, t_ns, _LONGEST_GAP_NS)
        if steps is None:
            return None
        recent = self._samples.steps(t_ns - _STRIDE_NS, t_ns) or steps
        readings = self._samples.readings(t_ns, _STRIDE_NS)
        noise = in_flight_noise(self._model, recent, self._gravity, readings)
        gap_ns = self._samples.longest_gap_ns(state.t_ns, t_ns)
        if gap_ns > _USUAL_GAP_NS:
            noise = self._in_gap(noise, t_ns, int(gap_ns))
        after = state.propagated(t_ns, steps, noise)
        if after.speed_sigma > 2 * UNKNOWN_SPEED:
            return after.with_bounded_speed()
        return after

    def _in_gap(self, noise: ImuModel, t_ns: int, gap_ns: int) -> ImuModel:
        """The readings change unseen, and the sample that is held has its vibration in it."""
        seconds = (gap_ns - _USUAL_GAP_NS) / 1e9
        errors = np.array([ANGULAR_ACCELERATION, _JERK]) * seconds
        if before := self._samples.steps(t_ns - gap_ns - _STRIDE_NS, t_ns, _LONGEST_GAP_NS):
            errors += [
                np.ptp(readings, axis=0).max() / 2 for readings in (before.gyro, before.accel)
            ]
        gyro, accel = np.hypot([noise.gyro_noise, noise.accel_noise], errors * np.sqrt(seconds))
        return replace(noise, gyro_noise=gyro, accel_noise=accel)
