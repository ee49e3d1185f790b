"""A look-up table from rays to pixels, with which kernels project through any lens model."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.core.jit.decorators import inner_kernel
from mcvo.rig import Camera
from mcvo.tracking.ray_table import lagrange_weight

_NODES = 160
"""Nodes along the table's longer side, enough to interpolate to 0.02 pixels."""
_MARGIN = 0.05
"""The table's reach past the image, as a fraction, since epipolar curves are drawn as polylines."""
_MAX_REACH = 4.0
"""The largest stereographic coordinate, which is 152 degrees off axis. At 180 it is infinite."""


class PixelTable(NamedTuple):
    """Nodes on an even grid of the stereographic coordinates (x, y) / (1 + z) of unit rays."""

    nodes: Floats
    """(rows, columns, 3) The pixel, and 1 where the node is in the lens's domain."""
    corner: tuple[float, float]
    """The stereographic coordinates of node (0, 0)."""
    spacing: float
    size: tuple[int, int]
    """The image's width and height."""
    min_z: float
    """The z of a unit ray at the edge of the field of view."""


@lru_cache(maxsize=32)
def pixel_table(camera: Camera) -> PixelTable:
    """Return the table that covers a camera's image. Tables are cached."""
    u, v = np.meshgrid(np.linspace(0, camera.width - 1, 65), np.linspace(0, camera.height - 1, 49))
    rays = camera.unproject(np.column_stack([u.ravel(), v.ravel()]))[0]
    stereographic = (rays[:, :2] / (1 + rays[:, 2:])).clip(-_MAX_REACH, _MAX_REACH)
    margin = _MARGIN * (1 + np.ptp(stereographic, axis=0))
    low = stereographic.min(axis=0) - margin
    high = stereographic.max(axis=0) + margin
    spacing = float((high - low).max()) / _NODES
    a, b = np.meshgrid(*(np.arange(*ends, spacing) for ends in zip(low, high, strict=True)))
    squared = (a * a + b * b)[..., None]
    rays = np.concatenate([2 * np.stack([a, b], axis=-1), 1 - squared], axis=-1) / (1 + squared)
    nodes = np.dstack(camera.lens.project(rays)).astype(float)
    min_z = -1.0 if camera.field_of_view is None else float(np.cos(camera.field_of_view / 2))
    size = int(camera.width), int(camera.height)
    corner = float(low[0]), float(low[1])
    return PixelTable(nodes=nodes, corner=corner, spacing=spacing, size=size, min_z=min_z)


@inner_kernel
def project(table: PixelTable, x: float, y: float, z: float) -> tuple[float, float]:
    """Project a direction of any length. Return NaN outside the table or the lens's domain."""
    nodes = table.nodes
    depth = np.sqrt(x * x + y * y + z * z) + z
    a = (x / depth - table.corner[0]) / table.spacing
    b = (y / depth - table.corner[1]) / table.spacing
    if not (0.5 <= a < nodes.shape[1] - 1.5 and 0.5 <= b < nodes.shape[0] - 1.5):
        return np.nan, np.nan
    column = np.uint64(a - 0.5)
    row = np.uint64(b - 0.5)
    u = 0.0
    v = 0.0
    for j in range(3):
        for i in range(3):
            weight = (
                lagrange_weight(i - 1, a - column - 1)[0] * lagrange_weight(j - 1, b - row - 1)[0]
            )
            node = nodes[row + np.uint64(j), column + np.uint64(i)]
            u = u + weight * node[0]
            v = v + weight * node[1]
    return (u, v) if nodes[int(b + 0.5), int(a + 0.5), 2] else (np.nan, np.nan)


@inner_kernel
def in_view(table: PixelTable, u: float, v: float, z: float) -> bool:
    """Return whether the pixel (u, v) of a unit ray, whose last coordinate is z, is in view."""
    return (
        -0.5 <= u <= table.size[0] - 0.5 and -0.5 <= v <= table.size[1] - 0.5 and z >= table.min_z
    )


@inner_kernel
def rotate(R: Floats, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Return R (x, y, z), where R is a rotation or the rotation part of a pose."""
    return (
        R[0, 0] * x + R[0, 1] * y + R[0, 2] * z,
        R[1, 0] * x + R[1, 1] * y + R[1, 2] * z,
        R[2, 0] * x + R[2, 1] * y + R[2, 2] * z,
    )
