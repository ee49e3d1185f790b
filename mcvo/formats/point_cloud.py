"""map.ply: the scene points that have a finite position."""

import numpy as np

from mcvo.core.arrays import Bools, Floats

MAX_RANGE = 500.0
"""A point further from the path, in metres, is little more than a direction."""


def point_cloud_text(points: Floats, path: Floats) -> str:
    """Return an ASCII PLY of the homogeneous points (P, 4) within range of the path (N, 3)."""
    finite = points[np.isfinite(points).all(axis=1) & (points[:, 3] > 1e-12)]
    positions = finite[:, :3] / finite[:, 3:]
    positions = positions[_in_range(positions, path)]
    header = [
        "ply",
        "format ascii 1.0",
        "comment mcvo scene points, in metres in the map frame",
        f"element vertex {len(positions)}",
        *(f"property double {axis}" for axis in "xyz"),
        "end_header",
    ]
    return "\n".join([*header, *(f"{x:.4f} {y:.4f} {z:.4f}" for x, y, z in positions.tolist()), ""])


def _in_range(positions: Floats, path: Floats) -> Bools:
    """Return which positions (P, 3) lie within `MAX_RANGE` of a path (N, 3).

    Those that the distance to the path's middle does not decide are tested against each half.
    """
    if not len(positions) or not len(path):
        return np.zeros(len(positions), bool)
    middle = len(path) // 2
    distances = np.linalg.norm(positions - path[middle], axis=1)
    radius = np.linalg.norm(path - path[middle], axis=1).max()
    is_near: Bools = distances <= MAX_RANGE
    for half in (path[:middle], path[middle + 1 :]):
        undecided = ~is_near & (distances <= MAX_RANGE + radius)
        is_near[undecided] = _in_range(positions[undecided], half)
    return is_near
