"""The final bundle adjustment: all keyframes' rays, with the points that loops found twice merged.

The points are eliminated a batch at a time, which leaves sparse normal equations for the poses.
The pose graph adds what no ray knows: GNSS, gravity, a saved map, and the way across a loss.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mcvo.backend.pose_graph.graph import PoseGraph
from mcvo.backend.pose_graph.smoother import Factor, graph_of, values_of
from mcvo.backend.window.active_tracks import intersectable
from mcvo.config import Config
from mcvo.core.arrays import Floats, Ints, look_up
from mcvo.geometry.adjustment import reduce
from mcvo.geometry.observations import Observations, noise_level
from mcvo.geometry.poses import exp
from mcvo.geometry.resection import MIN_NOISE
from mcvo.self_calibration import CameraRays

_ITERATIONS = 8
_BATCH_RAYS = 10_000
_MAX_TRACK_RAYS = 400
"""A longer track is split, as each point couples all the keyframes that saw it."""
_RELATIVE_WEIGHT = 0.01
"""Of the graph's links and loops, which the rays now stand for."""


class GlobalAdjustment:
    """Keeps the rays of every keyframe, so its memory grows with the flight."""

    def __init__(self, config: Config) -> None:
        self._huber = config.resection.huber_sigmas
        self._limit = config.backend.blacklist_sigmas
        self._seen: list[Observations] = []
        self._in_window: list[CameraRays] = []
        self._mounts: Floats = np.zeros((0, 0, 4, 4))
        self._lens_changes: Floats = np.zeros((0, 0))

    def add(self, rays: CameraRays, mounts: Floats, lens_changes: Floats) -> None:
        """Take a keyframe's rays, whose view is its number, and the window's calibration.

        `mounts` (K, C, 4, 4) are those of the last K keyframes. Older ones keep what they had.
        """
        left = len(self._in_window) + 1 - len(mounts)
        self._seen += self._mounted(left)
        self._in_window = [*self._in_window[left:], rays]
        self._mounts = mounts
        self._lens_changes = lens_changes

    def _mounted(self, count: int) -> list[Observations]:
        """The rays of the window's oldest keyframes."""
        keyframes = zip(self._in_window[:count], self._mounts, strict=False)
        return [rays.mounted(mounts, self._lens_changes) for rays, mounts in keyframes]

    def adjust(self, graph: PoseGraph, duplicates: Ints) -> Floats:
        """All keyframes' poses, by Gauss-Newton from those of a relaxed graph."""
        seen = Observations.concatenate(self._seen + self._mounted(len(self._in_window)))
        batches = list(_batches(_merged(seen, duplicates)))
        absolute = [factor for factor in graph.factors.values() if factor.size() == 1]
        relative = [factor for factor in graph.factors.values() if factor.size() > 1]
        poses = graph.poses
        noise = 1.0
        for iteration in range(_ITERATIONS if batches and relative else 0):
            H_rays, g_rays, level = self._ray_normals(poses, batches, noise)
            H_graph, g_graph = _factor_normals(poses, relative, absolute)
            g = g_rays / level**2 + g_graph
            step = splu((H_rays / level**2 + H_graph).tocsc(), "MMD_AT_PLUS_A", 0.0).solve(g)
            poses = poses @ np.array([exp(xi) for xi in step.reshape(-1, 6)])
            noise = level
            if iteration and step @ g < 0.1 * len(poses):
                break
        return poses

    def _ray_normals(
        self, poses: Floats, batches: list[tuple[Ints, Observations]], noise: float
    ) -> tuple[sparse.csr_array, Floats, float]:
        """H and g for rays of their stated accuracy, and how much noisier they prove."""
        size = 6 * len(poses)
        H = sparse.csr_array((size, size))
        g = np.zeros(size)
        levels = []
        for views, seen in batches:
            reduced = reduce(poses[views], seen, self._huber * noise, self._limit * noise)
            columns = (6 * views[:, None] + np.arange(6)).ravel()
            i, j = np.nonzero(reduced.H)
            H += sparse.csr_array((reduced.H[i, j], (columns[i], columns[j])), H.shape)
            g[columns] += reduced.g
            redundant = 1 - 1.5 * len(reduced.points) / len(seen)
            levels.append(noise_level(reduced.errors) / np.sqrt(redundant))
        return H, g, max(float(np.median(levels)), MIN_NOISE)


def _merged(seen: Observations, duplicates: Ints) -> Observations:
    """The rays by point, where all ids that a chain of duplicates links have become the least."""
    ids, ends = np.unique(duplicates, return_inverse=True)
    links = sparse.coo_array(
        (np.ones(len(duplicates)), tuple(ends.reshape(-1, 2).T)), (len(ids), len(ids))
    )
    groups = connected_components(links, directed=False)[1]
    least = ids[np.unique(groups, return_index=True)[1]][groups]
    rows, found = look_up(ids, seen.ids)
    seen.ids[found] = least[rows]
    seen = seen.by_point()
    starts, points = seen.groups()
    pieces = np.cumsum((np.arange(len(seen)) - starts[points]) % _MAX_TRACK_RAYS == 0)
    return intersectable(replace(seen, ids=pieces))


def _batches(seen: Observations) -> Iterator[tuple[Ints, Observations]]:
    """Whole points at a time: the keyframes involved, and rays whose views count among those."""
    starts, _ = seen.groups()
    cuts = np.unique(
        [*starts[np.searchsorted(starts, range(0, len(seen), _BATCH_RAYS))], len(seen)]
    )
    for start, end in pairwise(cuts):
        views, local = np.unique(seen.views[start:end], return_inverse=True)
        yield views, replace(seen[start:end], views=local)


def _factor_normals(
    poses: Floats, relative: list[Factor], absolute: list[Factor]
) -> tuple[sparse.csr_array, Floats]:
    """H and g, from the triplets of [A b], which gtsam counts from 1 and orders by key."""
    linear = graph_of([*relative, *absolute]).linearize(values_of(poses))
    rows, columns, entries = linear.sparseJacobian_()
    rows = rows.astype(int) - 1
    columns = columns.astype(int) - 1
    entries = entries * np.where(rows < 6 * len(relative), np.sqrt(_RELATIVE_WEIGHT), 1.0)
    Ab = sparse.csr_array((entries, (rows, columns)), (rows.max() + 1, 6 * len(poses) + 1))
    normal = (Ab.T @ Ab).tocsr()
    return normal[:-1, :-1], normal[[-1], :-1].toarray()[0]
