"""How many tracks each camera keeps.

The errors that tracks share, of lens and slip, limit the pose long before their noise does. So
more cameras need fewer tracks each.
"""

from collections.abc import Sequence

from mcvo.config import TrackingConfig

_MIN_SHARE = 0.5
"""Of `points_per_camera`. A camera needs so many to calibrate itself and to show a knock."""
_BLIND_SHARE = 0.2
"""Of `points_per_camera`. A camera with fewer tracks leaves its part to the others."""


def track_target(config: TrackingConfig, cameras: int) -> int:
    """The number of tracks for each of so many cameras that see the scene."""
    share = min(max(config.rig_budget / max(cameras, 1), _MIN_SHARE), 1.0)
    return round(share * config.points_per_camera)


def seeing_cameras(config: TrackingConfig, track_counts: Sequence[int]) -> int:
    """How many of the cameras with these numbers of tracks see the scene. If none does, all may."""
    least = _BLIND_SHARE * config.points_per_camera
    return sum(count >= least for count in track_counts) or len(track_counts)
