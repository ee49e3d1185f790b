"""Linear hand-eye calibration: one camera's pose in another from their trajectories (Lebraly, 3).

With A and B the two cameras' motions between the same moments and X the pose, A X = X B:

    R_A R = R R_B        (I - R_A) t + s R t_B = t_A

where s converts B's unit of length into A's.
"""

import numpy as np

from mcvo.calibration.rig.motion_types import (
    MIN_ROTATION,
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
    """Return `T_a_b` and s, from poses (K, 4, 4) in two worlds.

    What the motion leaves unobservable is as in `start`. The motions are those between `pairs` (M,
    2) of views, by default many nearby ones.
    """
    pairs = motion_pairs(poses_a) if pairs is None else pairs
    A = relative_motions(poses_a, pairs)
    B = relative_motions(poses_b, pairs)
    motion = classify(poses_a)
    R = _rotation(A, B, motion, start[:3, :3])
    t, scale = _translation(
        A, rotated_b=B[:, :3, 3] @ R.T, start=start[:3, 3], same_scale=same_scale, motion=motion
    )
    return pose(R, t), scale


def from_permutations(poses_a: Floats, poses_b: Floats) -> Pose:
    """Return `T_a_b`, where camera b was located in a's map at `poses_b` while a was at `poses_a`.

    This needs b to see a scene that a saw at another time (Lebraly, 3.2), but no special motion.
    """
    estimates = inverse(poses_a) @ poses_b
    return pose(
        nearest_rotation(np.median(estimates[:, :3, :3], axis=0)), np.median(estimates[:, :3, 3], 0)
    )


def _rotation(A: Floats, B: Floats, motion: MotionType, start: Floats) -> Floats:
    """Return the rotation that best aligns the vectors which both cameras measure."""
    rotations_a = rotation_vectors(A)
    rotations_b = rotation_vectors(B)
    if motion is MotionType.GENERAL:
        return nearest_rotation(rotations_a.T @ rotations_b)
    if motion is MotionType.PLANAR:
        pivot = int(np.argmax(np.linalg.norm(rotations_a, axis=1)))
        in_plane = _correlation(_planar_invariants(A, pivot), _planar_invariants(B, pivot))
        return nearest_rotation(_correlation(rotations_a, rotations_b) + in_plane)
    if motion is MotionType.ONE_AXIS:
        M = _correlation(rotations_a, rotations_b)
    else:
        M = _correlation(A[:, :3, 3], B[:, :3, 3])
    if motion is MotionType.TRANSLATION:
        return nearest_rotation(M)
    # Only one direction is known: rotate `start` as little as possible to align it.
    U, _, Vt = np.linalg.svd(M)
    return nearest_rotation(np.outer(U[:, 0], Vt[0]) + 1e-6 * start)


def _correlation(a: Floats, b: Floats) -> Floats:
    """Return sum(a b^T) of vectors (N, 3), normalized so that their units do not matter."""
    return np.asarray(a.T @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-12))


def _planar_invariants(motions: Floats, pivot: int) -> Floats:
    """Return (I - R_k) t_1 - (I - R_1) t_k for each motion k, with `pivot` as motion 1.

    The lever arm drops out of it if the rotations commute (Lebraly, equation 10).
    """
    levers = np.eye(3) - motions[:, :3, :3]
    translations = motions[:, :3, 3]
    return np.asarray(levers @ translations[pivot] - translations @ levers[pivot].T)


def _translation(
    A: Floats, rotated_b: Floats, start: Floats, same_scale: bool, motion: MotionType
) -> tuple[Floats, float]:
    """Return t and s by Lebraly's equation 8. Unobservable directions of t stay at `start`."""
    rms_rotations, axes = principal_axes(rotation_vectors(A))
    if rms_rotations[0] < MIN_ROTATION:
        observable = axes[:0]
    elif rms_rotations[1] < MIN_ROTATION:
        observable = axes[1:]  # Rotation about one axis does not show the offset along it.
    else:
        observable = axes
    if motion is MotionType.ONE_AXIS and not same_scale:
        observable = axes[:0]  # A wider circle looks like a larger unit of length.
    levers = np.eye(3) - A[:, :3, :3]
    columns = levers @ observable.T
    right = A[:, :3, 3] - levers @ start
    if same_scale:
        right = right - rotated_b
    else:
        columns = np.concatenate([columns, rotated_b[:, :, None]], axis=2)
    x = np.linalg.lstsq(columns.reshape(right.size, -1), right.ravel(), rcond=None)[0]
    scale = 1.0 if same_scale else float(x[-1])
    return start + x[: len(observable)] @ observable, scale
