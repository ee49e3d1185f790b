"""The outer window: every keyframe as a pose in the map frame, linked to the one before.

GNSS and loops act here. In flight only the latest `window` keyframes can move, which bounds the
work per keyframe. All factors are kept, so that `optimize` can move every keyframe.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import accumulate

import gtsam
import numpy as np
from gtsam.symbol_shorthand import X

from mcvo.backend.pose_graph import factors
from mcvo.backend.pose_graph.smoother import (
    Factor,
    Smoother,
    SolveError,
    all_covariances,
    graph_of,
    poses_of,
    values_of,
)
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import adjoint, increments, inverse

_FIXED = 1e-10 * np.eye(6)
"""The covariance (rad^2, m^2) that holds the first keyframe while it defines the map frame."""
_FREE = np.diag(np.repeat([1.0, 1e3**2], 3))
"""Its covariance once other factors define the frame: loose, but the graph stays solvable."""
_LINK_FLOOR = 1e-12 * np.eye(6)
"""Added to each link's covariance (rad^2, m^2), to keep it positive definite."""
_MIN_UPDATE_GAIN = 0.1
"""The sum of Kalman gains from which pending observations are worth an update's cost."""
_LINK_TOLERANCE = 0.03
"""A link is rebuilt when its motion changes by this many sigmas, or `inflation` by this share."""
_MIN_POSE_CHANGE = 2e-5
"""Smaller changes of the oldest pose, in radians or metres, add up before they are applied."""


@dataclass(frozen=True)
class LoopConstraint:
    """A measured pose of one keyframe in an older one."""

    old: int
    new: int
    T_old_new: Pose
    covariance: Floats
    pinned_covariance: Floats
    """The covariance to use while the old keyframe counts as fixed."""


