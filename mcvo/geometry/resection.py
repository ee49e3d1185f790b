"""Spatial resection: the pose of a generalized camera from rays to known points."""

from dataclasses import dataclass, field

import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints, Pose, as_kernel_array, select
from mcvo.core.jit.decorators import kernel
from mcvo.geometry import cholesky, lie
from mcvo.geometry.gram import gram_matrix
from mcvo.geometry.observations import (
    RAYLEIGH_MEDIAN,
    Observations,
    fill_point_jacobian,
    linearize_ray,
)
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse
from mcvo.geometry.rays import whiten
from mcvo.geometry.three_point import three_point_poses

MIN_NOISE = 0.3
"""The floor of the estimated noise level, as a multiple of the rays' stated deviations.

It keeps a chance good fit from making the covariance too small.
"""
_INLIER_SIGMAS = 4.0
"""Once the pose has converged, rays with an error past this many noise levels get no weight."""
_MIN_FINITE_W = 1e-6
"""A point with a smaller homogeneous w is about 1000 km away, and counts as at infinity."""
_EXTRA_TRIALS = 10
"""RANSAC draws this many samples beyond `trials_needed`, as one of inliers may still fit poorly."""


@dataclass(frozen=True)
class PoseFit:
    """A pose fitted to N rays, with its covariance and their errors."""

    T_world_body: Pose
    covariance: Floats
    noise: float
    """The rays' robust standard deviation over their stated one."""
    errors: Floats
    """(N,) Each ray's error in stated standard deviations, those of its scene point included."""
    nuisance: Floats = field(default_factory=lambda: np.zeros(0))
    """(M,) The parameters of a `Flexibility`."""
    nuisance_variances: Floats = field(default_factory=lambda: np.zeros(0))
    """(M,) The variances of `nuisance`."""
    nuisance_covariance: Floats = field(default_factory=lambda: np.zeros((6, 6)))
    """(6, 6) What the nuisance parameters add to `covariance`, which is that of a rigid rig."""


@dataclass(frozen=True)
class Flexibility:
    """A non-rigid rig: camera c is carried by `T_world_body @ exp(basis[c] @ z)`, z ~ N(0, I)."""

    cameras: Ints
    """(N,) The camera of each ray."""
    basis: Floats
    """(C, 6, M) Each camera's twist per unit of the M nuisance parameters z."""


def refine_pose(
    start: Pose,
    information: Floats,
    observations: Observations,
    points: ScenePoints,
    rows: Ints,
    huber: float,
    flexibility: Flexibility | None = None,
) -> PoseFit:
    """Refine `T_world_body` by Huber-weighted maximum likelihood (Schneider 2014, 2.2).

    Ray i observes `points[rows[i]]`. `information` (6, 6) is the weight of `start` as a prior; it
    matters only along directions that the rays do not constrain. Once the pose has converged,
    outliers lose all their weight.
    """
    if not len(rows) == len(observations) > 0:
        raise ValueError("a pose needs rays, and a point for each")
    X = as_kernel_array(points.X.take(rows, axis=0))
    spread = as_kernel_array(points.spread.take(rows, axis=0))
    if flexibility is None:
        flexibility = Flexibility(np.zeros(len(rows), np.int64), np.zeros((1, 6, 0)))
    T, nuisance, L, noise, errors = _refine(
        as_kernel_array(start),
        as_kernel_array(information),
        as_kernel_array(observations.origins),
        as_kernel_array(observations.rays),
        as_kernel_array(observations.whitening),
        X,
        spread,
        float(huber),
        as_kernel_array(flexibility.cameras, np.int64),
        as_kernel_array(flexibility.basis),
    )
    covariance = cholesky.inverse(L)
    rigid_covariance = cholesky.inverse(L[:6, :6].copy())
    return PoseFit(
        T_world_body=T,
        covariance=rigid_covariance,
        noise=noise,
        errors=errors,
        nuisance=nuisance,
        nuisance_variances=covariance.diagonal()[6:],
        nuisance_covariance=covariance[:6, :6] - rigid_covariance,
    )


def ransac_pose(
    observations: Observations,
    X: Floats,
    tolerance: float,
    rng: np.random.Generator,
    trials: int = 200,
) -> Pose | None:
    """Return the `T_world_body` with the most inliers, by RANSAC on generalized P3P; or None.

    Ray i observes the homogeneous point `X[i]`, and is an inlier if its error is under `tolerance`
    radians. Points at infinity count as inliers, but are never sampled.
    """
    finite = np.flatnonzero(X[:, 3] > _MIN_FINITE_W)
    if len(finite) < 3:
        return None
    origins = as_kernel_array(observations.origins)
    rays = as_kernel_array(observations.rays)
    X = as_kernel_array(X)
    cosine = np.cos(tolerance)
    draws = finite[_draw_triples(len(finite), trials, rng)]
    samples = zip(origins[draws], rays[draws], X[draws, :3] / X[draws, 3:], strict=True)
    best = None
    best_count = 3
    for trial, sample in enumerate(samples, 1):
        for T_body_world in three_point_poses(*sample):
            count = np.count_nonzero(_inlier_mask(T_body_world, origins, rays, X, cosine))
            if count > best_count:
                best = inverse(T_body_world)
                best_count = int(count)
                trials = min(trials, _EXTRA_TRIALS + trials_needed(best_count / len(observations)))
        if trial >= trials:
            break
    return best


