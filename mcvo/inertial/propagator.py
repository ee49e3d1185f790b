"""Propagate the inertial state through the IMU's samples, with their in-flight noise."""

from dataclasses import replace

import numpy as np

from mcvo.inertial.buffer import ImuBuffer
from mcvo.inertial.preintegration import in_flight_noise
from mcvo.inertial.state import UNKNOWN_SPEED, InertialState
from mcvo.rig import ImuModel

_MAX_BRIDGED_GAP_NS = 10**9
"""In a gap of up to this many nanoseconds, the readings are interpolated or the last is held."""
_USUAL_GAP_NS = 25_000_000
"""A gap of up to this many nanoseconds is ordinary sampling, and adds no noise."""
ANGULAR_ACCELERATION = 0.7
"""How fast a small drone's angular rate is assumed to change during a gap, in rad/s^2."""
_JERK = 5.0
"""How fast a small drone's specific force is assumed to change during a gap, in m/s^3."""
_STRIDE_NS = 200_000_000
"""Propagation goes in strides of this many nanoseconds, with the noise measured again for each."""


class Propagator:
    """Caches its progress, so propagating one state to ever later times costs only new samples."""

    def __init__(self, samples: ImuBuffer, model: ImuModel, gravity: float) -> None:
        self._samples = samples
        self._model = model
        self._gravity = gravity
        self._start: InertialState | None = None
        self._reached: InertialState | None = None
        """`_start`, propagated by whole strides."""

    def propagate(self, start: InertialState, t_ns: int) -> InertialState | None:
        """Return the state at a later time, or None if samples are missing on the way."""
        state = self._reached if start is self._start else start
        if state is None or state.t_ns >= t_ns:
            state = start
        while state and t_ns - state.t_ns > _STRIDE_NS:
            state = self._stride(state, state.t_ns + _STRIDE_NS)
            if state and self._samples.reaches(state.t_ns):
                self._start = start
                self._reached = state
        if state is None:
            return None
        return self._stride(state, t_ns)

    def _stride(self, state: InertialState, t_ns: int) -> InertialState | None:
        steps = self._samples.steps(state.t_ns, t_ns, _MAX_BRIDGED_GAP_NS)
        if steps is None:
            return None
        recent = self._samples.steps(t_ns - _STRIDE_NS, t_ns) or steps
        readings = self._samples.readings(t_ns, _STRIDE_NS)
        noise = in_flight_noise(self._model, recent, self._gravity, readings)
        gap_ns = self._samples.longest_gap_ns(state.t_ns, t_ns)
        if gap_ns > _USUAL_GAP_NS:
            noise = self._noise_in_gap(noise, t_ns, int(gap_ns))
        after = state.propagated(t_ns, steps, noise)
        if after.speed_sigma > 2 * UNKNOWN_SPEED:
            return after.with_bounded_speed()
        return after

    def _noise_in_gap(self, noise: ImuModel, t_ns: int, gap_ns: int) -> ImuModel:
        """Inflate the noise for a gap: the readings change, and a held sample has vibration."""
        seconds = (gap_ns - _USUAL_GAP_NS) / 1e9
        errors = np.array([ANGULAR_ACCELERATION, _JERK]) * seconds
        before = self._samples.steps(t_ns - gap_ns - _STRIDE_NS, t_ns, _MAX_BRIDGED_GAP_NS)
        if before:
            errors += [
                np.ptp(readings, axis=0).max() / 2 for readings in (before.gyro, before.accel)
            ]
        gyro, accel = np.hypot([noise.gyro_noise, noise.accel_noise], errors * np.sqrt(seconds))
        return replace(noise, gyro_noise=gyro, accel_noise=accel)
