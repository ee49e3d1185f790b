"""The lens models. In the formulas (x, y, z) is a unit ray and theta its angle off axis."""

import math

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from mcvo.core.arrays import Floats
from mcvo.rig.lens import Lens


class Pinhole(Lens):
    """(x, y) / z, then radial-tangential distortion. Valid for z > 0.

    Coefficients: up to 14 in OpenCV's order, k1 k2 p1 p2 k3, the rational model's k4 k5 k6, the
    thin prism's s1 s2 s3 s4 and the sensor tilt tau_x tau_y. Those left out are zero.
    """

    name = "pinhole"

    def to_plane(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        z = _positive(z)
        return _distort(x / z, y / z, self.coefficients)


class KannalaBrandt(Lens):
    """r = theta + k1 theta^3 + k2 theta^5 + k3 theta^7 + k4 theta^9. Coefficients: k1..k4."""

    name = "kannala-brandt"

    def to_plane(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        u, v = _equidistant(x, y, z)
        factor = _power_series(u * u + v * v, self.coefficients)
        return u * factor, v * factor


class Chebyshev(Lens):
    """The equidistant model r = theta, corrected by Chebyshev polynomials (Schneider 2014, 2.2).

    With (u, v) the equidistant coordinates, each axis gains sum(c_ij T_i(u / S) T_j(v / S)) over
    2 <= i + j <= degree, where S is 100 degrees. Coefficients: those of u in the order of
    `terms(degree)`, then those of v. Their number gives the degree.
    """

    name = "chebyshev"
    SPAN = math.radians(100)
    """The angle S, in radians, that maps to the end of the polynomials' interval [-1, 1]."""

    @staticmethod
    def terms(degree: int) -> list[tuple[int, int]]:
        """Return the orders (i, j) up to a degree: (2, 0), (1, 1), (0, 2), (3, 0) and so on."""
        return [(total - j, j) for total in range(2, degree + 1) for j in range(total + 1)]

    @property
    def degree(self) -> int:
        """The highest total order, from (degree + 1)(degree + 2) - 6 coefficients."""
        return round((math.sqrt(25 + 4 * len(self.coefficients)) - 3) / 2)

    def to_plane(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        u, v = _equidistant(x, y, z)
        if not self.coefficients:
            return u, v
        i, j = np.transpose(self.terms(self.degree))
        T_u = chebyshev.chebvander(u / self.SPAN, self.degree)
        T_v = chebyshev.chebvander(v / self.SPAN, self.degree)
        correction = (T_u[..., i] * T_v[..., j]) @ np.reshape(self.coefficients, (2, -1)).T
        return u + correction[..., 0], v + correction[..., 1]


class Unified(Lens):
    """Mei's model: (x, y) / (z + xi), then distortion. Coefficients: xi, then k1 k2 p1 p2."""

    name = "unified"

    def to_plane(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        depth = _positive(z + self.coefficients[0])
        return _distort(x / depth, y / depth, self.coefficients[1:])


class DoubleSphere(Lens):
    """(x, y) / (alpha |(x, y, z + xi)| + (1 - alpha)(z + xi)). Coefficients: xi, alpha."""

    name = "double-sphere"

    def to_plane(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        xi, alpha = self.coefficients
        return _extended_unified(x, y, z + xi, alpha, 1.0)


class ExtendedUnified(Lens):
    """EUCM: (x, y) / (alpha sqrt(beta (x^2 + y^2) + z^2) + (1 - alpha) z).

    Coefficients: alpha, beta.
    """

    name = "eucm"

    def to_plane(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        alpha, beta = self.coefficients
        return _extended_unified(x, y, z, alpha, beta)


class FieldOfView(Lens):
    """r = atan(2 tan(theta) tan(w / 2)) / w. Coefficient: w."""

    name = "fov"

    def to_plane(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        w = max(abs(self.coefficients[0]), 1e-9)
        stretch = 2 * math.tan(w / 2)
        u, v = _equidistant(stretch * x, stretch * y, z)
        return u / w, v / w


class Scaramuzza(Lens):
    """The plane point (u, v) at radius r has the ray (u, v, 1 + a1 r + a2 r^2 + ...).

    The image axes are then sheared: (u + s_x v, v + s_y u). Coefficients: s_x, s_y, a1, a2, ...
    This is OCamCalib's direct polynomial, with radii in units of its constant term.
    """

    name = "scaramuzza"

    def to_plane(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        shear_x, shear_y, *a = self.coefficients
        off_axis = np.hypot(x, y) + 1e-300
        radii = np.tan(np.linspace(0, 1.55, 400))
        angles = np.arctan2(radii, _power_series(radii, tuple(a)))
        end = np.cumprod(np.diff(angles) > 0).sum() + 1
        r = np.interp(np.arctan2(off_axis, z), angles[:end], radii[:end], right=np.nan)
        slope = polynomial.polyder([1.0, *a])
        for _ in range(3):  # Newton's method on off_axis f(r) - z r = 0.
            residual = off_axis * _power_series(r, tuple(a)) - z * r
            r = r - residual / (off_axis * polynomial.polyval(r, slope) - z)
        u = x * r / off_axis
        v = y * r / off_axis
        return u + shear_x * v, v + shear_y * u


def _positive(values: Floats) -> Floats:
    """Return the values, with NaN for those that are not clearly positive."""
    return np.where(values > 1e-9, values, np.nan)


def _power_series(x: Floats, coefficients: tuple[float, ...]) -> Floats:
    """Return 1 + c1 x + c2 x^2 + ..."""
    total = np.zeros_like(x)
    for c in reversed(coefficients):
        total = (total + c) * x
    return total + 1.0


def _equidistant(x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Return the equidistant coordinates theta (x, y) / |(x, y)|."""
    off_axis = np.hypot(x, y) + 1e-300
    scale = np.arctan2(off_axis, z) / off_axis
    return x * scale, y * scale


def _extended_unified(
    x: Floats, y: Floats, z: Floats, alpha: float, beta: float
) -> tuple[Floats, Floats]:
    depth = _positive(alpha * np.sqrt(beta * (x * x + y * y) + z * z) + (1 - alpha) * z)
    return x / depth, y / depth


def _distort(u: Floats, v: Floats, coefficients: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Apply OpenCV's distortion to normalized image coordinates."""
    padded = (*coefficients, *[0.0] * 14)
    k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4, tau_x, tau_y = padded[:14]
    r2 = u * u + v * v
    radial = _power_series(r2, (k1, k2, k3))
    if k4 or k5 or k6:
        radial = radial / _positive(_power_series(r2, (k4, k5, k6)))
    u, v = (
        u * radial + 2 * p1 * u * v + p2 * (r2 + 2 * u * u) + r2 * (s1 + s2 * r2),
        v * radial + 2 * p2 * u * v + p1 * (r2 + 2 * v * v) + r2 * (s3 + s4 * r2),
    )
    if tau_x or tau_y:
        cos_x = np.cos(tau_x)
        sin_x = np.sin(tau_x)
        cos_y = np.cos(tau_y)
        sin_y = np.sin(tau_y)
        w = sin_y * u - cos_y * sin_x * v + cos_y * cos_x
        u, v = cos_x * u / w, (cos_y * v - sin_x * sin_y * u) / w
    return u, v
