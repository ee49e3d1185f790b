"""map.ply: the scene points that have a place."""

import numpy as np

from mcvo.core.arrays import Bools, Floats

MAX_RANGE = 500.0
"""A point further from the path, in metres, is little more than a direction."""


def point_cloud_text(points: Floats, path: Floats) -> str:
    """An ASCII PLY file of those homogeneous points (P, 4) that lie near positions (N, 3)."""
    finite = points[np.isfinite(points).all(axis=1) & (points[:, 3] > 1e-12)]
    places = finite[:, :3] / finite[:, 3:]
    places = places[_in_range(places, path)]
    header = [
        "ply",
        "format ascii 1.0",
        "comment mcvo scene points, in metres in the map frame",
        f"element vertex {len(places)}",
        *(f"property double {axis}" for axis in "xyz"),
        "end_header",
    ]
    return "\n".join([*header, *(f"{x:.4f} {y:.4f} {z:.4f}" for x, y, z in places.tolist()), ""])


def _in_range(places: Floats, path: Floats) -> Bools:
    """Which places lie near a path. Those that its middle leaves open are tried on each half."""
    if not len(places) or not len(path):
        return np.zeros(len(places), bool)
    middle = len(path) // 2
    distances = np.linalg.norm(places - path[middle], axis=1)
    radius = np.linalg.norm(path - path[middle], axis=1).max()
    is_near: Bools = distances <= MAX_RANGE
    for half in (path[:middle], path[middle + 1 :]):
        undecided = ~is_near & (distances <= MAX_RANGE + radius)
        is_near[undecided] = _in_range(places[undecided], half)
    return is_near
