"""Decide when a frame set becomes a keyframe, and build the keyframe message."""

import numpy as np

from mcvo.config import ResectionConfig
from mcvo.core.arrays import Floats, Ints, Pose, look_up
from mcvo.geometry.poses import angle, distance
from mcvo.messages import NO_KEYFRAME, Keyframe
from mcvo.resection import scale
from mcvo.resection.estimate_builder import EstimateBuilder
from mcvo.resection.frame_rays import FrameRays
from mcvo.resection.motion_model import MotionModel
from mcvo.rig.calibration import Calibration

_SOON_TRAVEL_FACTOR = 3.5
"""Within `keyframe_interval_s` of a keyframe, the next needs this multiple of the travel.

That applies to the travel's parallax too.
"""
_INTERVAL_SHARE_WITHOUT_GNSS = 0.6
"""The share of `keyframe_interval_s` that applies unless precise GNSS bounds the drift.

The drift is mostly noise of the scale, which averages out over the keyframes' stereo matches.
"""
_SETTLING_NS = 3 * 10**9
"""A new map keeps all its keyframes for this many nanoseconds, to find gravity and calibration."""


class KeyframeBuilder:
    """Builds keyframes, and keeps what later frame sets need of the last one."""

    def __init__(self, motion: MotionModel, estimates: EstimateBuilder) -> None:
        self._motion = motion
        self._estimates = estimates
        self.segment_ns = NO_KEYFRAME
        """The stamp of the first keyframe since tracking last began, as in `Keyframe`."""
        self._t_ns = 0
        """The last keyframe's time on the steady clock."""
        self.ids: Ints = np.zeros(0, np.int64)
        """The ids of the last keyframe's tracks."""
        self.twist: Floats = np.zeros(6)
        """(6,) The body's twist at the last keyframe."""
        self._is_unbroken = False
        """Whether the inertial state has stayed initialized since the last keyframe."""

    @property
    def has_begun(self) -> bool:
        """Whether there has been a keyframe."""
        return self.segment_ns != NO_KEYFRAME

    @property
    def T(self) -> Pose:
        """The last keyframe's pose in the chain frame."""
        return self._estimates.frames.T_keyframe

    def is_soon(self, current: FrameRays, scale_sigma: float, interval_s: float) -> bool:
        """Return whether the last keyframe is recent, and the estimate can do with fewer."""
        is_settled = current.stamp_ns - self.segment_ns > _SETTLING_NS and scale_sigma < scale.WEAK
        if not self._estimates.frames.is_held_by_gnss:
            interval_s *= _INTERVAL_SHARE_WITHOUT_GNSS
        return is_settled and current.t_ns - self._t_ns < 1e9 * interval_s

    def update_motion(self) -> None:
        """Update what is kept of the motion. Call it whenever `MotionModel` has advanced."""
        self._is_unbroken &= self._motion.filter.is_initialized
        if not self.twist.any():
            # The first keyframe of a local map has no twist yet.
            self.twist = self._motion.twist

    def make(
        self,
        current: FrameRays,
        covariance: Floats,
        calibration: Calibration,
        deflections: Floats | None,
    ) -> Keyframe:
        """Build a keyframe of the frame set that `MotionModel` has just advanced to.

        `covariance` (6, 6) is that of the motion since the previous keyframe. `deflections` (C, 3)
        are the cameras' rotations on the body.
        """
        motion = self._motion
        frames = self._estimates.frames
        T = motion.T
        t_ns = current.stamp_ns + self._estimates.stamp_shift_ns
        frames.add_keyframe(t_ns, T, covariance)
        motion.filter.anchor(t_ns)
        inertial = motion.keyframe_state(self._is_unbroken)
        self._t_ns = current.t_ns
        self.ids = current.tracks.ids
        self.twist = motion.twist
        self._is_unbroken = inertial is not None
        return Keyframe(
            t_ns=t_ns,
            segment_ns=self.segment_ns,
            T_chain_body=T,
            T_odom_body=frames.T_odom_chain @ T,
            T_map_body=frames.T_map_chain @ T,
            map_covariance=frames.covariances(T, np.zeros((6, 6)))[1],
            covariance=covariance,
            tracks=current.tracks,
            inertial=inertial,
            calibration=calibration,
            deflections=deflections,
            twist=motion.twist,
            time_offset_ns=self._estimates.stamp_shift_ns,
        )


def needs_keyframe(
    T_keyframe_body: Pose,
    keyframe_ids: Ints,
    ids: Ints,
    near_inverse_distance: float,
    config: ResectionConfig,
    is_soon: bool = False,
) -> bool:
    """Return whether a keyframe is due: by travel, rotation, parallax, or many new tracks.

    `near_inverse_distance` is that of the nearer scene points, in 1/m. Tracks that merely end cause
    no keyframe, so a camera that drops an image does not. A keyframe that `is_soon` after the last
    needs more of a change, which bounds the backend's cost in a fast flight.
    """
    travel = distance(T_keyframe_body)
    overlap = config.keyframe_overlap
    if is_soon:
        travel = travel / _SOON_TRAVEL_FACTOR
        overlap = overlap**2
    return bool(
        travel >= config.keyframe_distance_m
        or np.degrees(angle(T_keyframe_body)) >= config.keyframe_angle_deg
        or np.degrees(travel * near_inverse_distance) >= config.keyframe_parallax_deg
        or len(look_up(keyframe_ids, ids)[0]) < overlap * len(ids)
    )
