"""Merging of the tracks that map matches pair up, where they really are one scene point."""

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

_MATCH_SIGMA_PX = 0.5
"""Pixels. The offset between two corners detected on one spot, each at a whole pixel."""


def with_duplicates(solution: Solution, duplicates: Ints) -> Solution:
    """Adjust again with pairs of track ids (M, 2) as one point each.

    All pairs are first merged to close the loops. But many are two corners a pixel apart, far more
    than tracks good to a tenth of a pixel allow. So only those that then fit are kept, and they are
    only loosely linked.
    """
    observations = solution.problem.observations
    noise = solution.variance_factor**0.5
    pairs = np.unique(np.sort(duplicates, axis=1), axis=0)
    pairs = pairs[np.isin(pairs, observations.ids).all(axis=1)]
    if not len(pairs):
        return solution
    closed = adjust(
        solution.block,
        replace(solution.problem, observations=_merged(observations, pairs)),
        rounds=1,
    )
    block = closed.block
    if block.parameters.lenses != solution.block.parameters.lenses:
        observations = observations.with_lenses(block.parameters.lenses)
    pairs = pairs[_joint_errors(block, observations, pairs, noise) < OUTLIER * noise]
    return adjust(
        block, replace(solution.problem, observations=_loosely_linked(observations, pairs, noise))
    )


def _loosely_linked(
    observations: ImageObservations, pairs: Ints, noise: float
) -> ImageObservations:
    """Add one ray of each pair's shorter track, with a large deviation, to the longer track.

    Two templates never sit on the very same spot. Merged, every ray would repeat that one offset.
    """
    firsts, ends = _track_rows(observations, pairs)
    rows = np.arange(len(pairs))
    shorter = np.argmin(ends - firsts, axis=1)
    rays = observations[(firsts + ends)[rows, shorter] // 2]
    coarse = np.eye(2) * noise / _MATCH_SIGMA_PX
    whitening = coarse @ invert_2x2(rays.pixel_whitening) @ rays.whitening
    extra_rays = replace(
        rays,
        ids=pairs[rows, 1 - shorter],
        whitening=whitening,
        pixel_whitening=np.tile(coarse, (len(pairs), 1, 1)),
    )
    return ImageObservations.concatenate([observations, extra_rays])


def _track_rows(observations: ImageObservations, ids: Ints) -> tuple[Ints, Ints]:
    """Return the first row of each track in `ids`, and the row after its last."""
    return np.searchsorted(observations.ids, ids, "left"), np.searchsorted(
        observations.ids, ids, "right"
    )


def _joint_errors(
    block: Block, observations: ImageObservations, pairs: Ints, noise: float
) -> Floats:
    """Return, for each pair, the RMS residual of both tracks' rays to a single point."""
    firsts, ends = _track_rows(observations, pairs)
    rows = np.concatenate(list(map(np.arange, firsts.ravel(), ends.ravel())))
    counts = (ends - firsts).sum(axis=1)
    joint = replace(observations[rows], ids=np.repeat(np.arange(len(pairs)), counts))
    errors = RayEquations.at(block, joint, HUBER * noise).linear.errors
    return np.asarray(np.sqrt(np.bincount(joint.ids, errors**2) / counts))


def _merged(observations: ImageObservations, pairs: Ints) -> ImageObservations:
    """Return the observations with one id for all tracks that the pairs connect."""
    if not len(pairs):
        return observations
    paired_ids, ends = np.unique(pairs, return_inverse=True)
    edges = coo_array((np.ones(len(pairs)), tuple(ends.reshape(-1, 2).T)), (len(paired_ids),) * 2)
    labels = connected_components(edges, directed=False)[1]
    merged_ids = paired_ids[np.unique(labels, return_index=True)[1]]
    rows, found = look_up(paired_ids, observations.ids)
    ids = observations.ids.copy()
    ids[found] = merged_ids[labels[rows]]
    return replace(observations, ids=ids)
