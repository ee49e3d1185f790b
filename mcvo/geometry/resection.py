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
    chain_to_point,
    linearize_ray,
)
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse
from mcvo.geometry.rays import whiten
from mcvo.geometry.three_point import three_point_poses

MIN_NOISE = 0.3
"""The least noise level that is believed, as a multiple of the rays' stated deviations."""
_INLIER_SIGMAS = 4.0


@dataclass(frozen=True)
class PoseFit:
    """A pose, and how well N rays agree with it."""

    T_world_body: Pose
    covariance: Floats
    noise: float
    """The rays' robust standard deviation over their stated one."""
    errors: Floats
    """(N,) In stated standard deviations, those of the scene points included."""
    nuisance: Floats = field(default_factory=lambda: np.zeros(0))
    """(M,) The parameters of a `Flexibility`."""
    nuisance_variances: Floats = field(default_factory=lambda: np.zeros(0))
    nuisance_covariance: Floats = field(default_factory=lambda: np.zeros((6, 6)))
    """What they add to `covariance`, which is that of a rigid rig."""


@dataclass(frozen=True)
class Flexibility:
    """Camera c sees from `T_world_body @ exp(basis[c] @ z)`, where z is standard normal."""

    cameras: Ints
    """(N,) Of each ray."""
    basis: Floats
    """(C, 6, M)."""


def refine_pose(
    start: Pose,
    information: Floats,
    seen: Observations,
    points: ScenePoints,
    rows: Ints,
    huber: float,
    flexibility: Flexibility | None = None,
) -> PoseFit:
    """Huber-weighted maximum likelihood (Schneider 2014, 2.2), from rays to `points[rows]`.

    `information` (6, 6) says how far `start` is to be believed; it matters only along directions
    that the rays leave open. Once the pose has settled, gross errors lose all their weight.
    """
    if not len(rows) == len(seen) > 0:
        raise ValueError("a pose needs rays, and a point for each")
    rays = (
        as_kernel_array(seen.origins),
        as_kernel_array(seen.rays),
        as_kernel_array(seen.whitening),
    )
    X = as_kernel_array(points.X.take(rows, axis=0))
    spread = as_kernel_array(points.spread.take(rows, axis=0))
    flexibility = flexibility or Flexibility(np.zeros(len(rows), np.int64), np.zeros((1, 6, 0)))
    bends = as_kernel_array(flexibility.cameras, np.int64), as_kernel_array(flexibility.basis)
    T, nuisance, L, noise, errors = _refine(
        as_kernel_array(start), as_kernel_array(information), *rays, X, spread, float(huber), *bends
    )
    covariance = cholesky.inverse(L)
    rigid = cholesky.inverse(L[:6, :6].copy())
    return PoseFit(
        T_world_body=T,
        covariance=rigid,
        noise=noise,
        errors=errors,
        nuisance=nuisance,
        nuisance_variances=covariance.diagonal()[6:],
        nuisance_covariance=covariance[:6, :6] - rigid,
    )


def ransac_pose(
    seen: Observations, X: Floats, tolerance: float, rng: np.random.Generator, trials: int = 200
) -> Pose | None:
    """The `T_world_body` that most rays agree with, by generalized P3P.

    Ray i sees the homogeneous point `X[i]`; it agrees if it misses by under `tolerance` radians.
    Points at infinity vote, but cannot be drawn.
    """
    finite = np.flatnonzero(X[:, 3] > 1e-6)
    if len(finite) < 3:
        return None
    origins = as_kernel_array(seen.origins)
    rays = as_kernel_array(seen.rays)
    X = as_kernel_array(X)
    cosine = np.cos(tolerance)
    draws = finite[_three_of(len(finite), trials, rng)]
    samples = zip(origins[draws], rays[draws], X[draws, :3] / X[draws, 3:], strict=True)
    best = None
    most = 3
    for trial, sample in enumerate(samples, 1):
        for T_body_world in three_point_poses(*sample):
            count = np.count_nonzero(_agreeing(T_body_world, origins, rays, X, cosine))
            if count > most:
                best = inverse(T_body_world)
                most = int(count)
                trials = min(trials, 10 + trials_needed(most / len(seen)))
        if trial >= trials:
            break
    return best


