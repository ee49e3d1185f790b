"""The inertial state, and the steps of an error-state Kalman filter on it.

Velocity and gravity are kept in the body frame, as in robocentric filters (Bloesch 2015). Their
errors then do not depend on the pose's, so that any pose can be made the datum.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcvo.core.arrays import Floats, Pose, as_kernel_array
from mcvo.core.jit.decorators import kernel
from mcvo.geometry import lie, linear
from mcvo.geometry.poses import exp, inverse, log, orthonormalized, skew
from mcvo.inertial.buffer import ImuSteps
from mcvo.messages import Inertial
from mcvo.rig import ImuModel

POSE = slice(0, 6)
VELOCITY = slice(6, 9)
GRAVITY = slice(9, 12)
ACCEL_BIAS = slice(12, 15)
GYRO_BIAS = slice(15, 18)
SIZE = 18
"""The dimension of the error state, whose blocks the slices above select."""
UNKNOWN_SPEED = 15.0
"""The standard deviation of a velocity that nothing has measured, in m/s."""
MAX_SPEED = 150.0
"""In m/s, faster than any vehicle in scope. An estimate beyond it has diverged."""
UNKNOWN_TILT = 0.35
"""The sigma of the accelerometer's direction from the vertical in a manoeuvre, in radians."""
_MAGNITUDE_SIGMA = 0.01
"""The sigma of gravity's magnitude over the Earth's surface, in m/s^2."""


