"""The rotation that levels a frame, and the covariance of the remaining tilt."""

import math

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import angle, pose, rotation_exp, transform_covariance


def rotation_to_vertical(down: Floats) -> Floats:
    """Return the smallest rotation (3, 3) that takes a vector to -z."""
    x, y, z = down.tolist()
    sine = math.hypot(x, y)
    axis = np.array([-y / sine, x / sine, 0.0] if sine > 1e-12 else [1.0, 0.0, 0.0])
    return rotation_exp(axis * math.atan2(sine, -z))


def rotation_about(R: Floats, centre: Floats) -> Pose:
    """Return the transform that rotates by R about the point `centre`."""
    return pose(R, centre - R @ centre)


def levelling(T: Pose, down: Floats) -> Pose:
    """Return the transform of T's frame that levels T in place, given gravity in the body frame."""
    return rotation_about(rotation_to_vertical(T[:3, :3] @ down), T[:3, 3])


def tilt(T: Pose, down: Floats) -> float:
    """Return the tilt of T's frame, in radians, given gravity in the body frame."""
    return angle(rotation_to_vertical(T[:3, :3] @ down))


def tilt_covariance(T: Pose, down: Floats, sigma: float, origin: Floats) -> Floats:
    """Return what a tilt of T's frame about `origin` adds to the covariance (6, 6) of T."""
    covariance = np.zeros((6, 6))
    variance = sigma**2 / 2 + tilt(T, down) ** 2
    covariance[0, 0] = variance
    covariance[1, 1] = variance
    return transform_covariance(covariance, pose(None, -origin) @ T)
