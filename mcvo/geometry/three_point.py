"""The poses of a generalized camera that put three known points on three rays.

Point i lies at depth l_i on its ray, p_i = o_i + l_i d_i, and the distances D_ij between the
points are known. Let x place p_0 on its ray, and let q_1, q_2 be the feet of p_0 on the other two
rays, which are linear in x. Then p_1 = q_1 + u d_1 and p_2 = q_2 + v d_2, with

    u^2 = U(x) = D_01^2 - |p_0 - q_1|^2        v^2 = V(x) = D_02^2 - |p_0 - q_2|^2

With w = q_1 - q_2, the third distance gives one equation for each choice of the signs of u and v:

    g(x) = A + B u + C v + k u v = 0

    A = |w|^2 + U + V - D_12^2      B = 2 w . d_1      C = -2 w . d_2      k = -2 d_1 . d_2

The product of the four is a polynomial of degree 8:

    P^2 - Q^2 U      P = A^2 + B^2 U - C^2 V - k^2 U V      Q = 2 (A B - k C V)

Its extrema separate the solutions. Each is then found on its own g, which keeps the precision that
the product loses, and tells apart solutions that share an x. Rays from one centre need no special
case. Polynomials are listed from the constant up.
"""

import numpy as np

from mcvo.core.arrays import Floats, Pose, as_kernel_array
from mcvo.core.jit.decorators import inner_kernel, kernel

_Vector = tuple[float, float, float]
_Line = tuple[_Vector, _Vector]
"""A point as a linear function of x: its position at 0, and its derivative."""

_U, _V, _A, _B, _C, _K = range(6)
"""The rows of the table of polynomials."""
_DEGREE = 8
"""The degree of the product polynomial, and so the largest number of solutions."""
_BISECTIONS = 52
"""The bits of a double's fraction: so many halvings find a root in [0, 1] to full precision."""
_MIN_SINE = 1e-9
"""Rays at a smaller angle are parallel, and a triangle with a smaller one is a line."""


def three_point_poses(origins: Floats, rays: Floats, points: Floats) -> Floats:
    """Return each `T_body_world` (K, 4, 4), K <= 8, that puts `points` (3, 3) on the unit `rays`.

    The rays start at `origins` (3, 3) in the body frame, and the points must lie in front. There is
    no solution if the points lie on a line, or if all the rays are parallel.
    """
    if not origins.shape == rays.shape == points.shape == (3, 3):
        raise ValueError("the three-point pose needs three rays, and a point for each")
    return _poses(as_kernel_array(origins), as_kernel_array(rays), as_kernel_array(points))


