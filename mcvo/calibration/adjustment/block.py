"""The unknowns of the adjustment, and the form in which observations bear on them."""

from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from mcvo.calibration.adjustment.parameters import CalibrationParameters
from mcvo.core.arrays import Floats, Ints
from mcvo.geometry.normal_equations import LinearFactors
from mcvo.geometry.poses import exp

EXACT = 1e-6
"""The standard deviation, in metres or radians, of a condition that must hold."""


@dataclass(frozen=True)
class Block:
    """Parameters, marks and poses, which are also the order of the columns.

    Ordinary scene points are no part of it: they are intersected anew at each step.
    """

    parameters: CalibrationParameters
    poses: Floats
    """(K, 4, 4) `T_world_root`."""
    marks: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    """Points of which more is known than their rays: a target's corners, or control points."""

    @property
    def first_pose_column(self) -> int:
        """The number of columns that parameters and marks take."""
        return len(self.parameters) + self.marks.size

    @property
    def size(self) -> int:
        """The number of all columns."""
        return self.first_pose_column + 6 * len(self.poses)

    def mark_columns(self, marks: Ints) -> Ints:
        """(N, 3)."""
        return len(self.parameters) + 3 * marks[:, None] + np.arange(3)

    def pose_columns(self, views: Ints) -> Ints:
        """(N, 6)."""
        return self.first_pose_column + 6 * views[:, None] + np.arange(6)

    def plus(self, step: Floats) -> Self:
        """Moved by a vector of `size` numbers."""
        own, marks, poses = np.split(step, [len(self.parameters), self.first_pose_column])
        return replace(
            self,
            parameters=self.parameters.plus(own),
            poses=self.poses @ np.array([exp(xi) for xi in poses.reshape(-1, 6)]),
            marks=self.marks + marks.reshape(-1, 3),
        )


class Constraint(Protocol):
    """Any observation besides the rays."""

    def rows(self, block: Block) -> LinearFactors:
        """Linearized at a block."""
