"""From the chain frame, which nothing corrects, to the odom and map frames of REP 105."""

import math
from collections import OrderedDict
from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import angle, exp, inverse, log, transform_covariance
from mcvo.inertial.gravity import levelling, tilt, tilt_covariance
from mcvo.messages import NO_KEYFRAME, MapUpdate
from mcvo.resection.drift import RecentDrift

_REMEMBERED_KEYFRAMES = 64
_SLEW_TURN = np.radians(1.0)
_SLEW_STEP = 0.03
"""How fast, per second, odometry may drift towards the backend's refinement."""
_LONGEST_SLEW_S = 0.2
_TOLERATED_TILT = np.radians(0.5)
"""A smaller one is left alone, as each turn of a frame displaces the path flown so far."""
_PROVISIONAL_S = 2.5
_SLEWED_TILT = np.radians(2.0)
"""A larger tilt is worse for a vehicle than a step is."""


@dataclass(frozen=True)
class _Link:
    """A keyframe's pose in the chain, and the covariance of the motion that led to it."""

    T: Pose
    covariance: Floats
    scale_error: Floats
    """`ReferenceFrames._scale_error` at that keyframe."""


class ReferenceFrames:
    """Keeps the keyframes that a late map update may refer to, and applies those updates."""

    def __init__(self, T_odom_chain: Pose, T_map_chain: Pose) -> None:
        self.T_odom_chain = T_odom_chain
        self.T_map_chain = T_map_chain
        self.georeferenced = False
        self.warnings: tuple[str, ...] = ()
        self.keyframe_ns = self._updated_ns = NO_KEYFRAME
        self.T_keyframe: Pose = np.eye(4)
        self._refined_odom = T_odom_chain
        self._links: OrderedDict[int, _Link] = OrderedDict()
        self._odom_covariance: Floats = np.zeros((6, 6))
        self._map_covariance: Floats = np.zeros((6, 6))
        self.rotation_sigma = 0.0
        """As in `MapUpdate`."""
        self.is_level = False
        """Whether gravity has levelled the frames since the attitude was last a guess."""
        self._level_s = 0.0
        """For how long."""
        self._down: Floats | None = None
        """Gravity in the chain frame."""
        self._down_sigma = 0.0
        self._origin: Floats = np.zeros(3)
        """Where levelling and the time offset have moved the odom frame's first origin."""
        self._scale_error: Floats = np.zeros(3)
        """In the chain frame, the sum of the steps, each times the deviation of its scale."""
        self.drift = RecentDrift()

    def add_keyframe(self, t_ns: int, T: Pose, covariance: Floats) -> None:
        """Make a pose the one that those after it refer to."""
        self._odom_covariance, self._map_covariance = self.covariances(T, covariance)
        self.keyframe_ns = t_ns
        self.T_keyframe = T
        self._links[t_ns] = _Link(T, covariance, self._scale_error)
        self.drift.add_keyframe(T, covariance)
        if len(self._links) > _REMEMBERED_KEYFRAMES:
            self._links.popitem(last=False)

    def add_step(self, step: Floats, scale_sigma: float) -> None:
        """Take a step in the chain frame. The errors of an uncertain scale do not average out."""
        self._scale_error = self._scale_error + scale_sigma * step
        self.drift.add_scale_error(scale_sigma * step)

    def scale_covariance(self, T: Pose) -> Floats:
        """What those errors add to the odom covariance of a chain pose."""
        error = np.concatenate([np.zeros(3), self._scale_error @ T[:3, :3]])
        return np.outer(error, error)

    def set_gravity(self, T: Pose, down: Floats, sigma: float) -> None:
        """Take gravity in the body frame of a chain pose, with the deviation of its direction."""
        self._down = T[:3, :3] @ down
        # At first the calibration is still changing, which the filter takes for acceleration.
        is_provisional = self.is_level and self._level_s < _PROVISIONAL_S
        self._down_sigma = 2 * sigma if is_provisional else sigma

    @property
    def has_gravity(self) -> bool:
        """Whether it has been seen since the attitude was last a guess."""
        return self._down is not None

    def needs_levelling(self) -> bool:
        """Whether gravity as last seen calls for `level`."""
        assert self._down is not None
        # The first levelling rests on a few frame sets, so it gives way to any better estimate.
        sigma = 0.0 if self._level_s < _PROVISIONAL_S else self._down_sigma
        bound = max(_TOLERATED_TILT, sigma)
        return not self.is_level or tilt(self._refined_odom, self._down) > bound

    def level(self, T: Pose, keyframe_ns: int) -> float:
        """Level the frames about a chain pose that becomes a keyframe, for the backend to follow.

        A small tilt is left to `slew`. Returns by how much odometry has stepped.
        """
        assert self._down is not None
        down = self._down @ T[:3, :3]
        self._updated_ns = keyframe_ns
        self._refined_odom = levelling(self._refined_odom @ T, down) @ self._refined_odom
        turn = levelling(self.T_odom_chain @ T, down)
        self._origin = turn[:3, :3] @ self._origin + turn[:3, 3]
        if self.is_level and angle(turn) < _SLEWED_TILT:
            return 0.0
        if not self.is_level:
            self._level_s = 0.0
            self._down_sigma *= 2
        self.is_level = True
        self.T_odom_chain = turn @ self.T_odom_chain
        if not self.georeferenced:
            self.T_map_chain = levelling(self.T_map_chain @ T, down) @ self.T_map_chain
            self._map_covariance += self.tilt_covariance(self.T_keyframe, self.T_map_chain)
        return angle(turn)

    def lose_level(self) -> None:
        """The attitude has become a guess."""
        self.is_level = False
        self._down = None

    def tilt_covariance(self, T: Pose, T_frame_chain: Pose) -> Floats:
        """What the tilt of the odom or the map frame adds to the covariance of a chain pose."""
        T_frame_body = T_frame_chain @ T
        if self._down is None:
            return tilt_covariance(T_frame_body, -T_frame_body[2, :3], np.pi, T_frame_body[:3, 3])
        down = self._down @ T[:3, :3]
        covariance = tilt_covariance(T_frame_body, down, self._down_sigma, self._origin)
        shift = self._origin @ T_frame_body[:3, :3]
        covariance[3:, 3:] += np.outer(shift, shift)
        return covariance

    def rotation_covariance(self, T: Pose) -> Floats:
        """What an error of the cameras' rotation adds: it turns the body, and the whole path."""
        turn = np.diag([self.rotation_sigma**2] * 3 + [0.0] * 3)
        return turn + transform_covariance(turn, self.T_odom_chain @ T)

    def shift_stamps(self, T: Pose, step: Floats) -> None:
        """From a chain pose on, stamps are later than before by the time that `step` takes."""
        self._origin = self._origin + (self.T_odom_chain @ T)[:3, :3] @ step

    def unslewed_covariance(self, T: Pose) -> Floats:
        """What odometry has yet to take of its refinement, as a covariance of a chain pose."""
        gap = log(inverse(self.T_odom_chain @ T) @ self._refined_odom @ T)
        return np.outer(gap, gap)

    def absorb(self, T_predicted: Pose, T: Pose) -> None:
        """Keep odometry at a predicted chain pose, which has proved to be T, and let it slew."""
        self.T_odom_chain = self.T_odom_chain @ T_predicted @ inverse(T)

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
        self.georeferenced = update.georeferenced
        self._updated_ns = update.keyframe_ns
        self.rotation_sigma = update.rotation_sigma or self.rotation_sigma
        self._map_covariance = update.covariance
        self.warnings = update.doubts
        for t_ns, link in self._links.items():
            if t_ns > update.keyframe_ns:
                carried = transform_covariance(self._map_covariance, inverse(T) @ link.T)
                self._map_covariance = carried + link.covariance
                T = link.T
        return T_keyframe

    def refined_position(self, T: Pose) -> Floats:
        """Where the backend's last refinement puts a chain pose, in the odom frame."""
        return np.asarray(self._refined_odom[:3] @ T[:, 3])

    def slew(self, T: Pose, seconds: float) -> None:
        """Move odometry towards its refinement, too slowly for a controller to feel a step."""
        self._level_s += seconds
        T_odom_body = self.T_odom_chain @ T
        gap = log(inverse(T_odom_body) @ self._refined_odom @ T).reshape(2, 3)
        for part, rate in zip(gap, (_SLEW_TURN, _SLEW_STEP), strict=True):
            allowed = rate * min(seconds, _LONGEST_SLEW_S)
            if (size := math.hypot(*part.tolist())) > allowed:
                part *= allowed / size
        self.T_odom_chain = T_odom_body @ exp(gap) @ inverse(T)
        self.drift.add_slew(T, gap.ravel())

    def covariances(self, T: Pose, since_keyframe: Floats) -> tuple[Floats, Floats]:
        """The covariance of a chain pose in the odom frame and in the map frame."""
        T_keyframe_body = inverse(self.T_keyframe) @ T
        of_map = transform_covariance(self._map_covariance, T_keyframe_body) + since_keyframe
        if (link := self._links.get(self.keyframe_ns)) and not self.georeferenced:
            # The backend's covariance has the common error of scale only up to the keyframe.
            step = self._scale_error - link.scale_error
            growth = 2 * max(float(step @ link.scale_error), 0.0) / (step @ step + 1e-30)
            of_map[3:, 3:] += growth * np.outer(step @ T[:3, :3], step @ T[:3, :3])
        return transform_covariance(self._odom_covariance, T_keyframe_body) + since_keyframe, of_map
