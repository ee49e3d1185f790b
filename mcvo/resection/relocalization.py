"""Relocalize after a gap, by matching descriptors to those of the last located frame set."""

import numpy as np

from mcvo.core.arrays import Pose, isin
from mcvo.geometry.observations import Observations
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse
from mcvo.loops.places import Place, with_precision
from mcvo.loops.verification import LOOP_COVARIANCE_INFLATION, GeometricVerifier
from mcvo.messages import Tracks
from mcvo.resection.pose_estimator import VisualPose
from mcvo.rig import Rig

_AMPLE_INLIERS_FACTOR = 5
"""With this multiple of `min_points` in tracks that span a gap, their pose is used as it is."""


class Relocalizer:
    """Measures the motion across a blackout, or between images too far apart to track."""

    def __init__(self, rig: Rig, min_points: int) -> None:
        self._verifier = GeometricVerifier(rig, min_points)
        self._min_points = min_points
        self._T: Pose = np.eye(4)
        self._tracks = Tracks.empty()

    def set_reference(self, T: Pose, tracks: Tracks) -> None:
        """Set the frame set to match against, at chain pose T. Its points are in the local map."""
        self._T = T
        self._tracks = tracks

    def locate(
        self,
        points: ScenePoints,
        tracks: Tracks,
        observations: Observations,
        tracked: VisualPose | None,
    ) -> VisualPose | None:
        """Return the pose of a frame set in the local map that has `points`, or None.

        `tracked` is the pose from the tracks that span the gap. If they are few, they are as prone
        to correlated errors as matched descriptors are, so the covariance is inflated and they are
        ended.
        """
        if tracked and tracked.inlier_count >= _AMPLE_INLIERS_FACTOR * self._min_points:
            return tracked
        if tracked:
            spanning = np.unique(observations.ids[isin(observations.ids, points.ids)])
            covariance = LOOP_COVARIANCE_INFLATION * tracked.covariance
            return VisualPose(
                tracked.T, covariance, inlier_count=0, rejected=spanning, is_recovered=True
            )
        is_described = np.asarray(tracks.descriptors.any(axis=1))
        if is_described.sum() < self._min_points or not len(points):
            return None
        points = points.moved(inverse(self._T))
        place = Place.of(0, 0, self._tracks.described(), points, np.zeros((6, 6)))
        if len(place.points) < self._min_points:
            return None
        place.points = with_precision(place.points, np.float64)
        loop = self._verifier.verify(
            place, 1, observations[is_described], tracks.descriptors[is_described]
        )
        if loop is None:
            return None
        return VisualPose(
            self._T @ loop.T_old_new, loop.covariance, inlier_count=0, is_recovered=True
        )
