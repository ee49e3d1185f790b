"""The transforms from the chain frame to the odom and map frames of REP 105.

`mcvo.resection.stage` defines the chain frame.
"""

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
"""How many keyframes are kept for late map updates. An update of an older one is ignored."""
_SLEW_ANGULAR_RATE = np.radians(1.0)
"""How fast odometry may rotate towards the backend's refinement, in rad/s."""
_SLEW_SPEED = 0.03
"""How fast odometry may move towards the backend's refinement, in m/s."""
_MAX_SLEW_S = 0.2
"""The most seconds of slewing in one frame set, so that a gap causes no step."""
_TOLERATED_TILT = np.radians(0.5)
"""In radians. A smaller tilt is left, as each rotation of a frame displaces the path so far."""
_PROVISIONAL_S = 2.5
"""For this many seconds the first levelling is provisional, as it rests on few frame sets."""
_MAX_SLEWED_TILT = np.radians(2.0)
"""In radians. A larger tilt is removed at once, as it is worse for a vehicle than a step is."""
_HELD_SIGMA_M = 0.1
"""In metres. RTK keeps the position's sigma below this; plain fixes and long outages do not."""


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
        self.keyframe_ns = NO_KEYFRAME
        self._updated_ns = NO_KEYFRAME
        self.T_keyframe: Pose = np.eye(4)
        self._T_refined_chain = T_odom_chain
        """`T_odom_chain` as the backend and levelling have refined it. `slew` moves towards it."""
        self._links: OrderedDict[int, _Link] = OrderedDict()
        self._odom_covariance: Floats = np.zeros((6, 6))
        self._map_covariance: Floats = np.zeros((6, 6))
        self.rotation_sigma = 0.0
        """The sigma of the cameras' common rotation on the body, as in `MapUpdate`."""
        self.is_level = False
        """Whether gravity has levelled the frames since the attitude was last a guess."""
        self._level_s = 0.0
        """The seconds since `is_level` became true."""
        self._down: Floats | None = None
        """Gravity in the chain frame."""
        self._down_sigma = 0.0
        self._origin: Floats = np.zeros(3)
        """Where levelling and the time offset have moved the odom frame's first origin."""
        self._scale_error: Floats = np.zeros(3)
        """The sum of the translations in the chain frame, each times the sigma of its scale."""
        self.drift = RecentDrift()

    def add_keyframe(self, t_ns: int, T: Pose, covariance: Floats) -> None:
        """Make chain pose T the keyframe. `covariance` is of the motion since the last one."""
        self._odom_covariance, self._map_covariance = self.covariances(T, covariance)
        self.keyframe_ns = t_ns
        self.T_keyframe = T
        self._links[t_ns] = _Link(T, covariance, self._scale_error)
        self.drift.add_keyframe(T, covariance)
        if len(self._links) > _REMEMBERED_KEYFRAMES:
            self._links.popitem(last=False)

    def add_step(self, step: Floats, scale_sigma: float) -> None:
        """Add a translation (3,) in the chain frame. Its error of scale does not average out."""
        self._scale_error = self._scale_error + scale_sigma * step
        self.drift.add_scale_error(scale_sigma * step)

    def scale_covariance(self, T: Pose) -> Floats:
        """Return what the errors of scale add to the odom covariance (6, 6) of chain pose T."""
        error = np.concatenate([np.zeros(3), self._scale_error @ T[:3, :3]])
        return np.outer(error, error)

    def set_gravity(self, T: Pose, down: Floats, sigma: float) -> None:
        """Set gravity, given in the body frame at chain pose T, and its direction's sigma."""
        self._down = T[:3, :3] @ down
        # At first the calibration is still changing, which the filter takes for acceleration.
        is_provisional = self.is_level and self._level_s < _PROVISIONAL_S
        self._down_sigma = 2 * sigma if is_provisional else sigma

    @property
    def has_gravity(self) -> bool:
        """Whether gravity has been measured since the attitude was last a guess."""
        return self._down is not None

    @property
    def is_held_by_gnss(self) -> bool:
        """Whether the last keyframe is georeferenced to centimetres, as by recent RTK."""
        variance = float(self._map_covariance[3:, 3:].trace())
        return self.georeferenced and variance < _HELD_SIGMA_M**2

    def needs_levelling(self) -> bool:
        """Return whether the latest gravity calls for `level`."""
        assert self._down is not None
        # The first levelling rests on a few frame sets, so it gives way to any better estimate.
        sigma = 0.0 if self._level_s < _PROVISIONAL_S else self._down_sigma
        bound = max(_TOLERATED_TILT, sigma)
        return not self.is_level or tilt(self._T_refined_chain, self._down) > bound

    def level(self, T: Pose, keyframe_ns: int) -> float:
        """Level the frames about chain pose T, which becomes a keyframe for the backend to follow.

        A small tilt is left to `slew`. Return the angle by which odometry has stepped, in radians.
        """
        assert self._down is not None
        down = self._down @ T[:3, :3]
        self._updated_ns = keyframe_ns
        self._T_refined_chain = levelling(self._T_refined_chain @ T, down) @ self._T_refined_chain
        T_level_odom = levelling(self.T_odom_chain @ T, down)
        self._origin = T_level_odom[:3, :3] @ self._origin + T_level_odom[:3, 3]
        if self.is_level and angle(T_level_odom) < _MAX_SLEWED_TILT:
            return 0.0
        if not self.is_level:
            self._level_s = 0.0
            self._down_sigma *= 2
        self.is_level = True
        self.T_odom_chain = T_level_odom @ self.T_odom_chain
        if not self.georeferenced:
            self.T_map_chain = levelling(self.T_map_chain @ T, down) @ self.T_map_chain
            self._map_covariance += self.tilt_covariance(self.T_keyframe, self.T_map_chain)
        return angle(T_level_odom)

    def lose_level(self) -> None:
        """Forget the vertical, because the attitude has become a guess."""
        self.is_level = False
        self._down = None

    def tilt_covariance(self, T: Pose, T_frame_chain: Pose) -> Floats:
        """Return what the odom or map frame's tilt adds to the covariance of chain pose T."""
        T_frame_body = T_frame_chain @ T
        if self._down is None:
            return tilt_covariance(T_frame_body, -T_frame_body[2, :3], np.pi, T_frame_body[:3, 3])
        down = self._down @ T[:3, :3]
        covariance = tilt_covariance(T_frame_body, down, self._down_sigma, self._origin)
        shift = self._origin @ T_frame_body[:3, :3]
        covariance[3:, 3:] += np.outer(shift, shift)
        return covariance

    def rotation_covariance(self, T: Pose) -> Floats:
        """Return the covariance (6, 6) from an error of the cameras' common rotation.

        That error rotates the body, and the whole path too.
        """
        covariance = np.diag([self.rotation_sigma**2] * 3 + [0.0] * 3)
        return covariance + transform_covariance(covariance, self.T_odom_chain @ T)

    def shift_stamps(self, T: Pose, step: Floats) -> None:
        """Account for stamps that are later from chain pose T on, by the time that `step` takes."""
        self._origin = self._origin + (self.T_odom_chain @ T)[:3, :3] @ step

    def unslewed_covariance(self, T: Pose) -> Floats:
        """Return the correction that `slew` has yet to apply, as a covariance of chain pose T."""
        remaining = log(inverse(self.T_odom_chain @ T) @ self._T_refined_chain @ T)
        return np.outer(remaining, remaining)

    def absorb_jump(self, T_predicted: Pose, T: Pose) -> None:
        """Keep odometry continuous when a predicted chain pose proves to be T. It then slews."""
        self.T_odom_chain = self.T_odom_chain @ T_predicted @ inverse(T)

    def break_chain(self) -> None:
        """Ignore updates of the keyframes so far, and stop slewing towards the last update."""
        self._links.clear()
        self._T_refined_chain = self.T_odom_chain

    def apply(self, update: MapUpdate) -> Pose | None:
        """Apply a map update. Return its keyframe's chain pose, or None if it is out of date."""
        if update.keyframe_ns not in self._links or update.keyframe_ns < self._updated_ns:
            return None
        T_keyframe = self._links[update.keyframe_ns].T
        T = T_keyframe
        self._T_refined_chain = update.T_odom_keyframe @ inverse(T)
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
        """Return the position (3,) of chain pose T in the odom frame, as last refined."""
        return np.asarray(self._T_refined_chain[:3] @ T[:, 3])

    def slew(self, T: Pose, seconds: float) -> None:
        """Move odometry towards its refinement, slowly enough not to disturb a controller."""
        self._level_s += seconds
        T_odom_body = self.T_odom_chain @ T
        remaining = log(inverse(T_odom_body) @ self._T_refined_chain @ T).reshape(2, 3)
        for part, rate in zip(remaining, (_SLEW_ANGULAR_RATE, _SLEW_SPEED), strict=True):
            allowed = rate * min(seconds, _MAX_SLEW_S)
            size = math.hypot(*part.tolist())
            if size > allowed:
                part *= allowed / size
        self.T_odom_chain = T_odom_body @ exp(remaining) @ inverse(T)
        self.drift.add_slew(T, remaining.ravel())

    def covariances(self, T: Pose, since_keyframe: Floats) -> tuple[Floats, Floats]:
        """Return the covariances (6, 6) of chain pose T in the odom and in the map frame."""
        T_keyframe_body = inverse(self.T_keyframe) @ T
        map_covariance = (
            transform_covariance(self._map_covariance, T_keyframe_body) + since_keyframe
        )
        link = self._links.get(self.keyframe_ns)
        if link and not self.georeferenced:
            # The backend's covariance has the common error of scale only up to the keyframe.
            step = self._scale_error - link.scale_error
            growth = 2 * max(float(step @ link.scale_error), 0.0) / (step @ step + 1e-30)
            map_covariance[3:, 3:] += growth * np.outer(step @ T[:3, :3], step @ T[:3, :3])
        odom_covariance = transform_covariance(self._odom_covariance, T_keyframe_body)
        return odom_covariance + since_keyframe, map_covariance
