"""Add loop closures to the pose graph, and reject or remove wrong ones (Heng, IV-B3).

A loop that passes a chi-squared gate against the graph is accepted at once; any other is rejected,
but kept. When several rejected loops are consistent with each other, they are retested: the graph
is solved with them, and with a robust loss on the accepted loops. Of two conflicting sets, the one
that has matched more scene points stays. A wrong loop that passes the gate becomes an outlier among
later loops, and is removed then.
"""

from collections import Counter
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
"""The chi-squared value in six degrees of freedom that one true loop in 100,000 exceeds."""
_MEDIAN_CHI_SQUARED = 5.35
"""The median of chi-squared in six degrees of freedom."""
_ACCEPT_FACTOR = 4.0**2
"""A factor on the gate for a new loop. Stated covariances omit the calibration's errors."""
_RETEST_FACTOR = 20.0**2
"""The wider factor on the gate for a consistent set, against the odometry alone."""
_CONFLICT_CHI_SQUARED = 100.0
"""An accepted loop with a larger chi-squared in a retest conflicts with the retested set."""
_MIN_CONSISTENT_LOOPS = 3
"""The fewest mutually consistent rejected loops that are retested."""
_RECENT_LOOPS = 20
"""So many of the latest loops are checked for outliers in flight, which bounds the cost."""
_MAX_REJECTED = 100
"""The most rejected loops that are kept for a retest, which bounds the cost."""
_CONSISTENCY_SHARE = 0.25
"""Two loops are consistent if their corrections differ by less than this share of their size."""
_LEVER_M = 10.0
"""A rotation counts as the distance that it moves a point so many metres away."""
_LARGE_CORRECTION_M = 2.0
"""A correction of more metres than this is solved for the whole flight, not incrementally."""
_LOOPS_PER_PLACE = 4
"""How many loops to one place a loop's covariance allows for."""
_Name = tuple[str, int]


