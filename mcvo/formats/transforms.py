"""Poses from the numbers in files and messages, checked before they are trusted."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from mcvo.arrays import Floats, Pose
from mcvo.geometry.poses import orthonormalized, pose

_ROUNDING = 0.02
"""How far from a rotation a matrix or a quaternion typed with two decimals can be."""
_MAX_DISTANCE = 1e9


def pose_from_matrix(values: Floats) -> Pose | None:
    """The pose of 12 or 16 numbers in row order, or None if they are no rigid motion."""
    if values.size not in (12, 16) or not np.all(np.abs(values) < _MAX_DISTANCE):
        return None
    T = np.eye(4)
    T[: values.size // 4] = values.reshape(-1, 4)
    R = T[:3, :3]
    error = max(np.abs(R @ R.T - np.eye(3)).max(), np.abs(T[3] - (0, 0, 0, 1)).max())
    return orthonormalized(T) if error < _ROUNDING and np.linalg.det(R) > 0 else None


def pose_from_quaternion(position: ArrayLike, xyzw: ArrayLike) -> Pose | None:
    """The pose of a position and a quaternion, or None if that is not of unit length."""
    q = np.asarray(xyzw, float)
    if not np.all(np.abs(q) < 2) or abs(np.linalg.norm(q) - 1) > _ROUNDING:
        return None
    return pose(Rotation.from_quat(q).as_matrix(), position)


def quaternion(T: Pose) -> Floats:
    """The x, y, z, w (..., 4) of poses (..., 4, 4), with w >= 0."""
    return np.asarray(Rotation.from_matrix(np.array(T[..., :3, :3])).as_quat(canonical=True))
