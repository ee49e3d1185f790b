"""Predict the pose and its covariance from the IMU, or else at constant velocity."""

from dataclasses import dataclass

import numpy as np

from mcvo.config import ImuConfig
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import exp, inverse, log, nearest_rotation, pose
from mcvo.geometry.rays import unit
from mcvo.inertial import InertialFilter
from mcvo.inertial.comparison import GYROSCOPE_DISAGREES
from mcvo.inertial.propagator import ANGULAR_ACCELERATION
from mcvo.inertial.state import GYRO_BIAS, MAX_SPEED, POSE, UNKNOWN_SPEED, VELOCITY, InertialState
from mcvo.messages import Inertial
from mcvo.rig import ImuModel, Rig

_MAX_GUESS_S = 1.0
"""Without sight or an IMU, the pose stops after this long."""
_LEVELLING_NS = 200_000_000
_RATE_NS = 10_000_000
"""The published angular rate is the gyroscope's mean over so long."""
_OPTICAL_IN_FLU = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


@dataclass(frozen=True)
class Prediction:
    """A pose, with its covariance relative to the last keyframe or the last that vision gave."""

    T: Pose
    covariance: Floats
    velocity: Floats | None
    """In the world frame, if the IMU made the prediction."""
    state: InertialState | None = None
    """The one that gave the attitude, and with a `velocity` the position too."""


