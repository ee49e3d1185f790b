"""Test each pose from vision against the IMU's prediction."""

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import inverse, log, transform_covariance
from mcvo.inertial.filter import GATE
from mcvo.inertial.state import POSE, InertialState
from mcvo.resection.keyframes import KeyframeBuilder
from mcvo.resection.motion_model import MotionModel, Prediction
from mcvo.resection.pose_estimator import VisualPose

_MIN_SIGMAS = np.repeat([0.002, 0.004], 3)
"""The unmodelled error that the test allows on top of the covariances, in radians and metres."""
_SHARE_OF_MOTION = 0.015
"""The test also allows this share of the motion since the previous frame set."""
_VARYING_SHARE = 0.05
"""The share of the calibration's errors that changes from one frame set to the next."""
_PART_GATE = 16.0
"""The chi-squared gate for rotation or translation alone: chance exceeds it once in a thousand."""
_GATE_FACTOR_AFTER_GAP = 4.0
"""Widens the gate where no earlier motion shows which sensor has changed."""
_MAX_REJECTION_NS = 10**10
"""After this many nanoseconds of rejection, vision is accepted whatever the IMU shows."""


class ImuGate:
    """Rejects poses from vision that show a change of motion which the IMU does not.

    If the change is in the IMU, or in neither, the pose is accepted and the inertial filter
    restarts. While vision is rejected, each frame set starts a trial map at the predicted pose, in
    which the next one is tested.
    """

    def __init__(self, motion: MotionModel, keyframes: KeyframeBuilder) -> None:
        self._motion = motion
        self._keyframes = keyframes
        self._rejecting_since_ns: int | None = None
        self.T_by_vision: Pose = np.eye(4)
        """The chain pose that the rig would have if vision had not been rejected."""

    @property
    def is_rejecting(self) -> bool:
        """Whether the last frame set's pose was rejected."""
        return self._rejecting_since_ns is not None

    def noise(self, t_ns: int, located: VisualPose) -> tuple[Floats, Floats]:
        """Return a pose's covariance (6, 6) for the filter, and the tolerance that the test adds.

        The calibration's errors persist, so the filter cannot average them out. It follows them,
        which keeps its velocity consistent with the published poses, and only the test allows for
        them.
        """
        motion = self._motion
        travel = (motion.T - self._keyframes.T)[:3, 3] @ motion.T[:3, :3]
        travel = travel + motion.twist[3:] * (t_ns - motion.t_ns) / 1e9
        scale_error = motion.scale_sigma * np.append(np.zeros(3), travel)
        offset_sigma = motion.filter.monitor.vision.offset_sigma
        timing_error = offset_sigma * (motion.twist - self._keyframes.twist)
        scale_covariance = np.outer(scale_error, scale_error)
        calibration_covariance = scale_covariance + np.outer(timing_error, timing_error)
        sizes = np.linalg.norm(log(inverse(motion.T) @ located.T).reshape(2, 3), axis=1).repeat(3)
        unmodelled = np.diag(_MIN_SIGMAS**2 + (_SHARE_OF_MOTION * sizes) ** 2)
        covariance = located.covariance + located.deflection_covariance
        covariance = covariance + _VARYING_SHARE**2 * calibration_covariance
        tolerance = calibration_covariance + unmodelled
        return covariance, tolerance

    def passes(self, t_ns: int, located: VisualPose) -> bool:
        """Return whether a pose agrees with the IMU, or there is no prediction to test it by."""
        predicted = self._predicted(t_ns)
        if predicted is None:
            return True
        chi_squared = predicted.squared_mahalanobis(located.T, self._test_covariance(t_ns, located))
        gate = GATE / 2 if self.is_rejecting else GATE
        return chi_squared <= gate

    def rejects(self, t_ns: int, located: VisualPose) -> bool:
        """Return whether to reject a pose, as the scene and not the rig seems to have moved."""
        if self.passes(t_ns, located):
            return False
        if self._rejecting_since_ns is not None:
            return t_ns - self._rejecting_since_ns < _MAX_REJECTION_NS
        predicted = self._predicted(t_ns)
        assert predicted is not None
        T = located.T
        covariance = self._test_covariance(t_ns, located)
        abrupt = self._motion.filter.is_vision_abrupt(t_ns, T)
        if abrupt is None:
            return predicted.squared_mahalanobis(T, covariance) > _GATE_FACTOR_AFTER_GAP * GATE
        residual = log(inverse(predicted.T) @ T)
        covariance = covariance + predicted.covariance[POSE, POSE]
        # Test the rotation, then the translation.
        for part, is_abrupt in zip((slice(0, 3), slice(3, 6)), abrupt, strict=True):
            if not is_abrupt:
                continue
            chi_squared = residual[part] @ np.linalg.solve(covariance[part, part], residual[part])
            if chi_squared > _PART_GATE:
                return True
        return False

    def reject(self, t_ns: int, located: VisualPose, prediction: Prediction) -> None:
        """Advance to the prediction, in place of a rejected pose."""
        motion = self._motion
        if self._rejecting_since_ns is None:
            self._rejecting_since_ns = t_ns
            self.T_by_vision = motion.T
        self.T_by_vision = self.T_by_vision @ inverse(motion.T) @ located.T
        covariance, _ = self.noise(t_ns, located)
        motion.reject_vision(t_ns, prediction, located.T, covariance)

    def accept(self, T: Pose) -> Floats | None:
        """Make the trial map the datum, now that pose T in it has passed the test.

        Return the covariance (6, 6) that dead reckoning up to that map adds to the motion since the
        keyframe, or None if there is no trial map.
        """
        inertial_filter = self._motion.filter
        was_rejecting = self.is_rejecting
        self.stop_rejecting()
        if inertial_filter.state is None or not was_rejecting:
            return None
        inertial_filter.monitor.restart()  # Its last intervals show the moving scene.
        covariance = inertial_filter.state.covariance[POSE, POSE]
        inertial_filter.set_state(inertial_filter.state.anchored(self._motion.T))
        return transform_covariance(covariance, inverse(self._motion.T) @ T)

    def stop_rejecting(self) -> None:
        """Stop rejecting vision, as there is nothing left to test."""
        self._rejecting_since_ns = None

    def _test_covariance(self, t_ns: int, located: VisualPose) -> Floats:
        covariance, tolerance = self.noise(t_ns, located)
        return covariance + tolerance

    def _predicted(self, t_ns: int) -> InertialState | None:
        """Propagate the inertial state to a time, relative to the trial map if there is one."""
        state = self._motion.filter.initialized_state
        if state is None:
            return None
        if self.is_rejecting:
            state = state.anchored(self._motion.T)
        return self._motion.filter.propagate(t_ns, state)
