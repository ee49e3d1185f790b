"""The places that can be recognized, of which only so many are kept."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from mcvo.core.arrays import Bytes, Floats, Ints, Pose, look_up
from mcvo.geometry.points import ScenePoints
from mcvo.loops.index import PLACE_POINTS, DescriptorIndex
from mcvo.messages import Tracks
from mcvo.result import SavedMap

SAVED = -1
"""The keyframe, and the local map, of every place that comes from a saved map."""
_RANGE_SIGMAS = 3.0


@dataclass(eq=False)
class Place:
    """The scene points that one keyframe saw, in its body frame, and how they looked from there."""

    keyframe: int
    local_map: int
    points: ScenePoints
    """In single precision."""
    descriptors: Bytes
    covariance: Floats
    """Of the keyframe's pose in the map."""
    T_map_place: Pose = field(default_factory=lambda: np.eye(4))
    """Of a saved place. The pose graph holds those of the others."""

    @classmethod
    def of(
        cls, keyframe: int, local_map: int, tracks: Tracks, points: ScenePoints, covariance: Floats
    ) -> Self:
        """From described tracks. Points that may be at infinity look the same from anywhere."""
        rho, sigma = points.inverse_distances(np.zeros(3))
        points = points[rho > _RANGE_SIGMAS * sigma]
        rows, found = look_up(tracks.ids, points.ids)
        kept = even_subsample(len(rows), PLACE_POINTS)
        points = with_precision(points[found][kept], np.float32)
        return cls(keyframe, local_map, points, tracks.descriptors[rows[kept]], covariance)

    def refine(self, points: ScenePoints) -> None:
        """Take better values for some of the points."""
        rows, found = look_up(self.points.ids, points.ids)
        self.points[rows] = points[found]


class Places:
    """`slots` begins with the saved places. At most `limit` others follow, in no order."""

    def __init__(self, limit: int, saved: SavedMap | None) -> None:
        known = _unpack(saved) if saved else []
        self.slots: list[Place] = []
        self._saved = len(known)
        self._capacity = len(known) + limit
        self.index = DescriptorIndex(self._capacity)
        self.keyframes: Ints = np.zeros(self._capacity, np.int64)
        self.local_maps: Ints = np.zeros(self._capacity, np.int64)
        for place in known:
            self.add(place)

    def add(self, place: Place) -> None:
        """Keep a place. When full, it replaces the one that leaves the least gap in the flight."""
        if (slot := len(self.slots)) < self._capacity:
            self.slots.append(place)
        else:
            order = self._saved + np.argsort(self.keyframes[self._saved :])
            gaps = self.keyframes[order[2:]] - self.keyframes[order[:-2]]
            slot = int(order[1 + np.argmin(gaps)])
            self.slots[slot] = place
        self.keyframes[slot] = place.keyframe
        self.local_maps[slot] = place.local_map
        self.index.put(slot, place.descriptors)


def pack(places: list[Place], poses: Floats, covariances: Floats) -> SavedMap:
    """One or more places as a map, given the poses of all keyframes and their covariances."""
    points = ScenePoints.concatenate([place.points for place in places])
    return SavedMap(
        np.array([p.T_map_place if p.keyframe == SAVED else poses[p.keyframe] for p in places]),
        np.array(
            [p.covariance if p.keyframe == SAVED else covariances[p.keyframe] for p in places]
        ),
        np.array([len(place.points) for place in places]),
        points.X,
        points.spread,
        np.concatenate([place.descriptors for place in places]),
    )


def _unpack(saved: SavedMap) -> list[Place]:
    """Saved points get negative ids, which no track has."""
    points = ScenePoints(np.arange(-len(saved.points), 0), saved.points, saved.spreads)
    ends = np.cumsum(saved.counts)
    return [
        Place(SAVED, SAVED, points[rows], saved.descriptors[rows], covariance, T)
        for rows, covariance, T in zip(
            map(slice, ends - saved.counts, ends), saved.covariances, saved.poses, strict=True
        )
    ]


def with_precision(points: ScenePoints, number: type) -> ScenePoints:
    """The same points as float32 or float64."""
    return ScenePoints(points.ids, points.X.astype(number), points.spread.astype(number))


def even_subsample(count: int, most: int) -> Ints:
    """At most `most` of so many rows, evenly spread."""
    return np.arange(min(count, most)) * count // max(min(count, most), 1)
