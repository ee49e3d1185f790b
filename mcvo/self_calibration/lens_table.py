"""d ray / d lens states by interpolation, so that every lens model costs the same in a kernel."""

from typing import NamedTuple

import numpy as np

from mcvo.core.arrays import Floats, Ints, as_kernel_array
from mcvo.core.jit.decorators import kernel
from mcvo.geometry.rays import unit
from mcvo.rig import Camera

_NODES = 56
"""Grid nodes along each axis. Linear interpolation is then good to 0.2 % of the derivative."""
_ENTRIES = 18
"""The numbers at each node: a (3, 6) Jacobian."""
_MARGIN = 0.05
"""How far the grid extends past the camera's coarse sample rays, as a share of their extent."""
_MAX_COORDINATE = 4.0
"""The limit of the stereographic coordinates, which diverge backwards: 152 degrees off axis."""


class LensTable(NamedTuple):
    """For each of C cameras, a grid of the stereographic coordinates (x, y) / (1 + z) of rays."""

    nodes: Floats
    """(C, rows, columns, 18) The derivatives (3, 6) by the states in `LENS`, in float32."""
    corners: Floats
    """(C, 2) The coordinates of each grid's first node."""
    spacings: Floats
    """(C, 2) The distance between nodes along each axis."""


def lens_table(cameras: tuple[Camera, ...], baselines: Floats) -> LensTable:
    """Build the table that covers the cameras' images. `baselines` (C, 3) are in their frames."""
    nodes, corners, spacings = zip(*map(_grid, cameras, baselines), strict=True)
    return LensTable(np.array(nodes), np.array(corners), np.array(spacings))


def rays_by_lens(table: LensTable, cameras: Ints, rays: Floats) -> Floats:
    """Return d ray / d lens states (N, 3, 6) for unit rays (N, 3) of the `cameras` (N,).

    The readout's column is zero.
    """
    entries = _interpolate(
        table.nodes,
        table.corners,
        table.spacings,
        as_kernel_array(cameras, np.int64),
        as_kernel_array(rays),
    )
    return entries.reshape(-1, 3, 6)


def toe_axis(baseline: Floats) -> Floats:
    """Return the axis of a camera's toe-in, at right angles to its baseline and optical axis."""
    return unit(np.cross(baseline, [0.0, 0.0, 1.0]) + np.array([0.0, 1e-9, 0.0]))


def _grid(camera: Camera, baseline: Floats) -> tuple[Floats, Floats, Floats]:
    """Return one camera's nodes, corner and spacing."""
    rays = np.vstack([camera.sample_rays, [0.0, 0.0, 1.0]])
    stereographic = (rays[:, :2] / (1 + rays[:, 2:])).clip(-_MAX_COORDINATE, _MAX_COORDINATE)
    margin = _MARGIN * np.ptp(stereographic, axis=0) + 1e-3
    low = stereographic.min(axis=0) - margin
    spacing = (stereographic.max(axis=0) + margin - low) / (_NODES - 1)
    plane = low + spacing * np.indices((_NODES, _NODES))[::-1].reshape(2, -1).T
    squared = (plane**2).sum(axis=1, keepdims=True)
    rays = np.hstack([2 * plane, 1 - squared]) / (1 + squared)
    normals = unit(np.cross(baseline, rays) + 1e-12)
    across = (normals * np.cross(toe_axis(baseline), rays)).sum(axis=1, keepdims=True) * normals
    by_intrinsics = camera.lens.rays_by_intrinsics(rays)
    by_distortion = across * baseline.any()  # Zero for a camera without a baseline.
    by_readout = 0 * rays
    nodes = np.dstack([by_intrinsics, by_distortion, by_readout])
    return nodes.reshape(_NODES, _NODES, _ENTRIES).astype(np.float32), low, spacing


@kernel
def _interpolate(
    grids: Floats, corners: Floats, spacings: Floats, cameras: Ints, rays: Floats
) -> Floats:
    """Interpolate the grids bilinearly. Past a grid's border, the border's values hold."""
    result = np.zeros((len(rays), _ENTRIES))
    nodes = grids.reshape(-1, _ENTRIES)
    for i in range(len(rays)):
        c = cameras[i]
        if not 0 <= c < len(grids):
            raise IndexError("a ray is from a camera that the rig does not have")
        x = (rays[i, 0] / (1 + rays[i, 2]) - corners[c, 0]) / spacings[c, 0]
        y = (rays[i, 1] / (1 + rays[i, 2]) - corners[c, 1]) / spacings[c, 1]
        if not np.isfinite(x + y):
            continue
        x = min(max(x, 0.0), _NODES - 1.001)
        y = min(max(y, 0.0), _NODES - 1.001)
        node = np.uint64((c * _NODES + int(y)) * _NODES + int(x))
        upper_left = nodes[node]
        upper_right = nodes[node + np.uint64(1)]
        lower_left = nodes[node + np.uint64(_NODES)]
        lower_right = nodes[node + np.uint64(_NODES + 1)]
        right = x - int(x)
        down = y - int(y)
        for k in range(_ENTRIES):
            upper = (1 - right) * upper_left[k] + right * upper_right[k]
            lower = (1 - right) * lower_left[k] + right * lower_right[k]
            result[i, k] = (1 - down) * upper + down * lower
    return result
