"""Targets held before a rig: their exact corners, or images of them."""

import cv2
import numpy as np

from mcvo.calibration.targets.patterns import AprilGrid, Corners
from mcvo.geometry.poses import inverse, pose, rotation_exp
from mcvo.geometry.rays import unit

_PIXELS_PER_METRE = 1000
"""The resolution of the printed target: a pixel is a millimetre."""
_MARGIN = 0.1
"""Metres of paper around the outermost corners."""


def board_poses(target, count, max_angle_deg, rng, distance=0.5):
    """Return `T_cam_target` that roughly face the camera, up to an angle off its axis."""
    centred = pose(None, -target.marks.mean(axis=0))
    upright = pose(np.diag([1.0, -1.0, -1.0])) if isinstance(target, AprilGrid) else np.eye(4)
    poses = []
    for k, off_axis in enumerate(np.radians(np.linspace(0, max_angle_deg, count))):
        towards = rotation_exp(off_axis * np.array([np.cos(2.4 * k), np.sin(2.4 * k), 0]))
        tilted = rotation_exp(rng.uniform(-1, 1, 3) * [0.5, 0.5, 0]) @ rotation_exp([0, 0, k])
        poses.append(pose(towards) @ pose(tilted, (0, 0, distance)) @ upright @ centred)
    return poses


def corners(camera, target, T_body_target, rng, sigma=0.1):
    T = inverse(camera.T_body_cam) @ T_body_target
    pixels, visible = camera.project(unit(target.marks @ T[:3, :3].T + T[:3, 3]))
    return Corners(np.arange(len(pixels)), pixels + rng.normal(0, sigma, pixels.shape))[visible]


def images(camera, target, poses):
    """Yield an image for each `T_body_target`, rendered at twice the size and shrunk."""
    grid = np.mgrid[: 2 * camera.height, : 2 * camera.width][::-1].reshape(2, -1).T
    rays, visible = camera.unproject((grid - 0.5) / 2)
    paper = _printed(target)
    for T_body_target in poses:
        T = inverse(T_body_target) @ camera.T_body_cam
        along = rays @ T[:3, :3].T
        depth = -T[2, 3] / (along[:, 2] + 1e-12)
        at = (T[:2, 3] + depth[:, None] * along[:, :2] + _MARGIN) * _PIXELS_PER_METRE - 0.5
        at[(depth < 0) | ~visible] = -9
        at = at.clip(-9, 9000).astype(np.float32).reshape(2 * camera.height, -1, 2)
        large = cv2.remap(paper, at, None, cv2.INTER_LINEAR, borderValue=120)
        yield cv2.resize(cv2.GaussianBlur(large, (0, 0), 1), None, fx=0.5, fy=0.5)


def _printed(target):
    """Return the target as an image, with x along its columns and y along its rows."""
    width, height = _pixel(target.marks.max(axis=0)[:2] + _MARGIN)
    paper = np.full((height, width), 230, np.uint8)

    def paint(corner, size, shade):
        left, top = _pixel(corner)
        right, bottom = _pixel(corner + size)
        paper[top:bottom, left:right] = shade

    if isinstance(target, AprilGrid):
        family = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
        gap = target.size * target.spacing
        side = round(target.size * _PIXELS_PER_METRE)
        for tag, own in enumerate(target.marks[:, :2].reshape(-1, 4, 2)):
            marker = cv2.aruco.generateImageMarker(family, tag, side, borderBits=2)
            paint(own.min(axis=0), target.size, marker[:, ::-1].clip(20, 230))
            for corner in own:
                paint(corner - gap * (corner < own.mean(axis=0)), gap, 20)
    else:
        for column, row in np.ndindex(target.columns + 1, target.rows + 1):
            shade = 230 if (column + row) % 2 else 20
            paint(np.array([column - 1, row - 1]) * target.width, target.width, shade)
    return paper


def _pixel(position):
    return np.rint((position + _MARGIN) * _PIXELS_PER_METRE).astype(int)
