"""Velocity and bias at each keyframe, and the direction of gravity, tied by preintegration."""

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, G, V, X

from mcvo.arrays import Floats, Pose
from mcvo.backend.smoother import Smoother
from mcvo.inertial import ImuBuffer
from mcvo.inertial.preintegration import in_flight, preintegrate
from mcvo.messages import Inertial
from mcvo.rig import ImuModel

_LONGEST_S = 10.0
_BIAS_SIGMAS = np.repeat([0.15, 0.02], 3)
"""Of the accelerometer's bias at first, and of the gyroscope's as the resection found it."""
_MAX_STALE_STATES = 32
_MAX_MISFIT = 100.0
"""Half the sum of a factor's nine squared residuals."""


class InertialStates:
    """Adds the IMU's variables and factors to a window's smoother."""

    def __init__(
        self, smoother: Smoother, samples: ImuBuffer, model: ImuModel, gravity: float
    ) -> None:
        self._smoother, self._samples, self._gravity = smoother, samples, gravity
        self._model = model
        self._walk = np.repeat([model.accel_walk, model.gyro_walk], 3)
        self._last: tuple[int, int] | None = None
        self._states, self._stale_at, self._down_sigma = 0, 0, np.pi

    def add(self, keyframe: int, t_ns: int, T: Pose, inertial: Inertial) -> None:
        """Give a keyframe its state. The weak prior keeps it solvable if it has no link."""
        smoother, sigmas = self._smoother, gtsam.noiseModel.Diagonal.Sigmas
        if not smoother.values.exists(G(0)):
            down = gtsam.Unit3(T[:3, :3] @ inertial.gravity)
            smoother.insert(G(0), down)
            spread = np.full(2, 2 * (_BIAS_SIGMAS[0] + inertial.gravity_sigma) / self._gravity)
            smoother.put("gravity", gtsam.PriorFactorUnit3(G(0), down, sigmas(spread)))
        velocity = T[:3, :3] @ inertial.velocity
        smoother.insert(V(keyframe), velocity)
        weak = gtsam.PriorFactorVector(V(keyframe), velocity, sigmas(np.full(3, 5.0)))
        smoother.put(("velocity", keyframe), weak)
        if self._last is None or not smoother.values.exists(B(self._last[0])):
            bias = gtsam.imuBias.ConstantBias(np.zeros(3), inertial.gyro_bias)
            factor = gtsam.PriorFactorConstantBias(B(keyframe), bias, sigmas(_BIAS_SIGMAS))
        else:
            before, before_ns = self._last
            bias = smoother.values.atConstantBias(B(before))
            walk = sigmas(np.maximum(self._walk * np.sqrt((t_ns - before_ns) / 1e9), 1e-6))
            factor = gtsam.BetweenFactorConstantBias(B(before), B(keyframe), type(bias)(), walk)
            if inertial.unbroken and before == keyframe - 1:
                self._link(before, before_ns, t_ns)
        smoother.insert(B(keyframe), bias)
        smoother.put(("bias", keyframe), factor)
        self._last, self._states = (keyframe, t_ns), self._states + 1

    def drop_misfit(self, keyframe: int) -> bool:
        """Remove the link to a keyframe if the solution contradicts it, as after a shock."""
        link = self._smoother.factors.get(("imu", keyframe))
        if link is None or link.error(self._smoother.values) < _MAX_MISFIT:
            return False
        self._smoother.drop(("imu", keyframe))
        return True

    def down(self) -> tuple[Floats, float] | None:
        """The direction of gravity in the window's frame and its standard deviation, if known."""
        if self._last is None:
            return None
        # The marginal costs as much as an update, and only shrinks, ever more slowly.
        if self._states >= self._stale_at:
            self._stale_at = self._states + min(self._states // 3, _MAX_STALE_STATES)
            self._down_sigma = float(np.sqrt(np.trace(self._smoother.covariance(G(0)))))
        return self._smoother.values.atUnit3(G(0)).unitVector(), self._down_sigma

    def _link(self, i: int, start_ns: int, end_ns: int) -> None:
        if end_ns - start_ns < _LONGEST_S * 1e9 and (
            steps := self._samples.steps(start_ns, end_ns)
        ):
            bias = self._smoother.values.atConstantBias(B(i))
            summed = preintegrate(steps, bias, in_flight(self._model, steps, self._gravity))
            keys = X(i), V(i), X(i + 1), V(i + 1), B(i), G(0)
            link = gtsam.ImuFactorWithGravityDirection(*keys, summed, self._gravity)
            self._smoother.put(("imu", i + 1), link)
