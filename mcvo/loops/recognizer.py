"""Find a keyframe's candidate places by descriptor votes, and verify them geometrically."""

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

_QUERY_DESCRIPTORS = 300
"""The most descriptors of a keyframe that vote, which bounds the cost of a query."""
_MIN_VOTES = 12
"""The fewest votes for which a place is worth the cost of a verification."""
_MIN_VOTES_IF_YOUNG = 5
"""The fewest votes in a young local map, which has yet to be joined to the others."""
_CANDIDATES = 3
"""The most places verified per keyframe, which bounds the cost."""
_NEW_PLACE_BELOW = 0.6
"""A keyframe becomes a place once a smaller share of its tracks is in the last place."""
_COVERED_SHARE = 0.3
"""A keyframe that matched this share of its points in an old place counts as the last place."""
_STILL_TRACKED = 0.2
"""A place with a larger share of its points still tracked is no loop, and is skipped."""
_YOUNG_KEYFRAMES = 10
"""For so many keyframes a place's points are refined, and a local map counts as young."""


class Recognizer:
    """Stores places, and finds loops to them.

    A local map is a run of keyframes without a loss of tracking, identified by the first of them.
    """

    def __init__(self, rig: Rig, config: LoopsConfig, saved: SavedMap | None = None) -> None:
        self._rig = rig
        self._config = config
        self.places = Places(config.max_places, saved)
        self._verifier = GeometricVerifier(rig, config.min_points)
        self._young_places = deque[Place]()
        self._covered_ids: Ints = np.zeros(0, np.int64)
        self._next_search = 0

    def is_due(self, keyframe: int, local_map: int) -> bool:
        """Return whether to search a keyframe for loops.

        After a verification a few keyframes are skipped, unless their local map is young.
        """
        return keyframe >= self._next_search or _is_young(keyframe, local_map)

    def recognize(
        self,
        keyframe: int,
        local_map: int,
        tracks: Tracks,
        observations: Observations | None = None,
    ) -> list[Loop]:
        """Return the verified loops from earlier places to a keyframe.

        `observations` are its tracks as rays in the body frame. By default they are computed with
        the rig file's calibration.
        """
        observations = tracks.observations(self._rig) if observations is None else observations
        observations = observations[np.asarray(tracks.descriptors.any(axis=1))]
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
            # Unbroken tracks are left out, as the odometry has used them already.
            is_new = (place.local_map != local_map) | ~isin(tracks.ids, place.points.ids)
            loop = self._verifier.verify(
                place, keyframe, observations[is_new], tracks.descriptors[is_new]
            )
            if loop:
                loops.append(loop)
            if loop or not is_young:  # The next best is to come from another local map.
                votes[self.places.local_maps == place.local_map] = 0
            self._next_search = keyframe + self._config.every
        return loops

    def confirm(self, loop: Loop, tracks: Tracks) -> None:
        """Record that a loop was accepted, so that what it matched gets no second place."""
        if len(loop.duplicates) >= _COVERED_SHARE * len(np.unique(tracks.ids)):
            self._covered_ids = tracks.ids

    def add_place(
        self,
        keyframe: int,
        local_map: int,
        tracks: Tracks,
        points: ScenePoints,
        poses: Floats,
        covariance: Floats,
    ) -> None:
        """Refine the young places, and add the newest keyframe as a place if its view is new.

        `points` are in its body frame, and `poses` are those of all keyframes.
        """
        while self._young_places and self._young_places[0].keyframe < max(
            keyframe - _YOUNG_KEYFRAMES, local_map
        ):
            self._young_places.popleft()
        for place in self._young_places:
            place.refine(points.moved(inverse(poses[place.keyframe]) @ poses[keyframe]))
        tracks = tracks.described()
        if len(tracks) and isin(tracks.ids, self._covered_ids).mean() < _NEW_PLACE_BELOW:
            place = Place.of(keyframe, local_map, tracks, points, covariance=covariance)
            if len(place.points) >= self._config.min_points:
                self.places.add(place)
                self._young_places.append(place)
                self._covered_ids = tracks.ids

    def _votes(self, keyframe: int, local_map: int, tracks: Tracks) -> Ints:
        places = self.places
        eligible = places.local_maps != local_map
        eligible |= places.keyframes <= keyframe - self._config.min_gap
        return places.index.votes(
            tracks.descriptors[even_subsample(len(tracks), _QUERY_DESCRIPTORS)], eligible
        )


def _is_young(keyframe: int, local_map: int) -> bool:
    return keyframe - local_map < _YOUNG_KEYFRAMES
