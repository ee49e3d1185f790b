"""Poses over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mcvo.core.arrays import Floats, Ints, Pose
from mcvo.geometry.poses import interpolate


@dataclass(frozen=True)
class Trajectory:
    """Poses (N, 4, 4) at increasing times `t_ns` (N,)."""

    t_ns: Ints
    poses: Floats

    @classmethod
    def of(cls, t_ns: Sequence[int], poses: Sequence[Pose]) -> Self:
        """Build from sequences of times and poses, which may be empty."""
        return cls(np.array(t_ns, np.int64), np.array(poses, float).reshape(-1, 4, 4))

    def __len__(self) -> int:
        return len(self.t_ns)

    @property
    def positions(self) -> Floats:
        """The translations of the poses, (N, 3)."""
        return self.poses[:, :3, 3]

    @property
    def length(self) -> float:
        """The distance travelled."""
        return float(np.linalg.norm(np.diff(self.positions, axis=0), axis=1).sum())

    def at(self, t_ns: int) -> Pose | None:
        """Return the pose interpolated to a time, or None outside the trajectory."""
        if not len(self) or not self.t_ns[0] <= t_ns <= self.t_ns[-1]:
            return None
        after = int(np.searchsorted(self.t_ns, t_ns))
        if self.t_ns[after] == t_ns:
            return np.array(self.poses[after])
        start = self.t_ns[after - 1]
        end = self.t_ns[after]
        return interpolate(self.poses[after - 1], self.poses[after], (t_ns - start) / (end - start))
