"""Each group's own map, and the scene points that maps have in common (Heng, steps 1 to 8)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcvo.calibration.rig.group_trajectory import TrajectorySegment, inlier_points, longest_segment
from mcvo.core.arrays import Floats, Ints, Pose, look_up
from mcvo.geometry.observations import Observations
from mcvo.geometry.poses import inverse
from mcvo.loops.index import DescriptorIndex
from mcvo.loops.places import Place
from mcvo.loops.verification import GeometricVerifier
from mcvo.messages import Tracks
from mcvo.rig import Rig

_NEIGHBOURS = 6
"""A place's points are intersected from so many views before it and after it."""
_PLACE_EVERY = 2
_MIN_VOTES = 6
_MIN_POINTS = 12
_STILL_TRACKED = 0.02


@dataclass(frozen=True)
class GroupMap:
    """A group as a rig, its tracks in each keyframe, and the poses that they give."""

    rig: Rig
    tracks: Sequence[Tracks]
    piece: TrajectorySegment | None

    @classmethod
    def build(cls, rig: Rig, group: Sequence[int], keyframes: Sequence[Tracks]) -> Self:
        """From the whole rig's tracks, of which the group's cameras are numbered anew."""
        own = (tracks[np.isin(tracks.cameras, group)] for tracks in keyframes)
        tracks = [replace(each, cameras=np.searchsorted(group, each.cameras)) for each in own]
        views = [each.observations(rig) for each in tracks]
        return cls(rig, tracks, longest_segment(views, is_stereo=len(group) > 1))

    def scaled(self, factor: float) -> Self:
        """With a lone camera's trajectory in another unit."""
        assert self.piece is not None
        return replace(
            self, piece=TrajectorySegment(self.piece.views, scaled(self.piece.poses, factor))
        )

    def places(self, index: int) -> Iterator[Place]:
        """What can be recognized, with `index` as the number of the map."""
        if self.piece is None:
            return
        poses = self.piece.poses
        keyframes = self.piece.views.tolist()
        views: list[Observations] = [self.tracks[k].observations(self.rig) for k in keyframes]
        for row in range(0, len(poses), _PLACE_EVERY):
            near = slice(max(row - _NEIGHBOURS, 0), row + _NEIGHBOURS + 1)
            points = inlier_points(inverse(poses[row]) @ poses[near], views[near])[1]
            tracks = self.tracks[keyframes[row]].described()
            place = Place.of(keyframes[row], index, tracks, points, np.zeros((6, 6)))
            if len(place.points) >= _MIN_POINTS:
                yield place


@dataclass(frozen=True)
class MapMatch:
    """Group `observer`, in keyframe `view`, saw what group `owner` mapped in keyframe `place`."""

    observer: int
    view: int
    owner: int
    place: int
    T_place_view: Pose
    duplicates: Ints
    """(M, 2) Ids that name one scene point."""


def find_map_matches(maps: Sequence[GroupMap]) -> list[MapMatch]:
    """For each group and keyframe, the best place in each map: its own closes a loop."""
    places = [place for index, each in enumerate(maps) for place in each.places(index)]
    index = DescriptorIndex(len(places))
    owners = np.array([place.local_map for place in places])
    for slot, place in enumerate(places):
        index.put(slot, place.descriptors)
    ties = []
    for seer, each in enumerate(maps if places else ()):
        verifier = GeometricVerifier(each.rig, _MIN_POINTS)
        for view, tracks in enumerate(map(Tracks.described, each.tracks)):
            if len(tracks) < _MIN_POINTS:
                continue
            votes = index.votes(tracks.descriptors, np.ones(len(places), bool))
            for owner in range(len(maps)):
                best = _best(places, votes * (owners == owner), tracks)
                seen = tracks.observations(each.rig)
                looks = tracks.descriptors
                if best and (loop := verifier.verify(best, view, seen, looks)):
                    ties.append(
                        MapMatch(seer, view, owner, loop.old, loop.T_old_new, loop.duplicates)
                    )
    return ties


def scaled(poses: Floats, factor: float) -> Floats:
    """Poses (..., 4, 4) in another unit of length."""
    poses = poses.copy()
    poses[..., :3, 3] *= factor
    return poses


def _best(places: Sequence[Place], votes: Ints, tracks: Tracks) -> Place | None:
    """The place with the most votes, of those that tracking does not join to the view anyway."""
    for slot in np.argsort(-votes)[: np.count_nonzero(votes >= _MIN_VOTES)]:
        if look_up(tracks.ids, places[slot].points.ids)[1].mean() <= _STILL_TRACKED:
            return places[int(slot)]
    return None
