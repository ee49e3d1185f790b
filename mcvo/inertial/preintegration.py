"""gtsam's preintegration of the samples between two exposures."""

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
_SPAN_S = 0.025
"""Longer than a turn of the rotors, and shorter than any manoeuvre."""
_MANOEUVRE_S = 0.5
_MANOEUVRE_TILT = 0.5
"""How long the errors of scale keep their sign, and how far gravity turns in the body meanwhile."""
_RECTIFIED_S = 0.1
"""The bias from clipped vibration counts as noise that lasts so long. Its mean is estimated."""
_CLIPPED_EXCESS = 1.5
"""The standard deviation of what a clipped reading lacks, as a multiple of the range."""


def preintegrate(steps: ImuSteps, bias: Any, model: ImuModel) -> Any:
    """The `PreintegratedImuMeasurements` of `steps`, given a `ConstantBias`."""
    params = gtsam.PreintegrationParams.MakeSharedU()
    params.setGyroscopeCovariance(model.gyro_noise**2 * np.eye(3))
    params.setAccelerometerCovariance(model.accel_noise**2 * np.eye(3))
    params.setIntegrationCovariance(_INTEGRATION_NOISE**2 * np.eye(3))
    summed = gtsam.PreintegratedImuMeasurements(params, bias)
    # gtsam turns each force by the attitude at its step's start, and these are of mid-step.
    turns = (steps.gyro - bias.gyroscope()) * steps.seconds[:, None]
    forces = steps.accel + np.cross(turns, steps.accel) / 2
    for seconds, gyro, accel in zip(steps.seconds.tolist(), steps.gyro, forces, strict=True):
        summed.integrateMeasurement(accel, gyro, seconds)
    return summed


def in_flight_noise(
    model: ImuModel, steps: ImuSteps, gravity: float, readings: Floats | None = None
) -> ImuModel:
    """The noise densities during `steps`. A rig file's are of a unit at rest on a bench.

    They are raised to the scatter of the samples, which has the motors' vibration in it, by the
    errors that grow with the motion, and by what a sensor that clips may have missed. Clipped
    vibration shows only in the samples' own `readings` (N, 6).
    """
    seconds = float(steps.seconds.sum())
    lasting = min(seconds, _MANOEUVRE_S)
    rate, _, gyro_scatter = _statistics(as_kernel_array(steps.seconds), as_kernel_array(steps.gyro))
    _, mean_force, accel_scatter = _statistics(
        as_kernel_array(steps.seconds), as_kernel_array(steps.accel)
    )
    force = abs(mean_force - gravity) + gravity * min(rate * lasting, _MANOEUVRE_TILT)
    densities = []
    for stated, values, size, scatter, clipped in zip(
        (model.gyro_noise, model.accel_noise),
        (steps.gyro, steps.accel),
        (rate, force),
        (gyro_scatter, accel_scatter),
        clipped_seconds(steps),
        strict=True,
    ):
        variance = max(stated**2, scatter) + (model.scale_sigma * size) ** 2 * lasting
        if clipped:
            variance += (_CLIPPED_EXCESS * np.abs(values).max() * clipped) ** 2 / seconds
        densities.append(math.sqrt(variance))
    if readings is not None:
        densities[1] = math.hypot(densities[1], clipped_vibration(readings) * _RECTIFIED_S**0.5)
    return replace(model, gyro_noise=densities[0], accel_noise=densities[1])


@kernel
def _statistics(seconds: Floats, readings: Floats) -> tuple[float, float, float]:
    """The largest and the mean length of the readings (N, 3), and their squared noise density.

    Each step averages two samples, so a difference of steps has half a sample's variance.
    """
    count = len(seconds)
    integral = np.zeros((count + 1, 3))
    longest = lengths = duration = squared_changes = 0.0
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
    """The squared noise density by the running integral of readings, in which vibration cancels.

    The integrals over spans h have second differences of variance 6 h times that. The first and
    the last step are left out, as they are only parts of a period.
    """
    span = max(int(np.rint(_SPAN_S / period)), 1)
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
