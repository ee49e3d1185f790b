"""Forward intersection: the scene point that best fits its rays, however far away it is.

A point is solved as a direction d and an inverse distance rho from the centre c of its first ray,
X = (d + rho c, rho). That is well conditioned anywhere in the map, and at rho = 0.
"""

import numpy as np

from mcvo.arrays import Floats, Ints, kernel
from mcvo.geometry import cholesky
from mcvo.geometry.observations import Observations, residual_and_gradient
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.rays import fill_tangent_basis

_RHO_INFORMATION = 0.01
"""Damping in m^2 that keeps a point without parallax solvable: rho is known to 10 per metre."""


def intersect(poses: Floats, seen: Observations, huber: float = np.inf) -> ScenePoints:
    """Intersect rays that are sorted by id, seen from `poses[seen.views]` (T_world_body)."""
    starts, _ = seen.groups()
    count = len(starts) - 1
    points = ScenePoints(seen.ids[starts[:-1]], np.empty((count, 4)), np.empty((count, 4, 3)))
    world = _into_world(
        np.ascontiguousarray(poses), seen.views, seen.origins, seen.rays, seen.whitening
    )
    _intersect(starts, *world, float(huber), points.X, points.spread)
    return points


@kernel
def _into_world(
    poses: Floats, views: Ints, origins: Floats, rays: Floats, W: Floats
) -> tuple[Floats, Floats, Floats]:
    centres, directions, turned = np.zeros(origins.shape), np.zeros(rays.shape), np.zeros(W.shape)
    for i in range(len(views)):
        for a in range(3):
            centres[i, a] = poses[views[i], a, 3]
            for b in range(3):
                R_ab = poses[views[i], a, b]
                centres[i, a] += R_ab * origins[i, b]
                directions[i, a] += R_ab * rays[i, b]
                turned[i, 0, a] += R_ab * W[i, 0, b]
                turned[i, 1, a] += R_ab * W[i, 1, b]
    return centres, directions, turned


@kernel
def _intersect(
    starts: Ints, centres: Floats, rays: Floats, W: Floats, huber: float, X: Floats, spread: Floats
) -> None:
    """Gauss-Newton on (d, rho), from the first ray and a linear guess of rho."""
    basis, normal, step, d = np.empty((2, 3)), np.empty((3, 3)), np.empty(3), np.empty(3)
    for p in range(len(starts) - 1):
        first, end = starts[p], starts[p + 1]
        d[0], d[1], d[2] = rays[first, 0], rays[first, 1], rays[first, 2]
        rho = _linear_rho(centres[first:end], W[first:end], d)
        for _ in range(8):
            fill_tangent_basis(d[0], d[1], d[2], basis)
            _normal_equations(centres[first:end], W[first:end], d, rho, basis, huber, normal, step)
            cholesky.factorize(normal)
            cholesky.solve_lower(normal, step)
            step[2] = max(step[2] / normal[2, 2], -rho)  # Stop at infinity; d allows for that.
            moved = step[0] ** 2 + step[1] ** 2 + (step[2] * normal[2, 2]) ** 2
            step[1] = (step[1] - normal[2, 1] * step[2]) / normal[1, 1]
            step[0] = (step[0] - normal[1, 0] * step[1] - normal[2, 0] * step[2]) / normal[0, 0]
            length = np.sqrt(1 + step[0] ** 2 + step[1] ** 2)
            for a in range(3):
                d[a] = (d[a] + step[0] * basis[0, a] + step[1] * basis[1, a]) / length
            rho = (rho + step[2]) / length
            if moved < 0.01:
                break
        _store(d, rho, centres[first], basis, normal, X[p], spread[p])


@kernel
def _linear_rho(centres: Floats, W: Floats, d: Floats) -> float:
    """Least squares on W (d + rho (c_first - c)) = 0."""
    top, bottom = 0.0, _RHO_INFORMATION
    for i in range(len(centres)):
        for k in range(2):
            at_infinity = slope = 0.0
            for a in range(3):
                at_infinity += W[i, k, a] * d[a]
                slope += W[i, k, a] * (centres[0, a] - centres[i, a])
            top -= at_infinity * slope
            bottom += slope * slope
    return max(top / bottom, 0.0)


@kernel
def _normal_equations(
    centres: Floats, W: Floats, d: Floats, rho: float, basis: Floats, huber: float,
    normal: Floats, right: Floats,
) -> None:  # fmt: skip
    """Fill J^T J (its lower triangle) and -J^T r, for steps of d in `basis` and of rho."""
    normal[:], right[:] = 0.0, 0.0
    normal[2, 2] = _RHO_INFORMATION
    for i in range(len(centres)):
        bx, by = centres[0, 0] - centres[i, 0], centres[0, 1] - centres[i, 1]
        bz = centres[0, 2] - centres[i, 2]
        x, y, z = d[0] + rho * bx, d[1] + rho * by, d[2] + rho * bz
        both = (residual_and_gradient(W, i, 0, x, y, z), residual_and_gradient(W, i, 1, x, y, z))
        error = np.sqrt(both[0][0] ** 2 + both[1][0] ** 2)
        weight = 1.0 if error <= huber else huber / error
        for r, gx, gy, gz in both:
            J = (
                gx * basis[0, 0] + gy * basis[0, 1] + gz * basis[0, 2],
                gx * basis[1, 0] + gy * basis[1, 1] + gz * basis[1, 2],
                gx * bx + gy * by + gz * bz,
            )
            for a in range(3):
                right[a] -= weight * J[a] * r
                for b in range(a + 1):
                    normal[a, b] += weight * J[a] * J[b]


@kernel
def _store(
    d: Floats, rho: float, centre: Floats, basis: Floats, L: Floats, X: Floats, spread: Floats
) -> None:
    """X = (d + rho c, rho) and spread = dX/d(d, rho) L^-T, both over the length of X."""
    for a in range(3):
        X[a] = d[a] + rho * centre[a]
        spread[a, 0], spread[a, 1], spread[a, 2] = basis[0, a], basis[1, a], centre[a]
    X[3], spread[3, 0], spread[3, 1], spread[3, 2] = rho, 0.0, 0.0, 1.0
    length = np.sqrt(X[0] ** 2 + X[1] ** 2 + X[2] ** 2 + X[3] ** 2)
    for a in range(4):
        cholesky.solve_lower(L, spread[a])
        X[a] /= length
        for j in range(3):
            spread[a, j] /= length
