"""Convert between poses and the numbers in files and messages, with validation."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import orthonormalized, pose

_ROUNDING_TOLERANCE = 0.02
"""How far from a rotation a matrix or a quaternion typed with two decimals can be."""
_MAX_DISTANCE = 1e9
"""A bound in metres on a matrix's elements, beyond any position on Earth. NaN fails it too."""


def pose_from_matrix(values: Floats) -> Pose | None:
    """Return the pose of 12 or 16 numbers in row order, or None if they are no rigid motion."""
    if values.size not in (12, 16) or not np.all(np.abs(values) < _MAX_DISTANCE):
        return None
    T = np.eye(4)
    T[: values.size // 4] = values.reshape(-1, 4)
    R = T[:3, :3]
    error = max(np.abs(R @ R.T - np.eye(3)).max(), np.abs(T[3] - (0, 0, 0, 1)).max())
    return orthonormalized(T) if error < _ROUNDING_TOLERANCE and np.linalg.det(R) > 0 else None


def pose_from_quaternion(position: ArrayLike, xyzw: ArrayLike) -> Pose | None:
    """Return the pose of a position and a quaternion, or None if that is not of unit length."""
    q = np.asarray(xyzw, float)
    if not abs(math.hypot(*q.tolist()) - 1) <= _ROUNDING_TOLERANCE:
        return None
    return pose(rotation_matrix(q), position)


def rotation_matrix(xyzw: Floats) -> Floats:
    """Convert quaternions (4,) or (N, 4) of any length to rotations (3, 3) or (N, 3, 3)."""
    x, y, z, w = xyzw.T
    s = 2 / (x * x + y * y + z * z + w * w)
    columns = [
        [1 - s * (y * y + z * z), s * (x * y + z * w), s * (x * z - y * w)],
        [s * (x * y - z * w), 1 - s * (x * x + z * z), s * (y * z + x * w)],
        [s * (x * z + y * w), s * (y * z - x * w), 1 - s * (x * x + y * y)],
    ]
    return np.array(columns).T


def quaternion(T: Pose) -> Floats:
    """Return the quaternions x, y, z, w (..., 4) of poses (..., 4, 4), with w >= 0.

    The elements of the rotation give 4 q q^T, whose longest row is the most exact (Shepperd).
    """
    R = T[..., :3, :3]
    trace = np.trace(R, axis1=-2, axis2=-1)[..., None, None]
    outer = np.empty((*R.shape[:-2], 4, 4))
    outer[..., :3, :3] = R + R.swapaxes(-1, -2) + (1 - trace) * np.eye(3)
    skew_part = (R - R.swapaxes(-1, -2))[..., (2, 0, 1), (1, 2, 0)]
    outer[..., 3, :3] = skew_part
    outer[..., :3, 3] = skew_part
    outer[..., 3:, 3:] = 1 + trace
    longest = outer.diagonal(axis1=-2, axis2=-1).argmax(axis=-1)
    q = np.take_along_axis(outer, longest[..., None, None], axis=-2)[..., 0, :]
    length = np.linalg.norm(q, axis=-1, keepdims=True)
    return np.asarray(q / np.where(q[..., 3:] < 0, -length, length))