@kernel
def _poses(origins: Floats, rays: Floats, points: Floats) -> Floats:
    """Find the roots of g on each branch, and return the poses of those with positive depths."""
    o0, o1, o2 = _rows(origins)
    d0, d1, d2 = _rows(rays)
    X0, X1, X2 = _rows(points)
    near1, far1 = _depth_range((o0, d0), (o1, d1), _squared_distance(X0, X1))
    near2, far2 = _depth_range((o0, d0), (o2, d2), _squared_distance(X0, X2))
    far = min(far1, far2)
    span = far - max(near1, near2, 0.0)
    poses = np.zeros((_DEGREE, 4, 4))
    if not 0 < span < np.inf:
        return poses[:0]

    # x runs from 0 at the greatest depth, near which the solutions of a narrow view crowd, to 1.
    p0 = _add_scaled(o0, d0, far), _scaled(d0, -span)
    q1 = _foot(p0, (o1, d1))
    q2 = _foot(p0, (o2, d2))
    terms = _terms(p0, q1, q2, d1, d2, points)
    bounds = _monotonic_intervals(_product_of_branches(terms))
    count = 0
    for branch in range(4):
        signs = 1.0 - 2 * (branch % 2), 1.0 - 2 * (branch // 2)
        for i in range(len(bounds) - 1):
            x = _solve_branch(terms, signs, bounds[i], bounds[i + 1])
            if x < 0 or count == _DEGREE:
                continue
            _, u, v = _branch(terms, signs, x)
            p1 = _add_scaled(_add_scaled(q1[0], q1[1], x), d1, u)
            p2 = _add_scaled(_add_scaled(q2[0], q2[1], x), d2, v)
            if _dot(p1, d1) > _dot(o1, d1) and _dot(p2, d2) > _dot(o2, d2):
                count += _align((_add_scaled(p0[0], p0[1], x), p1, p2), (X0, X1, X2), poses[count])
    return poses[:count]


@inner_kernel
def _depth_range(ray: _Line, other: _Line, squared_distance: float) -> tuple[float, float]:
    """Return the depths between which `ray` is within a distance of `other`; reversed if never."""
    gap = _squared_gap(ray, _foot(ray, other))
    if gap[2] < _MIN_SINE**2:
        return (-np.inf, np.inf) if gap[0] <= squared_distance else (np.inf, -np.inf)
    middle = -gap[1] / (2 * gap[2])
    square = middle**2 + (squared_distance - gap[0]) / gap[2]
    if not square > 0:
        return np.inf, -np.inf
    return middle - np.sqrt(square), middle + np.sqrt(square)


@inner_kernel
def _foot(point: _Line, ray: _Line) -> _Line:
    """Return the foot o + d d^T (p - o) of a point on a ray."""
    origin, direction = ray
    depth = _dot(_add_scaled(point[0], origin, -1.0), direction)
    return _add_scaled(origin, direction, depth), _scaled(direction, _dot(point[1], direction))


@inner_kernel
def _squared_gap(a: _Line, b: _Line) -> _Vector:
    """Return the coefficients of the polynomial |a - b|^2."""
    offset = _add_scaled(a[0], b[0], -1.0)
    slope = _add_scaled(a[1], b[1], -1.0)
    return _dot(offset, offset), 2 * _dot(offset, slope), _dot(slope, slope)


@kernel
def _terms(p0: _Line, q1: _Line, q2: _Line, d1: _Vector, d2: _Vector, points: Floats) -> Floats:
    """Return the table (6, 3) of the coefficients of U, V, A, B, C and k."""
    X0, X1, X2 = _rows(points)
    U = _add_scaled((_squared_distance(X0, X1), 0.0, 0.0), _squared_gap(p0, q1), -1.0)
    V = _add_scaled((_squared_distance(X0, X2), 0.0, 0.0), _squared_gap(p0, q2), -1.0)
    w_squared = _squared_gap(q1, q2)
    terms = np.zeros((6, 3))
    for power in range(3):
        terms[_U, power] = U[power]
        terms[_V, power] = V[power]
        terms[_A, power] = w_squared[power] + U[power] + V[power]
    for power in range(2):
        w = _add_scaled(q1[power], q2[power], -1.0)
        terms[_B, power] = 2 * _dot(w, d1)
        terms[_C, power] = -2 * _dot(w, d2)
    terms[_A, 0] -= _squared_distance(X1, X2)
    terms[_K, 0] = -2 * _dot(d1, d2)
    return terms


@kernel
def _product_of_branches(terms: Floats) -> Floats:
    """Return the coefficients (9,) of P^2 - Q^2 U."""
    U = terms[_U]
    V = terms[_V]
    A = terms[_A]
    B = terms[_B]
    C = terms[_C]
    k = terms[_K, 0]
    one = np.zeros(1)
    P = np.zeros(5)
    Q = np.zeros(4)
    product = np.zeros(_DEGREE + 1)
    one[0] = 1.0
    _add_product(P, 1.0, A, A, one)
    _add_product(P, 1.0, B, B, U)
    _add_product(P, -1.0, C, C, V)
    _add_product(P, -k * k, U, V, one)
    _add_product(Q, 2.0, A, B, one)
    _add_product(Q, -2 * k, C, V, one)
    _add_product(product, 1.0, P, P, one)
    _add_product(product, -1.0, Q, Q, U)
    return product


@inner_kernel
def _add_product(total: Floats, factor: float, a: Floats, b: Floats, c: Floats) -> None:
    """Add factor a b c to the polynomial `total`, whose degree the product must not exceed."""
    for i in range(len(a)):
        for j in range(len(b)):
            for m in range(min(len(c), len(total) - i - j)):
                total[i + j + m] += factor * a[i] * b[j] * c[m]


@kernel
def _monotonic_intervals(polynomial: Floats) -> Floats:
    """Return the bounds of the monotonic intervals: 0, the extrema in between in order, and 1.

    By Rolle's theorem, a derivative has at most one root between two roots of the next.
    """
    derivatives = np.zeros((_DEGREE, _DEGREE + 1))
    for power in range(_DEGREE + 1):
        coefficient = polynomial[power]
        for order in range(min(power + 1, _DEGREE)):
            derivatives[order, power - order] = coefficient
            coefficient *= power - order
    bounds = np.zeros(_DEGREE + 1)
    bounds[1] = 1.0
    intervals = 1
    for order in range(_DEGREE - 1, 0, -1):
        low = 0.0
        roots = 0
        for i in range(intervals):
            high = bounds[i + 1]
            root = _solve_polynomial(derivatives[order, : _DEGREE + 1 - order], low, high)
            low = high
            if root >= 0:
                roots += 1
                bounds[roots] = root
        intervals = roots + 1
        bounds[intervals] = 1.0
    return bounds[: intervals + 1]


@inner_kernel
def _solve_polynomial(polynomial: Floats, low: float, high: float) -> float:
    """Return a root between `low` and `high` by bisection; -1 if both ends have the same sign."""
    starts_negative = _evaluate(polynomial, low) < 0
    if starts_negative == (_evaluate(polynomial, high) < 0):
        return -1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if (_evaluate(polynomial, middle) < 0) == starts_negative:
            low = middle
        else:
            high = middle
    return low


@inner_kernel
def _solve_branch(terms: Floats, signs: tuple[float, float], low: float, high: float) -> float:
    """Return a root of g between `low` and `high` by bisection; -1 if the sign does not change."""
    starts_negative = _branch(terms, signs, low)[0] < 0
    if starts_negative == (_branch(terms, signs, high)[0] < 0):
        return -1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if (_branch(terms, signs, middle)[0] < 0) == starts_negative:
            low = middle
        else:
            high = middle
    return low


@inner_kernel
def _branch(terms: Floats, signs: tuple[float, float], x: float) -> _Vector:
    """Return g, u and v at x, for the given signs of u and v."""
    u = signs[0] * np.sqrt(max(terms[_U, 0] + x * (terms[_U, 1] + x * terms[_U, 2]), 0.0))
    v = signs[1] * np.sqrt(max(terms[_V, 0] + x * (terms[_V, 1] + x * terms[_V, 2]), 0.0))
    A = terms[_A, 0] + x * (terms[_A, 1] + x * terms[_A, 2])
    B = terms[_B, 0] + x * terms[_B, 1]
    C = terms[_C, 0] + x * terms[_C, 1]
    return A + B * u + C * v + terms[_K, 0] * u * v, u, v


@inner_kernel
def _evaluate(polynomial: Floats, x: float) -> float:
    """Evaluate a polynomial at x by Horner's method."""
    value = 0.0
    for power in range(len(polynomial) - 1, -1, -1):
        value = value * x + polynomial[power]
    return value


@inner_kernel
def _align(body: tuple[_Vector, ...], world: tuple[_Vector, ...], T: Pose) -> bool:
    """Write the motion between congruent triangles into T. Returns whether they define one."""
    body_axes, body_sine = _axes(body)
    world_axes, world_sine = _axes(world)
    for a in range(3):
        row = _scaled(world_axes[0], body_axes[0][a])
        row = _add_scaled(row, world_axes[1], body_axes[1][a])
        row = _add_scaled(row, world_axes[2], body_axes[2][a])
        T[a, 0], T[a, 1], T[a, 2] = row
        T[a, 3] = body[0][a] - _dot(row, world[0])
    T[3, 3] = 1.0
    return body_sine > _MIN_SINE and world_sine > _MIN_SINE


@inner_kernel
def _axes(corners: tuple[_Vector, ...]) -> tuple[tuple[_Vector, ...], float]:
    """Return a triangle's unit axes, and the sine of the angle at its first corner.

    The axes are along the first side, across it, and normal to both.
    """
    along = _unit(_add_scaled(corners[1], corners[0], -1.0))
    normal = _cross(along, _unit(_add_scaled(corners[2], corners[0], -1.0)))
    across = _unit(_cross(normal, along))
    return (along, across, _cross(along, across)), np.sqrt(_dot(normal, normal))


@inner_kernel
def _rows(A: Floats) -> tuple[_Vector, _Vector, _Vector]:
    """Return the rows of a (3, 3) matrix as tuples, which need no allocation."""
    return (A[0, 0], A[0, 1], A[0, 2]), (A[1, 0], A[1, 1], A[1, 2]), (A[2, 0], A[2, 1], A[2, 2])


@inner_kernel
def _add_scaled(a: _Vector, b: _Vector, factor: float) -> _Vector:
    """Return a + factor b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inner_kernel
def _scaled(a: _Vector, factor: float) -> _Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inner_kernel
def _unit(a: _Vector) -> _Vector:
    return _scaled(a, 1 / np.sqrt(_dot(a, a)))


@inner_kernel
def _dot(a: _Vector, b: _Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner_kernel
def _cross(a: _Vector, b: _Vector) -> _Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner_kernel
def _squared_distance(a: _Vector, b: _Vector) -> float:
    difference = _add_scaled(a, b, -1.0)
    return _dot(difference, difference)
