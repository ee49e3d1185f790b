"""Where the rig should be by now: by the IMU if it can be believed, else by its last velocity."""

from dataclasses import dataclass

import numpy as np

from mcvo.arrays import Floats, Pose
from mcvo.config import ImuConfig
from mcvo.geometry.poses import exp, inverse, log, nearest_rotation, pose
from mcvo.geometry.rays import unit
from mcvo.inertial import Navigator
from mcvo.rig import Rig

_MAX_GUESS_S = 1.0
"""Without sight or an IMU, the pose stops after this long."""
_LEVELLING_NS = 200_000_000
_IDENTITY = np.eye(6)
_OPTICAL_IN_FLU = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


@dataclass(frozen=True)
class Prediction:
    """A pose, with its covariance relative to the last that vision gave."""

    T: Pose
    covariance: Floats
    velocity: Floats | None
    """In the world frame, if the IMU made the prediction."""


class Motion:
    """The rig's latest pose and twist in the chain frame."""

    def __init__(self, rig: Rig, config: ImuConfig) -> None:
        self._rig, self._config = rig, config
        self.navigator = Navigator(config)
        self.t_ns = self._seen_ns = 0
        self.T: Pose = np.eye(4)
        self.twist: Floats = np.zeros(6)
        self.twist_covariance: Floats = np.eye(6)

    def upright(self, t_ns: int) -> Pose:
        """A first pose: z up by the accelerometer, or else by the first camera, and x ahead."""
        R: Floats = _OPTICAL_IN_FLU @ self._rig.T_body_cams[0, :3, :3].T
        steps = self.navigator.samples.steps(t_ns - _LEVELLING_NS // 2, t_ns)
        steps = self.navigator.samples.steps(t_ns - _LEVELLING_NS, t_ns) or steps
        if steps is not None and np.linalg.norm(force := steps.accel.mean(axis=0)) > 0.5:
            R = nearest_rotation(np.outer([0, 0, 1], unit(force)) + 1e-6 * R)
        return pose(R)

    def predict(self, t_ns: int) -> Prediction:
        """The pose at a later time."""
        seconds, blind = (t_ns - self.t_ns) / 1e9, (t_ns - self._seen_ns) / 1e9
        if blind <= self._config.max_coast_s and (felt := self.navigator.predict(t_ns)):
            turn, step = 0.001 + 0.002 * blind, 0.005 + 0.02 * blind + 0.03 * blind**2
            return Prediction(felt[0], _covariance(turn, step), felt[1])
        moving = min(max(_MAX_GUESS_S - (blind - seconds), 0.0), seconds)
        turn, step = min(0.05 + blind, 2.0), min(0.05 + blind + 2 * blind**2, 100.0)
        return Prediction(self.T @ exp(self.twist * moving), _covariance(turn, step), None)

    def correct(self, t_ns: int, T: Pose, covariance: Floats, scale_sigma: float = 0.0) -> None:
        """Move on to a pose that vision gave, whose distances err by the share `scale_sigma`."""
        seconds = (t_ns - self.t_ns) / 1e9
        twist = log(inverse(self.T) @ T) / seconds
        scale_covariance = np.zeros((6, 6))
        scale_covariance[3:, 3:] = scale_sigma**2 * np.outer(twist[3:], twist[3:])
        self.navigator.vision.speed_sigma = float(np.sqrt(scale_covariance.trace()))
        self.navigator.correct(t_ns, T, float(np.sqrt(covariance[3:, 3:].trace())))
        # A difference of poses is the velocity of half an interval ago.
        lag = _IDENTITY * ((twist - self.twist) / 2) ** 2
        self.twist = twist
        self.twist_covariance = 2 * covariance / seconds**2 + lag + scale_covariance
        self.t_ns, self.T, self._seen_ns = t_ns, T, t_ns

    def coast(self, t_ns: int, prediction: Prediction, afresh: bool = False) -> None:
        """Move on to a predicted pose. `afresh` says that vision begins anew from there."""
        self.navigator.coast(t_ns, prediction.T, prediction.velocity)
        if prediction.velocity is not None:
            self.twist = log(inverse(self.T) @ prediction.T) / ((t_ns - self.t_ns) / 1e9)
        elif afresh or t_ns - self._seen_ns > _MAX_GUESS_S * 1e9:
            self.twist = np.zeros(6)
        self.twist_covariance = prediction.covariance / ((t_ns - self._seen_ns) / 1e9) ** 2
        self.t_ns, self.T = t_ns, prediction.T
        if afresh:
            self._seen_ns = t_ns

    def start(self, t_ns: int, T: Pose) -> None:
        """Stand at a pose, with nothing known about the motion."""
        self.navigator.coast(t_ns, T, None)
        self.t_ns, self.T, self._seen_ns = t_ns, T, t_ns

    def twist_at(self, t_ns: int, prediction: Prediction | None = None) -> Floats:
        """The latest twist, or that of a prediction; from the IMU if possible, which has no lag."""
        if (fit := self.navigator.fit) is None:
            return self.twist
        T, velocity = self.T, fit.velocity
        if prediction is not None and prediction.velocity is not None:
            T, velocity = prediction.T, prediction.velocity
        steps = self.navigator.samples.steps(t_ns - 10_000_000, t_ns)
        rate = (
            self.twist[:3] if steps is None else steps.gyro.sum(axis=0) / len(steps) - fit.gyro_bias
        )
        return np.concatenate([rate, T[:3, :3].T @ velocity])


def _covariance(turn: float, step: float) -> Floats:
    return _IDENTITY * ([turn**2] * 3 + [step**2] * 3)