def inlier_mask(T_body_world: Pose, seen: Observations, X: Floats, tolerance: float) -> Bools:
    """Which rays miss their homogeneous points `X` (N, 4) by under `tolerance` radians."""
    rays = as_kernel_array(seen.origins), as_kernel_array(seen.rays)
    return _agreeing(as_kernel_array(T_body_world), *rays, as_kernel_array(X), np.cos(tolerance))


def trials_needed(inlier_share: float) -> int:
    """How many draws of three find a clean one with a probability of 99.9 %."""
    return int(np.log(1e-3) / np.log(np.clip(1 - inlier_share**3, 1e-9, 1 - 1e-9)))


def _three_of(count: int, draws: int, rng: np.random.Generator) -> Ints:
    """Draws (draws, 3) of three different numbers below `count`."""
    first, step, other = rng.integers((0, 1, 1), (count, count, count - 1), (draws, 3)).T
    three = np.column_stack([first, first + step, first + other + (other >= step)])
    return np.asarray(three % count)


@kernel
def _agreeing(T: Pose, origins: Floats, rays: Floats, X: Floats, cosine: float) -> Bools:
    """p . ray > cosine |p|, where p = T X - w origin."""
    agree = np.empty(len(rays), np.bool_)
    for i in range(len(rays)):
        along = square = 0.0
        for a in range(3):
            p = T[a, 0] * X[i, 0] + T[a, 1] * X[i, 1] + T[a, 2] * X[i, 2]
            p += (T[a, 3] - origins[i, a]) * X[i, 3]
            along = along + p * rays[i, a]
            square = square + p * p
        agree[i] = along > cosine * np.sqrt(square)
    return agree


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
    """Gauss-Newton, with the noise level and the weights found anew at each step.

    Returns the pose, the nuisance parameters, Cholesky's factor for both, the noise and the errors.
    """
    T = start
    noise = 1.0
    L = information
    nuisance = np.zeros(basis.shape[2])
    firsts, places = _group_by_camera(cameras, len(basis))
    rows = np.empty((7, 2 * len(rays)))
    errors = np.empty(len(rays))
    for limit in (np.inf, _INLIER_SIGMAS):
        W = _with_point_errors(T, origins, whitening, X, spread)
        for _ in range(12):
            poses = _deflected(T, basis, nuisance)
            _linearize(poses, cameras, origins, rays, W, X, places, rows, errors)
            noise = max(select(errors, round((len(rays) - 1) / 2)) / RAYLEIGH_MEDIAN, MIN_NOISE)
            normals, rights = _normal_equations(rows, firsts, noise, huber, limit)
            L, step = _with_nuisance(normals, rights, basis, nuisance)
            _add_prior(information, lie.log(lie.product(lie.inverse(start), T)), L, step)
            gain = _solve(L, step)
            T = lie.product(T, lie.exp(step[:6]))
            for m in range(len(nuisance)):
                nuisance[m] += step[6 + m]
            if not gain >= 0.1:
                break
    return T, nuisance, L, noise, errors


@kernel
def _group_by_camera(cameras: Ints, count: int) -> tuple[Ints, Ints]:
    """With two rows for each ray, sorted by camera: each camera's first row, and each ray's."""
    firsts = np.zeros(count + 1, np.int64)
    places = np.empty(len(cameras), np.int64)
    for i in range(len(cameras)):
        places[i] = firsts[cameras[i] + 1]
        firsts[cameras[i] + 1] += 2
    for c in range(count):
        firsts[c + 1] += firsts[c]
    for i in range(len(cameras)):
        places[i] += firsts[cameras[i]]
    return firsts, places


