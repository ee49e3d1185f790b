"""A look-up table from pixels to rays, many times faster than inverting the lens model."""

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.geometry.rays import fill_tangent_basis
from mcvo.rig import Camera

SPACING = 4
"""Pixels between the nodes. Parabolas through them are good to a thousandth of a pixel."""


class RayTable:
    """The rays of every `SPACING`-th pixel, NaN where the camera has none."""

    def __init__(self, camera: Camera) -> None:
        v, u = np.mgrid[0 : camera.height : SPACING, 0 : camera.width : SPACING]
        rays, valid = camera.unproject(np.column_stack([u.ravel(), v.ravel()]).astype(float))
        rays[~valid] = np.nan
        self._nodes = rays.reshape(*u.shape, 3)
        self.in_view = valid.reshape(u.shape)
        """Which nodes have a ray."""

    def look_up(self, pixels: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
        """Return rays (N, 3), their slopes by pixel (N, 2, 3) and their covariances (N, 2, 2).

        `covariance` is the pixels'. All are NaN outside the image, or next to a node without a ray.
        """
        return _look_up(self._nodes, pixels, covariance)

    def mean_pixels(self, pixels: Floats, axes: Floats) -> Floats:
        """Return the pixels of the mean rays of patches with second moments axes @ axes^T."""
        return _mean_pixels(self._nodes, pixels, axes)


@kernel
def _mean_pixels(nodes: Floats, pixels: Floats, axes: Floats) -> Floats:
    """Shift each pixel by trace(A A^T f'') / 2, mapped back through the slopes of the rays f."""
    means = pixels.copy()
    for i in range(len(pixels)):
        x = pixels[i, 0] / SPACING
        y = pixels[i, 1] / SPACING
        A = axes[i]
        if not _covers(nodes, x, y):
            continue
        u, v = _nearest(nodes, x, y)
        xx = A[0, 0] ** 2 + A[0, 1] ** 2
        yy = A[1, 0] ** 2 + A[1, 1] ** 2
        xy = A[0, 0] * A[1, 0] + A[0, 1] * A[1, 1]
        uu = uv = vv = along_u = along_v = 0.0
        for a in range(3):
            f_u, f_v, f_uu, f_uv, f_vv = _differences(nodes, u, v, a)
            bend = (xx * f_uu + 2 * xy * f_uv + yy * f_vv) / (2 * SPACING)
            uu = uu + f_u * f_u
            uv = uv + f_u * f_v
            vv = vv + f_v * f_v
            along_u = along_u + f_u * bend
            along_v = along_v + f_v * bend
        means[i, 0] += (vv * along_u - uv * along_v) / (uu * vv - uv * uv)
        means[i, 1] += (uu * along_v - uv * along_u) / (uu * vv - uv * uv)
    return means


@inner_kernel
def _differences(f: Floats, u: int, v: int, a: int) -> tuple[float, float, float, float, float]:
    """Return the central differences f_u, f_v, f_uu, f_uv and f_vv of component a at a node."""
    left = f[v, u - 1, a]
    right = f[v, u + 1, a]
    up = f[v - 1, u, a]
    down = f[v + 1, u, a]
    mixed = f[v + 1, u + 1, a] - f[v + 1, u - 1, a] - f[v - 1, u + 1, a] + f[v - 1, u - 1, a]
    twice = 2 * f[v, u, a]
    return (right - left) / 2, (down - up) / 2, left + right - twice, mixed / 4, up + down - twice


@kernel
def _look_up(nodes: Floats, pixels: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
    n = len(pixels)
    basis = np.empty((2, 3))
    rays = np.zeros((n, 3))
    slopes = np.zeros((n, 2, 3))
    propagated = np.empty((n, 2, 2))
    for i in range(n):
        _interpolate(nodes, pixels[i, 0] / SPACING, pixels[i, 1] / SPACING, rays[i], slopes[i])
        fill_tangent_basis(rays[i, 0], rays[i, 1], rays[i, 2], basis)
        _propagate(basis, slopes[i], covariance[i], propagated[i])
    return rays, slopes, propagated


@inner_kernel
def _interpolate(nodes: Floats, x: float, y: float, ray: Floats, slopes: Floats) -> None:
    """Add the biquadratic through the nine nodes nearest to (x, y), and its slopes per pixel."""
    if not _covers(nodes, x, y):
        ray[:] = np.nan
        slopes[:] = np.nan
        return
    u, v = _nearest(nodes, x, y)
    for row in range(-1, 2):
        weight_y, slope_y = lagrange_weight(row, y - v)
        for column in range(-1, 2):
            weight_x, slope_x = lagrange_weight(column, x - u)
            for a in range(3):
                node = nodes[v + row, u + column, a]
                ray[a] += weight_x * weight_y * node
                slopes[0, a] += slope_x * weight_y * node / SPACING
                slopes[1, a] += weight_x * slope_y * node / SPACING
    length = np.sqrt(ray[0] ** 2 + ray[1] ** 2 + ray[2] ** 2)
    for a in range(3):
        ray[a] /= length


@inner_kernel
def _covers(nodes: Floats, x: float, y: float) -> bool:
    return bool(0 <= x <= nodes.shape[1] and 0 <= y <= nodes.shape[0])


@inner_kernel
def _nearest(nodes: Floats, x: float, y: float) -> tuple[int, int]:
    """Return the nearest node that has eight neighbours."""
    u = int(x + 0.5)
    v = int(y + 0.5)
    return min(max(u, 1), nodes.shape[1] - 2), min(max(v, 1), nodes.shape[0] - 2)


@inner_kernel
def lagrange_weight(node: int, t: float) -> tuple[float, float]:
    """Return the Lagrange weight at t of one of the nodes -1, 0 and 1, and its derivative."""
    return (1 - t * t, -2 * t) if node == 0 else (t * (t + node) / 2, t + node / 2)


@inner_kernel
def _propagate(basis: Floats, slopes: Floats, C: Floats, result: Floats) -> None:
    """Set result = J C J^T, with J = basis slopes^T."""
    a = b = c = d = 0.0
    for k in range(3):
        a = a + basis[0, k] * slopes[0, k]
        b = b + basis[0, k] * slopes[1, k]
        c = c + basis[1, k] * slopes[0, k]
        d = d + basis[1, k] * slopes[1, k]
    result[0, 0] = a * a * C[0, 0] + 2 * a * b * C[0, 1] + b * b * C[1, 1]
    result[1, 1] = c * c * C[0, 0] + 2 * c * d * C[0, 1] + d * d * C[1, 1]
    result[0, 1] = result[1, 0] = a * c * C[0, 0] + (a * d + b * c) * C[0, 1] + b * d * C[1, 1]
