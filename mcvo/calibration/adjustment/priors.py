"""Priors: starting values, measured distances and the positions of control points."""

from dataclasses import dataclass

import numpy as np

from mcvo.calibration.adjustment.block import EXACT, Block
from mcvo.calibration.adjustment.parameters import CalibrationParameters
from mcvo.core.arrays import Floats
from mcvo.geometry.normal_equations import LinearFactors


@dataclass(frozen=True)
class ParameterPrior:
    """A linear prior: each row of `weights` (D, P), times the change since `start`, is 0 +- 1."""

    start: CalibrationParameters
    weights: Floats

    def rows(self, block: Block) -> LinearFactors:
        change = block.parameters.minus(self.start)
        return LinearFactors(
            (self.weights @ change)[None], self.weights[None], np.arange(len(change))[None]
        )


@dataclass(frozen=True)
class CameraDistance:
    """A measured distance between two cameras' projection centres, with its sigma in metres."""

    first: int
    second: int
    metres: float
    sigma: float = EXACT

    def rows(self, block: Block) -> LinearFactors:
        mounts = block.parameters.mounts
        by_links = block.parameters.mounts_by_links
        offset = mounts[self.second, :3, 3] - mounts[self.first, :3, 3]
        length = max(float(np.linalg.norm(offset)), EXACT)
        by_mounts = np.zeros((len(mounts), 6))
        for camera, sign in ((self.first, -1), (self.second, 1)):
            by_mounts[camera, 3:] = sign * offset / length @ mounts[camera, :3, :3]
        J = by_mounts.reshape(1, 1, -1) @ by_links / self.sigma
        residual = (length - self.metres) / self.sigma
        return LinearFactors(np.array([[residual]]), J, np.arange(len(by_links))[None])


@dataclass(frozen=True)
class MarkDistance:
    """A measured distance between two marks, such as a scale bar, with its sigma in metres."""

    first: int
    second: int
    metres: float
    sigma: float

    def rows(self, block: Block) -> LinearFactors:
        offset = block.marks[self.second] - block.marks[self.first]
        length = np.linalg.norm(offset)
        J = np.concatenate([-offset, offset]) / length / self.sigma
        columns = block.mark_columns(np.array([self.first, self.second])).reshape(1, 6)
        residual = (length - self.metres) / self.sigma
        return LinearFactors(np.array([[residual]]), J[None, None], columns)


@dataclass(frozen=True)
class SurveyedPoints:
    """A prior on the first M marks: `positions` (M, 3) and `sigmas` (M,), in metres."""

    positions: Floats
    sigmas: Floats

    def rows(self, block: Block) -> LinearFactors:
        count = len(self.positions)
        residuals = (block.marks[:count] - self.positions) / self.sigmas[:, None]
        J = np.eye(3) / self.sigmas[:, None, None]
        return LinearFactors(residuals, J, block.mark_columns(np.arange(count)))
