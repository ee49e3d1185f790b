"""The kinds of motion in Lebraly's table 1, and what to do about the singular ones."""

from enum import Enum

import numpy as np
from scipy.spatial.transform import Rotation

from mcvo.core.arrays import Floats, Ints
from mcvo.geometry.poses import inverse

LEAST_TURN = np.radians(1.5)
"""The RMS rotation about an axis from which it counts."""
_LEAST_SHARE = 0.05
"""The same for travel, as a share of all travel."""
_LARGEST_TURN = np.radians(150)
"""Nearer to half a turn, noise can reverse a rotation's axis."""


class MotionType(Enum):
    """Each with the manoeuvre that would add what it lacks."""

    STRAIGHT = "along a straight line"
    TRANSLATION = "without turning"
    ONE_AXIS = "about one fixed axis"
    PLANAR = "planar"
    GENERAL = "general"

    @property
    def leaves_open(self) -> str:
        """What the motion alone cannot tell of one camera's pose in another."""
        return {
            MotionType.STRAIGHT: "the position, and the rotation about the line",
            MotionType.TRANSLATION: "the position",
            MotionType.ONE_AXIS: "the rotation about the axis, and the position along it",
            MotionType.PLANAR: "the height above the plane",
        }.get(self, "nothing")

    @property
    def advice(self) -> str:
        """What to fly next time."""
        rock = "roll and pitch by 15 degrees or more"
        return {
            MotionType.PLANAR: f"{rock}, or make a U-turn so that each camera sees what another saw",
            MotionType.GENERAL: "fly for longer and nearer to things, turning about all three axes",
        }.get(self, f"fly a figure of eight, and {rock} on the way")


def classify(poses: Floats) -> MotionType:
    """The kind of a trajectory (K, 4, 4)."""
    moves = relative_motions(poses, motion_pairs(poses))
    turns = rotation_vectors(moves)
    steps = moves[:, :3, 3]
    turning, axes = principal_axes(turns)
    if turning[0] < LEAST_TURN:
        travel = principal_axes(steps)[0]
        return (
            MotionType.STRAIGHT if travel[1] <= _LEAST_SHARE * travel[0] else MotionType.TRANSLATION
        )
    if turning[1] >= LEAST_TURN:
        return MotionType.GENERAL
    # Turns about one axis through c move the origin by (I - R) c, and along that axis.
    across = axes[1:]
    A = (across @ (np.eye(3) - moves[:, :3, :3]) @ across.T).reshape(-1, 2)
    b = steps @ across.T
    unexplained = b.ravel() - A @ np.linalg.lstsq(A, b.ravel(), rcond=None)[0]
    fixed = np.linalg.norm(unexplained) <= _LEAST_SHARE * np.linalg.norm(b)
    return MotionType.ONE_AXIS if fixed else MotionType.PLANAR


def motion_pairs(poses: Floats) -> Ints:
    """Views (M, 2) to compare: near enough in time for drift to be small."""
    first = np.arange(len(poses))
    strides = (1, 2, 3, 5, 8, 13, 21)
    pairs = np.concatenate([np.column_stack([first, first + s])[:-s] for s in strides])
    angles = np.linalg.norm(rotation_vectors(relative_motions(poses, pairs)), axis=1)
    return np.asarray(pairs[(angles < _LARGEST_TURN) | (angles == angles.min())])


def relative_motions(poses: Floats, pairs: Ints) -> Floats:
    """`T_first_second` of each pair."""
    return inverse(poses[pairs[:, 0]]) @ poses[pairs[:, 1]]


def rotation_vectors(poses: Floats) -> Floats:
    """(N, 3) of poses or rotation matrices."""
    return np.asarray(Rotation.from_matrix(poses[:, :3, :3]).as_rotvec())


def principal_axes(vectors: Floats) -> tuple[Floats, Floats]:
    """The RMS length of vectors (N, 3) along their principal axes, and those as rows."""
    squares, axes = np.linalg.eigh(vectors.T @ vectors / len(vectors))
    return np.sqrt(np.maximum(squares[::-1], 0)), axes.T[::-1]