@kernel
def _linearize(
    poses: Floats,
    cameras: Ints,
    origins: Floats,
    rays: Floats,
    W: Floats,
    X: Floats,
    places: Ints,
    rows: Floats,
    errors: Floats,
) -> None:
    """Fill `rows` (7, 2 N) with [r J]^T at each ray's place, and `errors` with the lengths of r."""
    r = np.empty(2)
    J = np.empty((2, 6))
    for i in range(len(rays)):
        linearize_ray(poses[cameras[i]], origins, rays, W, i, X[i], r, J)
        errors[i] = np.sqrt(r[0] ** 2 + r[1] ** 2)
        for k in range(2):
            at = np.uint64(places[i] + k)
            rows[0, at] = r[k]
            for a in range(6):
                rows[a + 1, at] = J[k, a]


@kernel
def _deflected(T: Pose, basis: Floats, nuisance: Floats) -> Floats:
    """T exp(basis[c] z) for each camera."""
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
    normals: Floats, rights: Floats, basis: Floats, nuisance: Floats
) -> tuple[Floats, Floats]:
    """The sum of each camera's equations through [I, basis[c]], and the prior of z."""
    size = 6 + len(nuisance)
    normal = np.zeros((size, size))
    right = np.zeros(size)
    B = np.zeros((6, size))
    for m in range(len(nuisance)):
        normal[6 + m, 6 + m] = 1.0
        right[6 + m] = -nuisance[m]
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
                right[j] += B[a, j] * rights[c, a]
                for k in range(size):
                    normal[j, k] += B[a, j] * weighted[a, k]
    return normal, right


@kernel
def _with_point_errors(T: Pose, origins: Floats, W: Floats, X: Floats, spread: Floats) -> Floats:
    """W, whitened for I + J J^T, where J carries a point's uncertainty into its residual."""
    widened = W.copy()
    J = np.empty((2, 3))
    for i in range(len(W)):
        chain_to_point(T, origins, i, X[i], spread[i], W, J)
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
    rows: Floats, firsts: Ints, noise: float, huber: float, limit: float
) -> tuple[Floats, Floats]:
    """J^T J and -J^T r by camera, with Huber's weights over noise^2, of errors under `limit`.

    The `rows` of `_linearize` are weighted in place.
    """
    roots = np.empty(rows.shape[1])
    for i in range(len(roots) // 2):
        error = np.sqrt(rows[0, 2 * i] ** 2 + rows[0, 2 * i + 1] ** 2) / noise
        root = np.sqrt(min(huber / error, 1.0)) / noise
        roots[2 * i] = roots[2 * i + 1] = root if error < limit else 0.0
    for a in range(7):
        for i in range(len(roots)):
            rows[a, i] = rows[a, i] * roots[i] if roots[i] > 0 else 0.0
    count = len(firsts) - 1
    normals = np.empty((count, 6, 6))
    rights = np.empty((count, 6))
    gram = np.empty((7, 7))
    for c in range(count):
        gram_matrix(rows, firsts[c], firsts[c + 1], gram)
        for a in range(6):
            rights[c, a] = -gram[a + 1, 0]
            for b in range(a + 1):
                normals[c, a, b] = normals[c, b, a] = gram[a + 1, b + 1]
    return normals, rights


@kernel
def _add_prior(information: Floats, offset: Floats, normal: Floats, right: Floats) -> None:
    for a in range(6):
        for b in range(6):
            normal[a, b] += information[a, b]
            right[a] -= information[a, b] * offset[b]


@kernel
def _solve(normal: Floats, right: Floats) -> float:
    """Overwrite them with Cholesky's factor and the step. Returns the fall in squared error."""
    before = right.copy()
    gain = 0.0
    cholesky.factorize(normal)
    cholesky.solve(normal, right)
    for a in range(len(right)):
        gain += before[a] * right[a]
    return gain