class PoseGraph:
    """The poses and factors of all keyframes, numbered from 0. Changes apply at `update`."""

    def __init__(self, window: int) -> None:
        self._window = window
        self.poses: Floats = np.zeros((0, 4, 4))
        """`T_map_keyframe`, (N, 4, 4)."""
        self.first_free = 0
        """Keyframes before this one stay where they are until `optimize`."""
        self.factors: dict[Hashable, Factor] = {}
        self.link_covariances: list[Floats] = []
        """The covariance (6, 6) of the motion to each keyframe from the one before."""
        self._added_covariances: dict[int, Floats] = {}
        """What `inflate_link` has added to some links' covariances, by keyframe."""
        self._links: dict[int, tuple[Pose, float]] = {}
        """The motion and the inflation that each link was built with."""
        # Links across a loss of tracking are too weak for Cholesky.
        self._smoother = Smoother("QR")
        self._datum_covariance: Floats = _FIXED
        self._loops: dict[Hashable, LoopConstraint] = {}
        self._pending_gain = 0.0
        self._oldest: tuple[int, Pose] = 0, np.eye(4)
        """A keyframe, and the change of its pose that `refine_oldest` has not yet passed on."""
        self.inflation = 1.0
        """A factor on the covariance of the links that are made or refined from now on."""

    def __len__(self) -> int:
        return len(self.poses)

    def start(self, T: Pose, covariance: Floats = _FIXED) -> None:
        """Add the first keyframe. It defines the map frame, until `move` frees it."""
        self._datum_covariance = covariance
        self._append(T, _FIXED)
        self.put("datum", factors.pose_prior(0, T, self._datum_covariance))

    def extend(self, motion: Pose, covariance: Floats) -> None:
        """Add a keyframe at `motion` from the last."""
        self._append(self.poses[-1] @ motion, covariance + _LINK_FLOOR)
        self.update_link(len(self) - 1, motion)

    def update_link(self, keyframe: int, motion: Pose) -> None:
        """Replace the motion to a keyframe from the one before."""
        link = factors.between(keyframe - 1, keyframe, motion, self._link_covariance(keyframe))
        self.put(("link", keyframe), link)
        self._links[keyframe] = motion.copy(), self.inflation

    def update_links(self, first: int, poses: Floats, covariances: Floats | None = None) -> None:
        """Update the links from refined `poses`, in any frame, of the keyframes from `first` on.

        `covariances` (M, 6, 6) are those of the last M motions.
        Links that would hardly change stay, so that an update need not reach back to them.
        """
        numbers = range(first + 1, first + len(poses))
        if not numbers:
            return
        motions = inverse(poses[:-1]) @ poses[1:]
        before = np.array([self._links[k][0] for k in numbers])
        inflations = np.array([self._links[k][1] for k in numbers])
        variances = np.array(self.link_covariances[numbers.start : numbers.stop]).diagonal(0, 1, 2)
        changes = (increments(before, motions) ** 2 / variances).sum(axis=1)
        stale = (changes > _LINK_TOLERANCE**2) | (
            np.abs(self.inflation / inflations - 1) > _LINK_TOLERANCE
        )
        if covariances is not None:
            for keyframe, covariance in zip(numbers[::-1], covariances[::-1], strict=False):
                self.link_covariances[keyframe] = covariance + _LINK_FLOOR
            stale[len(stale) - len(covariances) :] = True
        for i in np.flatnonzero(stale).tolist():
            self.update_link(numbers[i], motions[i])

    def refine_oldest(self, keyframe: int, T_before_after: Pose) -> None:
        """Move the oldest keyframe given to `update_links` relative to those before it."""
        if keyframe != self._oldest[0]:
            self._oldest = keyframe, np.eye(4)
        T = self._oldest[1] @ T_before_after
        self._oldest = keyframe, T
        if np.abs(T - np.eye(4)).max() < _MIN_POSE_CHANGE:
            return
        self._oldest = keyframe, np.eye(4)
        if keyframe:
            self.update_link(keyframe, self._links[keyframe][0] @ T)
        else:
            T_map_first = self.factors["datum"].prior().matrix() @ T
            self.put("datum", factors.pose_prior(0, T_map_first, self._datum_covariance))

    def inflate_link(self, keyframe: int, covariance: Floats) -> None:
        """Add to the covariance of the motion to a keyframe."""
        self._added_covariances[keyframe] = self._added_covariances.get(keyframe, 0) + covariance
        self.update_link(keyframe, self._links[keyframe][0])

    def reset_inflation(self) -> None:
        """Undo `inflation` and `inflate_link` on all links; `optimize` must follow."""
        self.inflation = 1.0
        self._added_covariances.clear()
        for keyframe, (motion, _) in self._links.items():
            self.update_link(keyframe, motion)

    def put(self, name: Hashable, factor: Factor) -> None:
        """Add or replace a factor. One on a keyframe before `first_free` waits for `optimize`."""
        self.factors[name] = factor
        if min(factor.keys()) >= X(self.first_free):
            self._smoother.put(name, factor)

    def add_loop(self, name: Hashable, loop: LoopConstraint) -> None:
        """Add a loop constraint. Its old keyframe counts as fixed once it cannot move."""
        self.put(name, factors.between(loop.old, loop.new, loop.T_old_new, loop.covariance))
        self._loops[name] = loop
        if loop.old < self.first_free <= loop.new:
            self._pin(name, loop)

    def drop(self, name: Hashable) -> None:
        """Remove a factor."""
        self.factors.pop(name, None)
        self._loops.pop(name, None)
        self._smoother.drop(name)

    def update(self, steps: int = 1) -> None:
        """Solve incrementally. A large correction needs several steps."""
        self._pending_gain = 0.0
        try:
            self._keep_window()
            for _ in range(steps):
                self._smoother.update()
            self.poses[self.first_free :] = self._smoother.poses()
        except SolveError:
            self.optimize()

    def update_if_worthwhile(self, gain: float) -> bool:
        """Update if the pending observations warrant it, and return whether they did.

        `gain` is the share of its residual that a new observation would correct. Weak observations
        wait for the next update, unless their gains add up.
        """
        self._pending_gain += gain
        is_due = self._pending_gain >= _MIN_UPDATE_GAIN
        if is_due:
            self.update()
        return is_due

    def move(self, T_new_old: Pose, free: bool = False) -> None:
        """Move the whole map; `optimize` must follow. If `free`, other factors now anchor it."""
        self.poses = T_new_old @ self.poses
        if free:
            self._datum_covariance = _FREE
        self.put("datum", factors.pose_prior(0, self.poses[0], self._datum_covariance))

    def move_from(self, keyframe: int, T_new_old: Pose) -> None:
        """Move the keyframes from one on relative to those before it; `optimize` must follow."""
        if not keyframe:
            self.move(T_new_old)
            return
        self.poses[keyframe:] = T_new_old @ self.poses[keyframe:]
        self.update_link(keyframe, inverse(self.poses[keyframe - 1]) @ self.poses[keyframe])

    def optimize(self) -> None:
        """Solve for all keyframes at once. This takes time in proportion to the whole flight."""
        self.poses = self.solve(self.factors.values())
        self._restart()
        try:
            self._keep_window()
            self._smoother.update()
        except SolveError:
            self._restart()
            self._smoother.update()

    def solve(self, selected_factors: Iterable[Factor]) -> Floats:
        """Return the poses (N, 4, 4) that these factors would give, without changing the graph."""
        params = gtsam.LevenbergMarquardtParams()
        params.setMaxIterations(30)
        optimizer = gtsam.LevenbergMarquardtOptimizer(
            graph_of(selected_factors), values_of(self.poses), params
        )
        return poses_of(optimizer.optimize())

    def odometry_poses(self, first: int) -> Floats:
        """Return the poses from a keyframe on by the links alone, without GNSS and loops."""
        motions = (self._links[keyframe][0] for keyframe in range(first + 1, len(self)))
        return np.array(list(accumulate(motions, np.matmul, initial=self.poses[first])))

    def covariance(self, keyframe: int) -> Floats:
        """Return the covariance (6, 6) of a keyframe from `first_free` on, at the last update."""
        return self._smoother.covariance(X(keyframe))

    def covariances(self) -> Floats:
        """Return all keyframes' covariances (N, 6, 6). This takes as long as `optimize`."""
        return all_covariances(self.factors.values(), self.poses)

    def relative_covariance(self, old: int, new: int) -> Floats:
        """Return the covariance (6, 6) of `new` relative to `old`; a frozen `old` is fixed."""
        if old < self.first_free:
            return self.covariance(new)
        J = np.hstack([-adjoint(inverse(self.poses[new]) @ self.poses[old]), np.eye(6)])
        return np.asarray(J @ self._smoother.joint_covariance(X(old), X(new)) @ J.T)

    def odometry_covariance(self, old: int, new: int) -> Floats:
        """Return `relative_covariance` by the links alone, in time linear in their number."""
        T = inverse(self.poses[new]) @ self.poses[old + 1 : new + 1]
        A = np.zeros((len(T), 6, 6))
        A[:, :3, :3] = T[:, :3, :3]
        A[:, 3:, 3:] = T[:, :3, :3]
        A[:, 3:, :3] = np.cross(T[:, :3, 3:], T[:, :3, :3], axis=1)
        transformed = A @ np.array(self.link_covariances[old + 1 : new + 1]) @ np.swapaxes(A, 1, 2)
        return np.asarray(self.inflation * transformed.sum(axis=0))

    def _link_covariance(self, keyframe: int) -> Floats:
        return self.inflation * self.link_covariances[keyframe] + self._added_covariances.get(
            keyframe, 0
        )

    def _append(self, T: Pose, covariance: Floats) -> None:
        self._smoother.insert(X(len(self)), gtsam.Pose3(T))
        self.poses = np.concatenate([self.poses, T[None]])
        self.link_covariances.append(covariance)

    def _restart(self) -> None:
        """Rebuild the smoother from all poses and factors."""
        self._smoother = Smoother("QR")
        self.first_free = 0
        for keyframe, T in enumerate(self.poses):
            self._smoother.insert(X(keyframe), gtsam.Pose3(T))
        for name, factor in self.factors.items():
            self._smoother.put(name, factor)

    def _keep_window(self) -> None:
        """Freeze the oldest fifth of the window once it is over its size."""
        if len(self) - self.first_free > self._window:
            self._freeze(len(self) - self._window * 4 // 5)

    def _pin(self, name: Hashable, loop: LoopConstraint) -> None:
        """Replace a loop in the smoother by a prior on its new keyframe."""
        T = self.poses[loop.old] @ loop.T_old_new
        self._smoother.put(name, factors.pose_prior(loop.new, T, loop.pinned_covariance))

    def _freeze(self, before: int) -> None:
        """Marginalize the keyframes before one.

        Their loops are pinned first, as marginalizing those would couple all their keyframes.
        """
        for name, loop in self._loops.items():
            if self.first_free <= loop.old < before <= loop.new:
                self._pin(name, loop)
        self._smoother.marginalize(map(X, range(self.first_free, before)))
        self.first_free = before
