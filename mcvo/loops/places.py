"""A bounded database of the places that can be recognized."""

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
"""A point is kept if its inverse distance is so many standard deviations above zero."""


@dataclass(eq=False)
class Place:
    """The scene points that one keyframe saw, in its body frame, with their descriptors."""

    keyframe: int
    local_map: int
    points: ScenePoints
    """In single precision."""
    descriptors: Bytes
    covariance: Floats
    """The covariance (6, 6) of the keyframe's pose in the map."""
    T_map_place: Pose = field(default_factory=lambda: np.eye(4))
    """The pose of a saved place. The pose graph holds those of the others."""

    @classmethod
    def of(
        cls, keyframe: int, local_map: int, tracks: Tracks, points: ScenePoints, covariance: Floats
    ) -> Self:
        """Build a place from described tracks.

        Points that may be at infinity are left out, as they look the same from anywhere.
        """
        rho, sigma = points.inverse_distances(np.zeros(3))
        points = points[rho > _RANGE_SIGMAS * sigma]
        rows, found = look_up(tracks.ids, points.ids)
        kept = even_subsample(len(rows), PLACE_POINTS)
        points = with_precision(points[found][kept], np.float32)
        return cls(
            keyframe=keyframe,
            local_map=local_map,
            points=points,
            descriptors=tracks.descriptors[rows[kept]],
            covariance=covariance,
        )

    def refine(self, points: ScenePoints) -> None:
        """Update those of the place's points that are among the refined `points`."""
        rows, found = look_up(self.points.ids, points.ids)
        self.points[rows] = points[found]


class Places:
    """`slots` begins with the saved places. At most `limit` others follow, in no order."""

    def __init__(self, limit: int, saved: SavedMap | None) -> None:
        known = _unpack(saved) if saved else []
        self.slots: list[Place] = []
        self._saved_count = len(known)
        self._capacity = len(known) + limit
        self.index = DescriptorIndex(self._capacity)
        self.keyframes: Ints = np.zeros(self._capacity, np.int64)
        self.local_maps: Ints = np.zeros(self._capacity, np.int64)
        for place in known:
            self.add(place)

    def add(self, place: Place) -> None:
        """Add a place. When full, replace the one whose removal leaves the smallest gap."""
        slot = len(self.slots)
        if slot < self._capacity:
            self.slots.append(place)
        else:
            order = self._saved_count + np.argsort(self.keyframes[self._saved_count :])
            gaps = self.keyframes[order[2:]] - self.keyframes[order[:-2]]
            slot = int(order[1 + np.argmin(gaps)])
            self.slots[slot] = place
        self.keyframes[slot] = place.keyframe
        self.local_maps[slot] = place.local_map
        self.index.put(slot, place.descriptors)


def pack(places: list[Place], poses: Floats, covariances: Floats) -> SavedMap:
    """Pack one or more places as a map, given all keyframes' poses and covariances."""
    points = ScenePoints.concatenate([place.points for place in places])
    return SavedMap(
        poses=np.array(
            [p.T_map_place if p.keyframe == SAVED else poses[p.keyframe] for p in places]
        ),
        covariances=np.array(
            [p.covariance if p.keyframe == SAVED else covariances[p.keyframe] for p in places]
        ),
        counts=np.array([len(place.points) for place in places]),
        points=points.X,
        spreads=points.spread,
        descriptors=np.concatenate([place.descriptors for place in places]),
    )


def _unpack(saved: SavedMap) -> list[Place]:
    """Return a saved map's places. Their points get negative ids, which no track has."""
    points = ScenePoints(np.arange(-len(saved.points), 0), saved.points, saved.spreads)
    ends = np.cumsum(saved.counts)
    return [
        Place(
            keyframe=SAVED,
            local_map=SAVED,
            points=points[rows],
            descriptors=saved.descriptors[rows],
            covariance=covariance,
            T_map_place=T,
        )
        for rows, covariance, T in zip(
            map(slice, ends - saved.counts, ends), saved.covariances, saved.poses, strict=True
        )
    ]


def with_precision(points: ScenePoints, dtype: type) -> ScenePoints:
    """Return the points as float32 or float64."""
    return ScenePoints(points.ids, points.X.astype(dtype), points.spread.astype(dtype))


def even_subsample(count: int, limit: int) -> Ints:
    """Return at most `limit` evenly spread indices into `count` rows."""
    return np.arange(min(count, limit)) * count // max(min(count, limit), 1)
