"""Preintegrate the IMU samples between two exposures with gtsam, and estimate their noise."""

import math
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np

from mcvo.core.arrays import Floats, as_kernel_array
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.inertial.buffer import ImuSteps
from mcvo.inertial.comparison import clipped_seconds, clipped_vibration
from mcvo.rig import ImuModel

_INTEGRATION_NOISE = 1e-4
"""gtsam's noise density for the error of integrating velocity to position, in m/sqrt(s)."""
_SCATTER_SPAN_S = 0.025
"""In seconds: longer than a revolution of the rotors, and shorter than any manoeuvre."""
_MANOEUVRE_S = 0.5
"""How many seconds the errors from the IMU's scale factors keep their sign."""
_MANOEUVRE_TILT = 0.5
"""The most that gravity rotates in the body frame during that time, in radians."""
_RECTIFIED_S = 0.1
"""The bias from clipped vibration counts as noise that lasts this many seconds.

Its mean is estimated.
"""
_CLIPPED_EXCESS = 1.5
"""The standard deviation of what a clipped reading lacks, as a multiple of the range."""


def preintegrate(steps: ImuSteps, bias: Any, model: ImuModel) -> Any:
    """Return the `PreintegratedImuMeasurements` of `steps`, given a `ConstantBias`."""
    params = gtsam.PreintegrationParams.MakeSharedU()
    params.setGyroscopeCovariance(model.gyro_noise**2 * np.eye(3))
    params.setAccelerometerCovariance(model.accel_noise**2 * np.eye(3))
    params.setIntegrationCovariance(_INTEGRATION_NOISE**2 * np.eye(3))
    preintegrated = gtsam.PreintegratedImuMeasurements(params, bias)
    # gtsam rotates each force by the attitude at its step's start, but these are of mid-step.
    rotations = (steps.gyro - bias.gyroscope()) * steps.seconds[:, None]
    forces = steps.accel + np.cross(rotations, steps.accel) / 2
    for seconds, gyro, accel in zip(steps.seconds.tolist(), steps.gyro, forces, strict=True):
        preintegrated.integrateMeasurement(accel, gyro, seconds)
    return preintegrated


def in_flight_noise(
    model: ImuModel, steps: ImuSteps, gravity: float, readings: Floats | None = None
) -> ImuModel:
    """Return the model with the noise densities during `steps`.

    A rig file's densities are those of an IMU at rest on a bench. They are raised to the scatter of
    the samples, which includes the motors' vibration, then by the errors that grow with the motion,
    and by what a clipping sensor may have missed. Clipped vibration shows only in the raw
    `readings` (N, 6).
    """
    seconds = float(steps.seconds.sum())
    correlation_s = min(seconds, _MANOEUVRE_S)
    rate, _, gyro_scatter = _statistics(as_kernel_array(steps.seconds), as_kernel_array(steps.gyro))
    _, mean_force, accel_scatter = _statistics(
        as_kernel_array(steps.seconds), as_kernel_array(steps.accel)
    )
    force = abs(mean_force - gravity) + gravity * min(rate * correlation_s, _MANOEUVRE_TILT)
    gyro_clipped_s, accel_clipped_s = clipped_seconds(steps)

    def density(
        values: Floats, stated: float, scatter: float, size: float, clipped_s: float
    ) -> float:
        variance = max(stated**2, scatter) + (model.scale_sigma * size) ** 2 * correlation_s
        if clipped_s:
            variance += (_CLIPPED_EXCESS * np.abs(values).max() * clipped_s) ** 2 / seconds
        return math.sqrt(variance)

    gyro_noise = density(
        steps.gyro, model.gyro_noise, gyro_scatter, size=rate, clipped_s=gyro_clipped_s
    )
    accel_noise = density(
        steps.accel, model.accel_noise, accel_scatter, size=force, clipped_s=accel_clipped_s
    )
    if readings is not None:
        accel_noise = math.hypot(accel_noise, clipped_vibration(readings) * _RECTIFIED_S**0.5)
    return replace(model, gyro_noise=gyro_noise, accel_noise=accel_noise)


@kernel
def _statistics(seconds: Floats, readings: Floats) -> tuple[float, float, float]:
    """Return the largest and the mean norm of the readings (N, 3), and their squared noise density.

    Each step averages two samples, so a difference of steps has half a sample's variance.
    """
    count = len(seconds)
    integral = np.zeros((count + 1, 3))
    longest = 0.0
    lengths = 0.0
    duration = 0.0
    squared_changes = 0.0
    for i in range(count):
        length = np.sqrt(readings[i, 0] ** 2 + readings[i, 1] ** 2 + readings[i, 2] ** 2)
        longest = max(longest, length)
        lengths += length
        duration += seconds[i]
        for a in range(3):
            integral[i + 1, a] = integral[i, a] + readings[i, a] * seconds[i]
            squared_changes += (readings[i, a] - readings[max(i - 1, 0), a]) ** 2
    period = duration / count
    by_changes = 2 * squared_changes / (3 * count) * period
    return longest, lengths / count, min(by_changes, _integral_scatter(integral, period))


@inner_kernel
def _integral_scatter(integral: Floats, period: float) -> float:
    """Return the squared noise density from the readings' integral, in which vibration cancels.

    The integrals over spans h have second differences of variance 6 h times that. The first and the
    last step are left out, as they are only parts of a period.
    """
    span = max(int(np.rint(_SCATTER_SPAN_S / period)), 1)
    count = len(integral) - 2 - 3 * span
    if count <= 0:
        return np.inf
    squares = 0.0
    for i in range(1, count + 1):
        for a in range(3):
            outer = integral[i + 3 * span, a] - integral[i, a]
            inner = integral[i + 2 * span, a] - integral[i + span, a]
            squares += (outer - 3 * inner) ** 2
    return squares / (3 * count) / (6 * span * period)
