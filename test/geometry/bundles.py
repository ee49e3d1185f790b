"""Synthetic bundles of rays with known truth, and the measurement equation in plain NumPy."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from mcvo.geometry.observations import Observations
from mcvo.geometry.poses import exp, inverse, pose, rotation_exp
from mcvo.geometry.rays import tangent_basis, unit

SIGMA = 0.3 / 500
"""A ray's standard deviation in radians: 0.3 pixels at a focal length of 500."""
MOUNTS = np.array([exp([0, 0, yaw, 0, 0, 0]) @ exp([0, 1.5, 0, 0.2, 0, 0]) for yaw in (0, 2, 4)])


@dataclass(frozen=True)
class Bundle:
    """Points `X` (P, 4) that every one of `MOUNTS` sees from all `poses`."""

    poses: np.ndarray
    X: np.ndarray

    @classmethod
    def of(cls, near=50, far=10, views=20, seed=0):
        """Build the scene of Schneider 2013, 4.2.1: a rounded square, near points, a horizon."""
        rng = np.random.default_rng(seed)
        headings = np.linspace(0, 2 * np.pi, views, endpoint=False)
        radii = 2 / (np.cos(headings) ** 4 + np.sin(headings) ** 4) ** 0.25
        poses = [
            pose(rotation_exp([0, 0, heading])) @ pose(None, (radius, 0, 0))
            for heading, radius in zip(headings, radii, strict=True)
        ]
        near_points = np.column_stack(
            [rng.uniform((-6, -6, 1), (6, 6, 4), (near, 3)), np.ones(near)]
        )
        azimuths = rng.uniform(0, 2 * np.pi, far)
        horizon = np.column_stack([np.cos(azimuths), np.sin(azimuths), np.zeros((far, 2))])
        return cls(np.array(poses), unit(np.vstack([near_points, horizon])))

    def moved(self, T):
        return replace(self, poses=T @ self.poses, X=unit(self.X @ T.T))

    def observe(self, rng=None, cameras=3):
        """Return all rays, sorted by point, each with its own covariance; noisy given `rng`."""
        ids, views, mounts = np.indices((len(self.X), len(self.poses), cameras)).reshape(3, -1)
        T_cam_world = inverse(self.poses[views] @ MOUNTS[mounts])
        rays = unit(np.einsum("nij,nj->ni", T_cam_world[:, :3], self.X[ids]))
        roots = SIGMA * (np.eye(2) + np.random.default_rng(1).uniform(-0.3, 0.3, (len(ids), 2, 2)))
        if rng is not None:
            rays = disturbed(rays, roots, rng)
        return Observations.of(ids, views, MOUNTS[mounts], rays, roots @ roots.swapaxes(1, 2))


def disturbed(rays, roots, rng):
    """Return the rays with noise of covariance `roots @ roots.T` in their tangent planes."""
    noise = np.einsum("nij,nj->ni", roots, rng.normal(size=(len(rays), 2)))
    return unit(rays + np.einsum("ni,nij->nj", noise, tangent_basis(rays)))


def residuals(poses, observations, X):
    """Return the whitened residuals (N, 2), given each ray's point X (N, 4)."""
    in_body = np.einsum("nij,nj->ni", np.linalg.inv(poses)[observations.views], X)
    directions = unit(in_body[:, :3] - in_body[:, 3:] * observations.origins)
    return np.einsum("nij,nj->ni", observations.whitening, directions)


def numeric_jacobian(function, size, step=1e-6):
    """Return the central differences at zero, along a new last axis."""
    columns = [(function(d) - function(-d)) / (2 * step) for d in step * np.eye(size)]
    return np.stack(columns, axis=-1)


def random_pose(rng, reach=10.0):
    return pose(Rotation.from_quat(rng.normal(size=4)).as_matrix(), rng.uniform(-reach, reach, 3))
