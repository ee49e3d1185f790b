"""Joining the tracks that ties name, where they really are one scene point."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mcvo.calibration.adjustment.block import Block
from mcvo.calibration.adjustment.equations import RayEquations
from mcvo.calibration.adjustment.image_observations import ImageObservations
from mcvo.calibration.adjustment.solver import HUBER, OUTLIER, Solution, adjust
from mcvo.core.arrays import Floats, Ints, look_up
from mcvo.rig.lens import invert_2x2

_TIE_SIGMA_PX = 0.5
"""Between two corners that were found on one spot, each at a whole pixel."""


def with_duplicates(solution: Solution, duplicates: Ints) -> Solution:
    """Adjust with pairs of ids (M, 2) merged.

    All pairs close the loops. But many are two corners a pixel apart, which tracks that are good
    to a tenth cannot bear, so only those that then fit are kept, and only loosely tied.
    """
    seen = solution.problem.observations
    noise = solution.variance_factor**0.5
    pairs = np.unique(np.sort(duplicates, axis=1), axis=0)
    pairs = pairs[np.isin(pairs, seen.ids).all(axis=1)]
    if not len(pairs):
        return solution
    closed = adjust(
        solution.block, replace(solution.problem, observations=_merged(seen, pairs)), rounds=1
    )
    block = closed.block
    if block.parameters.lenses != solution.block.parameters.lenses:
        seen = seen.through(block.parameters.lenses)
    pairs = pairs[_joint_errors(block, seen, pairs, noise) < OUTLIER * noise]
    return adjust(block, replace(solution.problem, observations=_tied(seen, pairs, noise)))


def _tied(seen: ImageObservations, pairs: Ints, noise: float) -> ImageObservations:
    """With one coarse ray of the shorter track of each pair added to the longer one.

    Two templates never sit on the very same spot. Merged, every ray would repeat that one offset.
    """
    firsts, ends = (np.searchsorted(seen.ids, pairs, side) for side in ("left", "right"))
    rows = np.arange(len(pairs))
    shorter = np.argmin(ends - firsts, axis=1)
    rays = seen[(firsts + ends)[rows, shorter] // 2]
    coarse = np.eye(2) * noise / _TIE_SIGMA_PX
    whitening = coarse @ invert_2x2(rays.pixel_whitening) @ rays.whitening
    ties = replace(
        rays,
        ids=pairs[rows, 1 - shorter],
        whitening=whitening,
        pixel_whitening=np.tile(coarse, (len(pairs), 1, 1)),
    )
    return ImageObservations.concatenate([seen, ties])


def _joint_errors(block: Block, seen: ImageObservations, pairs: Ints, noise: float) -> Floats:
    """For each pair, the RMS residual of the rays of both to one point."""
    firsts, ends = (np.searchsorted(seen.ids, pairs, side) for side in ("left", "right"))
    rows = np.concatenate(list(map(np.arange, firsts.ravel(), ends.ravel())))
    counts = (ends - firsts).sum(axis=1)
    joint = replace(seen[rows], ids=np.repeat(np.arange(len(pairs)), counts))
    errors = RayEquations.at(block, joint, HUBER * noise).linear.errors
    return np.asarray(np.sqrt(np.bincount(joint.ids, errors**2) / counts))


def _merged(seen: ImageObservations, pairs: Ints) -> ImageObservations:
    """With one id for all tracks that the pairs join."""
    if not len(pairs):
        return seen
    tied, ends = np.unique(pairs, return_inverse=True)
    edges = coo_array((np.ones(len(pairs)), tuple(ends.reshape(-1, 2).T)), (len(tied),) * 2)
    labels = connected_components(edges, directed=False)[1]
    names = tied[np.unique(labels, return_index=True)[1]]
    rows, found = look_up(tied, seen.ids)
    ids = seen.ids.copy()
    ids[found] = names[labels[rows]]
    return replace(seen, ids=ids)
