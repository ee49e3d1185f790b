"""Keyframes in, verified loops out."""

from collections import deque

import numpy as np

from mcvo.config import LoopsConfig
from mcvo.core.arrays import Floats, Ints, isin
from mcvo.geometry.observations import Observations
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse
from mcvo.loops.places import Place, Places, even_subsample
from mcvo.loops.verification import GeometricVerifier, Loop
from mcvo.messages import Tracks
from mcvo.result import SavedMap
from mcvo.rig import Rig

_VOTERS = 300
_MIN_VOTES = 12
_MIN_VOTES_IF_YOUNG = 5
_CANDIDATES = 3
"""Places verified per keyframe, at most."""
_NEW_PLACE_BELOW = 0.6
"""A keyframe becomes a place once a smaller share of its tracks is in the last one."""
_WELL_KNOWN = 0.3
"""A keyframe that found this share of its points in an old place stands in for the last one."""
_STILL_TRACKED = 0.2
_YOUNG_KEYFRAMES = 10
"""For so long the points of a place follow the adjustment, and a local map counts as young."""


class Recognizer:
    """A local map is a run of keyframes without a loss of tracking, named by the first of them."""

    def __init__(self, rig: Rig, config: LoopsConfig, saved: SavedMap | None = None) -> None:
        self._rig = rig
        self._config = config
        self.places = Places(config.max_places, saved)
        self._verifier = GeometricVerifier(rig, config.min_points)
        self._young = deque[Place]()
        self._covered: Ints = np.zeros(0, np.int64)
        self._rest_until = 0

    def is_due(self, keyframe: int, local_map: int) -> bool:
        """After a verification, a few keyframes go unsearched, unless their local map is young."""
        return keyframe >= self._rest_until or _is_young(keyframe, local_map)

    def recognize(
        self, keyframe: int, local_map: int, tracks: Tracks, seen: Observations | None = None
    ) -> list[Loop]:
        """The earlier places that a keyframe sees.

        `seen` are its tracks as rays of the body. By default they are mounted by the rig file.
        """
        seen = tracks.observations(self._rig) if seen is None else seen
        seen = seen[np.asarray(tracks.descriptors.any(axis=1))]
        tracks = tracks.described()
        is_young = _is_young(keyframe, local_map)
        if not len(tracks):
            return []
        loops = []
        votes = self._votes(keyframe, local_map, tracks)
        for _ in range(_CANDIDATES):
            slot = int(votes.argmax())
            if votes[slot] < (_MIN_VOTES_IF_YOUNG if is_young else _MIN_VOTES):
                break
            place = self.places.slots[slot]
            votes[slot] = 0
            if isin(place.points.ids, tracks.ids).mean() > _STILL_TRACKED:
                continue
            # What unbroken tracks say is in the odometry already.
            fresh = (place.local_map != local_map) | ~isin(tracks.ids, place.points.ids)
            if loop := self._verifier.verify(
                place, keyframe, seen[fresh], tracks.descriptors[fresh]
            ):
                loops.append(loop)
            if loop or not is_young:  # The next best is to come from another local map.
                votes[self.places.local_maps == place.local_map] = 0
            self._rest_until = keyframe + self._config.every
        return loops

    def confirm(self, loop: Loop, tracks: Tracks) -> None:
        """Learn that a loop was accepted: what it recognized needs no second place."""
        if len(loop.duplicates) >= _WELL_KNOWN * len(np.unique(tracks.ids)):
            self._covered = tracks.ids

    def add_place(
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
        tracks = tracks.described()
        if len(tracks) and isin(tracks.ids, self._covered).mean() < _NEW_PLACE_BELOW:
            place = Place.of(keyframe, local_map, tracks, points, covariance)
            if len(place.points) >= self._config.min_points:
                self.places.add(place)
                self._young.append(place)
                self._covered = tracks.ids

    def _votes(self, keyframe: int, local_map: int, tracks: Tracks) -> Ints:
        places = self.places
        eligible = places.local_maps != local_map
        eligible |= places.keyframes <= keyframe - self._config.min_gap
        return places.index.votes(
            tracks.descriptors[even_subsample(len(tracks), _VOTERS)], eligible
        )


def _is_young(keyframe: int, local_map: int) -> bool:
    return keyframe - local_map < _YOUNG_KEYFRAMES
