"""The relative poses of a central camera that five pairs of rays allow (Stewénius 2006).

The equations b^T E a = 0 leave E = x E_0 + y E_1 + z E_2 + E_3. An essential matrix also has

    det E = 0        2 E E^T E - trace(E E^T) E = 0

These ten cubics give the ten monomials of degree 3 in terms of the ten of lower degree. So
multiplication by x is a linear map on the latter, and their values at a solution are an
eigenvector of it.
"""

from itertools import combinations_with_replacement, product

import numpy as np

from mcvo.core.arrays import Floats

_MONOMIALS: list[tuple[int, ...]] = sorted(
    combinations_with_replacement(range(4), 3), key=lambda factors: 3 in factors
)
"""Each as three factors out of (x, y, z, 1). The ten of degree 3 come first."""
_COLLECT = np.eye(20)[[_MONOMIALS.index(tuple(sorted(f))) for f in product(range(4), repeat=3)]]
"""(64, 20) Adds up the products that differ only in the order of their factors."""
_TIMES_X = [_MONOMIALS.index((0, *factors[:2])) for factors in _MONOMIALS[10:]]
"""For each of the ten monomials of lower degree, the index of its product with x."""
_UNKNOWNS = [_MONOMIALS.index((factor, 3, 3)) - 10 for factor in range(4)]
"""The indices of x, y, z and 1 among the ten monomials of lower degree."""
_ROTATION_Z_90 = np.array([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
"""The rotation W by 90 degrees about z. E = U S V^T has the rotations U W V^T and U W^T V^T."""
_MIXING = np.linalg.qr(np.cos(np.arange(16.0) ** 2).reshape(4, 4))[0]
"""An arbitrary rotation of the basis, so that no special motion has an E without a part of E_3."""


def five_point_poses(a: Floats, b: Floats) -> Floats:
    """Return each `T_b_a` (K, 4, 4), K <= 10, that puts the points in front of both views.

    `a` and `b` are unit rays (5, 3), in any direction. The translations have length 1.
    """
    poses = _decompose(_essential_matrices(a, b))
    rotated = a @ poses[:, :3, :3].transpose(0, 2, 1)
    t = poses[:, None, :3, 3]
    # The depths in depth_b b = depth_a R a + t, each times 1 - cosine^2.
    cosine = np.sum(rotated * b, axis=2)
    along_a = np.sum(t * rotated, axis=2)
    along_b = np.sum(t * b, axis=2)
    is_in_front = (cosine * along_b > along_a) & (along_b > cosine * along_a)
    return np.asarray(poses[is_in_front.all(axis=1)])


def _essential_matrices(a: Floats, b: Floats) -> Floats:
    """Return the real solutions E (K, 3, 3); none if the rays are degenerate."""
    try:
        null_space = np.linalg.svd((b[:, :, None] * a[:, None, :]).reshape(5, 9))[2][5:]
        basis = (_MIXING @ null_space).reshape(4, 3, 3)
        cubics = _constraints(basis)
        in_lower_degrees = np.vstack([-np.linalg.solve(cubics[:, :10], cubics[:, 10:]), np.eye(10)])
        values, vectors = np.linalg.eig(in_lower_degrees[_TIMES_X])
    except np.linalg.LinAlgError:
        return np.zeros((0, 3, 3))
    weights = vectors[_UNKNOWNS][:, values.imag == 0].real
    return np.asarray(np.einsum("ik,iab->kab", weights, basis))


def _constraints(basis: Floats) -> Floats:
    """Return the coefficients (10, 20) of the cubics, for the `basis` E_0 to E_3 (4, 3, 3)."""
    squares = np.einsum("iab,jcb->ijac", basis, basis)
    cubes = np.einsum("ijac,kcd->adijk", squares, basis)
    traces = np.einsum("ijaa,kcd->cdijk", squares, basis)
    cofactors = np.cross(basis[:, None, 1], basis[None, :, 2])
    determinant = np.einsum("ia,jka->ijk", basis[:, 0], cofactors)
    products = np.vstack([determinant.reshape(1, 64), (2 * cubes - traces).reshape(9, 64)])
    return np.asarray(products @ _COLLECT)


def _decompose(E: Floats) -> Floats:
    """Return the poses (4 K, 4, 4) with E ~ [t]x R: two rotations, each with both signs of t."""
    U, _, Vt = np.linalg.svd(E)
    U *= np.linalg.det(U @ Vt)[:, None, None]
    poses = np.tile(np.eye(4), (2, 2, len(E), 1, 1))
    poses[0, ..., :3, :3] = U @ _ROTATION_Z_90 @ Vt
    poses[1, ..., :3, :3] = U @ _ROTATION_Z_90.T @ Vt
    poses[:, 0, :, :3, 3] = U[:, :, 2]
    poses[:, 1, :, :3, 3] = -U[:, :, 2]
    return poses.reshape(-1, 4, 4)
