"""Unit rays and their uncertainty, which lives in each ray's tangent plane."""

import numpy as np

from mcvo.arrays import Floats, kernel


def unit(vectors: Floats) -> Floats:
    """Vectors (..., D) scaled to length 1."""
    return np.asarray(vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None])


def tangent_basis(rays: Floats) -> Floats:
    """Two orthonormal rows (N, 2, 3) at right angles to each unit ray (N, 3).

    Every 2 x 2 ray covariance in mcvo refers to this basis.
    """
    basis = np.empty((len(rays), 2, 3))
    _fill_tangent_bases(np.ascontiguousarray(rays, float), basis)
    return basis


def whitening(rays: Floats, covariance: Floats) -> Floats:
    """The matrices W (N, 2, 3) that turn a direction u near each ray into a residual W @ u.

    The residual is u's offset in the ray's tangent plane, in standard deviations of the ray's
    `covariance` (N, 2, 2): W = inverse(cholesky(covariance)) @ tangent_basis.
    """
    W = tangent_basis(rays)
    l00 = np.sqrt(covariance[:, 0, 0, None])
    l10 = covariance[:, 1, 0, None] / l00
    W[:, 0] /= l00
    W[:, 1] = (W[:, 1] - l10 * W[:, 0]) / np.sqrt(covariance[:, 1, 1, None] - l10**2)
    return W


@kernel
def fill_tangent_basis(x: float, y: float, z: float, basis: Floats) -> None:
    """The x and y axes, turned by the shortest rotation from the nearer pole to the ray."""
    sign = 1.0 if z >= 0 else -1.0
    a = -1.0 / (sign + z)
    basis[0, 0], basis[0, 1], basis[0, 2] = 1 + sign * x * x * a, sign * x * y * a, -sign * x
    basis[1, 0], basis[1, 1], basis[1, 2] = x * y * a, sign + y * y * a, -y


@kernel
def _fill_tangent_bases(rays: Floats, bases: Floats) -> None:
    for i in range(len(rays)):
        fill_tangent_basis(rays[i, 0], rays[i, 1], rays[i, 2], bases[i])