class LoopClosures:
    """`accepted` holds the loops that are in the graph, by their names there."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self.accepted: dict[_Name, Loop] = {}
        self.localized = False
        """Whether the graph is localized in a saved map."""
        self._rejected: dict[int, Loop] = {}
        """The rejected loops, by their candidate number."""
        self._retested: set[int] = set()
        """The numbers of the loops that have been part of a retest."""
        self._candidate_count = 0

    def add_candidate(self, loop: Loop, has_gnss: bool = False) -> bool:
        """Test a loop to the newest keyframe, and correct the graph. Return True if accepted.

        With `has_gnss`, old places are as uncertain as GNSS left them, and no loop overrides GNSS.
        """
        graph = self._graph
        self._candidate_count += 1
        if loop.old == SAVED and not (self.localized or has_gnss):
            graph.move(self._correction(loop), free=True)
            self._accept(self._candidate_count, loop, has_gnss)
            graph.optimize()
            return True
        if self._innovation(loop, has_gnss) > _ACCEPT_FACTOR * _GATE:
            if has_gnss:
                return False
            return self._reject_and_retest(loop)
        self._accept(self._candidate_count, loop, has_gnss)
        if _magnitude(_pose_error(loop, graph.poses)) > _LARGE_CORRECTION_M:
            graph.optimize()
        else:
            graph.update()
        self._drop_worst_outlier()
        return ("loop", self._candidate_count) in self.accepted

    def retest_all(self, has_gnss: bool = False) -> None:
        """Given an optimized graph, remove outlier loops and accept rejected ones that now fit."""
        graph = self._graph
        if self._outliers(list(self.accepted), graph.poses):
            graph.poses = self._robust_solve([])
            for name in self._outliers(list(self.accepted), graph.poses):
                self._drop(name)
            graph.optimize()
        readmitted = [
            (number, loop)
            for number, loop in self._rejected.items()
            if loop.new >= graph.first_free and self._innovation(loop, has_gnss) < _GATE
        ]
        for number, loop in readmitted:
            self._accept(number, loop, has_gnss)
        if readmitted:
            graph.optimize()

    def reweight(self) -> None:
        """Give more weight to the loops of places that have few, in a graph without GNSS.

        A loop's covariance allows for others that share its place's points. This follows
        `retest_all`, because a wrong loop with more weight would leave too small a residual.
        """
        own = {name: loop for name, loop in self.accepted.items() if loop.old != SAVED}
        counts = Counter(loop.old for loop in own.values())
        if min(counts.values(), default=_LOOPS_PER_PLACE) >= _LOOPS_PER_PLACE:
            return
        for name, loop in own.items():
            share = min(counts[loop.old] / _LOOPS_PER_PLACE, 1.0)
            weighted = replace(loop, covariance=share * loop.covariance)
            self._graph.add_loop(name, _constraint(weighted, has_gnss=False))
        self._graph.optimize()

    def duplicates(self) -> Ints:
        """Return the new and old ids (M, 2) of the scene points that this flight mapped twice."""
        own = [loop.duplicates for loop in self.accepted.values() if loop.old != SAVED]
        pairs = np.concatenate([np.zeros((0, 2), np.int64), *own])
        return np.asarray(pairs[pairs[:, 0] != pairs[:, 1]])

    def _innovation(self, loop: Loop, has_gnss: bool) -> float:
        """Return the chi-squared of a loop that is not in the graph, against its prediction."""
        covariance = self._graph.relative_covariance(loop.old, loop.new) + loop.covariance
        if has_gnss and loop.old < self._graph.first_free:
            covariance = covariance + loop.old_covariance
        return _chi_squared(loop, self._graph.poses, covariance)

    def _drop_worst_outlier(self) -> None:
        """Reject the recent loop that fits worst, if it is an outlier."""
        graph = self._graph
        recent = islice(reversed(self.accepted), _RECENT_LOOPS)
        movable = [name for name in recent if self.accepted[name].new >= graph.first_free]
        outliers = self._outliers(movable, graph.poses)
        if outliers:
            self._reject_accepted(outliers[0])
            graph.update()

    def _outliers(self, names: list[_Name], poses: Floats) -> list[_Name]:
        """Return the outliers, worst first. The gate widens if most fit worse than stated."""
        if not names:
            return []
        loops = [self.accepted[name] for name in names]
        chi_squared = np.array([_chi_squared(loop, poses, loop.covariance) for loop in loops])
        limit = _GATE * max(1.0, float(np.median(chi_squared)) / _MEDIAN_CHI_SQUARED)
        return [names[i] for i in np.argsort(-chi_squared) if chi_squared[i] > limit]

    def _reject_and_retest(self, loop: Loop) -> bool:
        """Reject a loop, and retest its consistent set. Return whether that was accepted.

        A set that has failed a retest is retested again once it has doubled.
        """
        rejected = [*self._rejected.items(), (self._candidate_count, loop)]
        self._rejected = dict(rejected[-_MAX_REJECTED:])
        T = self._graph.poses[loop.new]
        T_implied = self._correction(loop) @ T
        tolerance = _CONSISTENCY_SHARE * _magnitude(inverse(T_implied) @ T)
        consistent = {
            number: other
            for number, other in self._rejected.items()
            if _magnitude(inverse(T_implied) @ self._correction(other) @ T) < tolerance
        }
        retested_count = len(self._retested & consistent.keys())
        if len(consistent) < max(_MIN_CONSISTENT_LOOPS, 2 * retested_count):
            return False
        self._retested = (self._retested & self._rejected.keys()) | consistent.keys()
        if not self._odometry_allows(loop):
            return False
        return self._retest(consistent)

    def _odometry_allows(self, loop: Loop) -> bool:
        """Test a loop against the odometry alone, which rules out a look-alike place elsewhere."""
        if loop.old == SAVED:
            return True
        covariance = self._graph.odometry_covariance(loop.old, loop.new) + loop.covariance
        return _chi_squared(loop, self._graph.poses, covariance) < _RETEST_FACTOR * _GATE

    def _retest(self, consistent: dict[int, Loop]) -> bool:
        """Accept a consistent set if it matches more points than the loops it conflicts with."""
        poses = self._robust_solve(list(consistent.values()))
        loops = self.accepted.items()
        conflicting = [
            name
            for name, loop in loops
            if _chi_squared(loop, poses, loop.covariance) > _CONFLICT_CHI_SQUARED
        ]
        conflicting_points = sum(len(self.accepted[name].duplicates) for name in conflicting)
        if sum(len(loop.duplicates) for loop in consistent.values()) <= conflicting_points:
            return False
        for name in conflicting:
            self._reject_accepted(name)
        for number, loop in consistent.items():
            self._accept(number, loop, has_gnss=False)
        self._graph.poses = poses
        self._graph.optimize()
        return True

    def _robust_solve(self, trusted: list[Loop]) -> Floats:
        """Return the poses with the `trusted` loops added, and a robust loss on accepted ones."""
        graph = self._graph
        other_factors = [
            factor for name, factor in graph.factors.items() if name not in self.accepted
        ]
        robust_factors = [_factor(loop, robust=True) for loop in self.accepted.values()]
        return graph.solve([*other_factors, *robust_factors, *map(_factor, trusted)])

    def _accept(self, number: int, loop: Loop, has_gnss: bool) -> None:
        name = "loop", number
        if loop.old == SAVED:
            self.localized = True
            if has_gnss:
                loop = replace(loop, covariance=loop.covariance + loop.old_covariance)
            self._graph.put(name, _factor(loop))
        else:
            self._graph.add_loop(name, _constraint(loop, has_gnss))
        self.accepted[name] = loop
        self._rejected.pop(number, None)

    def _drop(self, name: _Name) -> Loop:
        self._graph.drop(name)
        return self.accepted.pop(name)

    def _reject_accepted(self, name: _Name) -> None:
        """Remove a loop from the graph, and keep it for a retest."""
        loop = self._drop(name)
        _, number = name
        self._rejected[number] = loop

    def _correction(self, loop: Loop) -> Pose:
        """Return the motion of the map that takes the new keyframe to the loop's implied pose."""
        poses = self._graph.poses
        return np.asarray(_implied_pose(loop, poses) @ inverse(poses[loop.new]))


