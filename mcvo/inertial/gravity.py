"""The turn that levels a frame, and when it is worth making."""

import math

import numpy as np

from mcvo.arrays import Floats, Pose
from mcvo.geometry.poses import angle, carry_covariance, pose, rotation_exp

_TOLERATED_TILT = np.radians(0.7)
"""A smaller one is left alone, as each turn of a frame displaces the path flown so far."""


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


def is_tilted(T: Pose, down: Floats, sigma: float) -> bool:
    """Whether to level a pose's frame, by gravity in the body frame with its deviation."""
    return angle(onto_vertical(T[:3, :3] @ down)) > max(_TOLERATED_TILT, sigma / 2)


def tilt_covariance(T: Pose, down: Floats, sigma: float, origin: Floats) -> Floats:
    """(6, 6) What the tilt of its frame about `origin` adds to the covariance of a pose."""
    tilt = angle(onto_vertical(T[:3, :3] @ down))
    covariance = np.zeros((6, 6))
    covariance[0, 0] = covariance[1, 1] = sigma**2 / 2 + tilt**2
    return carry_covariance(covariance, pose(None, -origin) @ T)
