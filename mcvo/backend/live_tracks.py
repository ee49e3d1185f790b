"""The rays that are not yet in the graph for good. Each leaves once, so none counts twice."""

from typing import Generic, TypeVar

import numpy as np

from mcvo.arrays import Bools, Ints, kernel, plain
from mcvo.geometry.observations import Observations, point_starts
from mcvo.self_calibration import CameraRays

Rays = TypeVar("Rays", Observations, CameraRays)

_MIN_MONO_VIEWS = 3
_SHARED_VIEWS = 3
"""Of the later views of a track that is split, one in this many goes with its older part."""


class LiveTracks(Generic[Rays]):
    """Rays sorted by id and then by view. A view is a keyframe's running number."""

    def __init__(self, first: Rays) -> None:
        self.seen: Rays = first
        self._splits = 0

    def add(self, seen: Rays) -> None:
        """Take the rays of a new keyframe."""
        both = type(seen).concatenate([self.seen, seen])
        self.seen = both[np.argsort(both.ids, kind="stable")]

    def take(self, which: Bools) -> Rays:
        """Remove some rays, and return them."""
        taken, self.seen = self.seen[which], self.seen[~which]
        return taken

    def take_finished(self, before_view: int) -> Rays:
        """The tracks that were last seen before a view."""
        starts, rows = point_starts(self.seen.ids)
        return self.take(self.seen.views[starts[1:] - 1][rows] < before_view)

    def take_old(self, before_view: int, newest_view: int) -> Rays:
        """The rays before a view, with a few later ones of the same tracks.

        Thinning the later part, rather than cutting at the view, leaves both parts long and
        overlapping. Far points then still tie distant keyframes together.
        """
        starts, rows = point_starts(self.seen.ids)
        views = self.seen.views
        self._splits += 1
        shared = (views % _SHARED_VIEWS == self._splits % _SHARED_VIEWS) & (views < newest_view - 1)
        is_long = views[starts[:-1]][rows] < before_view
        return self.take((views < before_view) | (shared & is_long))


def intersectable(seen: Rays) -> Rays:
    """The rays of points that were seen in stereo or from three keyframes."""
    return seen[_intersectable(point_starts(seen.ids)[0], plain(seen.views, np.int64))]


@kernel
def _intersectable(starts: Ints, views: Ints) -> Bools:
    usable = np.empty(len(views), np.bool_)
    for p in range(len(starts) - 1):
        first, end, keyframes = starts[p], starts[p + 1], 1
        for i in range(first + 1, end):
            keyframes += views[i] != views[i - 1]
        usable[first:end] = keyframes >= _MIN_MONO_VIEWS or end - first > keyframes
    return usable
