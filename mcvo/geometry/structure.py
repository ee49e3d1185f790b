"""Structure from motion for a few views: their rotations first, then their places."""

from collections.abc import Callable

import cv2
import numpy as np

from mcvo.core.arrays import Floats
from mcvo.geometry.adjustment import ReducedSystem, reduce
from mcvo.geometry.observations import Observations, noise_level
from mcvo.geometry.poses import exps, nearest_rotation, rotation_log
from mcvo.geometry.rays import unit

_BIAS_SIGMA = 0.1
_VIEWS_APART = 2
_ITERATIONS = 8
_HUBER = 2.0
_OUTLIER_SIGMAS = 6.0
_PINHOLE_COSINE = np.cos(np.radians(65))
"""Rays within this angle of one axis can be projected onto an image plane."""
_MIN_PAIRS = 12


def gyro_bias(seen: Observations, attitudes: Callable[[Floats], Floats], noise: float) -> Floats:
    """The bias whose `attitudes` (K, 3, 3) make the rays of nearby views coplanar (He 2023).

    `seen` is sorted by id and view, and `noise` is a ray's deviation in radians.
    """
    from scipy.optimize import least_squares  # Slow to import, and a stereo start needs none.

    first = np.flatnonzero(seen.ids[_VIEWS_APART:] == seen.ids[:-_VIEWS_APART])
    views = seen.views[first]
    by_view = (views == np.unique(views)[:, None]).astype(float)
    rows = by_view.argmax(axis=0)

    def residuals(bias: Floats) -> Floats:
        rays = np.einsum("nij,nj->ni", attitudes(bias)[seen.views], seen.rays)
        normals = np.cross(rays[first], rays[first + _VIEWS_APART])
        scatters = np.tensordot(by_view, normals[:, :, None] * normals[:, None], 1)
        directions = np.linalg.eigh(scatters)[1][..., 0]
        misses = np.abs((normals * directions[rows]).sum(axis=1))
        return np.append(misses / noise, bias / _BIAS_SIGMA)

    found = least_squares(residuals, np.zeros(3), loss="soft_l1", x_scale=0.01, max_nfev=15)
    return np.asarray(found.x)


def rotations_without_parallax(seen: Observations, count: int) -> Floats:
    """(K - 1, 3, 3) From each of `count` views to the next, as if all points were far away."""
    turns = []
    for before, after in _ray_pairs(seen, count):
        weights = np.ones(len(before))
        for _ in range(5):
            R = nearest_rotation((weights * before.T) @ after)
            weights = 1 / (np.linalg.norm(before - after @ R.T, axis=1) + 1e-4)
        turns.append(R)
    return np.array(turns)


def rotations_by_five_points(seen: Observations, count: int, axes: Floats, noise: float) -> Floats:
    """The same by essential matrices (Nister 2004), in the best of the frames `axes` (C, 3, 3).

    `noise` is a ray's deviation in radians. A turn that is not found stays as without parallax.
    """
    turns = rotations_without_parallax(seen, count)
    for k, (before, after) in enumerate(_ray_pairs(seen, count)):
        ahead = np.minimum(before @ axes[:, :, 2].T, after @ axes[:, :, 2].T) > _PINHOLE_COSINE
        camera = ahead.sum(axis=0).argmax()
        if ahead[:, camera].sum() < _MIN_PAIRS:
            continue
        a, b = (rays[ahead[:, camera]] @ axes[camera] for rays in (before, after))
        E = cv2.findEssentialMat(
            b[:, :2] / b[:, 2:], a[:, :2] / a[:, 2:], np.eye(3), cv2.RANSAC, 0.999, noise
        )[0]
        if E is not None:
            R = max(cv2.decomposeEssentialMat(E[:3])[:2], key=np.trace)
            turns[k] = axes[camera] @ R @ axes[camera].T
    return turns


def _ray_pairs(seen: Observations, count: int) -> list[tuple[Floats, Floats]]:
    """For each view but the last, the rays that the next one has too, and that one's."""
    first = np.flatnonzero((np.diff(seen.ids) == 0) & (np.diff(seen.views) == 1))
    by_view = [first[seen.views[first] == view] for view in range(count - 1)]
    return [(seen.rays[rows], seen.rays[rows + 1]) for rows in by_view]


