"""Rays as observations of scene points, and the measurement equation (Schneider 2014, eq. 1)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcvo.arrays import Floats, Ints, Table, kernel, quantile
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.rays import whitening

BEHIND = 1e3
"""The residual, in standard deviations, of a point that lies behind its ray."""


@dataclass(frozen=True)
class Observations(Table):
    """N rays of a generalized camera, in the body frame."""

    ids: Ints
    """Which scene point each ray sees."""
    views: Ints
    """From which pose of the body."""
    origins: Floats
    """(N, 3) The projection centres."""
    rays: Floats
    whitening: Floats
    """(N, 2, 3) See `mcvo.geometry.rays.whitening`."""

    @classmethod
    def of(
        cls, ids: Ints, views: Ints | int, T_body_cam: Floats, rays: Floats, covariance: Floats
    ) -> Self:
        """From rays (N, 3) in their cameras' frames, and each one's camera pose (N, 4, 4)."""
        R_cam_body = np.swapaxes(T_body_cam[:, :3, :3], 1, 2)
        return cls(
            ids,
            np.zeros(len(ids), np.int64) + views,
            T_body_cam[:, :3, 3].copy(),
            (rays[:, None] @ R_cam_body)[:, 0].copy(),
            whitening(rays, covariance) @ R_cam_body,
        )

    def by_point(self) -> Self:
        """Sorted by id, as intersection and elimination need; ties keep their order."""
        return self[np.argsort(self.ids, kind="stable")]

    def groups(self) -> tuple[Ints, Ints]:
        """For sorted ids: the first row of each point and N, (P + 1,); and each ray's point."""
        is_first = np.ones(len(self) + 1, bool)
        is_first[1:-1] = self.ids[1:] != self.ids[:-1]
        return np.flatnonzero(is_first), np.cumsum(is_first[:-1]) - 1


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
        """With each ray's squared residual multiplied by its weight (N,)."""
        root = np.sqrt(weights)[:, None, None]
        return type(self)(self.residuals * root[:, 0], self.by_pose * root, self.by_point * root)


def linearize(poses: Floats, seen: Observations, points: ScenePoints, rows: Ints) -> Linearization:
    """Linearize each ray at `poses[seen.views]`, which are T_world_body, and at `points[rows]`."""
    n = len(seen)
    result = Linearization(np.zeros((n, 2)), np.zeros((n, 2, 6)), np.zeros((n, 2, 3)))
    _linearize(
        np.ascontiguousarray(poses), seen.views, seen.origins, seen.rays, seen.whitening,
        points.X, points.spread, rows, result.residuals, result.by_pose, result.by_point,
    )  # fmt: skip
    return result


def huber_weights(errors: Floats, threshold: float) -> Floats:
    """1 up to the threshold, and threshold / error past it."""
    return np.asarray(threshold / np.maximum(errors, threshold))


def noise_level(errors: Floats) -> float:
    """The robust standard deviation behind the lengths of 2D residuals (Rayleigh's median)."""
    return float(quantile(errors, 0.5) / np.sqrt(2 * np.log(2)))


@kernel
def _linearize(
    poses: Floats, views: Ints, origins: Floats, rays: Floats, W: Floats,
    X: Floats, spread: Floats, rows: Ints, residuals: Floats, by_pose: Floats, by_point: Floats,
) -> None:  # fmt: skip
    """r = W p / |p|, where p = q - w origin and (q, w) is the point in the body frame.

    With g = dr/dp, a turn of the body gives g x q and a step gives -w g.
    """
    for i in range(len(views)):
        T, row = poses[views[i]], rows[i]
        w = X[row, 3]
        qx, qy, qz = _into_body(T, X[row, 0], X[row, 1], X[row, 2], w)
        x, y, z = qx - w * origins[i, 0], qy - w * origins[i, 1], qz - w * origins[i, 2]
        if not x * rays[i, 0] + y * rays[i, 1] + z * rays[i, 2] > 0:
            residuals[i, 0] = BEHIND
            continue
        for k in range(2):
            residuals[i, k], gx, gy, gz = residual_and_gradient(W, i, k, x, y, z)
            by_pose[i, k, 0] = gy * qz - gz * qy
            by_pose[i, k, 1] = gz * qx - gx * qz
            by_pose[i, k, 2] = gx * qy - gy * qx
            by_pose[i, k, 3], by_pose[i, k, 4], by_pose[i, k, 5] = -w * gx, -w * gy, -w * gz
            by_w = -(gx * origins[i, 0] + gy * origins[i, 1] + gz * origins[i, 2])
            for j in range(3):
                dw = spread[row, 3, j]
                dx, dy, dz = _into_body(
                    T, spread[row, 0, j], spread[row, 1, j], spread[row, 2, j], dw
                )
                by_point[i, k, j] = gx * dx + gy * dy + gz * dz + by_w * dw


@kernel
def residual_and_gradient(
    W: Floats, i: int, k: int, x: float, y: float, z: float
) -> tuple[float, float, float, float]:
    """r = W[i, k] . p / |p| for p = (x, y, z), and dr/dp = (W[i, k] - r p / |p|) / |p|."""
    scale = 1.0 / np.sqrt(x * x + y * y + z * z)
    r = (W[i, k, 0] * x + W[i, k, 1] * y + W[i, k, 2] * z) * scale
    s = r * scale
    return (
        r,
        (W[i, k, 0] - s * x) * scale,
        (W[i, k, 1] - s * y) * scale,
        (W[i, k, 2] - s * z) * scale,
    )


@kernel
def _into_body(T: Floats, x: float, y: float, z: float, w: float) -> tuple[float, float, float]:
    """R^T ((x, y, z) - w t)."""
    x, y, z = x - w * T[0, 3], y - w * T[1, 3], z - w * T[2, 3]
    return (
        T[0, 0] * x + T[1, 0] * y + T[2, 0] * z,
        T[0, 1] * x + T[1, 1] * y + T[2, 1] * z,
        T[0, 2] * x + T[1, 2] * y + T[2, 2] * z,
    )
