"""Find the last located frame set's points again by their descriptors, after a gap."""

import numpy as np

from mcvo.core.arrays import Pose, isin
from mcvo.geometry.observations import Observations
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse
from mcvo.loops.places import Place, with_precision
from mcvo.loops.verification import CORRELATION, GeometricVerifier
from mcvo.messages import Tracks
from mcvo.resection.pose_estimator import VisualPose
from mcvo.rig import Rig

_AMPLE = 5
"""A multiple of the fewest rays that make a pose."""


class Relocalizer:
    """It measures the motion across blindness, or between images too far apart to track."""

    def __init__(self, rig: Rig, min_points: int) -> None:
        self._verifier = GeometricVerifier(rig, min_points)
        self._min_points = min_points
        self._T: Pose = np.eye(4)
        self._tracks = Tracks.empty()

    def set_reference(self, T: Pose, tracks: Tracks) -> None:
        """Take a frame set whose points are in the local map."""
        self._T = T
        self._tracks = tracks

    def locate(
        self, points: ScenePoints, tracks: Tracks, seen: Observations, tracked: VisualPose | None
    ) -> VisualPose | None:
        """The pose of the rays `seen` of some `tracks`, in the local map that has `points`.

        `tracked` is the pose by the tracks that span the gap. If they are few, they are as prone
        to common errors as matched descriptors are, and end here.
        """
        if tracked and tracked.inlier_count >= _AMPLE * self._min_points:
            return tracked
        if tracked:
            spanning = np.unique(seen.ids[isin(seen.ids, points.ids)])
            covariance = CORRELATION * tracked.covariance
            return VisualPose(tracked.T, covariance, 0, spanning, is_recovered=True)
        is_described = np.asarray(tracks.descriptors.any(axis=1))
        if is_described.sum() < self._min_points or not len(points):
            return None
        points = points.moved(inverse(self._T))
        place = Place.of(0, 0, self._tracks.described(), points, np.zeros((6, 6)))
        if len(place.points) < self._min_points:
            return None
        place.points = with_precision(place.points, np.float64)
        loop = self._verifier.verify(place, 1, seen[is_described], tracks.descriptors[is_described])
        if loop is None:
            return None
        return VisualPose(self._T @ loop.T_old_new, loop.covariance, 0, is_recovered=True)
