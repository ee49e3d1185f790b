"""The linear start: one camera's pose in another from their two trajectories (Lebraly, 3).

With A and B the two cameras' motions between the same moments and X the pose, A X = X B:

    R_A R = R R_B        (I - R_A) t + s R t_B = t_A

where s turns B's unit of length into A's.
"""

import numpy as np

from mcvo.calibration.rig.motion_types import (
    LEAST_TURN,
    MotionType,
    classify,
    motion_pairs,
    principal_axes,
    relative_motions,
    rotation_vectors,
)
from mcvo.core.arrays import Floats, Ints, Pose
from mcvo.geometry.poses import inverse, nearest_rotation, pose


def hand_eye(
    poses_a: Floats, poses_b: Floats, start: Pose, same_scale: bool, pairs: Ints | None = None
) -> tuple[Pose, float]:
    """`T_a_b` and s, from poses (K, 4, 4) in two worlds. What is left open is as in `start`.

    The motions are those between `pairs` (M, 2) of views, by default many nearby ones.
    """
    pairs = motion_pairs(poses_a) if pairs is None else pairs
    A = relative_motions(poses_a, pairs)
    B = relative_motions(poses_b, pairs)
    motion = classify(poses_a)
    R = _rotation(A, B, motion, start[:3, :3])
    t, scale = _translation(A, B[:, :3, 3] @ R.T, start[:3, 3], same_scale, motion)
    return pose(R, t), scale


def from_permutations(poses_a: Floats, sighted: Floats) -> Pose:
    """`T_a_b`, where camera b was located in a's map at `sighted` while a was at `poses_a`.

    That takes b to see a scene that a saw at another time (Lebraly, 3.2), but no special motion.
    """
    each = inverse(poses_a) @ sighted
    return pose(nearest_rotation(np.median(each[:, :3, :3], axis=0)), np.median(each[:, :3, 3], 0))


def _rotation(A: Floats, B: Floats, motion: MotionType, start: Floats) -> Floats:
    """The rotation that best maps vectors which both cameras measure."""
    turns = rotation_vectors(A), rotation_vectors(B)
    if motion is MotionType.GENERAL:
        return nearest_rotation(turns[0].T @ turns[1])
    if motion is MotionType.PLANAR:
        pivot = int(np.argmax(np.linalg.norm(turns[0], axis=1)))
        return nearest_rotation(_agreement(*turns) + _agreement(_swing(A, pivot), _swing(B, pivot)))
    M = (
        _agreement(*turns)
        if motion is MotionType.ONE_AXIS
        else _agreement(A[:, :3, 3], B[:, :3, 3])
    )
    if motion is MotionType.TRANSLATION:
        return nearest_rotation(M)
    U, _, Vt = np.linalg.svd(M)  # Only one direction is known: turn `start` the least to meet it.
    return nearest_rotation(np.outer(U[:, 0], Vt[0]) + 1e-6 * start)


def _agreement(a: Floats, b: Floats) -> Floats:
    """sum(a b^T), whatever the units."""
    return np.asarray(a.T @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-12))


def _swing(moves: Floats, pivot: int) -> Floats:
    """(I - R_k) t_1 - (I - R_1) t_k, from which the lever drops out if the turns commute (10)."""
    levers = np.eye(3) - moves[:, :3, :3]
    steps = moves[:, :3, 3]
    return np.asarray(levers @ steps[pivot] - steps @ levers[pivot].T)


def _translation(
    A: Floats, turned_b: Floats, start: Floats, same_scale: bool, motion: MotionType
) -> tuple[Floats, float]:
    """Equation 8, for the directions that the turns swing round."""
    turning, axes = principal_axes(rotation_vectors(A))
    known = axes[:0] if turning[0] < LEAST_TURN else axes[1:] if turning[1] < LEAST_TURN else axes
    if motion is MotionType.ONE_AXIS and not same_scale:
        known = axes[:0]  # A wider circle looks like a larger unit of length.
    levers = np.eye(3) - A[:, :3, :3]
    columns = levers @ known.T
    right = A[:, :3, 3] - levers @ start
    if same_scale:
        right = right - turned_b
    else:
        columns = np.concatenate([columns, turned_b[:, :, None]], axis=2)
    x = np.linalg.lstsq(columns.reshape(right.size, -1), right.ravel(), rcond=None)[0]
    return start + x[: len(known)] @ known, 1.0 if same_scale else float(x[-1])
