"""Structure from motion for a few views: their rotations first, then their positions."""

from collections.abc import Callable

import cv2
import numpy as np

from mcvo.core.arrays import Floats
from mcvo.geometry.adjustment import ReducedSystem, reduced_system
from mcvo.geometry.observations import Observations, noise_level
from mcvo.geometry.poses import exps, nearest_rotation, rotation_log
from mcvo.geometry.rays import unit

_BIAS_SIGMA = 0.1
"""The prior standard deviation of the gyroscope's bias in rad/s, wide enough for a MEMS unit."""
_VIEWS_APART = 2
"""Views between the rays that fit the gyroscope's bias: some parallax, yet many common tracks."""
_MAX_ITERATIONS = 8
"""The most Gauss-Newton steps of `adjust_with_gyro`, which bounds the time of one attempt."""
_HUBER_SIGMAS = 2.0
"""In noise levels. Larger errors, which few correct rays have, are down-weighted."""
_OUTLIER_SIGMAS = 6.0
"""In noise levels. A point with a larger error, which noise does not explain, is left out."""
_PINHOLE_COSINE = np.cos(np.radians(65))
"""Rays within this angle of one axis can be projected onto an image plane."""
_MIN_PAIRS = 12
"""The fewest pairs of rays for an essential matrix: enough beyond five to test a solution."""


def estimate_gyro_bias(
    observations: Observations, attitudes: Callable[[Floats], Floats], noise: float
) -> Floats:
    """Return the bias (3,), in rad/s, that makes the rays of nearby views coplanar (He 2023).

    `attitudes` maps a bias to the views' rotations (K, 3, 3). `observations` is sorted by id and
    view, and `noise` is a ray's standard deviation in radians.
    """
    from scipy.optimize import least_squares  # Slow to import, and a stereo start needs none.

    first = np.flatnonzero(observations.ids[_VIEWS_APART:] == observations.ids[:-_VIEWS_APART])
    views = observations.views[first]
    by_view = (views == np.unique(views)[:, None]).astype(float)
    rows = by_view.argmax(axis=0)

    def residuals(bias: Floats) -> Floats:
        rays = np.einsum("nij,nj->ni", attitudes(bias)[observations.views], observations.rays)
        normals = np.cross(rays[first], rays[first + _VIEWS_APART])
        scatters = np.tensordot(by_view, normals[:, :, None] * normals[:, None], 1)
        directions = np.linalg.eigh(scatters)[1][..., 0]
        errors = np.abs((normals * directions[rows]).sum(axis=1))
        return np.append(errors / noise, bias / _BIAS_SIGMA)

    solution = least_squares(residuals, np.zeros(3), loss="soft_l1", x_scale=0.01, max_nfev=15)
    return np.asarray(solution.x)


def rotations_without_parallax(observations: Observations, count: int) -> Floats:
    """Return the rotations (K - 1, 3, 3) between K = `count` views, as if all points were far.

    Each is the attitude of a view in the frame of the one before.
    """
    rotations = []
    for before, after in _ray_pairs(observations, count):
        weights = np.ones(len(before))
        for _ in range(5):
            R = nearest_rotation((weights * before.T) @ after)
            weights = 1 / (np.linalg.norm(before - after @ R.T, axis=1) + 1e-4)
        rotations.append(R)
    return np.array(rotations)


def rotations_by_five_points(
    observations: Observations, count: int, axes: Floats, noise: float
) -> Floats:
    """Return the rotations (K - 1, 3, 3) between views from essential matrices (Nister 2004).

    Each is solved in that one of the camera frames `axes` (C, 3, 3) which has the most rays in
    front. `noise` is a ray's standard deviation in radians. Where none is found, the result is that
    of `rotations_without_parallax`.
    """
    rotations = rotations_without_parallax(observations, count)
    for k, (before, after) in enumerate(_ray_pairs(observations, count)):
        is_projectable = (
            np.minimum(before @ axes[:, :, 2].T, after @ axes[:, :, 2].T) > _PINHOLE_COSINE
        )
        camera = is_projectable.sum(axis=0).argmax()
        if is_projectable[:, camera].sum() < _MIN_PAIRS:
            continue
        a = before[is_projectable[:, camera]] @ axes[camera]
        b = after[is_projectable[:, camera]] @ axes[camera]
        E, _ = cv2.findEssentialMat(
            b[:, :2] / b[:, 2:],
            a[:, :2] / a[:, 2:],
            np.eye(3),
            method=cv2.RANSAC,
            prob=0.999,
            threshold=noise,
        )
        if E is not None:
            R = max(cv2.decomposeEssentialMat(E[:3])[:2], key=np.trace)
            rotations[k] = axes[camera] @ R @ axes[camera].T
    return rotations


def _ray_pairs(observations: Observations, count: int) -> list[tuple[Floats, Floats]]:
    """Return, for each two successive views, the rays (N, 3) of both to their common points."""
    first = np.flatnonzero((np.diff(observations.ids) == 0) & (np.diff(observations.views) == 1))
    by_view = [first[observations.views[first] == view] for view in range(count - 1)]
    return [(observations.rays[rows], observations.rays[rows + 1]) for rows in by_view]


