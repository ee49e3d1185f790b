"""The rays that are still relinearized at every step. Each leaves once, so none counts twice."""

from typing import Generic, TypeVar

import numpy as np

from mcvo.core.arrays import Bools, Ints, as_kernel_array
from mcvo.core.jit.decorators import kernel
from mcvo.geometry.observations import Observations, point_starts
from mcvo.self_calibration import CameraRays

Rays = TypeVar("Rays", Observations, CameraRays)

_MIN_MONO_VIEWS = 3
"""The fewest keyframes that must see a point without a stereo match, so that errors show."""
_SHARED_VIEWS = 3
"""Of the later views of a track that is split, one in this many goes with its older part."""


class ActiveTracks(Generic[Rays]):
    """Rays sorted by id and then by view. A view is a keyframe's running number."""

    def __init__(self, first: Rays) -> None:
        self.rays: Rays = first
        self._splits = 0

    def add(self, rays: Rays) -> None:
        """Add the rays of a new keyframe."""
        both = type(rays).concatenate([self.rays, rays])
        self.rays = both[np.argsort(both.ids, kind="stable")]

    def take(self, mask: Bools) -> Rays:
        """Remove some rays, and return them."""
        taken = self.rays[mask]
        self.rays = self.rays[~mask]
        return taken

    def take_finished(self, before_view: int) -> Rays:
        """Remove and return the tracks that were last seen before a view."""
        starts, rows = point_starts(self.rays.ids)
        return self.take(self.rays.views[starts[1:] - 1][rows] < before_view)

    def take_old(self, before_view: int, newest_view: int) -> Rays:
        """Remove and return the rays before a view, with a few later ones of the same tracks.

        Thinning the later part, rather than cutting at the view, leaves both parts long and
        overlapping. Far points then still constrain distant keyframes.
        """
        starts, rows = point_starts(self.rays.ids)
        views = self.rays.views
        self._splits += 1
        shared = (views % _SHARED_VIEWS == self._splits % _SHARED_VIEWS) & (views < newest_view - 1)
        is_long = views[starts[:-1]][rows] < before_view
        return self.take((views < before_view) | (shared & is_long))


def intersectable(rays: Rays) -> Rays:
    """Return the rays of points that were seen in stereo or from three keyframes."""
    return rays[_intersectable(point_starts(rays.ids)[0], as_kernel_array(rays.views, np.int64))]


@kernel
def _intersectable(starts: Ints, views: Ints) -> Bools:
    usable = np.empty(len(views), np.bool_)
    for p in range(len(starts) - 1):
        first = starts[p]
        end = starts[p + 1]
        keyframes = 1
        for i in range(first + 1, end):
            keyframes += views[i] != views[i - 1]
        usable[first:end] = keyframes >= _MIN_MONO_VIEWS or end - first > keyframes
    return usable
