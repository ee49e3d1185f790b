"""The IMU's factors on the window: velocities, biases, gravity and the cameras' time offset."""

from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np

from mcvo.backend.window.state import WindowState
from mcvo.core.arrays import Floats, Ints
from mcvo.geometry.normal_equations import LinearFactors, NormalEquations
from mcvo.geometry.rays import tangent_basis, unit
from mcvo.inertial import ImuBuffer
from mcvo.inertial.preintegration import in_flight_noise, preintegrate
from mcvo.messages import Inertial
from mcvo.rig import ImuModel

LONGEST_INTERVAL_NS = 10**10
"""The longest time between two keyframes that a preintegration factor spans."""
_LONG_INTERVAL_NS = 10**9
"""After a longer interval, resection's frame sets determine the velocity better."""
_MIN_NOISE_SPAN_NS = 200_000_000
"""The shortest span of samples from which the IMU's in-flight noise is estimated."""
_PRIOR_INFLATION = 4.0
"""A factor on resection's covariance, which treats successive poses' errors as independent."""
_MIN_SIGMAS = np.repeat([0.002, 0.02, 0.005, 1e-4], 3)
"""Floors on that prior: velocity (m/s), gravity and accel. bias (m/s^2), gyro bias (rad/s)."""
_HANDOVER_VELOCITY_SIGMA = 1.0
"""The velocity's deviation in m/s, if resection hands over a state without a covariance."""
_HANDOVER_GRAVITY_SIGMA = 0.5
"""The deviation of such a state's gravity in m/s^2, which is about 3 degrees of tilt."""
_HANDOVER_GYRO_BIAS_SIGMA = 0.02
"""The deviation of such a state's gyroscope bias, in rad/s."""
_MAX_ERROR = 100.0
"""A factor is an outlier from this error on: half the sum of its nine squared residuals."""
_REINTEGRATE_S = 0.001
"""Samples are integrated again once the time offset has changed by so many seconds."""
_RELINEARIZE_RAD = 0.005
"""A factor is relinearized once its attitudes or gravity have rotated this far, in radians."""
_KEYS = range(6)
"""The keys of a factor's variables: pose and velocity at its start and end, bias, gravity."""


@dataclass
class _Interval:
    """The preintegrated samples between two keyframes, and their factor as last linearized."""

    factor: Any
    time_offset: float
    """The time offset in seconds with which the samples were chosen."""
    is_complete: bool
    """Whether samples had arrived up to its end."""
    readings: Floats
    """(2, 6) The smoothed gyroscope and accelerometer at its start and end."""
    residuals: Floats
    jacobian: Floats
    """(9, 27) By the variables of `_KEYS`, and by the time offset."""
    accumulated_rotation: float = np.inf
    """The rotation of its variables since it was linearized, in radians."""


