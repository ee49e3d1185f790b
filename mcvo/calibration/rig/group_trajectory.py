"""The trajectory of one stereo pair or single camera, from its own tracks alone."""

from dataclasses import dataclass, replace

import numpy as np

from mcvo.core.arrays import Floats, Ints, Pose, look_up
from mcvo.geometry.adjustment import bundle_adjust
from mcvo.geometry.five_point import five_point_poses
from mcvo.geometry.intersection import intersect
from mcvo.geometry.observations import Observations, linearize, noise_level
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse, nearest_rotation, orthonormalized, pose
from mcvo.geometry.resection import ransac_pose, refine_pose

MIN_VIEWS = 4
"""The fewest views of a usable trajectory, and of two that are compared by hand-eye calibration."""
_MIN_POINTS = 8
"""The fewest points from which a view is resected, or a start is made."""
_WINDOW = 10
"""The number of recent views whose points locate the next one. It bounds the work per view."""
_ADJUST_EVERY = 4
"""Views between adjustments of the window, which cost more than a resection."""
_HUBER = 2.0
"""The threshold of Huber's loss, in the rays' standard deviations."""
_OUTLIER = 6.0
"""Multiples of the noise level. A point with a larger error in any ray is an outlier."""
_TOLERANCE = 0.02
"""Radians. The inlier threshold of resection, wide because the points are only roughly known."""
_START_PARALLAX = np.radians(2)
"""Radians. The median parallax that a single camera needs for its first two-view geometry."""
_START_DISTANCE = 5.0
"""The median distance of a single camera's first points, which sets its arbitrary unit."""
_FIVE_POINT_TRIALS = 100
"""The number of RANSAC samples for a single camera's first relative pose."""


@dataclass(frozen=True)
class TrajectorySegment:
    """Poses (K, 4, 4) of consecutive `views` (K,), in a world of their own."""

    views: Ints
    poses: Floats


def longest_segment(views: list[Observations], is_stereo: bool) -> TrajectorySegment | None:
    """Return the longest run of views that can be chained, if any. Each is sorted by id."""
    rng = np.random.default_rng(0)
    first = 0
    best = None
    min_length = MIN_VIEWS
    while len(views) - first >= min_length:
        poses: list[Pose] = [np.eye(4)] if is_stereo else _monocular_start(views[first:], rng)
        _extend(poses, views[first:], rng)
        if len(poses) >= min_length:
            best = TrajectorySegment(first + np.arange(len(poses)), np.array(poses))
            min_length = len(poses) + 1
        first += max(len(poses), 1)
    return best


def locate(
    observations: Observations, points: ScenePoints, rng: np.random.Generator
) -> Pose | None:
    """Resect one view from known points by RANSAC, or return None if too few are inliers."""
    rows, known = look_up(points.ids, observations.ids)
    observations = replace(observations[known], views=np.zeros(len(rows), np.int64))
    if len(rows) < _MIN_POINTS:
        return None
    T = ransac_pose(observations, points.X[rows], _TOLERANCE, rng)
    if T is None:
        return None
    fit = refine_pose(T, np.eye(6), observations, points, rows, _HUBER)
    inlier_count = np.sum(fit.errors < _TOLERANCE / _ray_sigma(observations))
    return (
        orthonormalized(fit.T_world_body)
        if inlier_count >= max(_MIN_POINTS, len(rows) / 3)
        else None
    )


def _ray_sigma(observations: Observations) -> float:
    """Return the rays' median standard deviation, in radians."""
    return 1 / float(np.median(np.linalg.norm(observations.whitening[:, 0], axis=1)))


def _extend(poses: list[Pose], views: list[Observations], rng: np.random.Generator) -> None:
    """Append poses by resecting each view from the window's points, until one fails."""
    while 0 < len(poses) < len(views):
        count = len(poses)
        first = max(count - _WINDOW, 0)
        recent, points = inlier_points(np.array(poses[first:]), views[first:count])
        if count % _ADJUST_EVERY == 0 and len(points) >= _MIN_POINTS:
            poses[first:] = bundle_adjust(
                np.array(poses[first:]), recent, _HUBER, iterations=3
            ).poses
            points = intersect(np.array(poses[first:]), recent, _HUBER)
        T = locate(views[count], points, rng)
        if T is None:
            return
        poses.append(T)


def inlier_points(poses: Floats, views: list[Observations]) -> tuple[Observations, ScenePoints]:
    """Return the rays and the points of those tracks that have several rays and no outlier."""
    numbered = [replace(view, views=np.full(len(view), k)) for k, view in enumerate(views)]
    observations = Observations.concatenate(numbered).sorted_by_point()
    starts, rows = observations.groups()
    observations = observations[(np.diff(starts) > 1)[rows]]
    if not len(observations):
        return observations, ScenePoints.empty()
    starts, rows = observations.groups()
    points = intersect(poses, observations, _HUBER)
    errors = linearize(poses, observations, points, rows).errors
    is_inlier = np.maximum.reduceat(errors, starts[:-1]) < _OUTLIER * max(noise_level(errors), 1)
    return observations[is_inlier[rows]], points[is_inlier]


def _monocular_start(views: list[Observations], rng: np.random.Generator) -> list[Pose]:
    """Return the poses up to the first view with parallax to view 0; empty if there is none."""
    for last in range(1, min(len(views), 3 * _WINDOW)):
        rows, shared = look_up(views[0].ids, views[last].ids)
        if len(rows) < _MIN_POINTS:
            break
        a = views[0].rays[rows]
        b = views[last].rays[shared]
        derotated = b @ nearest_rotation(a.T @ b).T
        if np.median(np.linalg.norm(a - derotated, axis=1)) < _START_PARALLAX:
            continue
        T = _relative_pose(a, b, 3 * _ray_sigma(views[0]), rng)
        points = inlier_points(np.array([np.eye(4), T]), [views[0], views[last]])[1]
        if len(points) < max(_MIN_POINTS, len(rows) / 2):
            continue
        T[:3, 3] *= _START_DISTANCE * np.median(points.inverse_distances(np.zeros(3))[0])
        points = inlier_points(np.array([np.eye(4), T]), [views[0], views[last]])[1]
        between = [locate(view, points, rng) for view in views[1:last]]
        if all(found is not None for found in between):
            return [np.eye(4), *(found for found in between if found is not None), T]
    return []


def _relative_pose(a: Floats, b: Floats, tolerance: float, rng: np.random.Generator) -> Pose:
    """Return `T_a_b` with a unit baseline, by the five-point method on rays (N, 3).

    Each error is truncated at `tolerance` radians, which is also the cost of a point behind the
    cameras.
    """
    best = pose()
    best_cost = np.inf
    for _ in range(_FIVE_POINT_TRIALS):
        sample = rng.choice(len(a), 5, replace=False)
        for T_b_a in five_point_poses(a[sample], b[sample]):
            rotated = a @ T_b_a[:3, :3].T
            normals = np.cross(T_b_a[:3, 3], rotated)
            lengths = np.linalg.norm(normals, axis=1) + 1e-12
            errors = np.abs(np.sum(normals * b, axis=1)) / lengths
            behind = np.sum(np.cross(b, rotated) * normals, axis=1) / lengths < -tolerance
            cost = np.sum(np.where(behind, tolerance, np.minimum(errors, tolerance)) ** 2)
            if cost < best_cost:
                best = inverse(T_b_a)
                best_cost = cost
    return best
