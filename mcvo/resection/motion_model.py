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
"""Without vision or an IMU, the predicted pose stops after this many seconds."""
_LEVELLING_NS = 200_000_000
"""The accelerometer's mean over this many nanoseconds levels the first pose."""
_RATE_NS = 10_000_000
"""The published angular rate is the gyroscope's mean over this many nanoseconds."""
_OPTICAL_IN_FLU = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])
"""The rotation from a camera's optical frame to the forward-left-up frame."""


@dataclass(frozen=True)
class Prediction:
    """A predicted chain pose. Its covariance is relative to the last keyframe or visual pose."""

    T: Pose
    covariance: Floats
    velocity: Floats | None
    """(3,) The velocity in the chain frame, in m/s, if the IMU made the prediction."""
    state: InertialState | None = None
    """The inertial state that gave the attitude, and if there is a `velocity`, the position too."""


class MotionModel:
    """The rig's latest pose in the chain frame, and its twist in the body frame."""

    def __init__(self, rig: Rig, config: ImuConfig) -> None:
        self._rig = rig
        self.filter = InertialFilter(config, rig.imu)
        self.t_ns = 0
        self.located_ns = 0
        """The time at which vision last gave a pose, or started a local map."""
        self.T: Pose = np.eye(4)
        """The chain pose at which the last frame set's rays were placed."""
        self.twist: Floats = np.zeros(6)
        self.twist_covariance: Floats = _diagonal_covariance(3.0, UNKNOWN_SPEED)
        self.scale_sigma = 0.0
        """The relative sigma of vision's distances, which the velocity inherits."""
        self._located_twist: Floats = self.twist

    def initial_pose(self, t_ns: int, gravity: Floats | None = None) -> Pose:
        """Return a first pose with x ahead, and z up by `gravity`, the accelerometer or cam0."""
        R: Floats = _OPTICAL_IN_FLU @ self._rig.T_body_cams[0, :3, :3].T
        force = self.filter.samples.mean_force(t_ns, _LEVELLING_NS)
        if gravity is not None:
            force = -gravity
        if force is not None:
            R = nearest_rotation(np.outer([0, 0, 1], unit(force)) + 1e-6 * R)
        return pose(R)

    def predict(self, t_ns: int) -> Prediction:
        """Predict the pose and its covariance from the IMU, or else at constant velocity."""
        state = self.filter.propagate(t_ns) if self.filter.is_initialized else None
        if state is None:
            return self.at_constant_velocity(t_ns)
        covariance = state.covariance[POSE, POSE] + _diagonal_covariance(0.001, 0.005)
        return Prediction(state.T, covariance, state.T[:3, :3] @ state.velocity, state)

    def at_constant_velocity(self, t_ns: int) -> Prediction:
        """Predict the pose without the IMU. The sigmas grow with the time since the last fit."""
        seconds = (t_ns - self.t_ns) / 1e9
        blind_s = (t_ns - self.located_ns) / 1e9
        moving_s = min(max(_MAX_GUESS_S - (blind_s - seconds), 0.0), seconds)
        rate, speed = np.linalg.norm(self._located_twist.reshape(2, 3), axis=1).tolist()
        stopped_s = max(blind_s - _MAX_GUESS_S, 0.0)
        rotation_sigma = min(0.05 + blind_s + rate * stopped_s, 2.0)
        position_sigma = min(0.05 + blind_s + 2 * blind_s**2 + speed * stopped_s, 100.0)
        T = self.T @ exp(self.twist * moving_s)
        return Prediction(T, _diagonal_covariance(rotation_sigma, position_sigma), velocity=None)

    def is_within_reach(self, t_ns: int, T: Pose) -> bool:
        """Return whether any vehicle could reach pose T in time. If not, the map has diverged."""
        seconds = max((t_ns - self.located_ns) / 1e9, _MAX_GUESS_S / 10)
        return bool(np.linalg.norm((T - self.T)[:3, 3]) < MAX_SPEED * seconds)

    def with_gyroscope(self, t_ns: int, guess: Prediction) -> Prediction:
        """Give a constant-velocity guess the gyroscope's attitude, if that is usable."""
        is_suspect = self.filter.monitor.is_imu_at_fault or self.filter.fault == GYROSCOPE_DISAGREES
        if guess.state or is_suspect:
            return guess
        state = self.filter.propagate(t_ns)
        if state is None:
            return guess
        T = pose(state.T[:3, :3], guess.T[:3, 3])
        return Prediction(T, guess.covariance, velocity=None, state=state)

    def correct(
        self,
        t_ns: int,
        T: Pose,
        covariance: Floats,
        scale_sigma: float = 0.0,
        tolerance: Floats | None = None,
    ) -> None:
        """Advance to a pose from vision, whose distances have the relative sigma `scale_sigma`.

        For `tolerance`, see `InertialFilter.update`.
        """
        seconds = (t_ns - self.t_ns) / 1e9
        twist = log(inverse(self.T) @ T) / seconds
        self.scale_sigma = scale_sigma
        self.filter.monitor.vision.speed_sigma = scale_sigma * float(np.linalg.norm(twist[3:]))
        self.filter.update(t_ns, T, covariance, tolerance)
        # A difference of poses is the velocity of half an interval ago.
        lag_covariance = (
            np.diag(((twist - self.twist) / 2) ** 2)
            + _diagonal_covariance(1.0, 2.0) * seconds**2 / 4
        )
        self.twist = twist
        self.twist_covariance = 2 * covariance / seconds**2 + lag_covariance
        self._advance(t_ns, T)
        self._located_twist = self.twist
        self.located_ns = t_ns

    def dead_reckon(self, t_ns: int, prediction: Prediction, restart: bool = False) -> None:
        """Advance to a predicted pose. `restart` says that a new local map starts there."""
        rotation_covariance = prediction.covariance[:3, :3]
        if prediction.state:
            rotation_covariance = prediction.state.covariance[:3, :3]
        rotation_sigma = float(np.sqrt(rotation_covariance.trace()))
        self.filter.dead_reckon(t_ns, prediction.T, prediction.velocity, rotation_sigma)
        blind_s = (t_ns - self.located_ns) / 1e9
        self.twist_covariance = prediction.covariance / min(blind_s, 10.0) ** 2
        if restart or blind_s > _MAX_GUESS_S:
            self.twist = np.zeros(6)
            self.twist_covariance += np.diag(self._located_twist**2)
        self._advance(t_ns, prediction.T)
        if restart:
            self.located_ns = t_ns

    def reject_vision(self, t_ns: int, prediction: Prediction, T: Pose, covariance: Floats) -> None:
        """Advance to the IMU's prediction. Vision's pose T goes only to the IMU monitor."""
        self.filter.compare(t_ns, T, covariance)
        self.filter.propagate_past(t_ns, prediction.T)
        self._advance(t_ns, prediction.T)

    def start(self, t_ns: int, T: Pose) -> None:
        """Set the pose, with nothing known about the motion."""
        self.filter.dead_reckon(t_ns, T, velocity=None)
        self.t_ns = t_ns
        self.located_ns = t_ns
        self.T = T

    def set_inertial_state(self, inertial: Inertial, scale_sigma: float) -> None:
        """Adopt an initializer's inertial state at the latest pose."""
        self.filter.begin(self.t_ns, self.T, inertial)
        self.scale_sigma = scale_sigma
        self.located_ns = self.t_ns
        self._advance(self.t_ns, self.T)

    def predicted_twist(self, t_ns: int, prediction: Prediction | None = None) -> Floats:
        """Return the latest twist (6,), or that of a prediction."""
        return self.twist_with_covariance(prediction.state if prediction else None)[0]

    def twist_with_covariance(self, state: InertialState | None = None) -> tuple[Floats, Floats]:
        """Return the latest twist (6,), or that of a later state, and its covariance (6, 6)."""
        twist = self.twist
        covariance = self.twist_covariance.copy()
        if state:
            twist, covariance = self._inertial_twist(state)
        covariance[3:, 3:] += self.scale_sigma**2 * np.outer(twist[3:], twist[3:])
        return twist, covariance

    def keyframe_state(self, unbroken: bool) -> Inertial | None:
        """Return the inertial state as a keyframe's message, or None if it is not initialized."""
        state = self.filter.initialized_state
        if state is None:
            return None
        covariance = state.covariance[6:, 6:].copy()
        covariance[:3, :3] += self.scale_sigma**2 * np.outer(state.velocity, state.velocity)
        return Inertial.of(state.vector, covariance, unbroken, self.filter.since_ns)

    def _advance(self, t_ns: int, T: Pose) -> None:
        self.t_ns = t_ns
        self.T = T
        state = self.filter.initialized_state
        if state:
            self.twist, self.twist_covariance = self._inertial_twist(state)

    def _inertial_twist(self, state: InertialState) -> tuple[Floats, Floats]:
        """Return the twist by the gyroscope and the filter's velocity, and its covariance."""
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
            variances += rate**2  # The gyroscope may be clipping.
        covariance[:3, :3] = state.covariance[GYRO_BIAS, GYRO_BIAS] + np.diag(variances)
        return np.concatenate([rate - state.gyro_bias, state.velocity]), covariance


def _diagonal_covariance(rotation_sigma: float, position_sigma: float) -> Floats:
    """Return a covariance (6, 6) with one sigma for the angular and one for the linear part."""
    return np.diag([rotation_sigma**2] * 3 + [position_sigma**2] * 3)
