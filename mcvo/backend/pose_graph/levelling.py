"""Level each segment of the map by its own gravity."""

from bisect import bisect_left

import numpy as np

from mcvo.backend.pose_graph import factors
from mcvo.backend.pose_graph.graph import PoseGraph
from mcvo.core.arrays import Floats
from mcvo.geometry.rays import unit
from mcvo.inertial.gravity import (
    levelling,
    rotation_about,
    rotation_to_vertical,
    tilt,
    tilt_covariance,
)

_TOLERATED_TILT = np.radians(0.85)
"""In flight a smaller tilt (rad) is left, as each rotation of the map displaces the path."""
_OBSERVED_EVERY = 50
"""So many keyframes share one gravity factor, as each estimate includes the older ones' data."""


class Levelling:
    """The direction of gravity in some keyframes' body frames, with its standard deviation.

    A segment is the keyframes of one window. Its attitude relative to the last may be a guess.
    """

    def __init__(self) -> None:
        self.keyframes: list[int] = []
        self.downs: list[Floats] = []
        self.sigmas: list[float] = []
        self._segments = [0]
        """The first keyframe of each segment. Those before the first gravity count as one."""

    def begin_segment(self, keyframe: int) -> None:
        """Record that a new window begins at a keyframe."""
        if self.keyframes:
            self._segments.append(keyframe)

    def add(self, keyframe: int, down: Floats, sigma: float) -> None:
        """Add the window's gravity direction for its newest keyframe, with `sigma` in radians."""
        self.keyframes.append(keyframe)
        self.downs.append(down)
        self.sigmas.append(sigma)

    def level_newest(self, graph: PoseGraph) -> None:
        """Rotate the last segment about the newest keyframe, at first and when it is tilted."""
        T = graph.poses[-1]
        down = self.downs[-1]
        is_first = len(self.keyframes) == 1 or self.keyframes[-2] < self._segments[-1]
        if is_first or tilt(T, down) > _TOLERATED_TILT + self.sigmas[-1]:
            graph.move_from(self._segments[-1], levelling(T, down))
            graph.optimize()

    def level_all(self, graph: PoseGraph) -> None:
        """Rotate each segment about its first keyframe, by all its estimates of gravity."""
        if not self.keyframes:
            return
        rows = [bisect_left(self.keyframes, first) for first in self._segments]
        for first, start, end in zip(self._segments, rows, [*rows[1:], None], strict=True):
            if self.keyframes[start:end]:
                R = self.levelling_rotation(graph.poses, slice(start, end))
                graph.move_from(first, rotation_about(R, graph.poses[first, :3, 3]))
        graph.optimize()

    def add_gravity_factor(self, graph: PoseGraph) -> None:
        """Add the newest estimate as a factor to a graph that GNSS anchors."""
        first = self._segments[-1]
        name = "down", first, (self.keyframes[-1] - first) // _OBSERVED_EVERY
        graph.put(name, factors.down(self.keyframes[-1], self.downs[-1], self.sigmas[-1]))

    def tilt_covariance(self, poses: Floats) -> Floats:
        """Return what the map's remaining tilt adds to the newest keyframe's covariance (6, 6)."""
        if not self.keyframes:
            return np.zeros((6, 6))
        R_newest_then = poses[-1, :3, :3].T @ poses[self.keyframes[-1], :3, :3]
        down = R_newest_then @ self.downs[-1]
        return tilt_covariance(poses[-1], down, self.sigmas[-1], poses[0, :3, 3])

    def levelling_rotation(self, poses: Floats, which: slice = slice(None)) -> Floats:
        """Return the smallest rotation (3, 3) that levels a map with these keyframe poses."""
        downs = np.einsum("kij,kj->ki", poses[self.keyframes[which], :3, :3], self.downs[which])
        # Each estimate includes the data of those before it, so the best ones count far more.
        return rotation_to_vertical(unit(np.array(self.sigmas[which]) ** -4 @ downs))
