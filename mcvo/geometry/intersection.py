"""Forward intersection: the scene point that best fits its rays, however far away it is.

A point is solved as a direction d and an inverse distance rho from the centre c of its first ray,
X = (d + rho c, rho). That is well conditioned anywhere in the map, and at rho = 0.
"""

import numpy as np

from mcvo.core.arrays import Floats, Ints, as_kernel_array, look_up
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.geometry import cholesky
from mcvo.geometry.observations import Observations, residual_and_gradient
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.rays import fill_tangent_basis

_RHO_INFORMATION = 0.01
"""Damping in m^2 that keeps a point without parallax solvable: rho is known to 10 per metre."""
_CONVERGED_SIGMAS = 0.1
"""Iteration ends at a step below this many standard deviations, which is small beside the noise."""
_WARM_START_CONVERGED_SIGMAS = 2.0
"""The limit for a point that was solved before, which starts close and needs fewer iterations."""


def intersect(
    poses: Floats,
    observations: Observations,
    huber: float = np.inf,
    known: ScenePoints | None = None,
    min_rho: float = 0.0,
) -> ScenePoints:
    """Triangulate a point for each id, from observations that are sorted by id.

    `poses` (K, 4, 4) are `T_world_body` by view, and `huber` is in standard deviations. Points that
    are `known` from nearly the same rays and poses start from there, which is quicker. `min_rho` is
    the least inverse distance in 1/m; a negative one lets diverging rays put their point past
    infinity.
    """
    starts, _ = observations.groups()
    count = len(starts) - 1
    points = ScenePoints(
        observations.ids[starts[:-1]], np.zeros((count, 4)), np.empty((count, 4, 3))
    )
    if known is not None:
        rows, found = look_up(known.ids, points.ids)
        points.X[found] = known.X.take(rows, axis=0)
    _intersect(
        as_kernel_array(poses),
        starts,
        as_kernel_array(observations.views, np.int64),
        as_kernel_array(observations.origins),
        as_kernel_array(observations.rays),
        as_kernel_array(observations.whitening),
        float(huber),
        float(min_rho),
        points.X,
        points.spread,
    )
    return points


@kernel
def _intersect(
    poses: Floats,
    starts: Ints,
    views: Ints,
    origins: Floats,
    rays: Floats,
    whitening: Floats,
    huber: float,
    min_rho: float,
    X: Floats,
    spread: Floats,
) -> None:
    """Run Gauss-Newton on (d, rho), from X or, if that is 0, the first ray and a linear rho."""
    basis = np.empty((2, 3))
    normal = np.empty((3, 3))
    step = np.empty(3)
    d = np.empty(3)
    centres = np.empty(origins.shape)
    W = np.empty(whitening.shape)
    for p in range(len(starts) - 1):
        first = starts[p]
        n = starts[p + 1] - starts[p]
        _into_world(poses, views, origins, whitening, first, centres[:n], W)
        rho = _from_point(X[p], centres[0], d)
        tolerance = _WARM_START_CONVERGED_SIGMAS
        if not rho >= min_rho:
            for a in range(3):
                d[a] = _rotated_component(poses[views[first]], a, rays[first])
            rho = _linear_rho(centres[:n], W, d)
            tolerance = _CONVERGED_SIGMAS
        for _ in range(8):
            fill_tangent_basis(d[0], d[1], d[2], basis)
            _normal_equations(centres[:n], W, d, rho, basis, huber, normal, step)
            rho, squared_step = _step(normal, step, basis, d, rho, min_rho)
            if squared_step < tolerance**2:
                break
        _store(d, rho, centres[0], basis, normal, X[p], spread[p])


@inner_kernel
def _into_world(
    poses: Floats,
    views: Ints,
    origins: Floats,
    whitening: Floats,
    first: int,
    centres: Floats,
    W: Floats,
) -> None:
    """Fill `centres` with R origin + t and W with whitening R^T, for the rays from `first` on."""
    for i in range(len(centres)):
        T = poses[views[first + i]]
        ray = first + i
        for a in range(3):
            centres[i, a] = T[a, 3] + _rotated_component(T, a, origins[ray])
            W[i, 0, a] = _rotated_component(T, a, whitening[ray, 0])
            W[i, 1, a] = _rotated_component(T, a, whitening[ray, 1])


@inner_kernel
def _rotated_component(T: Floats, a: int, v: Floats) -> float:
    """Return (R v)[a], where R is the rotation of T."""
    return float(T[a, 0] * v[0] + T[a, 1] * v[1] + T[a, 2] * v[2])


