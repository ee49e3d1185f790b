"""The kinds of motion in Lebraly's table 1, and what to do about the singular ones."""

from enum import Enum

import numpy as np
from scipy.spatial.transform import Rotation

from mcvo.core.arrays import Floats, Ints
from mcvo.geometry.poses import inverse

MIN_ROTATION = np.radians(1.5)
"""Radians. The RMS rotation about an axis from which the motion counts as rotating about it."""
_MIN_TRAVEL_SHARE = 0.05
"""The share of all travel from which a component of the translation counts."""
_MAX_ROTATION = np.radians(150)
"""Radians. Larger relative rotations are skipped: near 180 degrees, noise can reverse the axis."""


class MotionType(Enum):
    """A kind of motion. All but `GENERAL` leave part of a camera's pose unobservable."""

    STRAIGHT = "along a straight line"
    TRANSLATION = "without turning"
    ONE_AXIS = "about one fixed axis"
    PLANAR = "planar"
    GENERAL = "general"

    @property
    def unobservable(self) -> str:
        """The part of one camera's pose in another that this motion leaves unobservable."""
        return {
            MotionType.STRAIGHT: "the position, and the rotation about the line",
            MotionType.TRANSLATION: "the position",
            MotionType.ONE_AXIS: "the rotation about the axis, and the position along it",
            MotionType.PLANAR: "the height above the plane",
        }.get(self, "nothing")

    @property
    def advice(self) -> str:
        """The manoeuvre that would add what this motion lacks."""
        rock = "roll and pitch by 15 degrees or more"
        return {
            MotionType.PLANAR: (
                f"{rock}, or make a U-turn so that each camera sees what another saw"
            ),
            MotionType.GENERAL: "fly for longer and nearer to things, turning about all three axes",
        }.get(self, f"fly a figure of eight, and {rock} on the way")


def classify(poses: Floats) -> MotionType:
    """Return the kind of motion of a trajectory (K, 4, 4)."""
    motions = relative_motions(poses, motion_pairs(poses))
    rotations = rotation_vectors(motions)
    translations = motions[:, :3, 3]
    rms_rotations, axes = principal_axes(rotations)
    if rms_rotations[0] < MIN_ROTATION:
        travel = principal_axes(translations)[0]
        is_straight = travel[1] <= _MIN_TRAVEL_SHARE * travel[0]
        return MotionType.STRAIGHT if is_straight else MotionType.TRANSLATION
    if rms_rotations[1] >= MIN_ROTATION:
        return MotionType.GENERAL
    # Rotations about one axis through c move the origin by (I - R) c, and along that axis.
    across = axes[1:]
    A = (across @ (np.eye(3) - motions[:, :3, :3]) @ across.T).reshape(-1, 2)
    b = translations @ across.T
    unexplained = b.ravel() - A @ np.linalg.lstsq(A, b.ravel(), rcond=None)[0]
    is_fixed_axis = np.linalg.norm(unexplained) <= _MIN_TRAVEL_SHARE * np.linalg.norm(b)
    return MotionType.ONE_AXIS if is_fixed_axis else MotionType.PLANAR


def motion_pairs(poses: Floats) -> Ints:
    """Return pairs of views (M, 2) to compare, near enough in time for drift to be small."""
    first = np.arange(len(poses))
    strides = (1, 2, 3, 5, 8, 13, 21)
    pairs = np.concatenate(
        [np.column_stack([first, first + stride])[:-stride] for stride in strides]
    )
    angles = np.linalg.norm(rotation_vectors(relative_motions(poses, pairs)), axis=1)
    return np.asarray(pairs[(angles < _MAX_ROTATION) | (angles == angles.min())])


def relative_motions(poses: Floats, pairs: Ints) -> Floats:
    """Return `T_first_second` (M, 4, 4) of each pair of views."""
    return inverse(poses[pairs[:, 0]]) @ poses[pairs[:, 1]]


def rotation_vectors(poses: Floats) -> Floats:
    """Return the rotation vectors (N, 3) of poses or rotation matrices."""
    return np.asarray(Rotation.from_matrix(poses[:, :3, :3]).as_rotvec())


def principal_axes(vectors: Floats) -> tuple[Floats, Floats]:
    """Return the RMS of vectors (N, 3) along each principal axis, and the axes as rows.

    The largest comes first.
    """
    squares, axes = np.linalg.eigh(vectors.T @ vectors / len(vectors))
    return np.sqrt(np.maximum(squares[::-1], 0)), axes.T[::-1]