@dataclass(frozen=True)
class InertialState:
    """The body's pose, velocity, gravity and IMU biases at one time, with their covariance."""

    t_ns: int
    T: Pose
    vector: Floats
    """(12,) Velocity, gravity, and the biases of accelerometer and gyroscope."""
    covariance: Floats
    """(18, 18) The covariance of the pose, relative to the last `anchored` one, and of `vector`."""

    @classmethod
    def initial(cls, t_ns: int, T: Pose, gravity: Floats, model: ImuModel | None = None) -> Self:
        """Create a state with an unknown velocity, and the rough `gravity` of an accelerometer."""
        gravity_sigma = UNKNOWN_TILT * np.linalg.norm(gravity)
        model = model or ImuModel()
        sigmas = [0, 0, UNKNOWN_SPEED, gravity_sigma, model.accel_bias_sigma, model.gyro_bias_sigma]
        vector = np.concatenate([np.zeros(3), gravity, np.zeros(6)])
        return cls(t_ns, T, vector, np.diag(np.repeat(sigmas, 3) ** 2))

    @classmethod
    def of(cls, t_ns: int, T: Pose, inertial: Inertial) -> Self:
        """Create a state from a message that has a covariance."""
        covariance = np.zeros((SIZE, SIZE))
        covariance[6:, 6:] = inertial.covariance
        return cls(t_ns, T, inertial.vector, covariance)

    @property
    def velocity(self) -> Floats:
        """(3,) The velocity in the body frame, in m/s."""
        return self.vector[:3]

    @property
    def gravity(self) -> Floats:
        """(3,) Gravity in the body frame, in m/s^2."""
        return self.vector[3:6]

    @property
    def accel_bias(self) -> Floats:
        """(3,) The accelerometer's bias, in m/s^2."""
        return self.vector[6:9]

    @property
    def gyro_bias(self) -> Floats:
        """(3,) The gyroscope's bias, in rad/s."""
        return self.vector[9:]

    @property
    def speed_sigma(self) -> float:
        """The root mean square of the velocity's error, in m/s."""
        return float(np.sqrt(self.covariance[VELOCITY, VELOCITY].trace()))

    @property
    def tilt_sigma(self) -> float:
        """The root mean square of the error of gravity's direction, in radians."""
        covariance = self.covariance[GRAVITY, GRAVITY]
        square = self.gravity @ self.gravity
        across = covariance.trace() - self.gravity @ covariance @ self.gravity / square
        return float(np.sqrt(max(across, 0) / square))

    def anchored(self, T: Pose) -> Self:
        """Return the state with the body at T, which counts as exact from here on."""
        covariance = self.covariance.copy()
        covariance[POSE] = 0
        covariance[:, POSE] = 0
        return replace(self, T=T, covariance=covariance)

    def propagated(self, t_ns: int, steps: ImuSteps, noise: ImuModel) -> Self:
        """Return the state propagated through `steps`, which end at `t_ns`."""
        densities = [noise.accel_noise, noise.gyro_noise, noise.accel_walk, noise.gyro_walk]
        T, vector, covariance = _propagate(
            as_kernel_array(self.T),
            as_kernel_array(self.vector),
            as_kernel_array(self.covariance),
            as_kernel_array(steps.seconds),
            as_kernel_array(steps.gyro),
            as_kernel_array(steps.accel),
            np.repeat(densities, 3) ** 2,
        )
        return type(self)(t_ns, T, vector, covariance)

    def bridged(self, t_ns: int, T: Pose, rotation_sigma: float, noise: ImuModel) -> Self:
        """Return the state at a later pose reached without the IMU, with an unknown velocity."""
        R = T[:3, :3].T @ self.T[:3, :3]
        F = np.eye(SIZE)
        F[: VELOCITY.stop] = 0
        F[GRAVITY, GRAVITY] = R
        gravity = R @ self.gravity
        root_seconds = np.sqrt(abs(t_ns - self.t_ns) / 1e9)
        accel_walk = min(noise.accel_walk * root_seconds, noise.accel_bias_sigma)
        gyro_walk = min(noise.gyro_walk * root_seconds, noise.gyro_bias_sigma)
        sigmas = np.repeat([0, 0, UNKNOWN_SPEED, 0, accel_walk, gyro_walk], 3)
        covariance = F @ self.covariance @ F.T + np.diag(sigmas**2)
        covariance[GRAVITY, GRAVITY] += rotation_sigma**2 * skew(gravity) @ skew(gravity).T
        vector = np.concatenate([np.zeros(3), gravity, self.vector[6:]])
        return type(self)(t_ns, T, vector, covariance)

    def with_rough_gravity(self, gravity: Floats) -> Self:
        """Return an `initial` state that keeps only the biases."""
        state = self.initial(self.t_ns, self.T, gravity)
        state.vector[6:] = self.vector[6:]
        state.covariance[12:, 12:] = self.covariance[12:, 12:]
        return state

    def squared_mahalanobis(self, T: Pose, covariance: Floats) -> float:
        """Return the squared Mahalanobis distance of a measured pose."""
        residual = log(inverse(self.T) @ T)
        return float(residual @ linear.solve(self.covariance[POSE, POSE] + covariance, residual))

    def updated(self, T: Pose, covariance: Floats) -> Self:
        """Return the state updated by a measured pose with `covariance` (6, 6)."""
        return self._corrected(np.eye(6, SIZE), log(inverse(self.T) @ T), covariance)

    def with_gravity(self, magnitude: float) -> Self:
        """Update by gravity's known magnitude, which is linear only once its direction is near."""
        length = np.linalg.norm(self.gravity)
        H = np.zeros((1, SIZE))
        H[0, GRAVITY] = self.gravity / length
        return self._corrected(H, np.array([magnitude - length]), np.eye(1) * _MAGNITUDE_SIGMA**2)

    def with_bounded_speed(self) -> Self:
        """Update by the prior that a vehicle's speed is bounded, which bounds the tilt as well.

        The position is left where it is, so that it does not step (Schmidt's update).
        """
        H = np.eye(3, SIZE, VELOCITY.start)
        return self._corrected(H, -self.velocity, np.eye(3) * UNKNOWN_SPEED**2, held=slice(3, 6))

    def _corrected(
        self, H: Floats, residual: Floats, noise: Floats, held: slice = slice(0)
    ) -> Self:
        """Apply a Kalman update in Joseph's form. The `held` rows are not corrected."""
        HP = H @ self.covariance
        gain = linear.solve(HP @ H.T + noise, HP).T
        gain[held] = 0
        I_KH = np.eye(SIZE) - gain @ H
        covariance = I_KH @ self.covariance @ I_KH.T + gain @ noise @ gain.T
        step = gain @ residual
        T = orthonormalized(self.T @ exp(step[POSE]))
        return type(self)(self.t_ns, T, self.vector + step[6:], (covariance + covariance.T) / 2)


def integrate(steps: ImuSteps, gyro_bias: Floats) -> tuple[Pose, Floats]:
    """Return the motion and the velocity from rest and without gravity, in the first body frame."""
    vector = np.concatenate([np.zeros(9), gyro_bias])
    T, vector = _integrate(
        vector,
        as_kernel_array(steps.seconds),
        as_kernel_array(steps.gyro),
        as_kernel_array(steps.accel),
    )
    return T, T[:3, :3] @ vector[:3]


