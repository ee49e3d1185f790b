"""When a frame set is worth a keyframe, and the message that it then becomes."""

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

_SOON_TRAVEL = 2.5
"""The factor on travel and parallax within `keyframe_interval_s`."""
_SETTLING_NS = 3 * 10**9
"""For so long a new map needs all its keyframes, to find gravity and the calibration."""


class KeyframeBuilder:
    """Makes them, and remembers what the next frame sets need of the last."""

    def __init__(self, motion: MotionModel, output: EstimateBuilder) -> None:
        self._motion = motion
        self._output = output
        self.segment_ns = NO_KEYFRAME
        """As in `Keyframe`."""
        self._t_ns = 0
        """Of the last one, on the steady clock."""
        self.ids: Ints = np.zeros(0, np.int64)
        self.twist: Floats = np.zeros(6)
        self._is_unbroken = False
        """Whether the IMU has carried the state ever since."""

    @property
    def has_begun(self) -> bool:
        """Whether there has been one."""
        return self.segment_ns != NO_KEYFRAME

    @property
    def T(self) -> Pose:
        """The last one's pose in the chain frame."""
        return self._output.frames.T_keyframe

    def is_soon(self, now: FrameRays, scale_sigma: float, interval_s: float) -> bool:
        """Whether the last one is recent, and the estimate good enough to do with fewer."""
        is_settled = now.stamp_ns - self.segment_ns > _SETTLING_NS and scale_sigma < scale.WEAK
        return is_settled and now.t_ns - self._t_ns < 1e9 * interval_s

    def update_motion(self) -> None:
        """After `MotionModel` has moved on."""
        self._is_unbroken &= self._motion.filter.is_initialized
        if not self.twist.any():
            self.twist = self._motion.twist  # The first of a local map knows no motion.

    def make(
        self, now: FrameRays, covariance: Floats, calibration: Calibration, turns: Floats | None
    ) -> Keyframe:
        """Of the frame set that `MotionModel` has just moved on to. `turns` are its deflections."""
        motion = self._motion
        frames = self._output.frames
        T = motion.T
        t_ns = now.stamp_ns + self._output.stamp_shift_ns
        frames.add_keyframe(t_ns, T, covariance)
        motion.filter.anchor(t_ns)
        inertial = motion.inertial(self._is_unbroken)
        self._t_ns = now.t_ns
        self.ids = now.tracks.ids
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
            tracks=now.tracks,
            inertial=inertial,
            calibration=calibration,
            deflections=turns,
            twist=motion.twist,
            time_offset_ns=self._output.stamp_shift_ns,
        )


def needs_keyframe(
    T_keyframe_body: Pose,
    keyframe_ids: Ints,
    ids: Ints,
    nearness: float,
    config: ResectionConfig,
    is_soon: bool = False,
) -> bool:
    """After enough travel, rotation or parallax, or when many tracks are new.

    `nearness` is the inverse distance of the nearer scene points. Tracks that merely end make no
    keyframe, so a camera that drops an image does not. One that `is_soon` after the last takes
    more, which bounds the backend's cost in a fast flight.
    """
    travel = distance(T_keyframe_body) / (_SOON_TRAVEL if is_soon else 1.0)
    overlap = config.keyframe_overlap ** (2 if is_soon else 1)
    return bool(
        travel >= config.keyframe_distance_m
        or np.degrees(angle(T_keyframe_body)) >= config.keyframe_angle_deg
        or np.degrees(travel * nearness) >= config.keyframe_parallax_deg
        or len(look_up(keyframe_ids, ids)[0]) < overlap * len(ids)
    )