class ImuFactors:
    """Keeps one preintegration factor for each two successive keyframes that the IMU connects."""

    def __init__(
        self, state: WindowState, samples: ImuBuffer, model: ImuModel, gravity: float
    ) -> None:
        self._state = state
        self._samples = samples
        self._model = model
        self._gravity = gravity
        self._intervals: dict[int, _Interval] = {}
        """The intervals, by the index of the keyframe at which they start."""
        self.has_started = False
        self.is_current = False
        """Whether the newest keyframe's velocity is determined."""
        self._since_ns = 0
        self._unlinked_ns: set[int] = set()
        """The stamps of the epochs whose biases do not follow from those before."""

    def restarts_biases(self, stamp_ns: int, inertial: Inertial | None) -> bool:
        """Return whether the next keyframe takes its biases from resection, in a new epoch.

        It does after resection has reinitialized them, and after a long hover or loss of vision.
        """
        if inertial is None or inertial.covariance is None or not self.has_started:
            return False
        is_long = stamp_ns - self._state.stamps_ns[-1] > LONGEST_INTERVAL_NS
        return bool(is_long or inertial.since_ns != self._since_ns)

    def add_keyframe(
        self, inertial: Inertial | None, restart_biases: bool = False
    ) -> NormalEquations | None:
        """Connect the newest keyframe. Return a prior with what only resection has, if any."""
        self.is_current = inertial is not None
        if inertial is None:
            return None
        state = self._state
        newest = len(state.poses) - 1
        state.velocities[-1] = state.poses[-1, :3, :3] @ inertial.velocity
        self._since_ns = inertial.since_ns
        if not self.has_started:
            self.has_started = True
            state.down = unit(state.poses[-1, :3, :3] @ inertial.gravity)
            state.down_basis = tangent_basis(state.down[None])[0].T
            state.biases[:] = inertial.vector[6:]
            return self._start(inertial)
        if restart_biases:
            self._unlinked_ns.add(int(state.stamps_ns[-1]))
            state.biases[-1] = inertial.vector[6:]
            return self._prior(inertial, slice(0, 12), given=slice(3, 6))
        if inertial.unbroken:
            self._integrate(newest - 1)
        is_long = state.stamps_ns[-1] - state.stamps_ns[-2] > _LONG_INTERVAL_NS
        if is_long or newest - 1 not in self._intervals:
            return self._prior(inertial, slice(0, 3))
        return None

    @property
    def connects_newest(self) -> bool:
        """Whether a factor leads to the newest keyframe."""
        return len(self._state.poses) - 2 in self._intervals

    def add_to(self, window: NormalEquations, keyframes: int, epochs: int) -> None:
        """Add the factors that start in the first `keyframes`, and in the first `epochs`."""
        state = self._state
        for start, interval in list(self._intervals.items()):
            is_shifted = abs(state.time_offset - interval.time_offset) > _REINTEGRATE_S
            if is_shifted or (not interval.is_complete and start < len(state.poses) - 2):
                self._integrate(start)
        starts = [start for start in self._intervals if start < keyframes]
        for start in starts:
            if self._intervals[start].accumulated_rotation > _RELINEARIZE_RAD:
                self._linearize(start)
        if starts:
            residuals = np.array([self._intervals[start].residuals for start in starts])
            jacobians = np.array([self._intervals[start].jacobian for start in starts])
            LinearFactors(residuals, jacobians, self._columns(starts)).add_to(window.H, window.g)
        self._bias_walk(epochs).add_to(window.H, window.g)

    def apply_step(self, step: Floats) -> None:
        """Update the linearized residuals after the window's state has taken a step."""
        if not self._intervals:
            return
        steps = step[self._columns(list(self._intervals))]
        rotations = np.abs(steps[:, [0, 1, 2, 9, 10, 11, 24, 25]]).max(axis=1)
        for interval, own_step, rotation in zip(
            self._intervals.values(), steps, rotations.tolist(), strict=True
        ):
            interval.residuals = interval.residuals + interval.jacobian @ own_step
            interval.accumulated_rotation += rotation

    def drop_outlier(self) -> bool:
        """Remove the newest factor if the solution contradicts it, as after a shock."""
        start = len(self._state.poses) - 2
        interval = self._intervals.get(start)
        if interval is None or interval.residuals @ interval.residuals < 2 * _MAX_ERROR:
            return False
        del self._intervals[start]
        self.is_current = False
        return True

    def drop_keyframes(self, count: int) -> None:
        """Forget the factors of the oldest keyframes, which have been marginalized."""
        self._intervals = {k - count: v for k, v in self._intervals.items() if k >= count}
        self._unlinked_ns &= set(self._state.stamps_ns.tolist())

    def _start(self, inertial: Inertial) -> NormalEquations:
        """Return the first prior, and add the factors since the IMU's initialization.

        If the window holds those first moments, it estimates the state from them again, as
        resection had no time offset then.
        """
        state = self._state
        starts = np.flatnonzero(state.stamps_ns[:-1] >= inertial.since_ns).tolist()
        if not starts or state.stamps_ns[-1] - inertial.since_ns > _LONG_INTERVAL_NS:
            return self._prior(inertial, slice(0, 12))
        for start in starts:
            state.velocities[start] = state.velocities[-1]
            self._integrate(start)
        if len(self._intervals) < 2 or not self.connects_newest:
            return self._prior(inertial, slice(0, 12))
        unstated = replace(inertial, accel_bias=np.zeros(3), covariance=None)
        return self._prior(unstated, slice(0, 12))

    def _prior(self, inertial: Inertial, part: slice, given: slice = slice(0)) -> NormalEquations:
        """Return a `part` of resection's state as a prior, conditional on a `given` part."""
        sigmas = [
            _HANDOVER_VELOCITY_SIGMA,
            _HANDOVER_GRAVITY_SIGMA,
            self._model.accel_bias_sigma,
            _HANDOVER_GYRO_BIAS_SIGMA,
        ]
        covariance = np.diag(np.repeat(sigmas, 3) ** 2)
        if inertial.covariance is not None:
            covariance = _PRIOR_INFLATION * inertial.covariance + np.diag(_MIN_SIGMAS**2)
        information = np.zeros((12, 12))
        information[part, part] = np.linalg.inv(covariance[part, part])
        information[given, given] -= np.linalg.inv(covariance[given, given])
        information = (information + information.T) / 2
        vector, J = self._state.inertial_vector(self._gravity)
        gradient = information @ (inertial.vector - vector)
        if part.stop > 6 and inertial.covariance is not None:
            # The prior that the accelerometer's bias is small is independent, so is not inflated.
            missing_information = (1 - 1 / _PRIOR_INFLATION) / self._model.accel_bias_sigma**2
            information[6:9, 6:9] += missing_information * np.eye(3)
            gradient[6:9] -= missing_information * vector[6:9]
        return NormalEquations(J.T @ information @ J, J.T @ gradient)

    def _columns(self, starts: list[int]) -> Ints:
        """Return the columns (N, 27) of the factors that start at some keyframes."""
        state = self._state
        first = np.array(starts)
        own_step = np.hstack([state.pose_columns, state.velocity_columns])
        shared = np.append(state.down_columns, state.lens_and_time_columns[0, -1])
        biases = state.bias_columns[state.epochs[first]]
        return np.hstack(
            [own_step[first], own_step[first + 1], biases, np.tile(shared, (len(first), 1))]
        )

    def _bias_walk(self, epochs: int) -> LinearFactors:
        """Return the biases' random walk factors that start in the first `epochs`."""
        state = self._state
        seconds = np.diff(state.epoch_stamps_ns)[:epochs] / 1e9
        walk = np.repeat([self._model.accel_walk, self._model.gyro_walk], 3)
        weights = 1 / np.maximum(walk * np.sqrt(seconds)[:, None], 1e-6)
        is_unlinked = [t in self._unlinked_ns for t in state.epoch_stamps_ns[1:][:epochs].tolist()]
        weights[is_unlinked] = 1.0
        jacobians = weights[..., None] * np.hstack([-np.eye(6), np.eye(6)])
        columns = np.hstack([state.bias_columns[:-1], state.bias_columns[1:]])[:epochs]
        return LinearFactors(weights * np.diff(state.biases, axis=0)[:epochs], jacobians, columns)

    def _bias(self, start: int) -> Any:
        bias = self._state.biases[self._state.epochs[start]]
        return gtsam.imuBias.ConstantBias(bias[:3], bias[3:])

    def _integrate(self, start: int) -> None:
        """Make the factor from a keyframe to the next, unless samples are missing."""
        self._intervals.pop(start, None)
        offset = self._state.time_offset
        start_ns, end_ns = (self._state.stamps_ns[start : start + 2] + round(offset * 1e9)).tolist()
        steps = self._samples.steps(start_ns, end_ns)
        if steps is None or end_ns - start_ns > LONGEST_INTERVAL_NS:
            return
        readings = self._samples.readings(end_ns, max(end_ns - start_ns, _MIN_NOISE_SPAN_NS))
        noise = in_flight_noise(self._model, steps, self._gravity, readings)
        preintegrated = preintegrate(steps, self._bias(start), noise)
        self._intervals[start] = _Interval(
            factor=gtsam.ImuFactorWithGravityDirection(*_KEYS, preintegrated, self._gravity),
            time_offset=offset,
            is_complete=self._samples.reaches(end_ns),
            readings=np.array([self._samples.smoothed(t_ns) for t_ns in (start_ns, end_ns)]),
            residuals=np.zeros(9),
            jacobian=np.zeros((9, 27)),
        )

    def _linearize(self, start: int) -> None:
        """Linearize the factor that starts at a keyframe, also by the time offset.

        The samples end where the exposures would be at the interval's own time offset. So a change
        of the offset acts like moving both states back along their rates of change.
        """
        state = self._state
        interval = self._intervals[start]
        down = gtsam.Unit3(state.down)
        values = gtsam.Values()
        rates = []
        for end, reading in enumerate(interval.readings):
            T = state.poses[start + end]
            velocity = state.velocities[start + end]
            values.insert(2 * end, gtsam.Pose3(T))
            values.insert(2 * end + 1, velocity)
            bias = state.biases[state.epochs[start]]
            acceleration = T[:3, :3] @ (reading[3:] - bias[:3]) + self._gravity * state.down
            rates += [reading[:3] - bias[3:], velocity @ T[:3, :3], acceleration]
        values.insert(4, self._bias(start))
        values.insert(5, down)
        A, b = interval.factor.linearize(values).jacobian()
        by_down = A[:, 24:] @ down.basis().T @ state.down_basis
        by_offset = -A[:, :18] @ np.concatenate(rates)
        A[:, 3:6] = A[:, 3:6] @ state.poses[start, :3, :3].T
        A[:, 12:15] = A[:, 12:15] @ state.poses[start + 1, :3, :3].T
        interval.jacobian = np.column_stack([A[:, :24], by_down, by_offset])
        interval.residuals = by_offset * (state.time_offset - interval.time_offset) - b
        interval.accumulated_rotation = 0.0
