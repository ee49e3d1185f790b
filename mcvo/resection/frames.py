"""From the chain frame, which nothing corrects, to the odom and map frames of REP 105."""

import math
from collections import OrderedDict
from dataclasses import dataclass

import numpy as np

from mcvo.arrays import Floats, Pose
from mcvo.geometry.poses import carry_covariance, exp, inverse, log
from mcvo.messages import NO_KEYFRAME, MapUpdate

_REMEMBERED_KEYFRAMES = 64
_SLEW_TURN = np.radians(1.0)
_SLEW_STEP = 0.03
"""How fast, per second, odometry may drift towards the backend's refinement."""


@dataclass(frozen=True)
class _Link:
    """A keyframe's pose in the chain, and the covariance of the motion that led to it."""

    T: Pose
    covariance: Floats


class Frames:
    """Keeps the keyframes that a late map update may refer to, and applies those updates."""

    def __init__(self, T_odom_chain: Pose, T_map_chain: Pose) -> None:
        self.T_odom_chain, self.T_map_chain = T_odom_chain, T_map_chain
        self.georeferenced = False
        self.doubts: tuple[str, ...] = ()
        self.keyframe_ns = self._updated_ns = NO_KEYFRAME
        self.T_keyframe: Pose = np.eye(4)
        self._refined_odom = T_odom_chain
        self._links: OrderedDict[int, _Link] = OrderedDict()
        self._odom_covariance: Floats = np.zeros((6, 6))
        self._map_covariance: Floats = np.zeros((6, 6))
        self._scale_error: Floats = np.zeros(3)
        """In the chain frame, the sum of the steps, each times the deviation of its scale."""

    def add_keyframe(self, t_ns: int, T: Pose, covariance: Floats) -> None:
        """Make a pose the one that those after it refer to."""
        self._odom_covariance, self._map_covariance = self.covariances(T, covariance)
        self.keyframe_ns, self.T_keyframe = t_ns, T
        self._links[t_ns] = _Link(T, covariance)
        if len(self._links) > _REMEMBERED_KEYFRAMES:
            self._links.popitem(last=False)

    def add_step(self, step: Floats, scale_sigma: float) -> None:
        """Take a step in the chain frame. The errors of an uncertain scale do not average out."""
        self._scale_error = self._scale_error + scale_sigma * step

    def scale_covariance(self, T: Pose) -> Floats:
        """What those errors add to the odom covariance of a chain pose."""
        error = np.concatenate([np.zeros(3), self._scale_error @ T[:3, :3]])
        return np.outer(error, error)

    def break_chain(self) -> None:
        """Ignore updates of the keyframes so far, and stop following the last."""
        self._links.clear()
        self._refined_odom = self.T_odom_chain

    def apply(self, update: MapUpdate) -> Pose | None:
        """Follow an update. Returns its keyframe's chain pose, or None if it is out of date."""
        if update.keyframe_ns not in self._links or update.keyframe_ns < self._updated_ns:
            return None
        T = T_keyframe = self._links[update.keyframe_ns].T
        self._refined_odom = update.T_odom_keyframe @ inverse(T)
        self.T_map_chain = update.T_map_keyframe @ inverse(T)
        self.georeferenced, self._updated_ns = update.georeferenced, update.keyframe_ns
        self._map_covariance, self.doubts = update.covariance, update.doubts
        for t_ns, link in self._links.items():
            if t_ns > update.keyframe_ns:
                carried = carry_covariance(self._map_covariance, inverse(T) @ link.T)
                self._map_covariance, T = carried + link.covariance, link.T
        return T_keyframe

    def refined_position(self, T: Pose) -> Floats:
        """Where the backend's last refinement puts a chain pose, in the odom frame."""
        return np.asarray(self._refined_odom[:3] @ T[:, 3])

    def slew(self, T: Pose, seconds: float) -> None:
        """Move odometry towards its refinement, too slowly for a controller to feel a step."""
        T_odom_body = self.T_odom_chain @ T
        gap = log(inverse(T_odom_body) @ self._refined_odom @ T).reshape(2, 3)
        for part, rate in zip(gap, (_SLEW_TURN, _SLEW_STEP), strict=True):
            allowed = rate * min(seconds, 0.2)
            if (size := math.hypot(*part.tolist())) > allowed:
                part *= allowed / size
        self.T_odom_chain = T_odom_body @ exp(gap) @ inverse(T)

    def covariances(self, T: Pose, since_keyframe: Floats) -> tuple[Floats, Floats]:
        """The covariance of a chain pose in the odom frame and in the map frame."""
        T_keyframe_body = inverse(self.T_keyframe) @ T
        return (
            carry_covariance(self._odom_covariance, T_keyframe_body) + since_keyframe,
            carry_covariance(self._map_covariance, T_keyframe_body) + since_keyframe,
        )
