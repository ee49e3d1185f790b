"""The outer window: every keyframe as a pose in the map frame, linked to the one before.

GNSS and loops act here. In flight only the latest `window` keyframes can move, which bounds the
work per keyframe. All factors are kept, so that `relax` can move every keyframe.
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
_FREE = np.diag(np.repeat([1.0, 1e3**2], 3))
_LINK_FLOOR = 1e-12 * np.eye(6)
_WORTHWHILE_GAIN = 0.1
_NOTICEABLE = 0.03
"""A link is made anew when its motion moves by this many sigmas, or the slack by this share."""
_NOTICEABLE_CHANGE = 2e-5
"""In radians or metres."""


@dataclass(frozen=True)
class LoopConstraint:
    """A measured pose of one keyframe in an older one."""

    old: int
    new: int
    T_old_new: Pose
    covariance: Floats
    pinned_covariance: Floats
    """The one to use while the old keyframe counts as fixed."""


class PoseGraph:
    """Keyframes are numbered from 0. Changes take effect at `update`."""

    def __init__(self, window: int) -> None:
        self._window = window
        self.poses: Floats = np.zeros((0, 4, 4))
        """`T_map_keyframe`, (N, 4, 4)."""
        self.first_free = 0
        """Keyframes before this one stay where they are until `optimize`."""
        self.factors: dict[Hashable, Factor] = {}
        self.link_covariances: list[Floats] = []
        """Of the motion to each keyframe from the one before."""
        self._loosened: dict[int, Floats] = {}
        """What `inflate_link` has added to some of them."""
        self._links: dict[int, tuple[Pose, float]] = {}
        """The motion and the slack that each link was made with."""
        # Links across a loss of tracking are too weak for Cholesky.
        self._smoother = Smoother("QR")
        self._datum: Floats = _FIXED
        self._ties: dict[Hashable, LoopConstraint] = {}
        self._waiting_gain = 0.0
        self._oldest: tuple[int, Pose] = 0, np.eye(4)
        """A keyframe, and the change of its pose that `refine_oldest` has not yet passed on."""
        self.inflation = 1.0
        """A factor on the covariance of the links that are made or refined from now on."""

    def __len__(self) -> int:
        return len(self.poses)

    def start(self, T: Pose, covariance: Floats = _FIXED) -> None:
        """Add the first keyframe. It defines the map frame, until `move` frees it."""
        self._datum = covariance
        self._append(T, _FIXED)
        self.put("datum", factors.pose_prior(0, T, self._datum))

    def extend(self, motion: Pose, covariance: Floats) -> None:
        """Add a keyframe at `motion` from the last."""
        self._append(self.poses[-1] @ motion, covariance + _LINK_FLOOR)
        self.update_link(len(self) - 1, motion)

    def update_link(self, keyframe: int, motion: Pose) -> None:
        """Take a better value for the motion to a keyframe from the one before."""
        link = factors.between(keyframe - 1, keyframe, motion, self._link_covariance(keyframe))
        self.put(("link", keyframe), link)
        self._links[keyframe] = motion.copy(), self.inflation

    def update_links(self, first: int, poses: Floats, covariances: Floats | None = None) -> None:
        """`update_link` by better `poses`, in any frame, of the keyframes from `first` on.

        `covariances` (M, 6, 6) are those of the last M motions.
        Links that would hardly change stay, so that an update need not reach back to them.
        """
        if not (numbers := range(first + 1, first + len(poses))):
            return
        motions = inverse(poses[:-1]) @ poses[1:]
        before, slacks = map(np.array, zip(*(self._links[k] for k in numbers), strict=True))
        variances = np.array(self.link_covariances[numbers.start : numbers.stop]).diagonal(0, 1, 2)
        changes = (increments(before, motions) ** 2 / variances).sum(axis=1)
        stale = (changes > _NOTICEABLE**2) | (np.abs(self.inflation / slacks - 1) > _NOTICEABLE)
        if covariances is not None:
            for keyframe, covariance in zip(numbers[::-1], covariances[::-1], strict=False):
                self.link_covariances[keyframe] = covariance + _LINK_FLOOR
            stale[len(stale) - len(covariances) :] = True
        for i in np.flatnonzero(stale).tolist():
            self.update_link(numbers[i], motions[i])

    def refine_oldest(self, keyframe: int, T_before_after: Pose) -> None:
        """Move the oldest of the keyframes that `update_links` was given, against those before it."""
        if keyframe != self._oldest[0]:
            self._oldest = keyframe, np.eye(4)
        T = self._oldest[1] @ T_before_after
        self._oldest = keyframe, T
        if np.abs(T - np.eye(4)).max() < _NOTICEABLE_CHANGE:
            return
        self._oldest = keyframe, np.eye(4)
        if keyframe:
            self.update_link(keyframe, self._links[keyframe][0] @ T)
        else:
            T_map_first = self.factors["datum"].prior().matrix() @ T
            self.put("datum", factors.pose_prior(0, T_map_first, self._datum))

    def inflate_link(self, keyframe: int, covariance: Floats) -> None:
        """Add to the covariance of the motion to a keyframe."""
        self._loosened[keyframe] = self._loosened.get(keyframe, 0) + covariance
        self.update_link(keyframe, self._links[keyframe][0])

    def reset_inflation(self) -> None:
        """Take back all `inflation`, and all that `inflate_link` has added; `optimize` must follow."""
        self.inflation = 1.0
        self._loosened.clear()
        for keyframe, (motion, _) in self._links.items():
            self.update_link(keyframe, motion)

    def put(self, name: Hashable, factor: Factor) -> None:
        """Add or replace a factor. One on a keyframe before `first_free` waits for `optimize`."""
        self.factors[name] = factor
        if min(factor.keys()) >= X(self.first_free):
            self._smoother.put(name, factor)

    def add_loop(self, name: Hashable, tie: LoopConstraint) -> None:
        """Observe one keyframe from an older one, which counts as fixed once it cannot move."""
        self.put(name, factors.between(tie.old, tie.new, tie.T_old_new, tie.covariance))
        self._ties[name] = tie
        if tie.old < self.first_free <= tie.new:
            self._pin(name, tie)

    def drop(self, name: Hashable) -> None:
        """Remove a factor."""
        self.factors.pop(name, None)
        self._ties.pop(name, None)
        self._smoother.drop(name)

    def update(self, steps: int = 1) -> None:
        """Solve incrementally. A large correction needs several steps."""
        self._waiting_gain = 0.0
        try:
            self._keep_window()
            for _ in range(steps):
                self._smoother.update()
            self.poses[self.first_free :] = self._smoother.poses()
        except SolveError:
            self.optimize()

    def update_if_worthwhile(self, gain: float) -> bool:
        """After an observation that would correct this share of its miss. Returns if it did.

        Weak ones wait for the next update, unless they add up.
        """
        self._waiting_gain += gain
        if is_due := self._waiting_gain >= _WORTHWHILE_GAIN:
            self.update()
        return is_due

    def move(self, T_new_old: Pose, free: bool = False) -> None:
        """Move the whole map; `optimize` must follow. If `free`, other factors now say where it is."""
        self.poses = T_new_old @ self.poses
        self._datum = _FREE if free else self._datum
        self.put("datum", factors.pose_prior(0, self.poses[0], self._datum))

    def move_from(self, keyframe: int, T_new_old: Pose) -> None:
        """Move the keyframes from one on against those before it; `optimize` must follow."""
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

    def solve(self, chosen: Iterable[Factor]) -> Floats:
        """The poses that these factors would give. The graph stays as it is."""
        params = gtsam.LevenbergMarquardtParams()
        params.setMaxIterations(30)
        optimizer = gtsam.LevenbergMarquardtOptimizer(
            graph_of(chosen), values_of(self.poses), params
        )
        return poses_of(optimizer.optimize())

    def chained(self, first: int) -> Floats:
        """The poses from a keyframe on by the links alone, which GNSS and loops have not bent."""
        motions = (self._links[keyframe][0] for keyframe in range(first + 1, len(self)))
        return np.array(list(accumulate(motions, np.matmul, initial=self.poses[first])))

    def covariance(self, keyframe: int) -> Floats:
        """Of a keyframe from `first_free` on, as of the last update."""
        return self._smoother.covariance(X(keyframe))

    def covariances(self) -> Floats:
        """Of all keyframes (N, 6, 6), by all factors. This takes time like `optimize`."""
        return all_covariances(self.factors.values(), self.poses)

    def relative_covariance(self, old: int, new: int) -> Floats:
        """Of one keyframe seen from an older one, which counts as fixed if it cannot move."""
        if old < self.first_free:
            return self.covariance(new)
        J = np.hstack([-adjoint(inverse(self.poses[new]) @ self.poses[old]), np.eye(6)])
        return np.asarray(J @ self._smoother.joint_covariance(X(old), X(new)) @ J.T)

    def drift(self, old: int, new: int) -> Floats:
        """The same by the links alone. This takes time in proportion to their number."""
        T = inverse(self.poses[new]) @ self.poses[old + 1 : new + 1]
        A = np.zeros((len(T), 6, 6))
        A[:, :3, :3] = A[:, 3:, 3:] = T[:, :3, :3]
        A[:, 3:, :3] = np.cross(T[:, :3, 3:], T[:, :3, :3], axis=1)
        carried = A @ np.array(self.link_covariances[old + 1 : new + 1]) @ np.swapaxes(A, 1, 2)
        return np.asarray(self.inflation * carried.sum(axis=0))

    def _link_covariance(self, keyframe: int) -> Floats:
        return self.inflation * self.link_covariances[keyframe] + self._loosened.get(keyframe, 0)

    def _append(self, T: Pose, covariance: Floats) -> None:
        self._smoother.insert(X(len(self)), gtsam.Pose3(T))
        self.poses = np.concatenate([self.poses, T[None]])
        self.link_covariances.append(covariance)

    def _restart(self) -> None:
        self._smoother = Smoother("QR")
        self.first_free = 0
        for keyframe, T in enumerate(self.poses):
            self._smoother.insert(X(keyframe), gtsam.Pose3(T))
        for name, factor in self.factors.items():
            self._smoother.put(name, factor)

    def _keep_window(self) -> None:
        if len(self) - self.first_free > self._window:
            self._freeze(len(self) - self._window * 4 // 5)

    def _pin(self, name: Hashable, tie: LoopConstraint) -> None:
        T = self.poses[tie.old] @ tie.T_old_new
        self._smoother.put(name, factors.pose_prior(tie.new, T, tie.pinned_covariance))

    def _freeze(self, before: int) -> None:
        """Ties are pinned first, as marginalizing them would couple all their keyframes."""
        for name, tie in self._ties.items():
            if self.first_free <= tie.old < before <= tie.new:
                self._pin(name, tie)
        self._smoother.marginalize(map(X, range(self.first_free, before)))
        self.first_free = before