class MotionModel:
    """The rig's latest pose and twist in the chain frame."""

    def __init__(self, rig: Rig, config: ImuConfig) -> None:
        self._rig = rig
        self.filter = InertialFilter(config, rig.imu)
        self.t_ns = 0
        self.located_ns = 0
        """When vision last gave a pose, or began a local map."""
        self.T: Pose = np.eye(4)
        """Where the last frame set's rays were placed."""
        self.twist: Floats = np.zeros(6)
        self.twist_covariance: Floats = _covariance(3.0, UNKNOWN_SPEED)
        self.scale_sigma = 0.0
        """The relative error of vision's distances, which the velocity inherits."""
        self._located_twist: Floats = self.twist

    def initial_pose(self, t_ns: int, gravity: Floats | None = None) -> Pose:
        """A first pose with x ahead, and z up by `gravity`, the accelerometer or cam0."""
        R: Floats = _OPTICAL_IN_FLU @ self._rig.T_body_cams[0, :3, :3].T
        force = self.filter.samples.mean_force(t_ns, _LEVELLING_NS)
        force = force if gravity is None else -gravity
        if force is not None:
            R = nearest_rotation(np.outer([0, 0, 1], unit(force)) + 1e-6 * R)
        return pose(R)

    def predict(self, t_ns: int) -> Prediction:
        """The pose at a later time."""
        state = self.filter.propagate(t_ns) if self.filter.is_initialized else None
        if state is None:
            return self.at_constant_velocity(t_ns)
        covariance = state.covariance[POSE, POSE] + _covariance(0.001, 0.005)
        return Prediction(state.T, covariance, state.T[:3, :3] @ state.velocity, state)

    def at_constant_velocity(self, t_ns: int) -> Prediction:
        """The prediction that needs no IMU."""
        seconds = (t_ns - self.t_ns) / 1e9
        blind = (t_ns - self.located_ns) / 1e9
        moving = min(max(_MAX_GUESS_S - (blind - seconds), 0.0), seconds)
        rate, speed = np.linalg.norm(self._located_twist.reshape(2, 3), axis=1).tolist()
        stopped = max(blind - _MAX_GUESS_S, 0.0)
        turn = min(0.05 + blind + rate * stopped, 2.0)
        step = min(0.05 + blind + 2 * blind**2 + speed * stopped, 100.0)
        return Prediction(self.T @ exp(self.twist * moving), _covariance(turn, step), None)

    def is_within_reach(self, t_ns: int, T: Pose) -> bool:
        """Whether any vehicle could get to a pose. If not, the map has diverged."""
        seconds = max((t_ns - self.located_ns) / 1e9, _MAX_GUESS_S / 10)
        return bool(np.linalg.norm((T - self.T)[:3, 3]) < MAX_SPEED * seconds)

    def with_gyroscope(self, t_ns: int, guess: Prediction) -> Prediction:
        """A guess, turned as the gyroscope says, while the inertial state is not initialized."""
        navigator = self.filter
        is_suspect = navigator.monitor.is_imu_at_fault or navigator.fault == GYROSCOPE_DISAGREES
        state = None if guess.state or is_suspect else navigator.propagate(t_ns)
        if state is None:
            return guess
        return Prediction(pose(state.T[:3, :3], guess.T[:3, 3]), guess.covariance, None, state)

    def correct(
        self,
        t_ns: int,
        T: Pose,
        covariance: Floats,
        scale_sigma: float = 0.0,
        tolerance: Floats | None = None,
    ) -> None:
        """Move on to a pose that vision gave, whose distances err by the share `scale_sigma`.

        For `tolerance`, see `InertialFilter.update`.
        """
        seconds = (t_ns - self.t_ns) / 1e9
        twist = log(inverse(self.T) @ T) / seconds
        self.scale_sigma = scale_sigma
        self.filter.monitor.vision.speed_sigma = scale_sigma * float(np.linalg.norm(twist[3:]))
        self.filter.update(t_ns, T, covariance, tolerance)
        # A difference of poses is the velocity of half an interval ago.
        lag = np.diag(((twist - self.twist) / 2) ** 2) + _covariance(1.0, 2.0) * seconds**2 / 4
        self.twist = twist
        self.twist_covariance = 2 * covariance / seconds**2 + lag
        self._move_on(t_ns, T)
        self._located_twist = self.twist
        self.located_ns = t_ns

    def dead_reckon(self, t_ns: int, prediction: Prediction, afresh: bool = False) -> None:
        """Move on to a predicted pose. `afresh` says that vision begins anew from there."""
        turn_covariance = prediction.covariance[:3, :3]
        if prediction.state:
            turn_covariance = prediction.state.covariance[:3, :3]
        turn_sigma = float(np.sqrt(turn_covariance.trace()))
        self.filter.dead_reckon(t_ns, prediction.T, prediction.velocity, turn_sigma)
        blind = (t_ns - self.located_ns) / 1e9
        self.twist_covariance = prediction.covariance / min(blind, 10.0) ** 2
        if afresh or blind > _MAX_GUESS_S:
            self.twist = np.zeros(6)
            self.twist_covariance += np.diag(self._located_twist**2)
        self._move_on(t_ns, prediction.T)
        if afresh:
            self.located_ns = t_ns

    def reject_vision(self, t_ns: int, prediction: Prediction, T: Pose, covariance: Floats) -> None:
        """Move on to the IMU's prediction, although vision gave the pose T."""
        self.filter.compare(t_ns, T, covariance)
        self.filter.propagate_past(t_ns, prediction.T)
        self._move_on(t_ns, prediction.T)

    def start(self, t_ns: int, T: Pose) -> None:
        """Stand at a pose, with nothing known about the motion."""
        self.filter.dead_reckon(t_ns, T, None)
        self.t_ns = self.located_ns = t_ns
        self.T = T

    def begin(self, inertial: Inertial, scale_sigma: float) -> None:
        """At the latest pose, take the state that an initializer has found."""
        self.filter.begin(self.t_ns, self.T, inertial)
        self.scale_sigma = scale_sigma
        self.located_ns = self.t_ns
        self._move_on(self.t_ns, self.T)

    def twist_at(self, t_ns: int, prediction: Prediction | None = None) -> Floats:
        """The latest twist, or that of a prediction."""
        return self.uncertain_twist(prediction.state if prediction else None)[0]

    def uncertain_twist(self, state: InertialState | None = None) -> tuple[Floats, Floats]:
        """The latest twist, or that of a later state, and its covariance."""
        twist = self.twist
        covariance = self.twist_covariance.copy()
        if state:
            twist, covariance = self._inertial_twist(state)
        covariance[3:, 3:] += self.scale_sigma**2 * np.outer(twist[3:], twist[3:])
        return twist, covariance

    def inertial(self, unbroken: bool) -> Inertial | None:
        """The state for a keyframe, if it is initialized."""
        state = self.filter.initialized_state
        if state is None:
            return None
        covariance = state.covariance[6:, 6:].copy()
        covariance[:3, :3] += self.scale_sigma**2 * np.outer(state.velocity, state.velocity)
        return Inertial.of(state.vector, covariance, unbroken, self.filter.since_ns)

    def _move_on(self, t_ns: int, T: Pose) -> None:
        self.t_ns = t_ns
        self.T = T
        if state := self.filter.initialized_state:
            self.twist, self.twist_covariance = self._inertial_twist(state)

    def _inertial_twist(self, state: InertialState) -> tuple[Floats, Floats]:
        covariance = np.zeros((6, 6))
        covariance[3:, 3:] = state.covariance[VELOCITY, VELOCITY]
        steps = self.filter.samples.steps(state.t_ns - _RATE_NS, state.t_ns)
        if steps is None:
            covariance[:3, :3] = np.eye(3)
            return np.concatenate([self.twist[:3], state.velocity]), covariance
        rate = steps.seconds @ steps.gyro / steps.seconds.sum()
        density = (self._rig.imu or ImuModel()).gyro_noise
        variances = density**2 / steps.seconds.sum() + np.ptp(steps.gyro, axis=0) ** 2
        gap_ns = self.filter.samples.longest_gap_ns(state.t_ns - _RATE_NS, state.t_ns)
        variances += (ANGULAR_ACCELERATION * gap_ns / 1e9) ** 2
        if self.filter.fault:
            variances += rate**2  # It may clip.
        covariance[:3, :3] = state.covariance[GYRO_BIAS, GYRO_BIAS] + np.diag(variances)
        return np.concatenate([rate - state.gyro_bias, state.velocity]), covariance


def _covariance(turn: float, step: float) -> Floats:
    return np.diag([turn**2] * 3 + [step**2] * 3)
