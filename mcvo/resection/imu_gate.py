"""Test each pose from vision against the IMU's prediction."""

import numpy as np

from mcvo.arrays import Floats, Pose
from mcvo.geometry.poses import carry_covariance, inverse, log
from mcvo.inertial.navigator import GATE
from mcvo.inertial.state import POSE, InertialState
from mcvo.resection.motion import Motion

_LEAST_SIGMAS = np.repeat([0.002, 0.004], 3)
_SHARE_OF_MOTION = 0.015
"""What the test allows besides the stated covariances: radians and metres, and a share."""
_PART_GATE = 16.0
"""The squared error in three degrees of freedom that chance exceeds once in a thousand times."""
_AFTER_A_GAP = 4.0
"""A factor on the gate where no earlier motion shows which sensor has changed."""
_LONGEST_NS = 10**10
"""After so long, vision is believed whatever the IMU says."""


class ImuGate:
    """Vision is overruled if it shows a change of motion that the IMU does not.

    If the change is the IMU's, or neither shows one, the inertial state gives way. While vision is
    overruled, each frame set begins a trial map at the predicted pose, for the next to be tested in.
    """

    def __init__(self, motion: Motion) -> None:
        self._motion = motion
        self._began_ns: int | None = None
        self.T_by_vision: Pose = np.eye(4)
        """Where the rig would be had vision not been overruled."""

    @property
    def is_overruling(self) -> bool:
        """Whether the last frame set's pose was refused."""
        return self._began_ns is not None

    def tolerance(self, T: Pose) -> Floats:
        """(6, 6) For the errors that no covariance states."""
        motion = log(inverse(self._motion.T) @ T)
        sizes = np.linalg.norm(motion.reshape(2, 3), axis=1).repeat(3)
        return np.diag(_LEAST_SIGMAS**2 + (_SHARE_OF_MOTION * sizes) ** 2)

    def passes(self, t_ns: int, T: Pose, covariance: Floats) -> bool:
        """Whether a pose agrees with the IMU, or there is nothing to test it by."""
        predicted = self._predicted(t_ns)
        gate = GATE / 2 if self.is_overruling else GATE
        return predicted is None or predicted.misfit(T, covariance + self.tolerance(T)) <= gate

    def refuses(self, t_ns: int, T: Pose, covariance: Floats) -> bool:
        """Whether the scene, and not the rig, seems to have moved."""
        if self.passes(t_ns, T, covariance):
            return False
        if self._began_ns is not None:
            return t_ns - self._began_ns < _LONGEST_NS
        navigator = self._motion.navigator
        predicted = self._predicted(t_ns)
        assert predicted is not None
        covariance = covariance + self.tolerance(T)
        abrupt = navigator.is_vision_abrupt(t_ns, T)
        if abrupt is None:
            return predicted.misfit(T, covariance) > _AFTER_A_GAP * GATE
        residual = log(inverse(predicted.T) @ T)
        covariance = covariance + predicted.covariance[POSE, POSE]
        return any(
            is_abrupt and residual[s] @ np.linalg.solve(covariance[s, s], residual[s]) > _PART_GATE
            for s, is_abrupt in zip((slice(0, 3), slice(3, 6)), abrupt, strict=True)
        )

    def overrule(self, t_ns: int, T: Pose) -> None:
        """Note a refused pose, before `Motion` moves on."""
        if self._began_ns is None:
            self._began_ns = t_ns
            self.T_by_vision = self._motion.T
        self.T_by_vision = self.T_by_vision @ inverse(self._motion.T) @ T

    def accept(self, T: Pose) -> Floats:
        """Make the trial map the datum, as the pose T in it has passed.

        Returns what coasting up to that map adds to the pose's covariance since the keyframe.
        """
        self._began_ns = None
        navigator = self._motion.navigator
        if navigator.state is None:
            return np.zeros((6, 6))
        coasted = navigator.state.covariance[POSE, POSE]
        navigator.rebase(navigator.state.anchored(self._motion.T))
        return carry_covariance(coasted, inverse(self._motion.T) @ T)

    def end(self) -> None:
        """Stop overruling, as there is nothing left to test."""
        self._began_ns = None

    def _predicted(self, t_ns: int) -> InertialState | None:
        state = self._motion.navigator.fit
        if state and self.is_overruling:
            state = state.anchored(self._motion.T)
        return state and self._motion.navigator.propagate(t_ns, state)
