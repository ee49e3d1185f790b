"""The unknowns of the bundle adjustment, and the interface of constraints on them."""

from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from mcvo.calibration.adjustment.parameters import CalibrationParameters
from mcvo.core.arrays import Floats, Ints
from mcvo.geometry.normal_equations import LinearFactors
from mcvo.geometry.poses import exp

EXACT = 1e-6
"""The standard deviation, in metres or radians, that makes a prior act as a hard constraint."""


@dataclass(frozen=True)
class Block:
    """The state of the adjustment: parameters, marks and poses, in the order of their columns.

    Ordinary scene points are no part of it: they are intersected again at each step.
    """

    parameters: CalibrationParameters
    poses: Floats
    """(K, 4, 4) `T_world_root`."""
    marks: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    """(M, 3) World points with known coordinates or distances: target corners, control points."""

    @property
    def first_pose_column(self) -> int:
        """The number of columns that parameters and marks take."""
        return len(self.parameters) + self.marks.size

    @property
    def size(self) -> int:
        """The total number of columns."""
        return self.first_pose_column + 6 * len(self.poses)

    def mark_columns(self, marks: Ints) -> Ints:
        """Return the columns (N, 3) of the marks with these indices."""
        return len(self.parameters) + 3 * marks[:, None] + np.arange(3)

    def pose_columns(self, views: Ints) -> Ints:
        """Return the columns (N, 6) of the poses of these views."""
        return self.first_pose_column + 6 * views[:, None] + np.arange(6)

    def plus(self, step: Floats) -> Self:
        """Return the block moved by a step (`size`,). Poses are perturbed as `T @ exp(xi)`."""
        parameter_step, marks, poses = np.split(
            step, [len(self.parameters), self.first_pose_column]
        )
        return replace(
            self,
            parameters=self.parameters.plus(parameter_step),
            poses=self.poses @ np.array([exp(xi) for xi in poses.reshape(-1, 6)]),
            marks=self.marks + marks.reshape(-1, 3),
        )


class Constraint(Protocol):
    """Any observation or prior other than the image observations."""

    def rows(self, block: Block) -> LinearFactors:
        """Return the whitened residuals and their Jacobians, linearized at `block`."""
