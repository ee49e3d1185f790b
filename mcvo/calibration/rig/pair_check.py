"""Checking each stereo pair against its images, before tracking relies on its epipolar curves."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy.optimize import least_squares

from mcvo.core.arrays import Floats, Image, Pose
from mcvo.geometry.poses import pose, rotation_exp
from mcvo.geometry.rays import tangent_basis, unit
from mcvo.measurements import FrameSet
from mcvo.rig import Camera, Rig, StereoPair

_FEATURES = 1500
_RATIO = 0.7
_MIN_MATCHES = 30
_AGREES_PX = 1.5
_TOLERABLE_PX = 0.25
"""By how much the median miss may exceed the least that a fit can reach."""


def check_pair(rig: Rig, pair: StereoPair, samples: Sequence[FrameSet]) -> Pose | None:
    """`T_second_first` as the images have it, or None if they show no common scene."""
    cameras = rig.cameras[pair.first], rig.cameras[pair.second]
    matches: list[Floats] = [np.zeros((0, 2, 3))]
    for sample in samples:
        first = sample.images[pair.first]
        second = sample.images[pair.second]
        if first is not None and second is not None:
            matches.append(_matched_rays(cameras, (first, second)))
    rays = np.concatenate(matches)
    pixel = cameras[1].pixel_angle
    if len(rays) < _MIN_MATCHES:
        return None
    # The least change that will do, since a narrow lens confuses a shift with a turn.
    given = pair.T_second_first
    fits = [given, _fit(given, rays, pixel, unknowns=3), _fit(given, rays, pixel, unknowns=5)]
    misses = np.array([np.median(np.abs(_misses(T, rays))) for T in fits]) / pixel
    if misses.min() > _AGREES_PX:
        return None
    return fits[int(np.argmax(misses <= misses.min() + _TOLERABLE_PX))]


def _matched_rays(cameras: tuple[Camera, Camera], images: tuple[Image, Image]) -> Floats:
    """(N, 2, 3), by SIFT, which needs no idea of where a match lies."""
    sift = cv2.SIFT.create(_FEATURES)
    (points_a, a), (points_b, b) = (
        sift.detectAndCompute(image, None if c.mask is None else c.mask.astype(np.uint8))
        for c, image in zip(cameras, images, strict=True)
    )
    if min(len(points_a), len(points_b)) < 2:
        return np.zeros((0, 2, 3))
    pixels = np.reshape(
        [
            (points_a[best.queryIdx].pt, points_b[best.trainIdx].pt)
            for best, second in cv2.BFMatcher().knnMatch(a, b, k=2)
            if best.distance < _RATIO * second.distance
        ],
        (-1, 2, 2),
    )
    (rays_a, valid_a), (rays_b, valid_b) = (
        c.unproject(pixels[:, i]) for i, c in enumerate(cameras)
    )
    return np.stack([rays_a, rays_b], axis=1)[valid_a & valid_b]


def _misses(T: Pose, rays: Floats) -> Floats:
    """The angles by which the second rays miss the epipolar planes of the first."""
    normals = unit(np.cross(T[:3, 3], rays[:, 0] @ T[:3, :3].T))
    return np.asarray(np.sum(normals * rays[:, 1], axis=1))


def _fit(T: Pose, rays: Floats, pixel: float, unknowns: int) -> Pose:
    """Turn the second camera, and with five unknowns the baseline, under a narrowing loss."""
    length = np.linalg.norm(T[:3, 3])
    across = tangent_basis(T[None, :3, 3] / length)[0]

    def moved(x: Floats) -> Pose:
        step = length * unit(T[:3, 3] / length + x[3:] @ across[: unknowns - 3])
        return pose(rotation_exp(x[:3])) @ pose(T[:3, :3], step)

    def residuals(x: Floats) -> Floats:
        return np.concatenate([_misses(moved(x), rays) / pixel, x])

    x = np.zeros(unknowns)
    for width in (16.0, 4.0, 0.5):
        x = least_squares(residuals, x, loss="cauchy", f_scale=width).x
    return moved(x)