def centres(seen: Observations, attitudes: Floats) -> Floats:
    """(K, 3) The views' places up to a scale, as if all rays came from one centre.

    With P = I - d d^T, the sum of |P (X - c)|^2 is least for an eigenvector, once the points X are
    eliminated. Each point is weighted by its parallax, which stands for its nearness.
    """
    starts, rows = seen.groups()
    count = len(attitudes)
    rays = np.einsum("nij,nj->ni", attitudes[seen.views], seen.rays)
    P = np.zeros((len(starts) - 1, count, 3, 3))
    P[rows, seen.views] = np.eye(3) - rays[:, :, None] * rays[:, None]
    spans = seen.views[starts[1:] - 1] - seen.views[starts[:-1]]
    weights = np.sum((rays[starts[1:] - 1] - rays[starts[:-1]]) ** 2, axis=1) / spans**2
    weights = np.minimum(weights, np.quantile(weights, 0.7))
    solvers = np.linalg.inv(P.sum(axis=1) + 1e-9 * np.eye(3))[:, None] @ P
    robust = np.ones(len(P))
    for _ in range(3):
        weighted = P * (weights * robust)[:, None, None, None]
        H = -np.einsum("pkij,pljm->kilm", weighted, solvers, optimize=True)
        H[range(count), :, range(count)] += weighted.sum(axis=0)
        # Relative to their mean, so that no shift of all views is a solution.
        H = H.reshape(3 * count, -1) + H.max() * np.tile(np.eye(3), (count, count))
        places = np.linalg.eigh(H)[1][:, 0].reshape(count, 3)
        offsets = np.einsum("pkij,kj->pi", solvers, places)[rows] - places[seen.views]
        misses = np.add.reduceat(np.sum(np.cross(unit(offsets), rays) ** 2, axis=1), starts[:-1])
        robust = 1 / (1 + misses / (4 * np.median(misses) + 1e-12))
    ahead = weights[rows] @ np.sign((offsets * rays).sum(axis=1))
    return np.asarray(np.sign(ahead) * (places - places[0]))


def adjust_with_gyro(
    poses: Floats, seen: Observations, turns: Floats, seconds: Floats, gyro_noise: float
) -> tuple[Floats, Floats, ReducedSystem]:
    """A bundle adjustment with the gyroscope's `turns` (K - 1, 3, 3), over so many `seconds`.

    The first pose stays, and so does the path's size. Returns the poses, the change of the bias,
    and the rays' fit.
    """
    count = len(poses)
    bias = np.zeros(3)
    noise = 3.0
    J: Floats = np.zeros((count - 1, 3, 6 * count + 3))
    for k in range(count - 1):
        J[k, :, 6 * k : 6 * k + 3] = -turns[k].T
        J[k, :, 6 * k + 6 : 6 * k + 9] = np.eye(3)
        J[k, :, -3:] = seconds[k] * np.eye(3)
    weights = 1 / (gyro_noise * np.sqrt(seconds))[:, None]
    J = (J * weights[..., None]).reshape(-1, 6 * count + 3)
    for _ in range(_ITERATIONS):
        fit = reduce(poses, seen, _HUBER * noise, _OUTLIER_SIGMAS * noise)
        noise = max(noise_level(fit.errors), 0.5)
        seen_turns = poses[:-1, :3, :3].swapaxes(1, 2) @ poses[1:, :3, :3]
        misses = np.array([rotation_log(a.T @ b) for a, b in zip(turns, seen_turns, strict=True)])
        H = np.pad(fit.H, (0, 3)) / noise**2 + J.T @ J
        g = np.pad(fit.g, (0, 3)) / noise**2
        g -= J.T @ ((misses + seconds[:, None] * bias) * weights).ravel()
        outwards: Floats = np.zeros((count, 6))
        outwards[:, 3:] = np.einsum("ki,kij->kj", poses[:, :3, 3], poses[:, :3, :3])
        outwards = unit(np.append(outwards, np.zeros(3)))
        H += H.max() * np.outer(outwards, outwards) + 1e-3 * np.eye(len(H))
        step = np.linalg.solve(H[6:, 6:], g[6:])
        poses = poses @ exps(np.append(np.zeros(6), step[:-3]).reshape(-1, 6))
        bias = bias + step[-3:]
        if step @ g[6:] < 1:
            break
    return poses, bias, reduce(poses, seen, _HUBER * noise, _OUTLIER_SIGMAS * noise)
