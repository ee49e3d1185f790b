"""What is known beforehand: starting values, distances and the places of control points."""

from dataclasses import dataclass

import numpy as np

from mcvo.arrays import Floats
from mcvo.calibration.block import EXACT, Block, Rows
from mcvo.calibration.parameters import Parameters


@dataclass(frozen=True)
class NearStart:
    """Each row of `weights` (D, parameters), times the change since `start`, is 0 +- 1."""

    start: Parameters
    weights: Floats

    def rows(self, block: Block) -> Rows:
        change = block.parameters.minus(self.start)
        return Rows((self.weights @ change)[None], self.weights[None], np.arange(len(change))[None])


@dataclass(frozen=True)
class CameraDistance:
    """The distance between two projection centres."""

    first: int
    second: int
    metres: float
    sigma: float = EXACT

    def rows(self, block: Block) -> Rows:
        mounts, by_links = block.parameters.mounts, block.parameters.mounts_by_links
        offset = mounts[self.second, :3, 3] - mounts[self.first, :3, 3]
        length = max(float(np.linalg.norm(offset)), EXACT)
        by_mounts = np.zeros((len(mounts), 6))
        for camera, sign in ((self.first, -1), (self.second, 1)):
            by_mounts[camera, 3:] = sign * offset / length @ mounts[camera, :3, :3]
        J = by_mounts.reshape(1, 1, -1) @ by_links / self.sigma
        miss = (length - self.metres) / self.sigma
        return Rows(np.array([[miss]]), J, np.arange(len(by_links))[None])


@dataclass(frozen=True)
class MarkDistance:
    """The distance between two marks, as of a scale bar."""

    first: int
    second: int
    metres: float
    sigma: float

    def rows(self, block: Block) -> Rows:
        offset = block.marks[self.second] - block.marks[self.first]
        length = np.linalg.norm(offset)
        J = np.concatenate([-offset, offset]) / length / self.sigma
        columns = block.mark_columns(np.array([self.first, self.second])).reshape(1, 6)
        return Rows(np.array([[(length - self.metres) / self.sigma]]), J[None, None], columns)


@dataclass(frozen=True)
class Surveyed:
    """The first M marks are at `places` (M, 3), with standard deviations `sigmas` (M,)."""

    places: Floats
    sigmas: Floats

    def rows(self, block: Block) -> Rows:
        count = len(self.places)
        misses = (block.marks[:count] - self.places) / self.sigmas[:, None]
        J = np.eye(3) / self.sigmas[:, None, None]
        return Rows(misses, J, block.mark_columns(np.arange(count)))
