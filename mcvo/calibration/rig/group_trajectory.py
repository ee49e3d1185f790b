"""The trajectory of one stereo pair or lone camera, from its own tracks alone."""

from dataclasses import dataclass, replace

import numpy as np

from mcvo.core.arrays import Floats, Ints, Pose, look_up
from mcvo.geometry.adjustment import adjust
from mcvo.geometry.five_point import five_point_poses
from mcvo.geometry.intersection import intersect
from mcvo.geometry.observations import Observations, linearize, noise_level
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse, nearest_rotation, orthonormalized, pose
from mcvo.geometry.resection import ransac_pose, refine_pose

MIN_VIEWS = 4
_MIN_POINTS = 8
_WINDOW = 10
_ADJUST_EVERY = 4
_HUBER = 2.0
_GROSS = 6.0
_TOLERANCE = 0.02
"""In radians: what a ray may miss a roughly known point by."""
_START_PARALLAX = np.radians(2)
_START_DISTANCE = 5.0
"""A lone camera's unit of length makes this the median distance of its first points."""


@dataclass(frozen=True)
class TrajectorySegment:
    """Poses (K, 4, 4) of consecutive `views` (K,), in a world of their own."""

    views: Ints
    poses: Floats


def longest_segment(views: list[Observations], is_stereo: bool) -> TrajectorySegment | None:
    """The longest run of views, each sorted by id, that hang together; if there is one."""
    rng = np.random.default_rng(0)
    first = 0
    best = None
    while len(views) - first >= (MIN_VIEWS if best is None else len(best.views) + 1):
        poses: list[Pose] = [np.eye(4)] if is_stereo else _monocular_start(views[first:], rng)
        _extend(poses, views[first:], rng)
        if len(poses) >= (MIN_VIEWS if best is None else len(best.views) + 1):
            best = TrajectorySegment(first + np.arange(len(poses)), np.array(poses))
        first += max(len(poses), 1)
    return best


def locate(seen: Observations, points: ScenePoints, rng: np.random.Generator) -> Pose | None:
    """The pose of one view's rays among some points, with no guess."""
    rows, known = look_up(points.ids, seen.ids)
    seen = replace(seen[known], views=np.zeros(len(rows), np.int64))
    T = ransac_pose(seen, points.X[rows], _TOLERANCE, rng) if len(rows) >= _MIN_POINTS else None
    if T is None:
        return None
    fit = refine_pose(T, np.eye(6), seen, points, rows, _HUBER)
    agree = np.sum(fit.errors < _TOLERANCE / _ray_sigma(seen))
    return orthonormalized(fit.T_world_body) if agree >= max(_MIN_POINTS, len(rows) / 3) else None


def _ray_sigma(seen: Observations) -> float:
    """The usual standard deviation, in radians."""
    return 1 / float(np.median(np.linalg.norm(seen.whitening[:, 0], axis=1)))


def _extend(poses: list[Pose], views: list[Observations], rng: np.random.Generator) -> None:
    """Resect view after view from the last ones' points, and adjust those now and then."""
    while 0 < len(poses) < len(views):
        count = len(poses)
        first = max(count - _WINDOW, 0)
        recent, points = inlier_points(np.array(poses[first:]), views[first:count])
        if count % _ADJUST_EVERY == 0 and len(points) >= _MIN_POINTS:
            poses[first:] = adjust(np.array(poses[first:]), recent, _HUBER, iterations=3).poses
            points = intersect(np.array(poses[first:]), recent, _HUBER)
        if (T := locate(views[count], points, rng)) is None:
            return
        poses.append(T)


def inlier_points(poses: Floats, views: list[Observations]) -> tuple[Observations, ScenePoints]:
    """The points with several rays and no gross error, and those rays."""
    numbered = [replace(v, views=np.full(len(v), k)) for k, v in enumerate(views)]
    seen = Observations.concatenate(numbered).by_point()
    starts, rows = seen.groups()
    seen = seen[(np.diff(starts) > 1)[rows]]
    if not len(seen):
        return seen, ScenePoints.empty()
    starts, rows = seen.groups()
    points = intersect(poses, seen, _HUBER)
    errors = linearize(poses, seen, points, rows).errors
    sound = np.maximum.reduceat(errors, starts[:-1]) < _GROSS * max(noise_level(errors), 1)
    return seen[sound[rows]], points[sound]


def _monocular_start(views: list[Observations], rng: np.random.Generator) -> list[Pose]:
    """The poses up to the first view with parallax to view 0, or none if there is no such view."""
    for last in range(1, min(len(views), 3 * _WINDOW)):
        rows, shared = look_up(views[0].ids, views[last].ids)
        if len(rows) < _MIN_POINTS:
            break
        a = views[0].rays[rows]
        b = views[last].rays[shared]
        unturned = b @ nearest_rotation(a.T @ b).T
        if np.median(np.linalg.norm(a - unturned, axis=1)) < _START_PARALLAX:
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
    """`T_a_b` with a step of length 1, by the five-point method on rays (N, 3).

    The misses count up to `tolerance`, and so does a point behind the cameras.
    """
    best = pose()
    least = np.inf
    for _ in range(100):
        five = rng.choice(len(a), 5, replace=False)
        for T_b_a in five_point_poses(a[five], b[five]):
            turned = a @ T_b_a[:3, :3].T
            normals = np.cross(T_b_a[:3, 3], turned)
            lengths = np.linalg.norm(normals, axis=1) + 1e-12
            misses = np.abs(np.sum(normals * b, axis=1)) / lengths
            behind = np.sum(np.cross(b, turned) * normals, axis=1) / lengths < -tolerance
            cost = np.sum(np.where(behind, tolerance, np.minimum(misses, tolerance)) ** 2)
            if cost < least:
                best = inverse(T_b_a)
                least = cost
    return best
