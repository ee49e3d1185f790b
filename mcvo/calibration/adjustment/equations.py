"""The rays' normal equations, by the odometry's kernels (Schneider 2013; Habib, equation 5)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcvo.calibration.adjustment.block import Block
from mcvo.calibration.adjustment.image_observations import ImageObservations
from mcvo.core.arrays import Bools, Floats, Ints
from mcvo.geometry.elimination import eliminate_points
from mcvo.geometry.intersection import intersect
from mcvo.geometry.observations import BEHIND, Linearization, Observations, linearize
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import adjoint
from mcvo.rig import Lens

_RELATIVE_STEP = 1e-6
_POINT_UNIT = 1e3
"""Elimination damps each point, which ties the block to the world unless its unit is large."""


@dataclass(frozen=True)
class RayEquations:
    """Sightings that are sorted by id, linearized at a block."""

    block: Block
    observations: ImageObservations
    starts: Ints
    points: ScenePoints
    linear: Linearization

    @classmethod
    def at(cls, block: Block, seen: ImageObservations, huber: float) -> Self:
        """Intersect the scene points, and linearize there."""
        rays = seen.observations(block.parameters.mounts)
        starts, rows = rays.groups()
        points = _points(block, rays, huber)
        linear = linearize(block.poses, rays, points, rows)
        linear.residuals[~seen.has_ray, 0] = BEHIND
        return cls(block, seen, starts, points, linear)

    def normal(self, weights: Floats, free: Bools) -> tuple[Floats, Floats]:
        """H and g without the scene points. Jacobians are left out for what is not `free`."""
        block = self.block
        linear = self.linear.weighted(weights)
        links = 6 * len(block.parameters.names)
        is_mark = (self.observations.ids < 0)[:, None, None]
        parts = [(linear.by_pose, block.pose_columns(self.observations.views))]
        if free[:links].any():
            parts.append(self._by_mounts(linear))
        if free[links : len(block.parameters) - 1].any():
            J, columns = self._by_lenses()
            parts.append((J * np.sqrt(weights)[:, None, None], columns))
        if free[len(block.parameters) : block.first_pose_column].any():
            marks = np.maximum(-1 - self.observations.ids, 0)
            parts.append((linear.by_point * is_mark, block.mark_columns(marks)))
        J, columns = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        by_point = linear.by_point * ~is_mark * (_POINT_UNIT / np.sqrt(weights.max()))
        H, g = eliminate_points(self.starts, linear.residuals, by_point, J, columns, block.size)
        by_links = block.parameters.mounts_by_links
        H[:links] = by_links.T @ H[:links]
        g[:links] = by_links.T @ g[:links]
        H[:, :links] @= by_links
        return H, g

    def _by_mounts(self, linear: Linearization) -> tuple[Floats, Ints]:
        """To a camera's rays, a step of the camera is a step of the whole body."""
        adjoints = np.array([adjoint(T) for T in self.block.parameters.mounts])
        cameras = self.observations.cameras
        return linear.by_pose @ adjoints[cameras], 6 * cameras[:, None] + np.arange(6)

    def _by_lenses(self) -> tuple[Floats, Ints]:
        parameters = self.block.parameters
        seen = self.observations
        most = max(len(lens.parameters) for lens in parameters.lenses)
        J = np.zeros((len(seen), 2, most))
        columns = np.zeros((len(seen), most), np.int64)
        usable = self.linear.errors < BEHIND
        for camera, lens in enumerate(parameters.lenses):
            own = (seen.cameras == camera) & usable
            count = len(lens.parameters)
            J[own, :, :count] = seen.pixel_whitening[own] @ pixels_by_lens(lens, seen.rays[own])
            columns[own, :count] = parameters.lens_columns(camera)
        return J, columns


def pixels_by_lens(lens: Lens, rays: Floats) -> Floats:
    """d pixel / d `lens.parameters`, (N, 2, L). The coefficients by central differences."""
    values = lens.parameters
    slopes = [*np.moveaxis(lens.pixels_by_intrinsics(lens.pixels_of(rays)), 2, 0)]
    for step in np.diag(_RELATIVE_STEP * np.maximum(np.abs(values), 1))[4:]:
        ahead, behind = (lens.with_parameters(values + s).pixels_of(rays) for s in (step, -step))
        slopes.append((ahead - behind) / (2 * step.max()))
    return np.asarray(np.nan_to_num(np.stack(slopes, axis=-1)))


def _points(block: Block, rays: Observations, huber: float) -> ScenePoints:
    """The marks as they are, with steps along the world's axes, and the others intersected."""
    first = int(np.searchsorted(rays.ids, 0))
    ids = np.unique(rays.ids[:first])
    X = np.column_stack([block.marks[-1 - ids], np.ones(len(ids))])
    marks = ScenePoints(ids, X, np.tile(np.eye(4, 3), (len(ids), 1, 1)))
    return ScenePoints.concatenate([marks, intersect(block.poses, rays[first:], huber)])
