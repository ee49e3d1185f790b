"""Synthetic images with a known warp, and NumPy reference versions of the patch kernels."""

import numpy as np
from scipy.ndimage import map_coordinates

from mcvo.rig import Camera
from mcvo.rig.models import KannalaBrandt
from mcvo.tracking.pyramid import build_pyramid
from mcvo.tracking.ray_table import RayTable

WIDTH = 400
"""The images' width in pixels, with room for `POINTS` to be warped and shifted."""
HEIGHT = 300
"""Their height in pixels."""
CENTRE = np.array([200.0, 150.0])
CAMERA = Camera("cam0", KannalaBrandt(300, 300, *CENTRE, (0, 0, 0, 0)), WIDTH, HEIGHT)
RAYS = RayTable(CAMERA)
POINTS = np.random.default_rng(0).uniform((110, 90), (290, 210), (60, 2))
NO_WARPS = np.tile(np.eye(2), (len(POINTS), 1, 1))
WARP = np.array([[1.1, 0.15], [-0.1, 0.95]])
NONE_TRACKED = np.zeros((0, 2))


def picture(A=NO_WARPS[0], shift=(0, 0), seed=0):
    """Return a sum of waves of 8 to 200 pixels, warped exactly as `moved` maps each point."""
    rng = np.random.default_rng(seed)
    k = 2 * np.pi / np.geomspace(8, 200, 60)
    heading = rng.uniform(0, np.pi, 60)
    waves = np.linalg.inv(A).T @ (k * [np.cos(heading), np.sin(heading)])
    along_x = np.exp(1j * np.outer(np.arange(WIDTH) - CENTRE[0] - shift[0], waves[0]))
    along_y = np.exp(1j * np.outer(np.arange(HEIGHT) - CENTRE[1] - shift[1], waves[1]))
    return 128 + 5 * ((along_y * np.exp(1j * rng.uniform(0, 7, 60))) @ along_x.T).real


def moved(pixels, A, shift):
    return (pixels - CENTRE) @ A.T + CENTRE + shift


def pyramid_of(intensities):
    return build_pyramid(np.clip(np.rint(intensities), 0, 255).astype(np.uint8))


def offsets(size):
    """Return the offsets (size^2, 2) from a patch's centre, in row-major order."""
    return np.indices((size, size))[::-1].reshape(2, -1).T - (size - 1) / 2


def bilinear(image, pixels):
    return map_coordinates(image.astype(float), pixels.T[::-1], order=1, mode="nearest")


def normalized(patch):
    return (patch - patch.mean()) / np.linalg.norm(patch - patch.mean())


def pixel_errors(pixels, truth):
    return np.linalg.norm(pixels - truth, axis=1)


PYRAMID = pyramid_of(picture())
