"""How many tracks each camera keeps.

The errors that tracks share, of lens and slip, limit the pose long before their noise does. So a
rig of many cameras needs fewer tracks in each, as long as it has enough stereo matches, few
outliers and a steady calibration.
"""

import numpy as np

from mcvo.config import TrackingConfig
from mcvo.messages import Tracks
from mcvo.rig import Rig

_MIN_SHARE = 0.5
"""Of `points_per_camera`. A camera needs so many to calibrate itself and to show a knock."""
_MIN_MATCHED = 0.52
"""The share of the wanted tracks that must be halves of stereo matches. One blind pair of two
leaves too few."""
_PATIENCE_NS = 500_000_000
"""A change must last so long. A dropped image is none."""
_AMPLE_OVERLAP = 0.5
"""Of a pair's views. Without such a pair, the rig starts with the full number."""
_LARGE_CHANGE = np.radians(0.2)
"""Of a camera's estimated rotation, from one keyframe to the next."""
_MANY_OUTLIERS = 0.06
"""Of all tracks. An object that moves through the view draws the new corners to itself."""
_DISTURBED_NS = 4 * 10**9
"""After either of these, the cameras keep the full number for so long."""


class TrackBudget:
    """`target` is the number for each camera."""

    def __init__(self, rig: Rig, config: TrackingConfig) -> None:
        share = min(max(config.rig_budget / len(rig.cameras), _MIN_SHARE), 1.0)
        self._full = config.points_per_camera
        self._reduced = round(share * self._full)
        self._cameras = len(rig.cameras)
        overlaps = any(pair.overlap >= _AMPLE_OVERLAP for pair in rig.pairs)
        self.target = self._reduced if overlaps else self._full
        self._confirmed_ns: int | None = None
        """When the matches last agreed with `target`."""
        self._disturbed_ns: int | None = None

    def add_calibration_change(self, t_ns: int, angle: float) -> None:
        """Take the largest turn of a camera, in radians, from one estimate to the next."""
        if angle > _LARGE_CHANGE:
            self._disturbed_ns = t_ns

    def add_outliers(self, t_ns: int, count: int) -> None:
        """Take the number of tracks that resection has rejected in one frame set."""
        if count > _MANY_OUTLIERS * self.target * self._cameras:
            self._disturbed_ns = t_ns

    def update(self, t_ns: int, tracks: Tracks) -> bool:
        """Take a frame set's tracks, by rising id. Returns whether `target` has changed."""
        matches = np.count_nonzero(tracks.ids[1:] == tracks.ids[:-1])
        is_ample = 2 * matches >= _MIN_MATCHED * self.target * self._cameras
        wanted = self._reduced if is_ample else self._full
        if self._disturbed_ns is not None and t_ns - self._disturbed_ns < _DISTURBED_NS:
            self._confirmed_ns = t_ns
            has_changed = self.target != self._full
            self.target = self._full
            return has_changed
        if wanted == self.target or self._confirmed_ns is None:
            self._confirmed_ns = t_ns
        if t_ns - self._confirmed_ns < _PATIENCE_NS:
            return False
        self.target = wanted
        self._confirmed_ns = t_ns
        return True
