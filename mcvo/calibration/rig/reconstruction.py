"""From tracks to an adjusted block: trajectories, the linear start, ties, and the adjustment."""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcvo.calibration.adjustment.block import Block
from mcvo.calibration.adjustment.image_observations import ImageObservations
from mcvo.calibration.adjustment.parameter_mask import ParameterMask
from mcvo.calibration.adjustment.solver import Gauge, Problem, Solution, adjust
from mcvo.calibration.rig.group_maps import GroupMap, MapMatch, find_map_matches, scaled
from mcvo.calibration.rig.group_trajectory import MIN_VIEWS, TrajectorySegment
from mcvo.calibration.rig.hand_eye import from_permutations, hand_eye
from mcvo.calibration.rig.layout import RigLayout
from mcvo.calibration.rig.track_merging import with_duplicates
from mcvo.calibration.rig.tracked_recording import TrackedRecording
from mcvo.core.arrays import Floats, Ints, Pose
from mcvo.errors import InputError
from mcvo.geometry.poses import inverse
from mcvo.rig import Lens

log = logging.getLogger("mcvo")
MAX_KEYFRAMES = 800
"""The normal equations are dense: at this size a copy of them takes 190 MB."""
_MIN_PERMUTATIONS = 3
ProgressCallback = Callable[[str], None]
"""Told of each step as it begins."""


@dataclass(frozen=True)
class Reconstruction:
    """A solution whose views are some of the footage's frame sets."""

    solution: Solution
    keyframes: Ints
    tracks: ImageObservations
    """Of those views, under the ids that tracking gave them."""
    lenses: tuple[Lens, ...]
    """Those that tracking used."""
    matches: Sequence[MapMatch]


def reconstruct(
    footage: TrackedRecording,
    layout: RigLayout,
    freedom: ParameterMask,
    say: ProgressCallback,
    wanted: Collection[int] = (),
) -> Reconstruction:
    """Adjust with free gauge. Without a stereo pair, the unit of length is arbitrary."""
    keyframes = _keyframes(footage, wanted)
    tracks = [footage.sets[k].tracks for k in keyframes]
    say(f"Finding {len(layout.groups)} trajectories in {len(keyframes)} keyframes")
    maps = [GroupMap.build(layout.rig_of(group), group, tracks) for group in layout.groups]
    base, piece = _longest(maps)
    if len(piece.views) < 0.9 * len(keyframes):
        log.warning(f"tracking was lost; using {len(piece.views)} of {len(keyframes)} keyframes")
    leaders = freedom.start.mounts[[group[0] for group in layout.groups]]
    guesses = inverse(leaders[base]) @ leaders
    maps = [_in_base_unit(piece, *both) for both in zip(maps, guesses, strict=True)]
    say("Matching between cameras and across loops")
    ties = find_map_matches(maps)
    T_base_leaders = np.array(
        [_placed(maps, base, index, ties, guesses[index]) for index in range(len(maps))]
    )
    block = _first_block(layout, freedom, piece.poses, T_base_leaders)
    seen = ImageObservations.of_tracks([tracks[k] for k in piece.views], freedom.start.lenses)
    say(f"Adjusting {len(seen):,} rays, with {len(ties)} views of places seen before")
    solution = _adjusted(block, seen, freedom, ties)
    return Reconstruction(solution, keyframes[piece.views], seen, freedom.start.lenses, ties)


def _keyframes(footage: TrackedRecording, wanted: Collection[int]) -> Ints:
    keyframes = footage.keyframes(wanted)
    if len(keyframes) < MIN_VIEWS:
        raise InputError(
            "the rig hardly moves in this recording, or sees no texture; fly a figure of eight, "
            "and roll and pitch on the way"
        )
    if len(keyframes) > MAX_KEYFRAMES:
        seconds = (footage.t_ns[keyframes[MAX_KEYFRAMES]] - footage.t_ns[0]) / 1e9
        log.warning(f"only the first {seconds:.0f} s are used; choose others with --start")
    return keyframes[:MAX_KEYFRAMES]


def _longest(maps: Sequence[GroupMap]) -> tuple[int, TrajectorySegment]:
    """The map that the others are placed in: a pair's if there is one, as it has the scale."""
    pieces = [(index, each.piece) for index, each in enumerate(maps) if each.piece]
    if not pieces:
        raise InputError(
            "no camera's motion could be found; check that the lenses are those of these images, "
            "and that the rig travels as well as turns"
        )
    return max(pieces, key=lambda both: (len(maps[both[0]].rig.cameras) > 1, len(both[1].views)))


def _together(
    base: TrajectorySegment, other: TrajectorySegment | None
) -> tuple[Floats, Floats] | None:
    """Both groups' poses in the views that they share, if those are enough."""
    if other is None:
        return None
    _, rows, other_rows = np.intersect1d(base.views, other.views, return_indices=True)
    return (base.poses[rows], other.poses[other_rows]) if len(rows) >= MIN_VIEWS else None


def _in_base_unit(base: TrajectorySegment, other: GroupMap, guess: Pose) -> GroupMap:
    both = _together(base, other.piece)
    if both is None or other.piece is base or len(other.rig.cameras) > 1:
        return other
    return other.scaled(abs(hand_eye(*both, guess, same_scale=False)[1]))


def _placed(
    maps: Sequence[GroupMap], base: int, index: int, ties: Sequence[MapMatch], guess: Pose
) -> Pose:
    """A group's pose in the base group, by hand-eye calibration and by permuted scenes."""
    piece = maps[base].piece
    assert piece is not None
    if index == base:
        return np.eye(4)
    swaps = [t for t in ties if (t.observer, t.owner) == (index, base) and t.view in piece.views]
    if len(swaps) >= _MIN_PERMUTATIONS:
        views, places = (np.array([(t.view, t.place) for t in swaps]) - piece.views[0]).T
        sighted = piece.poses[places] @ np.array([tie.T_place_view for tie in swaps])
        guess = from_permutations(piece.poses[views], sighted)
    if (both := _together(piece, maps[index].piece)) is None:
        names = " and ".join(camera.name for camera in maps[index].rig.cameras)
        log.warning(f"no trajectory was found for {names}, so the starting values must be good")
        return guess
    return hand_eye(*both, guess, same_scale=len(maps[index].rig.cameras) > 1)[0]


def _first_block(
    layout: RigLayout, freedom: ParameterMask, poses: Floats, T_base_leaders: Floats
) -> Block:
    parameters = layout.parameters(layout.rig)
    links = parameters.links.copy()
    links[[group[0] for group in layout.groups]] = inverse(T_base_leaders[0]) @ T_base_leaders
    poses = poses @ T_base_leaders[0]
    if freedom.gives_scale and all(len(group) == 1 for group in layout.groups):
        factor = np.linalg.norm(freedom.start.links[:, :3, 3]) / np.linalg.norm(links[:, :3, 3])
        links = scaled(links, float(factor))
        poses = scaled(poses, float(factor))
    return Block(freedom.applied(replace(parameters, links=links)), poses)


def _adjusted(
    block: Block, seen: ImageObservations, freedom: ParameterMask, ties: Sequence[MapMatch]
) -> Solution:
    """First without the ties, to be rid of bad tracks before the loops strain the good ones."""
    gauge = Gauge.RIGID if freedom.gives_scale else Gauge.SIMILAR
    solution = adjust(
        block, Problem(seen, freedom.free, freedom.constraints(), gauge), iterations=8
    )
    return (
        with_duplicates(solution, np.concatenate([t.duplicates for t in ties]))
        if ties
        else solution
    )
