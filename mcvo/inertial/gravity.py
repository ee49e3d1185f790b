"""The turn that levels a frame, and the covariance of what tilt is left."""

import math

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import angle, pose, rotation_exp, transform_covariance


def onto_vertical(down: Floats) -> Floats:
    """The smallest rotation that takes a vector to -z."""
    x, y, z = down.tolist()
    sine = math.hypot(x, y)
    axis = np.array([-y / sine, x / sine, 0.0] if sine > 1e-12 else [1.0, 0.0, 0.0])
    return rotation_exp(axis * math.atan2(sine, -z))


def about(R: Floats, centre: Floats) -> Pose:
    """The motion that turns by R and leaves `centre` in place."""
    return pose(R, centre - R @ centre)


def levelling(T: Pose, down: Floats) -> Pose:
    """The motion of its frame that levels a pose in place, given gravity in the body frame."""
    return about(onto_vertical(T[:3, :3] @ down), T[:3, 3])


def tilt(T: Pose, down: Floats) -> float:
    """How far a pose's frame is from level, given gravity in the body frame."""
    return angle(onto_vertical(T[:3, :3] @ down))


def tilt_covariance(T: Pose, down: Floats, sigma: float, origin: Floats) -> Floats:
    """(6, 6) What the tilt of its frame about `origin` adds to the covariance of a pose."""
    covariance = np.zeros((6, 6))
    covariance[0, 0] = covariance[1, 1] = sigma**2 / 2 + tilt(T, down) ** 2
    return transform_covariance(covariance, pose(None, -origin) @ T)
