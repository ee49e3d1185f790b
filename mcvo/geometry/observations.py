"""Rays as observations of scene points, and the measurement equation (Schneider 2014, eq. 1)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcvo.core.arrays import Floats, Ints, Table, as_kernel_array, quantile
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.rays import fill_tangent_basis, whiten

BEHIND_RESIDUAL = 1e3
"""The residual, in standard deviations, of a point that lies behind its ray."""
RAYLEIGH_MEDIAN = float(np.sqrt(2 * np.log(2)))
"""The median length of 2D residuals, in standard deviations."""
_MAX_CORRELATION = 0.9
"""The cap on a track's correlation, so that at most 19 rays count as one."""
_LONG_TRACK_RAYS = 8
"""The fewest rays of a track that shows correlation. A shorter one's point absorbs its errors."""


@dataclass(frozen=True)
class Observations(Table):
    """N rays of a generalized camera, in the body frame."""

    ids: Ints
    """(N,) The scene point that each ray observes."""
    views: Ints
    """(N,) The index of the body pose from which each ray was observed."""
    origins: Floats
    """(N, 3) The projection centres."""
    rays: Floats
    """(N, 3) The unit directions."""
    whitening: Floats
    """(N, 2, 3) See `mcvo.geometry.rays.whitening`."""

    @classmethod
    def of(
        cls, ids: Ints, views: Ints | int, T_body_cam: Floats, rays: Floats, covariance: Floats
    ) -> Self:
        """Build from rays (N, 3) in their cameras' frames, and each one's camera pose (N, 4, 4)."""
        covariance = np.broadcast_to(covariance, (len(rays), 2, 2))
        cameras = np.broadcast_to(np.arange(len(T_body_cam)), len(rays))
        return cls.of_cameras(ids, views, T_body_cam, cameras, rays, covariance)

    @classmethod
    def of_cameras(
        cls,
        ids: Ints,
        views: Ints | int,
        T_body_cams: Floats,
        cameras: Ints,
        rays: Floats,
        covariance: Floats,
    ) -> Self:
        """Build from rays (N, 3), where ray i is in the frame of `T_body_cams[cameras[i]]`."""
        origins, body_rays, whitening = _rays_in_body(
            as_kernel_array(T_body_cams),
            as_kernel_array(cameras, np.int64),
            as_kernel_array(rays),
            as_kernel_array(covariance),
        )
        return cls(
            ids=ids,
            views=np.zeros(len(ids), np.int64) + views,
            origins=origins,
            rays=body_rays,
            whitening=whitening,
        )

    def sorted_by_point(self) -> Self:
        """Return the rays in a stable sort by id, as intersection and elimination need."""
        return self[np.argsort(self.ids, kind="stable")]

    def groups(self) -> tuple[Ints, Ints]:
        """Return the `point_starts` of rays that are sorted by id."""
        return point_starts(self.ids)


@dataclass(frozen=True)
class Linearization(Table):
    """Whitened residuals (N, 2) and their Jacobians."""

    residuals: Floats
    by_pose: Floats
    """(N, 2, 6) For the increment `T_world_body @ exp(xi)`."""
    by_point: Floats
    """(N, 2, 3) For the increment `X + spread @ delta`."""

    @property
    def errors(self) -> Floats:
        """The length of each residual, (N,)."""
        return np.asarray(np.sqrt(self.residuals[:, 0] ** 2 + self.residuals[:, 1] ** 2))

    def weighted(self, weights: Floats) -> Self:
        """Return a copy with each ray's squared residual multiplied by its weight (N,)."""
        root = np.sqrt(weights)[:, None, None]
        return type(self)(self.residuals * root[:, 0], self.by_pose * root, self.by_point * root)


def point_starts(sorted_ids: Ints) -> tuple[Ints, Ints]:
    """Return each point's first row followed by N, (P + 1,), and each ray's point index, (N,)."""
    return _groups(as_kernel_array(sorted_ids, np.int64))


def linearize(
    poses: Floats, observations: Observations, points: ScenePoints, rows: Ints
) -> Linearization:
    """Linearize each ray at the `T_world_body` of its view in `poses`, and at `points[rows]`."""
    count = len(observations)
    result = Linearization(np.zeros((count, 2)), np.zeros((count, 2, 6)), np.zeros((count, 2, 3)))
    _linearize(
        np.ascontiguousarray(poses),
        observations.views,
        observations.origins,
        observations.rays,
        observations.whitening,
        points.X,
        points.spread,
        rows,
        result.residuals,
        result.by_pose,
        result.by_point,
    )
    return result


def ray_errors(
    poses: Floats, observations: Observations, points: ScenePoints, rows: Ints
) -> Floats:
    """Return the `errors` (N,) of `linearize` without computing Jacobians."""
    return np.asarray(np.hypot(*ray_residuals(poses, observations, points, rows).T))


