"""The coplanarity of two rays and the baseline between them."""

import numpy as np

from mcvo.core.arrays import Floats, Pose, as_kernel_array
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.geometry.poses import skew
from mcvo.geometry.rays import fill_tangent_basis


def coplanarity(
    T_b_a: Pose, rays_a: Floats, covariance_a: Floats, rays_b: Floats, covariance_b: Floats
) -> tuple[Floats, Floats]:
    """Return each ray b's residual from the epipolar plane of ray a, and its standard deviation.

    Both are (N,), in radians. The residual is b^T E a over the length of the plane's normal E a.
    The rays are (N, 3), with covariances (N, 2, 2) in their tangent planes.
    """
    E = skew(T_b_a[:3, 3]) @ T_b_a[:3, :3]
    return _coplanarity(
        E,
        as_kernel_array(rays_a),
        as_kernel_array(covariance_a),
        as_kernel_array(rays_b),
        as_kernel_array(covariance_b),
    )


@kernel
def _coplanarity(
    E: Floats, rays_a: Floats, covariance_a: Floats, rays_b: Floats, covariance_b: Floats
) -> tuple[Floats, Floats]:
    """Return b^T E a / |E a| for each pair of rays, and its standard deviation to first order."""
    residuals = np.empty(len(rays_a))
    sigmas = np.empty(len(rays_a))
    by_a = np.empty(3)
    by_b = np.empty(3)
    basis = np.empty((2, 3))
    for i in range(len(rays_a)):
        a = rays_a[i]
        b = rays_b[i]
        for k in range(3):
            by_a[k] = E[0, k] * b[0] + E[1, k] * b[1] + E[2, k] * b[2]
            by_b[k] = _dot(E[k], a)
        variance = _variance(by_a, a, covariance_a[i], basis)
        variance += _variance(by_b, b, covariance_b[i], basis)
        scale = np.sqrt(_dot(by_b, by_b)) + 1e-12
        residuals[i] = _dot(b, by_b) / scale
        sigmas[i] = np.sqrt(variance) / scale
    return residuals, sigmas


@inner_kernel
def _variance(gradient: Floats, ray: Floats, C: Floats, basis: Floats) -> float:
    """Return the variance of gradient . ray, for a ray with covariance C in its tangent plane."""
    fill_tangent_basis(ray[0], ray[1], ray[2], basis)
    u = _dot(basis[0], gradient)
    v = _dot(basis[1], gradient)
    return float(u * u * C[0, 0] + u * v * (C[0, 1] + C[1, 0]) + v * v * C[1, 1])


@inner_kernel
def _dot(a: Floats, b: Floats) -> float:
    return float(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])
