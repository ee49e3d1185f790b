"""The final bundle adjustment: all keyframes' rays, with the points that loops found twice merged.

The points are eliminated a batch at a time, which leaves sparse normal equations for the poses.
The pose graph adds what the rays lack: GNSS, gravity, a saved map, and links across lost tracking.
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
from mcvo.geometry.adjustment import reduced_system
from mcvo.geometry.observations import Observations, noise_level
from mcvo.geometry.poses import exp
from mcvo.geometry.resection import MIN_NOISE
from mcvo.self_calibration import CameraRays

_ITERATIONS = 8
"""The most Gauss-Newton steps. They start from the optimized graph, so few are needed."""
_BATCH_RAYS = 10_000
"""Rays per batch, which bounds the size of its dense normal equations."""
_MAX_TRACK_RAYS = 400
"""A track with more rays is split, as each point couples all the keyframes that saw it."""
_RELATIVE_WEIGHT = 0.01
"""The weight of the graph's links and loops. It is small, as the rays hold the same data."""


class GlobalAdjustment:
    """Keeps the rays of every keyframe, so its memory grows with the flight."""

    def __init__(self, config: Config) -> None:
        self._huber_sigmas = config.resection.huber_sigmas
        self._outlier_sigmas = config.backend.blacklist_sigmas
        self._observations: list[Observations] = []
        self._in_window: list[CameraRays] = []
        self._mounts: Floats = np.zeros((0, 0, 4, 4))
        self._lens_changes: Floats = np.zeros((0, 0))

    def add(self, rays: CameraRays, mounts: Floats, lens_changes: Floats) -> None:
        """Add a keyframe's rays, whose view is its number, and the window's calibration.

        `mounts` (K, C, 4, 4) are those of the last K keyframes. Older ones keep what they had.
        """
        departed = len(self._in_window) + 1 - len(mounts)
        self._observations += self._mounted(departed)
        self._in_window = [*self._in_window[departed:], rays]
        self._mounts = mounts
        self._lens_changes = lens_changes

    def _mounted(self, count: int) -> list[Observations]:
        """Return the rays of the window's `count` oldest keyframes, in their body frames."""
        keyframes = zip(self._in_window[:count], self._mounts, strict=False)
        return [rays.mounted(mounts, self._lens_changes) for rays, mounts in keyframes]

    def adjust(self, graph: PoseGraph, duplicates: Ints) -> Floats:
        """Return all keyframes' poses (N, 4, 4), by Gauss-Newton from an optimized graph."""
        observations = Observations.concatenate(
            self._observations + self._mounted(len(self._in_window))
        )
        batches = list(_batches(_merged(observations, duplicates)))
        absolute = [factor for factor in graph.factors.values() if factor.size() == 1]
        relative = [factor for factor in graph.factors.values() if factor.size() > 1]
        poses = graph.poses
        if not batches or not relative:
            return poses
        noise = 1.0
        for iteration in range(_ITERATIONS):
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
        """Return H and g for rays of their stated accuracy, and the measured noise level."""
        size = 6 * len(poses)
        H = sparse.csr_array((size, size))
        g = np.zeros(size)
        levels = []
        for views, observations in batches:
            reduced = reduced_system(
                poses[views], observations, self._huber_sigmas * noise, self._outlier_sigmas * noise
            )
            columns = (6 * views[:, None] + np.arange(6)).ravel()
            i, j = np.nonzero(reduced.H)
            H += sparse.csr_array((reduced.H[i, j], (columns[i], columns[j])), H.shape)
            g[columns] += reduced.g
            redundancy = 1 - 1.5 * len(reduced.points) / len(observations)
            levels.append(noise_level(reduced.errors) / np.sqrt(redundancy))
        return H, g, max(float(np.median(levels)), MIN_NOISE)


def _merged(observations: Observations, duplicates: Ints) -> Observations:
    """Return the rays sorted by point. Ids that duplicates connect become the smallest one."""
    ids, ends = np.unique(duplicates, return_inverse=True)
    links = sparse.coo_array(
        (np.ones(len(duplicates)), tuple(ends.reshape(-1, 2).T)), (len(ids), len(ids))
    )
    groups = connected_components(links, directed=False)[1]
    smallest_ids = ids[np.unique(groups, return_index=True)[1]][groups]
    rows, found = look_up(ids, observations.ids)
    observations.ids[found] = smallest_ids[rows]
    observations = observations.sorted_by_point()
    starts, points = observations.groups()
    pieces = np.cumsum((np.arange(len(observations)) - starts[points]) % _MAX_TRACK_RAYS == 0)
    return intersectable(replace(observations, ids=pieces))


def _batches(observations: Observations) -> Iterator[tuple[Ints, Observations]]:
    """Yield batches of whole points: the keyframes, and rays whose views index into those."""
    starts, _ = observations.groups()
    cuts = np.unique(
        [
            *starts[np.searchsorted(starts, range(0, len(observations), _BATCH_RAYS))],
            len(observations),
        ]
    )
    for start, end in pairwise(cuts):
        views, local = np.unique(observations.views[start:end], return_inverse=True)
        yield views, replace(observations[start:end], views=local)


def _factor_normals(
    poses: Floats, relative: list[Factor], absolute: list[Factor]
) -> tuple[sparse.csr_array, Floats]:
    """Return H and g from the triplets of [A b], which gtsam counts from 1 and orders by key."""
    linear = graph_of([*relative, *absolute]).linearize(values_of(poses))
    rows, columns, entries = linear.sparseJacobian_()
    rows = rows.astype(int) - 1
    columns = columns.astype(int) - 1
    entries = entries * np.where(rows < 6 * len(relative), np.sqrt(_RELATIVE_WEIGHT), 1.0)
    Ab = sparse.csr_array((entries, (rows, columns)), (rows.max() + 1, 6 * len(poses) + 1))
    normal = (Ab.T @ Ab).tocsr()
    return normal[:-1, :-1], normal[[-1], :-1].toarray()[0]
