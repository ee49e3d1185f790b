"""What all lens models share: the valid domain, the inverse, and variance propagation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from mcvo.core.arrays import Bools, Floats
from mcvo.geometry.rays import tangent_basis, unit

_AZIMUTHS = np.linspace(-np.pi, np.pi, 33)
"""The directions around the axis in which the valid domain is sampled, in radians."""
_ANGLES = np.radians(np.arange(0, 179.9, 0.25))
"""The sampled angles off axis, in radians. They give the domain's edge to about half a degree."""
_STEP = 1e-6
"""The finite-difference step in radians: far below a pixel, and far above rounding error."""
_TOLERANCE_PX = 1e-6
"""The reprojection error to which `unproject` converges, far below any tracking noise."""
_MAX_PIXEL = 1e9
"""Larger pixel coordinates count as invalid, which keeps Newton's method from overflowing."""
_MAX_NEWTON_ITERATIONS = 20
"""A pixel whose ray has not converged after so many steps is taken to have none."""


@dataclass(frozen=True)
class Lens(ABC):
    """A map from rays (+z forward) to pixels, with (0, 0) at the centre of the first pixel.

    A model only says where a ray meets the normalized image plane. Its domain ends where the
    image radius stops growing with the angle off axis, because past that two rays share a pixel.
    """

    fx: float
    fy: float
    cx: float
    cy: float
    coefficients: tuple[float, ...] = ()

    name: ClassVar[str]

    @abstractmethod
    def to_plane(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        """Return the normalized image coordinates of unit rays; NaN where they are undefined."""

    @property
    def parameters(self) -> Floats:
        """fx, fy, cx, cy and the coefficients as one vector."""
        return np.array([self.fx, self.fy, self.cx, self.cy, *self.coefficients], float)

    def with_parameters(self, parameters: Floats) -> Self:
        """Return the same model with another `parameters` vector."""
        fx, fy, cx, cy, *coefficients = map(float, parameters)
        return replace(self, fx=fx, fy=fy, cx=cx, cy=cy, coefficients=tuple(coefficients))

    @property
    def max_angle(self) -> float:
        """The largest angle off axis in the valid domain, in radians."""
        return float(self._domain[0].max())

    def pixels_of(self, rays: Floats) -> Floats:
        """Return the pixels (..., 2) of unit rays (..., 3), even of those outside the domain."""
        pixels = np.empty((*rays.shape[:-1], 2))
        with np.errstate(all="ignore"):
            # On strided arrays, NumPy 1 rounds arctan2 differently from one address to another.
            u, v = self.to_plane(*np.moveaxis(rays, -1, 0).copy())
            pixels[..., 0] = self.fx * u + self.cx
            pixels[..., 1] = self.fy * v + self.cy
        return pixels

    def project(self, rays: Floats) -> tuple[Floats, Bools]:
        """Return the pixels (..., 2) of unit rays (..., 3), and which are in the valid domain."""
        limit = self._angle_limit(rays[..., 0], rays[..., 1])
        return self.pixels_of(rays), rays[..., 2] >= np.cos(limit)

    def unproject(self, pixels: Floats) -> tuple[Floats, Bools]:
        """Return the unit rays (N, 3) of pixels (N, 2), and which pixels have one.

        Newton's method runs on equidistant coordinates, which have no singularity at 90 degrees.
        """
        pixels = np.where(np.abs(pixels) < _MAX_PIXEL, pixels, np.nan)
        plane = (pixels - (self.cx, self.cy)) / (self.fx, self.fy)
        radius = np.maximum(np.hypot(plane[:, 0], plane[:, 1]), 1e-12)
        _, radii, angles = self._domain
        guess = plane * (np.interp(radius, radii, angles) / radius)[:, None]
        limit = self._angle_limit(plane[:, 0], plane[:, 1])
        pending = np.flatnonzero(np.isfinite(radius))
        valid = np.zeros(len(pixels), bool)
        for _ in range(_MAX_NEWTON_ITERATIONS):
            step, error = self._newton_step(guess[pending], pixels[pending])
            moved = guess[pending] + step
            angle = np.hypot(moved[:, 0], moved[:, 1]).clip(1e-12)
            shrink = np.minimum(limit[pending] / angle, 1.0)
            guess[pending] = moved * shrink[:, None]
            valid[pending] = error < _TOLERANCE_PX**0.5  # Convergence is quadratic.
            pending = pending[~valid[pending]]
            if not len(pending):
                break
        guess[~valid] = 0.0
        return equidistant_rays(guess), valid

    def jacobian(self, rays: Floats) -> Floats:
        """Return d pixel / d tangent coordinates (N, 2, 2) at unit rays (N, 3)."""
        steps = _STEP * tangent_basis(rays)
        ahead, behind = self.pixels_of(unit(rays[:, None] + np.stack([steps, -steps])))
        return np.asarray(np.swapaxes(ahead - behind, 1, 2) / (2 * _STEP))

    def pixels_by_intrinsics(self, pixels: Floats) -> Floats:
        """Return d pixel / d (fx, fy, cx, cy), (N, 2, 4), for the rays of `pixels` (N, 2)."""
        J = np.zeros((len(pixels), 2, 4))
        J[:, 0, 0] = (pixels[:, 0] - self.cx) / self.fx
        J[:, 1, 1] = (pixels[:, 1] - self.cy) / self.fy
        J[:, 0, 2] = J[:, 1, 3] = 1.0
        return J

    def rays_by_intrinsics(self, rays: Floats) -> Floats:
        """Return d ray / d (fx, fy, cx, cy), (N, 3, 4), at fixed pixels; 0 where undefined."""
        basis = tangent_basis(rays)
        probes = np.stack([rays, rays + _STEP * basis[:, 0], rays + _STEP * basis[:, 1]])
        pixels = self.pixels_of(probes)
        by_tangent = (pixels[1:] - pixels[0]).transpose(1, 2, 0) / _STEP
        J = -basis.swapaxes(1, 2) @ invert_2x2(by_tangent) @ self.pixels_by_intrinsics(pixels[0])
        return np.asarray(np.where(np.isfinite(J), J, 0.0))

    def ray_covariance(self, rays: Floats, pixel_covariance: Floats) -> Floats:
        """Propagate a pixel covariance into the tangent planes of rays (N, 3), as (N, 2, 2)."""
        J = invert_2x2(self.jacobian(rays))
        return J @ pixel_covariance @ np.swapaxes(J, 1, 2)

    def _newton_step(self, guess: Floats, pixels: Floats) -> tuple[Floats, Floats]:
        """Return the step (N, 2) of equidistant coordinates, and the pixel error (N,) before it."""
        probes = guess + np.array([[[0, 0]], [[_STEP, 0]], [[0, _STEP]]])
        here, along_x, along_y = self.pixels_of(equidistant_rays(probes))
        J = np.stack([along_x - here, along_y - here], axis=-1) / _STEP
        residual = pixels - here
        step = np.einsum("nij,nj->ni", invert_2x2(J), residual)
        step[~np.isfinite(step)] = 0.0
        return step, np.hypot(residual[:, 0], residual[:, 1])

    def _angle_limit(self, x: Floats, y: Floats) -> Floats:
        """Return the largest valid angle off axis at the azimuth of (x, y), in radians."""
        return np.asarray(np.interp(np.arctan2(y, x), _AZIMUTHS, self._domain[0]))

    @cached_property
    def _domain(self) -> tuple[Floats, Floats, Floats]:
        """The last valid angle at each azimuth, and one profile of radius against angle."""
        directions = np.stack([np.cos(_AZIMUTHS), np.sin(_AZIMUTHS)], axis=-1)[:, None]
        pixels = self.pixels_of(equidistant_rays(directions * _ANGLES[:, None]))
        with np.errstate(all="ignore"):
            radii = np.sum((pixels - pixels[:, :1]) / (self.fx, self.fy) * directions, axis=-1)
            last = np.cumprod(np.diff(radii, axis=1) > 0, axis=1).sum(axis=1)
        last = np.maximum(last - 1, 0)  # The turning point may lie before the last rising sample.
        widest = int(np.argmax(last))
        end = last[widest] + 1
        # A fold may begin anywhere between two azimuths, so each takes its neighbours' limits too.
        before = last[[-2, *range(len(last) - 1)]]
        after = last[[*range(1, len(last)), 1]]
        return _ANGLES[np.min([before, last, after], axis=0)], radii[widest, :end], _ANGLES[:end]


def equidistant_rays(coordinates: Floats) -> Floats:
    """Return the unit rays (..., 3) of (angle cos azimuth, angle sin azimuth) pairs (..., 2)."""
    angle = np.hypot(coordinates[..., 0], coordinates[..., 1]) + 1e-300
    rays = np.empty((*angle.shape, 3))
    rays[..., :2] = coordinates * (np.sin(angle) / angle)[..., None]
    rays[..., 2] = np.cos(angle)
    return rays


def invert_2x2(M: Floats) -> Floats:
    """Invert matrices (N, 2, 2). A singular one gives inf or NaN, not an exception."""
    adjugate = np.swapaxes(M[:, ::-1, ::-1], 1, 2) * np.array([[1, -1], [-1, 1]])
    determinant = M[:, 0, 0] * M[:, 1, 1] - M[:, 0, 1] * M[:, 1, 0]
    with np.errstate(all="ignore"):
        return np.asarray(adjugate / determinant[:, None, None])
