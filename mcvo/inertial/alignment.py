"""Visual-inertial alignment: the scale, velocity and gravity of an unscaled path (Qin 2017)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.geometry.rays import tangent_basis, unit
from mcvo.inertial.buffer import ImuSteps
from mcvo.inertial.state import integrate
from mcvo.rig import ImuModel

_ITERATIONS = 5
"""How often the fit is repeated, as gravity's direction and the weights depend on its result."""
_GYRO_BIAS_SIGMA = 0.003
"""The sigma assigned to the gyroscope's bias, in rad/s, as this fit takes it as given."""


@dataclass(frozen=True)
class InertialAlignment:
    """The scale of a path, and the inertial state at its last pose."""

    scale: float
    scale_sigma: float
    """The sigma of `scale`, as a share of it."""
    vector: Floats
    """(12,) Velocity, gravity and the biases, as in `InertialState`."""
    covariance: Floats
    """(12, 12) The covariance of `vector`."""


def align(
    poses: Floats,
    position_sigma: float,
    intervals: Sequence[ImuSteps],
    gyro_bias: Floats,
    accel_noise: float,
    gravity: float,
    accel_bias_sigma: float = ImuModel.accel_bias_sigma,
) -> InertialAlignment:
    """Fit scale p_k = p + v t_k + g t_k^2 / 2 + the double integral of R (force - bias).

    `poses` (K, 4, 4) are the body's, with K - 1 `intervals` between them. The noise of the double
    integral at times a <= b has the covariance accel_noise^2 a^2 (3 b - a) / 6.
    """
    t = np.cumsum([0.0, *(steps.seconds.sum() for steps in intervals)])
    positions, velocity, positions_by_bias, velocity_by_bias = _integrals(
        poses, intervals, gyro_bias
    )
    early = np.minimum.outer(t, t)
    late = np.maximum.outer(t, t)
    imu_covariance = accel_noise**2 * early**2 * (3 * late - early) / 6
    down = -unit(velocity)
    scale = 1.0
    prior = np.diag(np.repeat([1e-6, accel_bias_sigma**-2], [9, 3]))
    for _ in range(_ITERATIONS):
        # The unknowns: the scale, p, v, the tilt of gravity, and the bias.
        by_tilt = gravity * tangent_basis(down[None])[0].T
        A: Floats = np.zeros((len(t), 3, 12))
        A[:, :, 0] = poses[:, :3, 3]
        A[:, :, 1:4] = -np.eye(3)
        A[:, :, 4:7] = -t[:, None, None] * np.eye(3)
        A[:, :, 7:9] = -(t[:, None, None] ** 2) / 2 * by_tilt
        A[:, :, 9:] = -positions_by_bias
        b = positions + np.outer(t**2 / 2, gravity * down)
        noise = imu_covariance + (scale * position_sigma) ** 2 * np.eye(len(t))
        whitening = np.linalg.inv(np.linalg.cholesky(noise + 1e-10 * np.eye(len(t))))
        A = np.tensordot(whitening, A, 1).reshape(-1, 12)
        b = (whitening @ b).ravel()
        covariance = np.linalg.inv(A.T @ A + prior)
        x = covariance @ A.T @ b
        down = unit(gravity * down + by_tilt @ x[7:9])
        scale = float(x[0])
    covariance *= max(np.sum((A @ x - b) ** 2) / (len(b) - 9), 1.0)
    R = poses[-1, :3, :3]
    velocity = x[4:7] + gravity * down * t[-1] + velocity + velocity_by_bias @ x[9:]
    J = np.zeros((12, 12))
    J[:3, 4:] = R.T @ np.hstack([np.eye(3), t[-1] * by_tilt, velocity_by_bias])
    J[3:6, 7:9] = R.T @ by_tilt
    J[6:9, 9:] = np.eye(3)
    return InertialAlignment(
        scale=scale,
        scale_sigma=float(np.sqrt(covariance[0, 0]) / max(scale, 1e-9)),
        vector=np.concatenate([velocity @ R, gravity * down @ R, x[9:], gyro_bias]),
        covariance=J @ covariance @ J.T + np.diag(np.repeat([1e-6, _GYRO_BIAS_SIGMA**2], [9, 3])),
    )


def _integrals(
    poses: Floats, intervals: Sequence[ImuSteps], gyro_bias: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Integrate the specific force in the poses' frame.

    Return its double integral at each pose (K, 3), its integral at the last (3,), and their
    Jacobians by the accelerometer's bias, (K, 3, 3) and (3, 3).
    """
    positions = np.zeros((len(poses), 3, 4))
    velocity = np.zeros((3, 4))
    for k, interval in enumerate(intervals):
        seconds = interval.seconds.sum()
        motion, delta_velocity = integrate(interval, gyro_bias)
        R, R_after = poses[k : k + 2, :3, :3]
        increment = np.column_stack([R @ motion[:3, 3], -(2 * R + R_after) / 6 * seconds**2])
        positions[k + 1] = positions[k] + velocity * seconds + increment
        velocity = velocity + np.column_stack([R @ delta_velocity, -(R + R_after) / 2 * seconds])
    return positions[..., 0], velocity[:, 0], positions[..., 1:], velocity[:, 1:]
