"""Unit rays and their uncertainty, which lives in each ray's tangent plane."""

import numpy as np

from mcvo.core.arrays import Floats, as_kernel_array
from mcvo.core.jit.decorators import inner_kernel, kernel


def unit(vectors: Floats) -> Floats:
    """Return vectors (..., D) scaled to length 1."""
    return np.asarray(vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None])


def tangent_basis(rays: Floats) -> Floats:
    """Return two orthonormal rows (N, 2, 3) at right angles to each unit ray (N, 3).

    Every 2 x 2 ray covariance in mcvo refers to this basis.
    """
    basis = np.empty((len(rays), 2, 3))
    _fill_tangent_bases(as_kernel_array(rays), basis)
    return basis


def whitening(rays: Floats, covariance: Floats) -> Floats:
    """Return the matrices W (N, 2, 3) that map a direction u near each ray to a residual W @ u.

    The residual is u's offset in the ray's tangent plane, in standard deviations of the ray's
    `covariance` (N, 2, 2): W = inverse(cholesky(covariance)) @ tangent_basis.
    """
    W = tangent_basis(rays)
    if np.shape(covariance) != (len(rays), 2, 2):
        covariance = np.broadcast_to(covariance, (len(rays), 2, 2))
    _whiten_all(W, as_kernel_array(covariance))
    return W


@inner_kernel
def whiten(W: Floats, c00: float, c10: float, c11: float) -> None:
    """Overwrite W (2, 3) with L^-1 W, where L L^T is the covariance [[c00, c10], [c10, c11]]."""
    l00 = np.sqrt(c00)
    l10 = c10 / l00
    l11 = np.sqrt(c11 - l10**2)
    for a in range(3):
        W[0, a] /= l00
        W[1, a] = (W[1, a] - l10 * W[0, a]) / l11


@inner_kernel
def fill_tangent_basis(x: float, y: float, z: float, basis: Floats) -> None:
    """Fill `basis` (2, 3) with the x and y axes, rotated from the nearer pole to the ray.

    The rotation is the shortest one.
    """
    sign = 1.0 if z >= 0 else -1.0
    a = -1.0 / (sign + z)
    basis[0, 0] = 1 + sign * x * x * a
    basis[0, 1] = sign * x * y * a
    basis[0, 2] = -sign * x
    basis[1, 0] = x * y * a
    basis[1, 1] = sign + y * y * a
    basis[1, 2] = -y


@kernel
def _fill_tangent_bases(rays: Floats, bases: Floats) -> None:
    for i in range(len(rays)):
        fill_tangent_basis(rays[i, 0], rays[i, 1], rays[i, 2], bases[i])


@kernel
def _whiten_all(W: Floats, covariance: Floats) -> None:
    for i in range(len(W)):
        whiten(W[i], covariance[i, 0, 0], covariance[i, 1, 0], covariance[i, 1, 1])
