"""From tracks to an adjusted block: trajectories, hand-eye start, map matches, adjustment."""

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
"""The most keyframes used. The normal equations are dense: at this size a copy takes 190 MB."""
_MIN_PERMUTATIONS = 3
"""The fewest matches into the base map that give a pose; their median then outvotes a false one."""
ProgressCallback = Callable[[str], None]
"""Called with a description of each step as it begins."""


@dataclass(frozen=True)
class Reconstruction:
    """A solution whose views are some of the recording's frame sets."""

    solution: Solution
    keyframes: Ints
    """(K,) The index of each view's frame set."""
    tracks: ImageObservations
    """The observations in those views, under the ids that tracking gave them."""
    lenses: tuple[Lens, ...]
    """The lenses that tracking used."""
    matches: Sequence[MapMatch]


def reconstruct(
    recording: TrackedRecording,
    layout: RigLayout,
    mask: ParameterMask,
    progress: ProgressCallback,
    wanted: Collection[int] = (),
) -> Reconstruction:
    """Build and adjust a block with a free gauge. The frame sets in `wanted` become keyframes.

    Without a stereo pair, the unit of length is arbitrary.
    """
    keyframes = _select_keyframes(recording, wanted)
    tracks = [recording.sets[k].tracks for k in keyframes]
    progress(f"Finding {len(layout.groups)} trajectories in {len(keyframes)} keyframes")
    maps = [GroupMap.build(layout.rig_of(group), group, tracks) for group in layout.groups]
    base, segment = _base_map(maps)
    if len(segment.views) < 0.9 * len(keyframes):
        log.warning(f"tracking was lost; using {len(segment.views)} of {len(keyframes)} keyframes")
    leaders = mask.start.mounts[[group[0] for group in layout.groups]]
    guesses = inverse(leaders[base]) @ leaders
    maps = [_in_base_unit(segment, each, guess) for each, guess in zip(maps, guesses, strict=True)]
    progress("Matching between cameras and across loops")
    matches = find_map_matches(maps)
    T_base_leaders = np.array(
        [
            _pose_in_base(maps, base, index, matches=matches, guess=guesses[index])
            for index in range(len(maps))
        ]
    )
    block = _initial_block(layout, mask, segment.poses, T_base_leaders)
    observations = ImageObservations.from_tracks(
        [tracks[k] for k in segment.views], mask.start.lenses
    )
    progress(
        f"Adjusting {len(observations):,} rays, with {len(matches)} views of places seen before"
    )
    solution = _adjust(block, observations, mask, matches)
    return Reconstruction(
        solution=solution,
        keyframes=keyframes[segment.views],
        tracks=observations,
        lenses=mask.start.lenses,
        matches=matches,
    )


def _select_keyframes(recording: TrackedRecording, wanted: Collection[int]) -> Ints:
    keyframes = recording.keyframes(wanted)
    if len(keyframes) < MIN_VIEWS:
        raise InputError(
            "the rig hardly moves in this recording, or sees no texture; fly a figure of eight, "
            "and roll and pitch on the way"
        )
    if len(keyframes) > MAX_KEYFRAMES:
        seconds = (recording.t_ns[keyframes[MAX_KEYFRAMES]] - recording.t_ns[0]) / 1e9
        log.warning(f"only the first {seconds:.0f} s are used; choose others with --start")
    return keyframes[:MAX_KEYFRAMES]


def _base_map(maps: Sequence[GroupMap]) -> tuple[int, TrajectorySegment]:
    """Return the index and trajectory of the map in which the others are placed.

    It is the longest of a pair, as that has the scale, or else the longest of all.
    """
    segments = [(index, each.segment) for index, each in enumerate(maps) if each.segment]
    if not segments:
        raise InputError(
            "no camera's motion could be found; check that the lenses are those of these images, "
            "and that the rig travels as well as turns"
        )

    def rank(candidate: tuple[int, TrajectorySegment]) -> tuple[bool, int]:
        index, segment = candidate
        return len(maps[index].rig.cameras) > 1, len(segment.views)

    return max(segments, key=rank)


def _shared_poses(
    base: TrajectorySegment, other: TrajectorySegment | None
) -> tuple[Floats, Floats] | None:
    """Return both groups' poses in the views that they share, or None if those are too few."""
    if other is None:
        return None
    _, rows, other_rows = np.intersect1d(base.views, other.views, return_indices=True)
    return (base.poses[rows], other.poses[other_rows]) if len(rows) >= MIN_VIEWS else None


def _in_base_unit(base: TrajectorySegment, other: GroupMap, guess: Pose) -> GroupMap:
    """Return a single camera's map rescaled to the base map's unit; any other as it is."""
    shared = _shared_poses(base, other.segment)
    if shared is None or other.segment is base or len(other.rig.cameras) > 1:
        return other
    return other.scaled(abs(hand_eye(*shared, guess, same_scale=False)[1]))


def _pose_in_base(
    maps: Sequence[GroupMap], base: int, index: int, matches: Sequence[MapMatch], guess: Pose
) -> Pose:
    """Return a group's pose in the base group, by hand-eye calibration and by permuted scenes."""
    segment = maps[base].segment
    assert segment is not None
    if index == base:
        return np.eye(4)
    into_base = [
        match
        for match in matches
        if (match.observer, match.owner) == (index, base) and match.view in segment.views
    ]
    if len(into_base) >= _MIN_PERMUTATIONS:
        views, places = (
            np.array([(match.view, match.place) for match in into_base]) - segment.views[0]
        ).T
        located = segment.poses[places] @ np.array([match.T_place_view for match in into_base])
        guess = from_permutations(segment.poses[views], located)
    shared = _shared_poses(segment, maps[index].segment)
    if shared is None:
        names = " and ".join(camera.name for camera in maps[index].rig.cameras)
        log.warning(f"no trajectory was found for {names}, so the starting values must be good")
        return guess
    return hand_eye(*shared, guess, same_scale=len(maps[index].rig.cameras) > 1)[0]


def _initial_block(
    layout: RigLayout, mask: ParameterMask, poses: Floats, T_base_leaders: Floats
) -> Block:
    """Return the starting block, from the base group's poses and each leader's pose in it."""
    parameters = layout.parameters(layout.rig)
    links = parameters.links.copy()
    links[[group[0] for group in layout.groups]] = inverse(T_base_leaders[0]) @ T_base_leaders
    poses = poses @ T_base_leaders[0]
    if mask.gives_scale and all(len(group) == 1 for group in layout.groups):
        factor = np.linalg.norm(mask.start.links[:, :3, 3]) / np.linalg.norm(links[:, :3, 3])
        links = scaled(links, float(factor))
        poses = scaled(poses, float(factor))
    return Block(mask.applied(replace(parameters, links=links)), poses)


def _adjust(
    block: Block, observations: ImageObservations, mask: ParameterMask, matches: Sequence[MapMatch]
) -> Solution:
    """Adjust without the matches first, to reject bad tracks before loops strain the good ones."""
    gauge = Gauge.RIGID if mask.gives_scale else Gauge.SIMILAR
    problem = Problem(observations, mask.free, mask.constraints(), gauge)
    solution = adjust(block, problem, iterations=8)
    if not matches:
        return solution
    return with_duplicates(solution, np.concatenate([match.duplicates for match in matches]))
