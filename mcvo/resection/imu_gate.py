"""Test each pose from vision against the IMU's prediction."""

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import inverse, log, transform_covariance
from mcvo.inertial.filter import GATE
from mcvo.inertial.state import POSE, InertialState
from mcvo.resection.keyframes import KeyframeBuilder
from mcvo.resection.motion_model import MotionModel, Prediction
from mcvo.resection.pose_estimator import VisualPose

_LEAST_SIGMAS = np.repeat([0.002, 0.004], 3)
_SHARE_OF_MOTION = 0.015
"""What the test allows besides the stated covariances: radians and metres, and a share."""
_WEIGHTED_SHARE = 0.05
"""Of the calibration's errors: the part that changes from one frame set to the next."""
_PART_GATE = 16.0
"""The squared error in three degrees of freedom that chance exceeds once in a thousand times."""
_AFTER_A_GAP = 4.0
"""A factor on the gate where no earlier motion shows which sensor has changed."""
_LONGEST_NS = 10**10
"""After so long, vision is believed whatever the IMU says."""


class ImuGate:
    """Vision is overruled if it shows a change of motion that the IMU does not.

    If the change is the IMU's, or neither shows one, the inertial state gives way. While vision is
    overruled, each frame set begins a trial map at the predicted pose, to test the next one in.
    """

    def __init__(self, motion: MotionModel, keyframes: KeyframeBuilder) -> None:
        self._motion = motion
        self._keyframes = keyframes
        self._began_ns: int | None = None
        self.T_by_vision: Pose = np.eye(4)
        """Where the rig would be had vision not been overruled."""

    @property
    def is_rejecting(self) -> bool:
        """Whether the last frame set's pose was refused."""
        return self._began_ns is not None

    def noise(self, t_ns: int, located: VisualPose) -> tuple[Floats, Floats]:
        """The covariance (6, 6) by which the filter weights a pose, and what its test adds.

        The calibration's errors last, so the filter cannot average them out. It follows them, which
        keeps its velocity true to the published poses, and only the test allows for them.
        """
        motion = self._motion
        travel = (motion.T - self._keyframes.T)[:3, 3] @ motion.T[:3, :3]
        travel = travel + motion.twist[3:] * (t_ns - motion.t_ns) / 1e9
        scale = motion.scale_sigma * np.append(np.zeros(3), travel)
        timing = motion.filter.monitor.vision.offset_sigma * (motion.twist - self._keyframes.twist)
        of_calibration = np.outer(scale, scale) + np.outer(timing, timing)
        sizes = np.linalg.norm(log(inverse(motion.T) @ located.T).reshape(2, 3), axis=1).repeat(3)
        unstated = np.diag(_LEAST_SIGMAS**2 + (_SHARE_OF_MOTION * sizes) ** 2)
        covariance = located.covariance + located.deflection_covariance
        return covariance + _WEIGHTED_SHARE**2 * of_calibration, of_calibration + unstated

    def passes(self, t_ns: int, located: VisualPose) -> bool:
        """Whether a pose agrees with the IMU, or there is nothing to test it by."""
        predicted = self._predicted(t_ns)
        if predicted is None:
            return True
        misfit = predicted.squared_mahalanobis(located.T, np.add(*self.noise(t_ns, located)))
        return misfit <= (GATE / 2 if self.is_rejecting else GATE)

    def rejects(self, t_ns: int, located: VisualPose) -> bool:
        """Whether the scene, and not the rig, seems to have moved."""
        if self.passes(t_ns, located):
            return False
        if self._began_ns is not None:
            return t_ns - self._began_ns < _LONGEST_NS
        predicted = self._predicted(t_ns)
        assert predicted is not None
        T = located.T
        covariance = np.add(*self.noise(t_ns, located))
        abrupt = self._motion.filter.is_vision_abrupt(t_ns, T)
        if abrupt is None:
            return predicted.squared_mahalanobis(T, covariance) > _AFTER_A_GAP * GATE
        residual = log(inverse(predicted.T) @ T)
        covariance = covariance + predicted.covariance[POSE, POSE]
        return any(
            is_abrupt and residual[s] @ np.linalg.solve(covariance[s, s], residual[s]) > _PART_GATE
            for s, is_abrupt in zip((slice(0, 3), slice(3, 6)), abrupt, strict=True)
        )

    def reject(self, t_ns: int, located: VisualPose, prediction: Prediction) -> None:
        """Move on to the prediction, in place of a refused pose."""
        motion = self._motion
        if self._began_ns is None:
            self._began_ns = t_ns
            self.T_by_vision = motion.T
        self.T_by_vision = self.T_by_vision @ inverse(motion.T) @ located.T
        motion.reject_vision(t_ns, prediction, located.T, self.noise(t_ns, located)[0])

    def accept(self, T: Pose) -> Floats | None:
        """If there is a trial map, make it the datum, as the pose T in it has passed.

        Returns what coasting up to that map adds to the pose's covariance since the keyframe.
        """
        navigator = self._motion.filter
        was_overruling = self.is_rejecting
        self.end()
        if navigator.state is None or not was_overruling:
            return None
        navigator.monitor.restart()  # Its last intervals are of the scene that moved.
        coasted = navigator.state.covariance[POSE, POSE]
        navigator.set_state(navigator.state.anchored(self._motion.T))
        return transform_covariance(coasted, inverse(self._motion.T) @ T)

    def end(self) -> None:
        """Stop overruling, as there is nothing left to test."""
        self._began_ns = None

    def _predicted(self, t_ns: int) -> InertialState | None:
        state = self._motion.filter.initialized_state
        if state and self.is_rejecting:
            state = state.anchored(self._motion.T)
        return state and self._motion.filter.propagate(t_ns, state)