def ray_residuals(
    poses: Floats, observations: Observations, points: ScenePoints, rows: Ints
) -> Floats:
    """Return the `residuals` (N, 2) of `linearize` without computing Jacobians."""
    return _residuals(
        as_kernel_array(poses),
        as_kernel_array(observations.views, np.int64),
        as_kernel_array(observations.origins),
        as_kernel_array(observations.rays),
        as_kernel_array(observations.whitening),
        as_kernel_array(points.X),
        rows,
    )


def huber_weights(errors: Floats, threshold: float) -> Floats:
    """Return the Huber weights: 1 up to the threshold, and threshold / error past it."""
    return np.asarray(threshold / np.maximum(errors, threshold))


def noise_level(errors: Floats) -> float:
    """Estimate the standard deviation per axis from the median length of 2D residuals."""
    return quantile(errors, 0.5) / RAYLEIGH_MEDIAN


def correlation_factor(residuals: Floats, starts: Ints, cameras: Ints) -> float | None:
    """Return how many rays of a track are worth one independent ray; None without a long track.

    A track drifts, so its errors do not average out. With the correlation c between a camera's
    successive `residuals` (N, 2) of one point, the factor is (1 + c) / (1 - c).
    """
    correlation = _successive_correlation(
        as_kernel_array(residuals), starts, as_kernel_array(cameras, np.int64)
    )
    if np.isnan(correlation):
        return None
    correlation = min(max(correlation, 0.0), _MAX_CORRELATION)
    return (1 + correlation) / (1 - correlation)


@kernel
def _successive_correlation(residuals: Floats, starts: Ints, cameras: Ints) -> float:
    """Return the correlation of a camera's successive residuals in long tracks; NaN without any."""
    products = 0.0
    squares = 0.0
    for p in range(len(starts) - 1):
        if starts[p + 1] - starts[p] < _LONG_TRACK_RAYS:
            continue
        for i in range(starts[p], starts[p + 1]):
            before = i - 1
            while before >= starts[p] and cameras[before] != cameras[i]:
                before -= 1
            for k in range(2 if before >= starts[p] else 0):
                products += residuals[i, k] * residuals[before, k]
                squares += (residuals[i, k] ** 2 + residuals[before, k] ** 2) / 2
    return products / squares


