"""Each stereo pair's own idea of how the body moved between two frame sets."""

from dataclasses import dataclass

import numpy as np

from mcvo.arrays import Floats, Pose, look_up
from mcvo.geometry.intersection import intersect
from mcvo.geometry.resection import ransac_pose, refine_pose
from mcvo.messages import TrackedSet, Tracks
from mcvo.resection.local_map import is_stereo
from mcvo.rig import Rig, StereoPair

_MIN_RAYS = 40
_MAX_NOISE = 5.0
_HUBER = 1.5
_TOLERANCE_PX = 2.5


@dataclass(frozen=True)
class Motion:
    """`T_before_now` of the body, and its covariance."""

    T: Pose
    covariance: Floats


@dataclass(frozen=True)
class Step:
    """Two successive frame sets, and the motion by each of `Rig.pairs` that could tell."""

    before: TrackedSet
    now: TrackedSet
    motions: dict[int, Motion]

    @property
    def seconds(self) -> float:
        """The time between the two sets."""
        return (self.now.t_ns - self.before.t_ns) / 1e9


def measure_step(rig: Rig, before: TrackedSet, now: TrackedSet) -> Step:
    """Resect every pair alone, against the points that it intersected in the set before."""
    motions = (_motion(rig, pair, before.tracks, now.tracks) for pair in rig.pairs)
    return Step(before, now, {index: motion for index, motion in enumerate(motions) if motion})


def _motion(rig: Rig, pair: StereoPair, before: Tracks, now: Tracks) -> Motion | None:
    before, now = (t[(t.cameras == pair.first) | (t.cameras == pair.second)] for t in (before, now))
    before = before[is_stereo(before.ids)]
    if len(before) < _MIN_RAYS:
        return None
    points = intersect(np.eye(4)[None], before.observations(rig))
    rows, mapped = look_up(points.ids, now.ids)
    if len(rows) < _MIN_RAYS:
        return None
    seen, tolerance = now[mapped].observations(rig), rig.cameras[pair.first].pixel_angle
    start = ransac_pose(
        seen, points.X[rows], _TOLERANCE_PX * tolerance, np.random.default_rng(0), trials=12
    )
    fit = refine_pose(np.eye(4) if start is None else start, np.eye(6), seen, points, rows, _HUBER)
    return Motion(fit.T_world_body, fit.covariance) if fit.noise < _MAX_NOISE else None
