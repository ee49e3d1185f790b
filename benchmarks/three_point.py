"""Heng 2014, figure 3: the 3-point translation against pixel and gyroscope noise.

The reference rig makes Ackermann motions among points within 10 m. As in the paper, the error is
2 |t - t'| / (|t| + |t'|). The linear 17-point method, which uses no gyroscope, is the baseline.
"""

import numpy as np
import typer

from benchmarks.common import print_table
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.observations import Observations
from mcvo.geometry.poses import angle, inverse, nearest_rotation, pose, rotation_exp
from mcvo.geometry.rays import tangent_basis, unit
from mcvo.geometry.relative import three_point_translation
from mcvo.simulation import reference_rig

RIG = reference_rig()
POINTS = 100
"""The scene points in each trial: well over the 17 that the baseline needs."""


def _rays(T: Pose, X: Floats, cameras: np.ndarray, noise_px: float, rng) -> Observations:
    """Return noisy rays to the points X (N, 4) from the body pose T, each from one of `cameras`."""
    T_body_cams = RIG.T_body_cams[cameras]
    rays = unit(np.einsum("nij,nj->ni", inverse(T @ T_body_cams)[:, :3], X))
    noise = rng.normal(0, noise_px * RIG.cameras[0].pixel_angle, (len(X), 1, 2))
    rays = unit(rays + (noise @ tangent_basis(rays))[:, 0])
    return Observations.of(
        np.arange(len(X)), 0, T_body_cams, rays, np.tile(np.eye(2), (len(X), 1, 1))
    )


def _seventeen_point(before: Observations, now: Observations) -> Pose:
    """Solve d1 E d2 + m1 R d2 + d1 R m2 = 0 for E and R linearly, and then for t."""
    d1 = before.rays
    d2 = now.rays
    m1 = np.cross(before.origins, d1)
    m2 = np.cross(now.origins, d2)

    def outer(a: Floats, b: Floats) -> Floats:
        return (a[:, :, None] * b[:, None]).reshape(-1, 9)

    by_E = outer(d1, d2)
    by_R = outer(m1, d2) + outer(d1, m2)
    # Li, Hartley and Kim 2008: normalize E alone, or noise makes E = 0 the best solution.
    E = np.linalg.svd(by_E - by_R @ np.linalg.pinv(by_R) @ by_E)[2][-1].reshape(3, 3)
    U, _, Vt = np.linalg.svd(E)
    W = rotation_exp([0, 0, np.pi / 2])
    candidates = [U @ W @ Vt, U @ W.T @ Vt]
    R = max((nearest_rotation(R * np.linalg.det(R)) for R in candidates), key=np.trace)
    normals = np.cross(d1, d2 @ R.T)
    rhs = np.einsum("ni,ni->n", normals, before.origins - now.origins @ R.T)
    return pose(R, np.linalg.lstsq(normals, rhs, rcond=None)[0])


def _trial(noise_px: float, gyro_deg: float, rng) -> list[float]:
    """Return both methods' relative translation errors, then their rotation errors in radians."""
    yaw = rng.uniform(0.05, 0.15)
    length = rng.uniform(0.25, 0.75)
    T = pose(rotation_exp([0, 0, yaw]), length * np.array([np.cos(yaw / 2), np.sin(yaw / 2), 0]))
    X = np.column_stack([rng.uniform(-10, 10, (POINTS, 3)), np.ones(POINTS)])
    is_front = X[:, :3] @ RIG.T_body_cams[0, :3, 2] > X[:, :3] @ RIG.T_body_cams[2, :3, 2]
    first_cameras = np.where(is_front, 0, 2)
    cameras_before = first_cameras + rng.integers(2, size=POINTS)
    before = _rays(np.eye(4), X, cameras_before, noise_px, rng)
    cameras_now = first_cameras + rng.integers(2, size=POINTS)
    now = _rays(T, X, cameras_now, noise_px, rng)
    R = T[:3, :3] @ rotation_exp(rng.normal(0, np.radians(gyro_deg), 3))
    tolerance = 3 * np.hypot(
        max(noise_px, 0.01) * 1.5 * RIG.cameras[0].pixel_angle, np.radians(gyro_deg)
    )
    three_point = three_point_translation(
        R, before, now, tolerance, rng, guess=np.zeros(3), guess_sigma=10.0
    ).translation
    seventeen_point = _seventeen_point(before, now)
    t = T[:3, 3]
    errors = [
        2 * np.linalg.norm(t - s) / (length + np.linalg.norm(s))
        for s in (three_point, seventeen_point[:3, 3])
    ]
    return [*errors, angle(R.T @ T[:3, :3]), angle(inverse(seventeen_point) @ T)]


def main(trials: int = 300) -> None:
    """Print the mean errors."""
    rng = np.random.default_rng(0)
    levels = [(noise_px, 0.0) for noise_px in (0, 0.25, 0.5, 1)]
    levels += [(0.5, gyro_deg) for gyro_deg in (0.1, 0.3, 0.6)]
    means = [np.mean([_trial(*level, rng) for _ in range(trials)], axis=0) for level in levels]
    print_table(
        [
            "Pixel noise",
            "Gyroscope noise (deg)",
            "Translation, 3-point",
            "Translation, 17-point",
            "Rotation, gyroscope (rad)",
            "Rotation, 17-point (rad)",
        ],
        (
            [*level, *(f"{value:.4f}" for value in row)]
            for level, row in zip(levels, means, strict=True)
        ),
    )


if __name__ == "__main__":
    typer.run(main)