def inlier_mask(
    T_body_world: Pose, observations: Observations, X: Floats, tolerance: float
) -> Bools:
    """Return which rays are within `tolerance` radians of their homogeneous points `X` (N, 4)."""
    return _inlier_mask(
        as_kernel_array(T_body_world),
        as_kernel_array(observations.origins),
        as_kernel_array(observations.rays),
        as_kernel_array(X),
        np.cos(tolerance),
    )


def trials_needed(inlier_share: float) -> int:
    """Return how many samples of three include one of only inliers with 99.9 % probability."""
    return int(np.log(1e-3) / np.log(np.clip(1 - inlier_share**3, 1e-9, 1 - 1e-9)))


def _draw_triples(count: int, draws: int, rng: np.random.Generator) -> Ints:
    """Draw random triples (draws, 3) of different integers below `count`."""
    first, step, other = rng.integers((0, 1, 1), (count, count, count - 1), (draws, 3)).T
    triples = np.column_stack([first, first + step, first + other + (other >= step)])
    return np.asarray(triples % count)


@kernel
def _inlier_mask(T: Pose, origins: Floats, rays: Floats, X: Floats, cosine: float) -> Bools:
    """Return for each ray whether p . ray > cosine |p|, where p = T X - w origin."""
    is_inlier = np.empty(len(rays), np.bool_)
    for i in range(len(rays)):
        along = square = 0.0
        for a in range(3):
            p = T[a, 0] * X[i, 0] + T[a, 1] * X[i, 1] + T[a, 2] * X[i, 2]
            p += (T[a, 3] - origins[i, a]) * X[i, 3]
            along = along + p * rays[i, a]
            square = square + p * p
        is_inlier[i] = along > cosine * np.sqrt(square)
    return is_inlier


@kernel
def _refine(
    start: Pose,
    information: Floats,
    origins: Floats,
    rays: Floats,
    whitening: Floats,
    X: Floats,
    spread: Floats,
    huber: float,
    cameras: Ints,
    basis: Floats,
) -> tuple[Pose, Floats, Floats, float, Floats]:
    """Run Gauss-Newton, estimating the noise level and the weights again at each step.

    Returns the pose, the nuisance parameters, the Cholesky factor of their joint information, the
    noise level and the errors.
    """
    T = start
    noise = 1.0
    L = information
    nuisance = np.zeros(basis.shape[2])
    camera_rows, ray_rows = _group_by_camera(cameras, len(basis))
    rows = np.empty((7, 2 * len(rays)))
    errors = np.empty(len(rays))
    for limit in (np.inf, _INLIER_SIGMAS):
        W = _with_point_errors(T, origins, whitening, X, spread)
        for _ in range(12):
            poses = _deflected(T, basis, nuisance)
            _linearize(poses, cameras, origins, rays, W, X, ray_rows, rows, errors)
            noise = max(select(errors, round((len(rays) - 1) / 2)) / RAYLEIGH_MEDIAN, MIN_NOISE)
            normals, camera_rhs = _normal_equations(rows, camera_rows, noise, huber, limit)
            L, step = _with_nuisance(normals, camera_rhs, basis, nuisance)
            _add_prior(information, lie.log(lie.product(lie.inverse(start), T)), L, step)
            cost_decrease = _solve(L, step)
            T = lie.product(T, lie.exp(step[:6]))
            for m in range(len(nuisance)):
                nuisance[m] += step[6 + m]
            if not cost_decrease >= 0.1:
                break
    return T, nuisance, L, noise, errors


@kernel
def _group_by_camera(cameras: Ints, count: int) -> tuple[Ints, Ints]:
    """Return each camera's first row and each ray's, with two rows per ray sorted by camera."""
    camera_rows = np.zeros(count + 1, np.int64)
    ray_rows = np.empty(len(cameras), np.int64)
    for i in range(len(cameras)):
        ray_rows[i] = camera_rows[cameras[i] + 1]
        camera_rows[cameras[i] + 1] += 2
    for c in range(count):
        camera_rows[c + 1] += camera_rows[c]
    for i in range(len(cameras)):
        ray_rows[i] += camera_rows[cameras[i]]
    return camera_rows, ray_rows