def view_positions(observations: Observations, attitudes: Floats) -> Floats:
    """Return the views' positions (K, 3) up to scale, as if all rays came from one centre.

    With P = I - d d^T, the sum of |P (X - c)|^2 is least for an eigenvector, once the points X are
    eliminated. Each point is weighted by its parallax, which stands for its inverse distance.
    """
    starts, rows = observations.groups()
    count = len(attitudes)
    rays = np.einsum("nij,nj->ni", attitudes[observations.views], observations.rays)
    P = np.zeros((len(starts) - 1, count, 3, 3))
    P[rows, observations.views] = np.eye(3) - rays[:, :, None] * rays[:, None]
    spans = observations.views[starts[1:] - 1] - observations.views[starts[:-1]]
    weights = np.sum((rays[starts[1:] - 1] - rays[starts[:-1]]) ** 2, axis=1) / spans**2
    weights = np.minimum(weights, np.quantile(weights, 0.7))
    solvers = np.linalg.inv(P.sum(axis=1) + 1e-9 * np.eye(3))[:, None] @ P
    robust_weights = np.ones(len(P))
    for _ in range(3):
        weighted = P * (weights * robust_weights)[:, None, None, None]
        H = -np.einsum("pkij,pljm->kilm", weighted, solvers, optimize=True)
        H[range(count), :, range(count)] += weighted.sum(axis=0)
        # Relative to their mean, so that no shift of all views is a solution.
        H = H.reshape(3 * count, -1) + H.max() * np.tile(np.eye(3), (count, count))
        positions = np.linalg.eigh(H)[1][:, 0].reshape(count, 3)
        offsets = np.einsum("pkij,kj->pi", solvers, positions)[rows] - positions[observations.views]
        squared_errors = np.add.reduceat(
            np.sum(np.cross(unit(offsets), rays) ** 2, axis=1), starts[:-1]
        )
        robust_weights = 1 / (1 + squared_errors / (4 * np.median(squared_errors) + 1e-12))
    depth_sign_sum = weights[rows] @ np.sign((offsets * rays).sum(axis=1))
    return np.asarray(np.sign(depth_sign_sum) * (positions - positions[0]))


def adjust_with_gyro(
    poses: Floats,
    observations: Observations,
    gyro_rotations: Floats,
    intervals_s: Floats,
    gyro_noise: float,
) -> tuple[Floats, Floats, ReducedSystem]:
    """Bundle-adjust `poses` (K, 4, 4) with the gyroscope's rotations (K - 1, 3, 3) between them.

    `intervals_s` (K - 1,) are the times between the views, and `gyro_noise` is in rad/sqrt(s). The
    first pose and the scale are held. Returns the poses, the change of the bias in rad/s, and the
    rays' reduced system.
    """
    count = len(poses)
    bias = np.zeros(3)
    noise = 3.0
    J: Floats = np.zeros((count - 1, 3, 6 * count + 3))
    for k in range(count - 1):
        J[k, :, 6 * k : 6 * k + 3] = -gyro_rotations[k].T
        J[k, :, 6 * k + 6 : 6 * k + 9] = np.eye(3)
        J[k, :, -3:] = intervals_s[k] * np.eye(3)
    weights = 1 / (gyro_noise * np.sqrt(intervals_s))[:, None]
    J = (J * weights[..., None]).reshape(-1, 6 * count + 3)
    for _ in range(_MAX_ITERATIONS):
        fit = reduced_system(poses, observations, _HUBER_SIGMAS * noise, _OUTLIER_SIGMAS * noise)
        noise = max(noise_level(fit.errors), 0.5)
        vision_rotations = poses[:-1, :3, :3].swapaxes(1, 2) @ poses[1:, :3, :3]
        residuals = np.array(
            [rotation_log(a.T @ b) for a, b in zip(gyro_rotations, vision_rotations, strict=True)]
        )
        H = np.pad(fit.H, (0, 3)) / noise**2 + J.T @ J
        g = np.pad(fit.g, (0, 3)) / noise**2
        g -= J.T @ ((residuals + intervals_s[:, None] * bias) * weights).ravel()
        # The rays do not fix the scale, so steps along the direction that changes it are damped.
        scale_direction: Floats = np.zeros((count, 6))
        scale_direction[:, 3:] = np.einsum("ki,kij->kj", poses[:, :3, 3], poses[:, :3, :3])
        scale_direction = unit(np.append(scale_direction, np.zeros(3)))
        H += H.max() * np.outer(scale_direction, scale_direction) + 1e-3 * np.eye(len(H))
        step = np.linalg.solve(H[6:, 6:], g[6:])
        poses = poses @ exps(np.append(np.zeros(6), step[:-3]).reshape(-1, 6))
        bias = bias + step[-3:]
        if step @ g[6:] < 1:
            break
    return (
        poses,
        bias,
        reduced_system(poses, observations, _HUBER_SIGMAS * noise, _OUTLIER_SIGMAS * noise),
    )
