"""Keyframes in, verified loops out."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from mcvo.arrays import Floats, Ints, look_up
from mcvo.config import LoopsConfig
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse
from mcvo.loops.places import Place, Places, evenly
from mcvo.loops.verification import Loop, Verifier
from mcvo.messages import Tracks
from mcvo.result import SavedMap
from mcvo.rig import Rig

_VOTERS, _MIN_VOTES = 300, 10
_CANDIDATES = 3
"""Per keyframe at most; each is the best place of another local map."""
_NEW_PLACE_BELOW = 0.6
"""A keyframe becomes a place once a smaller share of its tracks is in the last one."""
_WELL_KNOWN = 0.3
"""A keyframe that found this share of its points in an old place stands in for the last one."""
_STILL_TRACKED = 0.2
_YOUNG_KEYFRAMES = 10
"""For so long, the points of a place follow the adjustment."""


class Recognizer:
    """A local map is a run of keyframes without a loss of tracking, named by the first of them."""

    def __init__(self, rig: Rig, config: LoopsConfig, saved: SavedMap | None = None) -> None:
        self._rig, self._config = rig, config
        self.places = Places(config.max_places, saved)
        self._verifier = Verifier(rig, config.min_points)
        self._young = deque[Place]()
        self._covered: Ints = np.zeros(0, np.int64)
        self._rest_until = 0

    def recognize(self, keyframe: int, local_map: int, tracks: Tracks) -> list[Loop]:
        """The earlier places that a keyframe sees. After a loop, a few keyframes go unsearched."""
        tracks = _described(tracks)
        if not len(tracks) or local_map < keyframe < self._rest_until:
            return []
        loops = []
        for place in self._candidates(keyframe, local_map, tracks):
            seen = tracks.observations(self._rig)
            if loop := self._verifier.verify(place, keyframe, seen, tracks.descriptors):
                loops.append(loop)
            self._rest_until = keyframe + (self._config.every if loops else 2)
        return loops

    def confirm(self, loop: Loop, tracks: Tracks) -> None:
        """Learn that a loop was accepted: what it recognized needs no second place."""
        if len(loop.duplicates) >= _WELL_KNOWN * len(np.unique(tracks.ids)):
            self._covered = tracks.ids

    def remember(
        self,
        keyframe: int,
        local_map: int,
        tracks: Tracks,
        points: ScenePoints,
        poses: Floats,
        covariance: Floats,
    ) -> None:
        """Take the newest keyframe's points, in its body frame; `poses` are those of all."""
        while self._young and self._young[0].keyframe < max(keyframe - _YOUNG_KEYFRAMES, local_map):
            self._young.popleft()
        for place in self._young:
            place.refine(points.moved(inverse(poses[place.keyframe]) @ poses[keyframe]))
        tracks = _described(tracks)
        if len(tracks) and look_up(self._covered, tracks.ids)[1].mean() < _NEW_PLACE_BELOW:
            place = Place.of(keyframe, local_map, tracks, points, covariance)
            if len(place.points) >= self._config.min_points:
                self.places.add(place)
                self._young.append(place)
                self._covered = tracks.ids

    def _candidates(self, keyframe: int, local_map: int, tracks: Tracks) -> Iterator[Place]:
        places = self.places
        eligible = places.local_maps != local_map
        eligible |= places.keyframes <= keyframe - self._config.min_gap
        votes = places.index.votes(tracks.descriptors[evenly(len(tracks), _VOTERS)], eligible)
        for _ in range(_CANDIDATES):
            if votes[slot := int(votes.argmax())] < _MIN_VOTES:
                return
            place = places.slots[slot]
            if look_up(tracks.ids, place.points.ids)[1].mean() > _STILL_TRACKED:
                votes[slot] = 0
            else:
                votes[places.local_maps == place.local_map] = 0
                yield place


def _described(tracks: Tracks) -> Tracks:
    return tracks[np.asarray(tracks.descriptors.any(axis=1))]
