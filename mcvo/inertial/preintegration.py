"""gtsam's preintegration of the samples between two exposures."""

from typing import Any

import gtsam
import numpy as np

from mcvo.inertial.buffer import ImuSteps
from mcvo.rig import ImuModel

_INTEGRATION_NOISE = 1e-4


class Preintegrator:
    """Sums up IMU steps with the noise densities of one unit."""

    def __init__(self, model: ImuModel, gravity: float) -> None:
        self._params = gtsam.PreintegrationParams.MakeSharedU(gravity)
        self._params.setGyroscopeCovariance(model.gyro_noise**2 * np.eye(3))
        self._params.setAccelerometerCovariance(model.accel_noise**2 * np.eye(3))
        self._params.setIntegrationCovariance(_INTEGRATION_NOISE**2 * np.eye(3))

    def integrate(self, steps: ImuSteps, bias: Any) -> Any:
        """The `PreintegratedImuMeasurements` of `steps`, given a `ConstantBias`."""
        summed = gtsam.PreintegratedImuMeasurements(self._params, bias)
        for seconds, gyro, accel in zip(steps.seconds, steps.gyro, steps.accel, strict=True):
            summed.integrateMeasurement(accel, gyro, seconds)
        return summed