@kernel
def _rays_in_body(
    T_body_cams: Floats, cameras: Ints, rays: Floats, covariance: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each ray's origin t, direction R ray and whitening W R^T, for its camera's [R, t]."""
    n = len(rays)
    W = np.empty((2, 3))
    origins = np.empty((n, 3))
    rotated = np.empty((n, 3))
    whitening = np.empty((n, 2, 3))
    for i in range(n):
        if not 0 <= cameras[i] < len(T_body_cams):
            raise IndexError("a ray is from a camera that the rig does not have")
        T = T_body_cams[cameras[i]]
        fill_tangent_basis(rays[i, 0], rays[i, 1], rays[i, 2], W)
        whiten(W, covariance[i, 0, 0], covariance[i, 1, 0], covariance[i, 1, 1])
        for a in range(3):
            origins[i, a] = T[a, 3]
            rotated[i, a] = T[a, 0] * rays[i, 0] + T[a, 1] * rays[i, 1] + T[a, 2] * rays[i, 2]
            for k in range(2):
                whitening[i, k, a] = T[a, 0] * W[k, 0] + T[a, 1] * W[k, 1] + T[a, 2] * W[k, 2]
    return origins, rotated, whitening


@kernel
def _groups(ids: Ints) -> tuple[Ints, Ints]:
    """Compute `point_starts`."""
    starts = np.empty(len(ids) + 1, np.int64)
    rows = np.empty(len(ids), np.int64)
    count = 0
    for i in range(len(ids)):
        if i == 0 or ids[i] != ids[i - 1]:
            starts[count] = i
            count = count + 1
        rows[i] = count - 1
    starts[count] = len(ids)
    return starts[: count + 1], rows


@kernel
def _linearize(
    poses: Floats,
    views: Ints,
    origins: Floats,
    rays: Floats,
    W: Floats,
    X: Floats,
    spread: Floats,
    rows: Ints,
    residuals: Floats,
    by_pose: Floats,
    by_point: Floats,
) -> None:
    """Fill each ray's residual and Jacobians. A point behind its ray has zero Jacobians."""
    for i in range(len(views)):
        T = poses[views[i]]
        linearize_ray(T, origins, rays, W, i, X[rows[i]], residuals[i], by_pose[i])
        fill_point_jacobian(T, origins, i, X[rows[i]], spread[rows[i]], W, by_point[i])
        if residuals[i, 0] == BEHIND_RESIDUAL:
            by_point[i] = 0.0


@kernel
def _residuals(
    poses: Floats, views: Ints, origins: Floats, rays: Floats, W: Floats, X: Floats, rows: Ints
) -> Floats:
    """Return the whitened residuals (N, 2), with (BEHIND, 0) for a point behind its ray."""
    residuals = np.zeros((len(views), 2))
    for i, p in enumerate(rows):
        x, y, z = _from_camera(poses[views[i]], origins, i, X[p, 0], X[p, 1], X[p, 2], X[p, 3])
        if x * rays[i, 0] + y * rays[i, 1] + z * rays[i, 2] > 0:
            for k in range(2):
                residuals[i, k] = residual_and_gradient(W, i, k, x, y, z)[0]
        else:
            residuals[i, 0] = BEHIND_RESIDUAL
    return residuals


@inner_kernel
def linearize_ray(
    T: Floats, origins: Floats, rays: Floats, W: Floats, i: int, X: Floats, r: Floats, J: Floats
) -> None:
    """Fill r = W p / |p| (2,) and its derivative J (2, 6) by the pose T, for ray i to the point X.

    Here p = q - w origin, and (q, w) is the point in the body frame. With g = dr/dp, the derivative
    is g x q by the body's rotation and -w g by its translation.
    """
    w = X[3]
    qx, qy, qz = _into_body(T, X[0], X[1], X[2], w)
    x = qx - w * origins[i, 0]
    y = qy - w * origins[i, 1]
    z = qz - w * origins[i, 2]
    is_ahead = x * rays[i, 0] + y * rays[i, 1] + z * rays[i, 2] > 0
    first = residual_and_gradient(W, i, 0, x, y, z)
    second = residual_and_gradient(W, i, 1, x, y, z)
    if not is_ahead:
        first = (BEHIND_RESIDUAL, 0.0, 0.0, 0.0)
        second = (0.0, 0.0, 0.0, 0.0)
        qx = qy = qz = w = 0.0
    for k in range(2):
        r[k], gx, gy, gz = second if k else first
        J[k, 0] = gy * qz - gz * qy
        J[k, 1] = gz * qx - gx * qz
        J[k, 2] = gx * qy - gy * qx
        J[k, 3] = -w * gx
        J[k, 4] = -w * gy
        J[k, 5] = -w * gz


@inner_kernel
def fill_point_jacobian(
    T: Floats, origins: Floats, i: int, X: Floats, spread: Floats, W: Floats, J: Floats
) -> None:
    """Fill the derivative J (2, 3) of ray i's residual by the point: dr/dp times p of `spread`."""
    x, y, z = _from_camera(T, origins, i, X[0], X[1], X[2], X[3])
    _, ax, ay, az = residual_and_gradient(W, i, 0, x, y, z)
    _, bx, by, bz = residual_and_gradient(W, i, 1, x, y, z)
    for j in range(3):
        dx, dy, dz = _from_camera(
            T, origins, i, spread[0, j], spread[1, j], spread[2, j], spread[3, j]
        )
        J[0, j] = ax * dx + ay * dy + az * dz
        J[1, j] = bx * dx + by * dy + bz * dz


@inner_kernel
def residual_and_gradient(
    W: Floats, i: int, k: int, x: float, y: float, z: float
) -> tuple[float, float, float, float]:
    """Return r = W[i, k] . p / |p| for p = (x, y, z), and dr/dp = (W[i, k] - r p / |p|) / |p|."""
    scale = 1.0 / np.sqrt(x * x + y * y + z * z)
    r = (W[i, k, 0] * x + W[i, k, 1] * y + W[i, k, 2] * z) * scale
    s = r * scale
    return (
        r,
        (W[i, k, 0] - s * x) * scale,
        (W[i, k, 1] - s * y) * scale,
        (W[i, k, 2] - s * z) * scale,
    )


@inner_kernel
def _into_body(T: Floats, x: float, y: float, z: float, w: float) -> tuple[float, float, float]:
    """Return R^T ((x, y, z) - w t), a homogeneous world point in the body frame."""
    x = x - w * T[0, 3]
    y = y - w * T[1, 3]
    z = z - w * T[2, 3]
    return (
        T[0, 0] * x + T[1, 0] * y + T[2, 0] * z,
        T[0, 1] * x + T[1, 1] * y + T[2, 1] * z,
        T[0, 2] * x + T[1, 2] * y + T[2, 2] * z,
    )


@inner_kernel
def _from_camera(
    T: Floats, origins: Floats, i: int, x: float, y: float, z: float, w: float
) -> tuple[float, float, float]:
    """Return the direction p from the origin of ray i to a homogeneous point, in the body frame."""
    x, y, z = _into_body(T, x, y, z, w)
    return x - w * origins[i, 0], y - w * origins[i, 1], z - w * origins[i, 2]