@kernel
def _linearize(
    poses: Floats,
    cameras: Ints,
    origins: Floats,
    rays: Floats,
    W: Floats,
    X: Floats,
    ray_rows: Ints,
    rows: Floats,
    errors: Floats,
) -> None:
    """Fill `rows` (7, 2 N) with [r J]^T at the `ray_rows`, and `errors` with the lengths of r."""
    r = np.empty(2)
    J = np.empty((2, 6))
    for i in range(len(rays)):
        linearize_ray(poses[cameras[i]], origins, rays, W, i, X[i], r, J)
        errors[i] = np.sqrt(r[0] ** 2 + r[1] ** 2)
        for k in range(2):
            at = np.uint64(ray_rows[i] + k)
            rows[0, at] = r[k]
            for a in range(6):
                rows[a + 1, at] = J[k, a]


@kernel
def _deflected(T: Pose, basis: Floats, nuisance: Floats) -> Floats:
    """Return T exp(basis[c] z) for each camera, (C, 4, 4)."""
    poses = np.empty((len(basis), 4, 4))
    for c in range(len(basis)):
        xi = np.zeros(6)
        for a in range(6):
            for m in range(len(nuisance)):
                xi[a] += basis[c, a, m] * nuisance[m]
        lie.copy_into(lie.product(T, lie.exp(xi)), poses[c])
    return poses


@kernel
def _with_nuisance(
    normals: Floats, camera_rhs: Floats, basis: Floats, nuisance: Floats
) -> tuple[Floats, Floats]:
    """Return the sum of each camera's equations mapped through [I, basis[c]], with z's prior."""
    size = 6 + len(nuisance)
    normal = np.zeros((size, size))
    rhs = np.zeros(size)
    B = np.zeros((6, size))
    for m in range(len(nuisance)):
        normal[6 + m, 6 + m] = 1.0
        rhs[6 + m] = -nuisance[m]
    for c in range(len(basis)):
        for a in range(6):
            B[a, a] = 1.0
            for m in range(len(nuisance)):
                B[a, 6 + m] = basis[c, a, m]
        weighted = lie.product(normals[c], B)
        for a in range(6):
            for j in range(size):
                if B[a, j] == 0:
                    continue
                rhs[j] += B[a, j] * camera_rhs[c, a]
                for k in range(size):
                    normal[j, k] += B[a, j] * weighted[a, k]
    return normal, rhs


@kernel
def _with_point_errors(T: Pose, origins: Floats, W: Floats, X: Floats, spread: Floats) -> Floats:
    """Return W whitened for I + J J^T, where J maps a point's uncertainty into its residual."""
    widened = W.copy()
    J = np.empty((2, 3))
    for i in range(len(W)):
        fill_point_jacobian(T, origins, i, X[i], spread[i], W, J)
        c00 = 1.0
        c10 = 0.0
        c11 = 1.0
        for j in range(3):
            c00 = c00 + J[0, j] ** 2
            c10 = c10 + J[0, j] * J[1, j]
            c11 = c11 + J[1, j] ** 2
        whiten(widened[i], c00, c10, max(c11 * (1 + 1e-14), 1 + c10**2 / c00))
    return widened


@kernel
def _normal_equations(
    rows: Floats, camera_rows: Ints, noise: float, huber: float, limit: float
) -> tuple[Floats, Floats]:
    """Return each camera's J^T J and -J^T r, weighted by Huber's weights over noise^2.

    Errors from `limit` on get no weight. The `rows` of `_linearize` are weighted in place.
    """
    roots = np.empty(rows.shape[1])
    for i in range(len(roots) // 2):
        error = np.sqrt(rows[0, 2 * i] ** 2 + rows[0, 2 * i + 1] ** 2) / noise
        root = np.sqrt(min(huber / error, 1.0)) / noise
        roots[2 * i] = roots[2 * i + 1] = root if error < limit else 0.0
    for a in range(7):
        for i in range(len(roots)):
            rows[a, i] = rows[a, i] * roots[i] if roots[i] > 0 else 0.0
    count = len(camera_rows) - 1
    normals = np.empty((count, 6, 6))
    camera_rhs = np.empty((count, 6))
    gram = np.empty((7, 7))
    for c in range(count):
        gram_matrix(rows, camera_rows[c], camera_rows[c + 1], gram)
        for a in range(6):
            camera_rhs[c, a] = -gram[a + 1, 0]
            for b in range(a + 1):
                normals[c, a, b] = normals[c, b, a] = gram[a + 1, b + 1]
    return normals, camera_rhs


@kernel
def _add_prior(information: Floats, offset: Floats, normal: Floats, rhs: Floats) -> None:
    """Add a prior on the pose, which is at the twist `offset` (6,) from the prior's mean."""
    for a in range(6):
        for b in range(6):
            normal[a, b] += information[a, b]
            rhs[a] -= information[a, b] * offset[b]


@kernel
def _solve(normal: Floats, rhs: Floats) -> float:
    """Overwrite `normal` with its Cholesky factor and `rhs` with the step.

    Returns the predicted decrease of the squared error.
    """
    original_rhs = rhs.copy()
    cost_decrease = 0.0
    cholesky.factorize(normal)
    cholesky.solve(normal, rhs)
    for a in range(len(rhs)):
        cost_decrease += original_rhs[a] * rhs[a]
    return cost_decrease
