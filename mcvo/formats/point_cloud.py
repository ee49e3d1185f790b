"""map.ply: the scene points that have a place."""

import numpy as np
from scipy.spatial import KDTree

from mcvo.arrays import Floats

MAX_RANGE = 500.0
"""A point further from the path, in metres, is little more than a direction."""


def point_cloud_text(points: Floats, path: Floats) -> str:
    """An ASCII PLY file of those homogeneous points (P, 4) that lie near positions (N, 3)."""
    finite = points[np.isfinite(points).all(axis=1) & (points[:, 3] > 1e-12)]
    places = finite[:, :3] / finite[:, 3:]
    places = places[KDTree(path).query(places)[0] <= MAX_RANGE]
    header = [
        "ply",
        "format ascii 1.0",
        "comment mcvo scene points, in metres in the map frame",
        f"element vertex {len(places)}",
        *(f"property double {axis}" for axis in "xyz"),
        "end_header",
    ]
    return "\n".join([*header, *(f"{x:.4f} {y:.4f} {z:.4f}" for x, y, z in places.tolist()), ""])
