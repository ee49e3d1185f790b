"""The coplanarity of two rays and the baseline between them."""

import numpy as np

from mcvo.arrays import Floats, Pose
from mcvo.geometry.poses import skew
from mcvo.geometry.rays import tangent_basis


def coplanarity(
    T_b_a: Pose, rays_a: Floats, covariance_a: Floats, rays_b: Floats, covariance_b: Floats
) -> tuple[Floats, Floats]:
    """How far each ray b misses the epipolar plane of ray a, and the standard deviation of that.

    Both are angles (N,). The miss is b^T E a, scaled by the length of the plane's normal E a.
    """
    E = skew(T_b_a[:3, 3]) @ T_b_a[:3, :3]
    by_b, by_a = rays_a @ E.T, rays_b @ E
    variance = _variance(by_a, rays_a, covariance_a) + _variance(by_b, rays_b, covariance_b)
    scale = np.linalg.norm(by_b, axis=1) + 1e-12
    return np.einsum("ni,ni->n", rays_b, by_b) / scale, np.sqrt(variance) / scale


def _variance(gradient: Floats, rays: Floats, covariance: Floats) -> Floats:
    reduced = np.einsum("nij,nj->ni", tangent_basis(rays), gradient)
    return np.asarray(np.einsum("ni,nij,nj->n", reduced, covariance, reduced))