@inner_kernel
def _from_point(X: Floats, centre: Floats, d: Floats) -> float:
    """Fill d and return rho, for a point X. NaN if X is 0."""
    x = X[0] - X[3] * centre[0]
    y = X[1] - X[3] * centre[1]
    z = X[2] - X[3] * centre[2]
    length = np.sqrt(x * x + y * y + z * z)
    d[0] = x / length
    d[1] = y / length
    d[2] = z / length
    return float(X[3] / length)


@inner_kernel
def _step(
    L: Floats, step: Floats, basis: Floats, d: Floats, rho: float, min_rho: float
) -> tuple[float, float]:
    """Solve the normal equations in place and update d. Return rho and the step's chi-squared."""
    cholesky.factorize(L)
    cholesky.solve_lower(L, step)
    step[2] = max(step[2] / L[2, 2], min_rho - rho)  # Clamp rho before solving for d.
    squared_step = step[0] ** 2 + step[1] ** 2 + (step[2] * L[2, 2]) ** 2
    step[1] = (step[1] - L[2, 1] * step[2]) / L[1, 1]
    step[0] = (step[0] - L[1, 0] * step[1] - L[2, 0] * step[2]) / L[0, 0]
    length = np.sqrt(1 + step[0] ** 2 + step[1] ** 2)
    for a in range(3):
        d[a] = (d[a] + step[0] * basis[0, a] + step[1] * basis[1, a]) / length
    return (rho + step[2]) / length, squared_step


@inner_kernel
def _linear_rho(centres: Floats, W: Floats, d: Floats) -> float:
    """Return the least-squares rho >= 0 of W (d + rho (c_first - c)) = 0."""
    numerator = 0.0
    denominator = _RHO_INFORMATION
    for i in range(len(centres)):
        for k in range(2):
            at_infinity = slope = 0.0
            for a in range(3):
                at_infinity += W[i, k, a] * d[a]
                slope += W[i, k, a] * (centres[0, a] - centres[i, a])
            numerator -= at_infinity * slope
            denominator += slope * slope
    return max(numerator / denominator, 0.0)


@inner_kernel
def _normal_equations(
    centres: Floats,
    W: Floats,
    d: Floats,
    rho: float,
    basis: Floats,
    huber: float,
    normal: Floats,
    rhs: Floats,
) -> None:
    """Fill J^T J (its lower triangle) and -J^T r, for steps of d in `basis` and of rho."""
    normal[:] = 0.0
    rhs[:] = 0.0
    normal[2, 2] = _RHO_INFORMATION
    for i in range(len(centres)):
        bx = centres[0, 0] - centres[i, 0]
        by = centres[0, 1] - centres[i, 1]
        bz = centres[0, 2] - centres[i, 2]
        x = d[0] + rho * bx
        y = d[1] + rho * by
        z = d[2] + rho * bz
        components = (
            residual_and_gradient(W, i, 0, x, y, z),
            residual_and_gradient(W, i, 1, x, y, z),
        )
        error = np.sqrt(components[0][0] ** 2 + components[1][0] ** 2)
        weight = 1.0 if error <= huber else huber / error
        for r, gx, gy, gz in components:
            J = (
                gx * basis[0, 0] + gy * basis[0, 1] + gz * basis[0, 2],
                gx * basis[1, 0] + gy * basis[1, 1] + gz * basis[1, 2],
                gx * bx + gy * by + gz * bz,
            )
            for a in range(3):
                rhs[a] -= weight * J[a] * r
                for b in range(a + 1):
                    normal[a, b] += weight * J[a] * J[b]


@inner_kernel
def _store(
    d: Floats, rho: float, centre: Floats, basis: Floats, L: Floats, X: Floats, spread: Floats
) -> None:
    """Fill X = (d + rho c, rho) and spread = dX/d(d, rho) L^-T, both over the length of X."""
    for a in range(3):
        X[a] = d[a] + rho * centre[a]
        spread[a, 0] = basis[0, a]
        spread[a, 1] = basis[1, a]
        spread[a, 2] = centre[a]
    X[3] = rho
    spread[3, 0] = 0.0
    spread[3, 1] = 0.0
    spread[3, 2] = 1.0
    length = np.sqrt(X[0] ** 2 + X[1] ** 2 + X[2] ** 2 + X[3] ** 2)
    for a in range(4):
        cholesky.solve_lower(L, spread[a])
        X[a] /= length
        for j in range(3):
            spread[a, j] /= length
