"""Choose how many tracks each camera keeps.

Systematic errors, of the lens model and of template slip, limit the pose's accuracy long before the
tracks' noise does. So a rig of many cameras needs fewer tracks in each, as long as it has enough
stereo matches, few outliers and a steady calibration.
"""

import numpy as np

from mcvo.config import TrackingConfig
from mcvo.messages import Tracks
from mcvo.rig import Rig

_MIN_FRACTION = 0.5
"""The least fraction of `points_per_camera`, which self-calibration and knock detection need."""
_MIN_MATCHED = 0.52
"""The fraction of the target that must belong to stereo matches for it to be reduced. Just over a
half, so that one blind pair of two leaves too few."""
_DEBOUNCE_NS = 500_000_000
"""Nanoseconds for which a change must persist, so that a dropped image does not cause one."""
_AMPLE_OVERLAP = 0.5
"""The overlap of a pair's views, as a fraction. Without such a pair, the full number is used at the
start."""
_LARGE_CHANGE_RAD = np.radians(0.2)
"""The change of a camera's estimated rotation between keyframes that counts as a disturbance."""
_MANY_OUTLIERS = 0.06
"""The fraction of all tracks, rejected at once, that counts as a disturbance. An object that moves
through the view attracts the new corners."""
_DISTURBED_NS = 4 * 10**9
"""Nanoseconds for which the cameras keep the full number of tracks after a disturbance."""


class TrackBudget:
    """Switch `target`, the number of tracks per camera, between a full and a reduced value."""

    def __init__(self, rig: Rig, config: TrackingConfig) -> None:
        fraction = min(max(config.rig_budget / len(rig.cameras), _MIN_FRACTION), 1.0)
        self._full = config.points_per_camera
        self._reduced = round(fraction * self._full)
        self._camera_count = len(rig.cameras)
        overlaps = any(pair.overlap >= _AMPLE_OVERLAP for pair in rig.pairs)
        self.target = self._reduced if overlaps else self._full
        self._confirmed_ns: int | None = None
        """The last time at which the number of stereo matches justified `target`."""
        self._disturbed_ns: int | None = None

    def add_calibration_change(self, t_ns: int, angle: float) -> None:
        """Record the largest change of a camera's rotation between two estimates, in radians."""
        if angle > _LARGE_CHANGE_RAD:
            self._disturbed_ns = t_ns

    def add_outliers(self, t_ns: int, count: int) -> None:
        """Record the number of tracks that resection rejected in one frame set."""
        if count > _MANY_OUTLIERS * self.target * self._camera_count:
            self._disturbed_ns = t_ns

    def update(self, t_ns: int, tracks: Tracks) -> bool:
        """Update `target` from a frame set's tracks, sorted by id. Return whether it changed."""
        matches = np.count_nonzero(tracks.ids[1:] == tracks.ids[:-1])
        is_ample = 2 * matches >= _MIN_MATCHED * self.target * self._camera_count
        wanted = self._reduced if is_ample else self._full
        if self._disturbed_ns is not None and t_ns - self._disturbed_ns < _DISTURBED_NS:
            self._confirmed_ns = t_ns
            has_changed = self.target != self._full
            self.target = self._full
            return has_changed
        if wanted == self.target or self._confirmed_ns is None:
            self._confirmed_ns = t_ns
        if t_ns - self._confirmed_ns < _DEBOUNCE_NS:
            return False
        self.target = wanted
        self._confirmed_ns = t_ns
        return True