@kernel
def _integrate(vector: Floats, seconds: Floats, gyro: Floats, accel: Floats) -> tuple[Pose, Floats]:
    """Apply `_step` to each reading. Return the total motion, and the last state vector."""
    T: Pose = np.eye(4)
    for i, dt in enumerate(seconds):
        motion, vector = _step(vector, dt, gyro[i], accel[i])
        T = lie.product(T, motion)
    return T, vector


@kernel
def _propagate(
    T: Pose,
    vector: Floats,
    covariance: Floats,
    seconds: Floats,
    gyro: Floats,
    accel: Floats,
    variances: Floats,
) -> tuple[Pose, Floats, Floats]:
    """Propagate the state, with P = F P F^T + Q for each step.

    `variances` (12,) are the squared densities of the noises and of the bias random walks. White
    noise enters as the biases do, so through their columns of F.
    """
    for i, dt in enumerate(seconds):
        motion, vector = _step(vector, dt, gyro[i], accel[i])
        T = lie.product(T, motion)
        F = _transition(motion, vector, dt)
        covariance = _transposed_product(F, _transposed_product(F, covariance))
        for k in range(6):
            covariance[12 + k, 12 + k] += variances[6 + k] * dt
            for a in range(12):
                if F[a, 12 + k] != 0:
                    factor = F[a, 12 + k] * variances[k] / dt
                    for b in range(12):
                        covariance[a, b] += factor * F[b, 12 + k]
    return T, vector, covariance


@kernel
def _transposed_product(F: Floats, P: Floats) -> Floats:
    """Return (F P)^T, for a sparse F."""
    result = np.empty((SIZE, SIZE))
    row = np.empty(SIZE)
    for i in range(SIZE):
        for j in range(SIZE):
            row[j] = 0.0
        for k in range(SIZE):
            factor = F[i, k]
            if factor != 0:
                for j in range(SIZE):
                    row[j] += factor * P[k, j]
        for j in range(SIZE):
            result[j, i] = row[j]
    return result


@kernel
def _step(vector: Floats, dt: float, gyro: Floats, accel: Floats) -> tuple[Pose, Floats]:
    """Return the motion over one step, and the state vector after it.

    The motion is [D, v dt + a dt^2 / 2], v' = D^T (v + a dt) and g' = D^T g. D = exp(w dt), and a
    is gravity plus the specific force at the attitude of mid-step.
    """
    xi = np.zeros(6)
    for a in range(3):
        xi[a] = (gyro[a] - vector[9 + a]) * dt / 2
    half = lie.exp(xi)
    motion = lie.product(half, half)
    after = vector.copy()
    after[:6] = 0.0
    for a in range(3):
        acceleration = vector[3 + a]
        for b in range(3):
            acceleration += half[a, b] * (accel[b] - vector[6 + b])
        motion[a, 3] = (vector[a] + acceleration * dt / 2) * dt
        for b in range(3):
            after[b] += motion[a, b] * (vector[a] + acceleration * dt)
            after[3 + b] += motion[a, b] * vector[3 + a]
    return motion, after


@kernel
def _transition(motion: Pose, after: Floats, dt: float) -> Floats:
    """Return the Jacobian F (18, 18) of `_step`, to first order in the rotation."""
    F = np.eye(SIZE)
    adjoint = lie.adjoint(lie.inverse(motion))
    for a in range(6):
        for b in range(6):
            F[a, b] = adjoint[a, b]
    for a in range(3):
        F[a, 15 + a] = -dt
        for b in range(3):
            R_ba = motion[b, a]
            F[3 + a, 6 + b] = R_ba * dt
            F[3 + a, 9 + b] = R_ba * dt * dt / 2
            F[3 + a, 12 + b] = -R_ba * dt * dt / 2
            F[6 + a, 6 + b] = R_ba
            F[6 + a, 9 + b] = R_ba * dt
            F[6 + a, 12 + b] = -R_ba * dt
            F[9 + a, 9 + b] = R_ba
        j = (a + 1) % 3
        k = (a + 2) % 3
        for first in (0, 3):
            F[6 + first + a, 15 + j] = after[first + k] * dt
            F[6 + first + a, 15 + k] = -after[first + j] * dt
    return F
