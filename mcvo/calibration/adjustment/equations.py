"""The rays' normal equations, by the odometry's kernels (Schneider 2013; Habib, equation 5)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcvo.calibration.adjustment.block import Block
from mcvo.calibration.adjustment.image_observations import ImageObservations
from mcvo.core.arrays import Bools, Floats, Ints
from mcvo.geometry.elimination import eliminate_points
from mcvo.geometry.intersection import intersect
from mcvo.geometry.observations import BEHIND_RESIDUAL, Linearization, Observations, linearize
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import adjoint
from mcvo.rig import Lens

_RELATIVE_STEP = 1e-6
"""The step of central differences, as a share of a lens coefficient (or of 1, if that is more)."""
_POINT_UNIT = 1e3
"""A scale factor on the points' Jacobians.

Elimination damps each point, which would anchor the block to the world unless the point's unit is
large.
"""


@dataclass(frozen=True)
class RayEquations:
    """Image observations, sorted by id and linearized at a block."""

    block: Block
    observations: ImageObservations
    starts: Ints
    """The first row of each point's observations, followed by the number of rows."""
    points: ScenePoints
    linear: Linearization

    @classmethod
    def at(cls, block: Block, observations: ImageObservations, huber: float) -> Self:
        """Intersect the scene points and linearize there. `huber` is in standard deviations."""
        rays = observations.observations(block.parameters.mounts)
        starts, rows = rays.groups()
        points = _scene_points(block, rays, huber)
        linear = linearize(block.poses, rays, points, rows)
        linear.residuals[~observations.has_ray, 0] = BEHIND_RESIDUAL
        return cls(
            block=block, observations=observations, starts=starts, points=points, linear=linear
        )

    def normal(self, weights: Floats, free: Bools) -> tuple[Floats, Floats]:
        """Return H and g with the scene points eliminated (the Schur complement).

        `weights` (N,) are those of the rays. The Jacobians of the links, the lenses or the marks
        are skipped if none of their columns is `free`.
        """
        block = self.block
        linear = self.linear.weighted(weights)
        link_size = 6 * len(block.parameters.names)
        is_mark = (self.observations.ids < 0)[:, None, None]
        parts = [(linear.by_pose, block.pose_columns(self.observations.views))]
        if free[:link_size].any():
            parts.append(self._mount_jacobians(linear))
        if free[link_size : len(block.parameters) - 1].any():
            J, columns = self._lens_jacobians()
            parts.append((J * np.sqrt(weights)[:, None, None], columns))
        if free[len(block.parameters) : block.first_pose_column].any():
            marks = np.maximum(-1 - self.observations.ids, 0)
            parts.append((linear.by_point * is_mark, block.mark_columns(marks)))
        J, columns = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        by_point = linear.by_point * ~is_mark * (_POINT_UNIT / np.sqrt(weights.max()))
        H, g = eliminate_points(self.starts, linear.residuals, by_point, J, columns, block.size)
        by_links = block.parameters.mounts_by_links
        H[:link_size] = by_links.T @ H[:link_size]
        g[:link_size] = by_links.T @ g[:link_size]
        H[:, :link_size] @= by_links
        return H, g

    def _mount_jacobians(self, linear: Linearization) -> tuple[Floats, Ints]:
        """Return the Jacobians (N, 2, 6) by each ray's camera mount, and their columns.

        For a camera's rays, a step of that camera is equivalent to a step of the whole body.
        """
        adjoints = np.array([adjoint(T) for T in self.block.parameters.mounts])
        cameras = self.observations.cameras
        return linear.by_pose @ adjoints[cameras], 6 * cameras[:, None] + np.arange(6)

    def _lens_jacobians(self) -> tuple[Floats, Ints]:
        """Return the Jacobians (N, 2, L) by each ray's lens parameters, and their columns."""
        parameters = self.block.parameters
        observations = self.observations
        max_count = max(len(lens.parameters) for lens in parameters.lenses)
        J = np.zeros((len(observations), 2, max_count))
        columns = np.zeros((len(observations), max_count), np.int64)
        usable = self.linear.errors < BEHIND_RESIDUAL
        for camera, lens in enumerate(parameters.lenses):
            in_camera = (observations.cameras == camera) & usable
            count = len(lens.parameters)
            J[in_camera, :, :count] = observations.pixel_whitening[in_camera] @ pixels_by_lens(
                lens, observations.rays[in_camera]
            )
            columns[in_camera, :count] = parameters.lens_columns(camera)
        return J, columns


def pixels_by_lens(lens: Lens, rays: Floats) -> Floats:
    """Return d pixel / d `lens.parameters`, (N, 2, L). Coefficients use central differences."""
    values = lens.parameters
    derivatives = [*np.moveaxis(lens.pixels_by_intrinsics(lens.pixels_of(rays)), 2, 0)]
    for step in np.diag(_RELATIVE_STEP * np.maximum(np.abs(values), 1))[4:]:
        ahead = lens.with_parameters(values + step).pixels_of(rays)
        behind = lens.with_parameters(values - step).pixels_of(rays)
        derivatives.append((ahead - behind) / (2 * step.max()))
    return np.asarray(np.nan_to_num(np.stack(derivatives, axis=-1)))


def _scene_points(block: Block, rays: Observations, huber: float) -> ScenePoints:
    """Return the marks, parametrized along the world's axes, and the other points intersected."""
    first = int(np.searchsorted(rays.ids, 0))
    ids = np.unique(rays.ids[:first])
    X = np.column_stack([block.marks[-1 - ids], np.ones(len(ids))])
    marks = ScenePoints(ids, X, np.tile(np.eye(4, 3), (len(ids), 1, 1)))
    return ScenePoints.concatenate([marks, intersect(block.poses, rays[first:], huber)])
