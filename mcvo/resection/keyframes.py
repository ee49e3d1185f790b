"""When a frame set is worth a keyframe."""

import numpy as np

from mcvo.arrays import Ints, Pose, look_up
from mcvo.config import ResectionConfig
from mcvo.geometry.poses import angle, distance


def wants_keyframe(
    T_keyframe_body: Pose, keyframe_ids: Ints, ids: Ints, nearness: float, config: ResectionConfig
) -> bool:
    """After enough travel, rotation or parallax, or when many tracks are new.

    `nearness` is the inverse distance of the nearer scene points. Tracks that merely end make no
    keyframe, so a camera that drops an image does not.
    """
    travel = distance(T_keyframe_body)
    return bool(
        travel >= config.keyframe_distance_m
        or np.degrees(angle(T_keyframe_body)) >= config.keyframe_angle_deg
        or np.degrees(travel * nearness) >= config.keyframe_parallax_deg
        or len(look_up(keyframe_ids, ids)[0]) < config.keyframe_overlap * len(ids)
    )