def _implied_pose(loop: Loop, poses: Floats) -> Pose:
    """Return the `T_map_body` that a loop implies for its new keyframe."""
    return loop.T_old_new if loop.old == SAVED else poses[loop.old] @ loop.T_old_new


def _pose_error(loop: Loop, poses: Floats) -> Pose:
    """Return the implied pose of a loop's new keyframe, relative to its pose in the graph."""
    return np.asarray(inverse(poses[loop.new]) @ _implied_pose(loop, poses))


def _chi_squared(loop: Loop, poses: Floats, covariance: Floats) -> float:
    residual = log(_pose_error(loop, poses))
    return float(residual @ np.linalg.solve(covariance, residual))


def _magnitude(T: Pose) -> float:
    """Return the size of a motion in metres, with its rotation counted by `_LEVER_M`."""
    return distance(T) + _LEVER_M * angle(T)


def _constraint(loop: Loop, has_gnss: bool) -> LoopConstraint:
    return LoopConstraint(
        old=loop.old,
        new=loop.new,
        T_old_new=loop.T_old_new,
        covariance=loop.covariance,
        pinned_covariance=loop.covariance + has_gnss * loop.old_covariance,
    )


def _factor(loop: Loop, robust: bool = False) -> Factor:
    if loop.old == SAVED:
        return factors.pose_prior(loop.new, loop.T_old_new, loop.covariance, robust=robust)
    return factors.between(loop.old, loop.new, loop.T_old_new, loop.covariance, robust=robust)
