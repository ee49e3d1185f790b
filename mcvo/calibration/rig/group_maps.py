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
"""The number of views on each side of a place from which its points are intersected."""
_PLACE_EVERY = 2
"""Keyframes between places. Neighbouring keyframes see nearly the same points."""
_MIN_VOTES = 6
"""The fewest descriptor votes for which a place is worth geometric verification."""
_MIN_POINTS = 12
"""The fewest points of a place, tracks of a view, and inliers of a match between them."""
_MAX_TRACKED_SHARE = 0.02
"""The share of a place's points that a view may still track; with more it is no revisit."""


@dataclass(frozen=True)
class GroupMap:
    """A group as a rig, its tracks in each keyframe, and the poses that they give."""

    rig: Rig
    tracks: Sequence[Tracks]
    segment: TrajectorySegment | None
    """The longest segment of the group's trajectory, if any was found."""

    @classmethod
    def build(cls, rig: Rig, group: Sequence[int], keyframes: Sequence[Tracks]) -> Self:
        """Build from the whole rig's tracks. The group's cameras are renumbered from 0."""
        own = (tracks[np.isin(tracks.cameras, group)] for tracks in keyframes)
        tracks = [replace(each, cameras=np.searchsorted(group, each.cameras)) for each in own]
        views = [each.observations(rig) for each in tracks]
        return cls(rig, tracks, longest_segment(views, is_stereo=len(group) > 1))

    def scaled(self, factor: float) -> Self:
        """Return the map with its trajectory scaled, as a single camera's unit is arbitrary."""
        assert self.segment is not None
        return replace(
            self, segment=TrajectorySegment(self.segment.views, scaled(self.segment.poses, factor))
        )

    def places(self, index: int) -> Iterator[Place]:
        """Yield the places for recognition, with `index` as the number of their map."""
        if self.segment is None:
            return
        poses = self.segment.poses
        keyframes = self.segment.views.tolist()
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
    """(M, 2) Pairs of track ids that refer to one scene point."""


def find_map_matches(maps: Sequence[GroupMap]) -> list[MapMatch]:
    """Match each group's keyframes to the best place in each map; its own map closes loops."""
    places = [place for index, each in enumerate(maps) for place in each.places(index)]
    index = DescriptorIndex(len(places))
    owners = np.array([place.local_map for place in places])
    for slot, place in enumerate(places):
        index.put(slot, place.descriptors)
    matches: list[MapMatch] = []
    if not places:
        return matches
    for observer, each in enumerate(maps):
        verifier = GeometricVerifier(each.rig, _MIN_POINTS)
        for view, tracks in enumerate(map(Tracks.described, each.tracks)):
            if len(tracks) < _MIN_POINTS:
                continue
            votes = index.votes(tracks.descriptors, np.ones(len(places), bool))
            for owner in range(len(maps)):
                best = _best_place(places, votes * (owners == owner), tracks)
                observations = tracks.observations(each.rig)
                if not best:
                    continue
                loop = verifier.verify(best, view, observations, tracks.descriptors)
                if loop:
                    matches.append(
                        MapMatch(
                            observer=observer,
                            view=view,
                            owner=owner,
                            place=loop.old,
                            T_place_view=loop.T_old_new,
                            duplicates=loop.duplicates,
                        )
                    )
    return matches


def scaled(poses: Floats, factor: float) -> Floats:
    """Return poses (..., 4, 4) with their translations multiplied by `factor`."""
    poses = poses.copy()
    poses[..., :3, 3] *= factor
    return poses


def _best_place(places: Sequence[Place], votes: Ints, tracks: Tracks) -> Place | None:
    """Return the place with the most votes, of those whose points the view no longer tracks."""
    for slot in np.argsort(-votes)[: np.count_nonzero(votes >= _MIN_VOTES)]:
        if look_up(tracks.ids, places[slot].points.ids)[1].mean() <= _MAX_TRACKED_SHARE:
            return places[int(slot)]
    return None
