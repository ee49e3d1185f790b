"""Each stereo pair's own idea of how the body moved between two frame sets."""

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
_MAX_NOISE = 5.0
_HUBER = 1.5
_TOLERANCE_PX = 2.5


@dataclass(frozen=True)
class PairMotion:
    """`T_before_now` of the body, and its covariance."""

    T: Pose
    covariance: Floats


@dataclass(frozen=True)
class FrameStep:
    """Two successive frame sets, and the motion by each of `Rig.pairs` that could tell."""

    before: TrackedSet
    now: TrackedSet
    motions: dict[int, PairMotion]

    @property
    def seconds(self) -> float:
        """The time between the two sets."""
        return (self.now.t_ns - self.before.t_ns) / 1e9


@dataclass(frozen=True)
class _View:
    """One pair's rays to the points that it intersected in the set before."""

    seen: Observations
    points: ScenePoints
    rows: Ints
    tolerance: float

    @classmethod
    def of(cls, rig: Rig, pair: StereoPair, before: Tracks, now: Tracks) -> "_View | None":
        before, now = (t[np.isin(t.cameras, (pair.first, pair.second))] for t in (before, now))
        before = before[is_stereo(before.ids)]
        if len(before) < _MIN_RAYS:
            return None
        points = intersect(np.eye(4)[None], before.observations(rig))
        rows, mapped = look_up(points.ids, now.ids)
        tolerance = _TOLERANCE_PX * rig.cameras[pair.first].pixel_angle
        view = cls(now[mapped].observations(rig), points, rows, tolerance)
        return view if len(rows) >= _MIN_RAYS else None

    def guess(self) -> Pose:
        rng = np.random.default_rng(0)
        T = ransac_pose(self.seen, self.points.X[self.rows], self.tolerance, rng, trials=12)
        return np.eye(4) if T is None else T

    def agreeing(self, T: Pose) -> Bools:
        return inlier_mask(inverse(T), self.seen, self.points.X[self.rows], self.tolerance)

    def motion(self, T: Pose) -> PairMotion | None:
        """Refine on the rays that agree with a start, and again while that wins many more."""
        agree = self.agreeing(T)
        for _ in range(4):
            if agree.sum() < _MIN_RAYS:
                return None
            fit = refine_pose(T, np.eye(6), self.seen[agree], self.points, self.rows[agree], _HUBER)
            T = fit.T_world_body
            count = agree.sum()
            if (agree := self.agreeing(T)).sum() < 1.1 * count:
                break
        return PairMotion(T, fit.covariance) if fit.noise < _MAX_NOISE else None


def measure_step(rig: Rig, before: TrackedSet, now: TrackedSet) -> FrameStep:
    """Resect every pair alone.

    Each starts from the guess that most rays of the rig agree with, if enough of its own do. So a
    large object that moves through its view does not pass for the scene.
    """
    found = (_View.of(rig, pair, before.tracks, now.tracks) for pair in rig.pairs)
    views = {index: view for index, view in enumerate(found) if view}
    guesses = {index: view.guess() for index, view in views.items()}
    common = max(
        guesses.values(),
        key=lambda T: sum(view.agreeing(T).sum() for view in views.values()),
        default=np.eye(4),
    )
    motions = {i: view.motion(common) or view.motion(guesses[i]) for i, view in views.items()}
    return FrameStep(before, now, {index: motion for index, motion in motions.items() if motion})
