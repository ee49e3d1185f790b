"""The body's motion between two frame sets, as each stereo pair measures it alone."""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints, Pose, look_up
from mcvo.geometry.intersection import intersect
from mcvo.geometry.observations import Observations
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse
from mcvo.geometry.resection import inlier_mask, ransac_pose, refine_pose
from mcvo.messages import TrackedSet, Tracks
from mcvo.resection.local_map import is_stereo
from mcvo.rig import Rig, StereoPair

_MIN_RAYS = 40
"""The fewest rays, and inliers among them, from which a pair's motion is measured."""
_MAX_NOISE = 5.0
"""Multiples of the rays' stated deviation. A resection with more noise is discarded."""
_HUBER = 1.5
"""The threshold of Huber's loss, in the rays' standard deviations."""
_TOLERANCE_PX = 2.5
"""Pixels. The inlier threshold for the reprojection of a point into the later frame set."""


@dataclass(frozen=True)
class PairMotion:
    """`T_before_now` of the body, and its covariance."""

    T: Pose
    covariance: Floats


@dataclass(frozen=True)
class FrameStep:
    """Two successive frame sets, and the motion by each of `Rig.pairs` that could measure it."""

    before: TrackedSet
    now: TrackedSet
    motions: dict[int, PairMotion]

    @property
    def seconds(self) -> float:
        """The time between the two sets."""
        return (self.now.t_ns - self.before.t_ns) / 1e9


@dataclass(frozen=True)
class _PairView:
    """One pair's rays to the points that it intersected in the set before."""

    observations: Observations
    points: ScenePoints
    rows: Ints
    tolerance: float

    @classmethod
    def of(cls, rig: Rig, pair: StereoPair, before: Tracks, now: Tracks) -> "_PairView | None":
        """Build from two sets' tracks, or return None if the pair has too few rays."""
        before = before[np.isin(before.cameras, (pair.first, pair.second))]
        now = now[np.isin(now.cameras, (pair.first, pair.second))]
        before = before[is_stereo(before.ids)]
        if len(before) < _MIN_RAYS:
            return None
        points = intersect(np.eye(4)[None], before.observations(rig))
        rows, mapped = look_up(points.ids, now.ids)
        tolerance = _TOLERANCE_PX * rig.cameras[pair.first].pixel_angle
        view = cls(now[mapped].observations(rig), points, rows, tolerance)
        return view if len(rows) >= _MIN_RAYS else None

    def guess(self) -> Pose:
        """Return `T_before_now` by RANSAC, or the identity if that fails."""
        rng = np.random.default_rng(0)
        T = ransac_pose(self.observations, self.points.X[self.rows], self.tolerance, rng, trials=12)
        return np.eye(4) if T is None else T

    def inliers(self, T: Pose) -> Bools:
        """Return the mask of rays that agree with `T_before_now`."""
        return inlier_mask(inverse(T), self.observations, self.points.X[self.rows], self.tolerance)

    def motion(self, T: Pose) -> PairMotion | None:
        """Refine `T` on its inliers, and repeat while their number grows by a tenth or more."""
        inliers = self.inliers(T)
        for _ in range(4):
            if inliers.sum() < _MIN_RAYS:
                return None
            rays = self.observations[inliers]
            fit = refine_pose(T, np.eye(6), rays, self.points, self.rows[inliers], _HUBER)
            T = fit.T_world_body
            count = inliers.sum()
            inliers = self.inliers(T)
            if inliers.sum() < 1.1 * count:
                break
        return PairMotion(T, fit.covariance) if fit.noise < _MAX_NOISE else None


def measure_step(rig: Rig, before: TrackedSet, now: TrackedSet) -> FrameStep:
    """Resect every pair alone.

    Each starts from the guess that most rays of the rig agree with, if enough of its own do. So a
    large object that moves through its view does not pass for the scene.
    """
    found = (_PairView.of(rig, pair, before.tracks, now.tracks) for pair in rig.pairs)
    views = {index: view for index, view in enumerate(found) if view}
    guesses = {index: view.guess() for index, view in views.items()}
    common = max(
        guesses.values(),
        key=lambda T: sum(view.inliers(T).sum() for view in views.values()),
        default=np.eye(4),
    )
    motions = {i: view.motion(common) or view.motion(guesses[i]) for i, view in views.items()}
    return FrameStep(before, now, {index: motion for index, motion in motions.items() if motion})
