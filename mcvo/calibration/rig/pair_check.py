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
"""The most SIFT features in an image, which bounds the time of brute-force matching."""
_RATIO = 0.7
"""The ratio test: a match's descriptor distance must be below this share of the runner-up's."""
_MIN_MATCHES = 30
"""The fewest matches, over all samples, with which two cameras can be a pair."""
_MAX_ERROR_PX = 1.5
"""Pixels. If no fit has a smaller median epipolar error, the images show no common scene."""
_TOLERABLE_PX = 0.25
"""Pixels. A smaller change of pose is preferred if its median error is within this of the best."""


def check_pair(rig: Rig, pair: StereoPair, samples: Sequence[FrameSet]) -> Pose | None:
    """Return `T_second_first` fitted to the images, or None if they show no common scene."""
    cameras = rig.cameras[pair.first], rig.cameras[pair.second]
    matches: list[Floats] = [np.zeros((0, 2, 3))]
    for sample in samples:
        first = sample.images[pair.first]
        second = sample.images[pair.second]
        if first is not None and second is not None:
            matches.append(_matched_rays(cameras, (first, second)))
    rays = np.concatenate(matches)
    pixel_angle = cameras[1].pixel_angle
    if len(rays) < _MIN_MATCHES:
        return None
    # Take the smallest change that fits, as a narrow lens confuses translation with rotation.
    given = pair.T_second_first
    fits = [
        given,
        _fit(given, rays, pixel_angle, unknowns=3),
        _fit(given, rays, pixel_angle, unknowns=5),
    ]
    errors_px = np.array([np.median(np.abs(_epipolar_errors(T, rays))) for T in fits]) / pixel_angle
    if errors_px.min() > _MAX_ERROR_PX:
        return None
    return fits[int(np.argmax(errors_px <= errors_px.min() + _TOLERABLE_PX))]


def _matched_rays(cameras: tuple[Camera, Camera], images: tuple[Image, Image]) -> Floats:
    """Return matched rays (N, 2, 3), by SIFT, which needs no prediction of where a match lies."""
    sift = cv2.SIFT.create(_FEATURES)
    masks = [None if camera.mask is None else camera.mask.astype(np.uint8) for camera in cameras]
    points_a, descriptors_a = sift.detectAndCompute(images[0], masks[0])
    points_b, descriptors_b = sift.detectAndCompute(images[1], masks[1])
    if min(len(points_a), len(points_b)) < 2:
        return np.zeros((0, 2, 3))
    pixels = np.reshape(
        [
            (points_a[best.queryIdx].pt, points_b[best.trainIdx].pt)
            for best, second in cv2.BFMatcher().knnMatch(descriptors_a, descriptors_b, k=2)
            if best.distance < _RATIO * second.distance
        ],
        (-1, 2, 2),
    )
    rays_a, valid_a = cameras[0].unproject(pixels[:, 0])
    rays_b, valid_b = cameras[1].unproject(pixels[:, 1])
    return np.stack([rays_a, rays_b], axis=1)[valid_a & valid_b]


def _epipolar_errors(T: Pose, rays: Floats) -> Floats:
    """Return the sines (N,) of the angles from the second rays to the first's epipolar planes."""
    normals = unit(np.cross(T[:3, 3], rays[:, 0] @ T[:3, :3].T))
    return np.asarray(np.sum(normals * rays[:, 1], axis=1))


def _fit(T: Pose, rays: Floats, pixel_angle: float, unknowns: int) -> Pose:
    """Fit the rotation, and with five unknowns the baseline's direction, under a narrowing loss."""
    length = np.linalg.norm(T[:3, 3])
    across = tangent_basis(T[None, :3, 3] / length)[0]

    def perturbed(x: Floats) -> Pose:
        step = length * unit(T[:3, 3] / length + x[3:] @ across[: unknowns - 3])
        return pose(rotation_exp(x[:3])) @ pose(T[:3, :3], step)

    def residuals(x: Floats) -> Floats:
        return np.concatenate([_epipolar_errors(perturbed(x), rays) / pixel_angle, x])

    x = np.zeros(unknowns)
    for width in (16.0, 4.0, 0.5):
        x = least_squares(residuals, x, loss="cauchy", f_scale=width).x
    return perturbed(x)
