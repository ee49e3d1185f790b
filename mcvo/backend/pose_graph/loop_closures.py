"""Loops in the pose graph, where a wrong one is kept out, or found and dropped (Heng, IV-B3).

A loop that fits what the graph already knows enters at once. One that does not is doubted. When
several doubted loops agree, they get a hearing: the graph is solved with them, while the loops
inside may give way. Whichever side has matched more scene points stays. A loop that is wrong by
too little to be doubted comes to stand out among its neighbours, and is dropped then.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from mcvo.backend.pose_graph import factors
from mcvo.backend.pose_graph.graph import LoopConstraint, PoseGraph
from mcvo.backend.pose_graph.smoother import Factor
from mcvo.core.arrays import Floats, Ints, Pose
from mcvo.geometry.poses import angle, distance, inverse, log
from mcvo.loops import SAVED, Loop

_GATE = 33.0
"""The squared error in six degrees of freedom that one true loop in 100,000 exceeds."""
_USUAL = 5.35
"""The one that half of them exceed."""
_AT_ONCE = 4.0**2
_ON_APPEAL = 20.0**2
"""Factors on the gate. Stated covariances know nothing of flaws in the calibration."""
_BROKEN = 100.0
"""A loop with a larger squared error after a hearing has given way."""
_QUORUM = 3
_RECENT = 20
_REMEMBERED = 100
_AGREEMENT = 0.25
_LEVER_M = 10.0
"""Turns count as the distance that they move a point so far away."""
_LARGE_M = 2.0
"""A larger correction is solved for the whole flight."""
_Name = tuple[str, int]


class LoopClosures:
    """`accepted` holds the loops that are in the graph, by their names there."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self.accepted: dict[_Name, Loop] = {}
        self.localized = False
        """Whether a saved map has placed the graph."""
        self._doubted: dict[int, Loop] = {}
        self._heard: set[int] = set()
        self._offered = 0

    def add_candidate(self, loop: Loop, gnss: bool = False) -> bool:
        """Judge a loop to the newest keyframe, and correct the graph. Returns whether it entered.

        With `gnss`, old places are as uncertain as GNSS left them, and no loop overrules it.
        """
        graph = self._graph
        self._offered = self._offered + 1
        if loop.old == SAVED and not (self.localized or gnss):
            graph.move(self._correction(loop), free=True)
            self._enter(self._offered, loop, gnss)
            graph.optimize()
            return True
        if self._innovation(loop, gnss) > _AT_ONCE * _GATE:
            return not gnss and self._doubt(loop)
        self._enter(self._offered, loop, gnss)
        if _size(_miss(loop, graph.poses)) > _LARGE_M:
            graph.optimize()
        else:
            graph.update()
        self._evict()
        return ("loop", self._offered) in self.accepted

    def review(self, gnss: bool = False) -> None:
        """With hindsight and a relaxed graph, drop what stands out and take back what fits."""
        graph = self._graph
        if self._outliers(list(self.accepted), graph.poses):
            graph.poses = self._trial([])
            for name in self._outliers(list(self.accepted), graph.poses):
                self._drop(name)
            graph.optimize()
        cleared = [
            (number, loop)
            for number, loop in self._doubted.items()
            if loop.new >= graph.first_free and self._innovation(loop, gnss) < _GATE
        ]
        for number, loop in cleared:
            self._enter(number, loop, gnss)
        if cleared:
            graph.optimize()

    def duplicates(self) -> Ints:
        """The new and the old id (M, 2) of the scene points that this flight has mapped twice."""
        own = [loop.duplicates for loop in self.accepted.values() if loop.old != SAVED]
        pairs = np.concatenate([np.zeros((0, 2), np.int64), *own])
        return np.asarray(pairs[pairs[:, 0] != pairs[:, 1]])

    def _innovation(self, loop: Loop, gnss: bool) -> float:
        """The squared error of a loop that is not in the graph, against what the graph expects."""
        covariance = self._graph.relative_covariance(loop.old, loop.new) + loop.covariance
        if gnss and loop.old < self._graph.first_free:
            covariance = covariance + loop.old_covariance
        return _misfit(loop, self._graph.poses, covariance)

    def _evict(self) -> None:
        """Doubt the recent loop that fits worst, if it stands out from the others."""
        graph = self._graph
        recent = islice(reversed(self.accepted), _RECENT)
        movable = [name for name in recent if self.accepted[name].new >= graph.first_free]
        for name in self._outliers(movable, graph.poses)[:1]:
            self._doubted[name[1]] = self._drop(name)
            graph.update()

    def _outliers(self, names: list[_Name], poses: Floats) -> list[_Name]:
        """Worst first. The gate widens if the loops fit worse than stated as a whole."""
        loops = [self.accepted[name] for name in names]
        misfits = np.array([_misfit(loop, poses, loop.covariance) for loop in loops])
        limit = _GATE * max(1.0, float(np.median(misfits)) / _USUAL) if names else 0.0
        return [names[i] for i in np.argsort(-misfits) if misfits[i] > limit]

    def _doubt(self, loop: Loop) -> bool:
        """A group that has lost a hearing gets the next once it has doubled."""
        self._doubted = dict([*self._doubted.items(), (self._offered, loop)][-_REMEMBERED:])
        T = self._graph.poses[loop.new]
        claimed = self._correction(loop) @ T
        reach = _AGREEMENT * _size(inverse(claimed) @ T)
        group = {
            number: other
            for number, other in self._doubted.items()
            if _size(inverse(claimed) @ self._correction(other) @ T) < reach
        }
        if len(group) < max(_QUORUM, 2 * len(self._heard & group.keys())):
            return False
        self._heard = (self._heard & self._doubted.keys()) | group.keys()
        return self._odometry_allows(loop) and self._hear(group)

    def _odometry_allows(self, loop: Loop) -> bool:
        """However often a twin facade is seen, unbroken odometry knows that it is elsewhere."""
        if loop.old == SAVED:
            return True
        covariance = self._graph.drift(loop.old, loop.new) + loop.covariance
        return _misfit(loop, self._graph.poses, covariance) < _ON_APPEAL * _GATE

    def _hear(self, group: dict[int, Loop]) -> bool:
        poses = self._trial(list(group.values()))
        loops = self.accepted.items()
        rivals = [name for name, loop in loops if _misfit(loop, poses, loop.covariance) > _BROKEN]
        against = sum(len(self.accepted[name].duplicates) for name in rivals)
        if sum(len(loop.duplicates) for loop in group.values()) <= against:
            return False
        for name in rivals:
            self._doubted[name[1]] = self._drop(name)
        for number, loop in group.items():
            self._enter(number, loop, gnss=False)
        self._graph.poses = poses
        self._graph.optimize()
        return True

    def _trial(self, believed: list[Loop]) -> Floats:
        """The poses if these loops hold, and the accepted ones only as long as they fit."""
        graph = self._graph
        firm = [factor for name, factor in graph.factors.items() if name not in self.accepted]
        yielding = [_factor(loop, robust=True) for loop in self.accepted.values()]
        return graph.solve([*firm, *yielding, *map(_factor, believed)])

    def _enter(self, number: int, loop: Loop, gnss: bool) -> None:
        name = "loop", number
        if loop.old == SAVED:
            self.localized = True
            if gnss:
                loop = replace(loop, covariance=loop.covariance + loop.old_covariance)
            self._graph.put(name, _factor(loop))
        else:
            fixed = loop.covariance + gnss * loop.old_covariance
            self._graph.add_loop(
                name, LoopConstraint(loop.old, loop.new, loop.T_old_new, loop.covariance, fixed)
            )
        self.accepted[name] = loop
        self._doubted.pop(number, None)

    def _drop(self, name: _Name) -> Loop:
        self._graph.drop(name)
        return self.accepted.pop(name)

    def _correction(self, loop: Loop) -> Pose:
        """The motion of the map frame that would take the new keyframe where the loop says."""
        poses = self._graph.poses
        return np.asarray(_claimed(loop, poses) @ inverse(poses[loop.new]))


def _claimed(loop: Loop, poses: Floats) -> Pose:
    return loop.T_old_new if loop.old == SAVED else poses[loop.old] @ loop.T_old_new


def _miss(loop: Loop, poses: Floats) -> Pose:
    return np.asarray(inverse(poses[loop.new]) @ _claimed(loop, poses))


def _misfit(loop: Loop, poses: Floats, covariance: Floats) -> float:
    miss = log(_miss(loop, poses))
    return float(miss @ np.linalg.solve(covariance, miss))


def _size(T: Pose) -> float:
    return distance(T) + _LEVER_M * angle(T)


def _factor(loop: Loop, robust: bool = False) -> Factor:
    if loop.old == SAVED:
        return factors.pose_prior(loop.new, loop.T_old_new, loop.covariance, robust)
    return factors.between(loop.old, loop.new, loop.T_old_new, loop.covariance, robust)
