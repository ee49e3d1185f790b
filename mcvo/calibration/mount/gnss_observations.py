"""GNSS readings as observations of the block, through lever arm and boresight (Habib, eq. 9)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np
from scipy.stats import chi2

from mcvo.backend.gnss.receiver import GnssReading
from mcvo.calibration.adjustment.block import Block
from mcvo.calibration.mount.dense_path import DensePath
from mcvo.calibration.rig.group_maps import scaled
from mcvo.calibration.rig.hand_eye import hand_eye
from mcvo.calibration.rig.motion_types import rotation_vectors
from mcvo.core.arrays import Floats, Ints, Pose
from mcvo.errors import InputError
from mcvo.geometry.normal_equations import LinearFactors
from mcvo.geometry.poses import adjoint, exp, inverse, nearest_rotation, pose

_MIN_READINGS = 10
"""The fewest GNSS readings within the images' time against which a mount is calibrated."""
_INLIER_QUANTILE = 0.99
"""The chi-squared quantile of a reading's error up to which it has full weight."""
_OUTLIER_QUANTILE = 0.99999
"""The chi-squared quantile of a reading's error from which it has next to no weight."""
_ATTITUDE_WEIGHT = 0.1
"""Square metres.

Small, so that attitude decides in the first alignment only what the path's shape does not.
"""


@dataclass(frozen=True)
class GnssObservations:
    """N measured poses or positions of the last sensor, each attached to the nearest view."""

    views: Ints
    T_view_root: Floats
    """(N, 4, 4) The root's pose in its view at each reading, if the unit's delay is `delay`."""
    twists: Floats
    """(N, 6) The root's angular and linear velocity at each reading, in its own frame."""
    delay: float
    measured: Floats
    """(N, 4, 4) `T_map_sensor`."""
    whitening: Floats
    """(N, 6, 6) for poses and (N, 3, 3) for positions."""

    @classmethod
    def of(
        cls, readings: Sequence[GnssReading], path: DensePath, view_ns: Ints, delay: float
    ) -> Self:
        """Build from the readings that `path` covers. `view_ns` are the times of the views."""
        seconds = (
            np.array([reading.t_ns for reading in readings], np.int64) - path.origin_ns
        ) / 1e9 - delay
        on_path = path.covers(seconds)
        if on_path.sum() < _MIN_READINGS:
            raise InputError(
                f"only {on_path.sum()} usable GNSS measurements fall within the images' time; "
                "check that the unit has a fix, and that both use one clock"
            )
        seconds = seconds[on_path]
        readings = list(compress(readings, on_path))
        view_seconds = (view_ns - path.origin_ns) / 1e9
        views = np.searchsorted((view_seconds[1:] + view_seconds[:-1]) / 2, seconds)
        return cls(
            views=views,
            T_view_root=inverse(path.at(view_seconds)[views]) @ path.at(seconds),
            twists=path.twists(seconds),
            delay=delay,
            measured=np.array([reading.T_map_sensor for reading in readings]),
            whitening=np.linalg.inv(
                np.linalg.cholesky([reading.covariance for reading in readings])
            ),
        )

    @property
    def are_poses(self) -> bool:
        """Whether attitude is measured too."""
        return bool(self.whitening.shape[1] == 6)

    def rows(self, block: Block) -> LinearFactors:
        """Return the factors at `block`, robustly weighted."""
        rows = self.unweighted_rows(block)
        return rows.weighted(self.weights(rows))

    @classmethod
    def weights(cls, rows: LinearFactors) -> Floats:
        """Return robust weights (N,) for `unweighted_rows`, lower under excess scatter."""
        factor = max(cls.variance_factor(rows), 1.0)
        limits = chi2.ppf([_INLIER_QUANTILE, _OUTLIER_QUANTILE], rows.residuals.shape[1]) * factor
        return np.asarray(np.interp(np.sum(rows.residuals**2, axis=1), limits, [1, 1e-6]) / factor)

    @staticmethod
    def variance_factor(rows: LinearFactors) -> float:
        """Return the measured over the stated variance, from the median of `unweighted_rows`."""
        squares = np.sum(rows.residuals**2, axis=1)
        return float(np.median(squares) / chi2.median(rows.residuals.shape[1]))

    def unweighted_rows(self, block: Block) -> LinearFactors:
        """Return the factors at `block`, whitened by the stated covariances alone."""
        parameters = block.parameters
        count = len(self.views)
        T_root_unit = parameters.links[-1]
        delay_change = parameters.delay - self.delay
        T_view_unit = (
            self.T_view_root @ [exp(-delay_change * twist) for twist in self.twists] @ T_root_unit
        )
        predicted = block.poses[self.views] @ T_view_unit
        by_view = np.array([adjoint(T) for T in inverse(T_view_unit)])
        by_link = np.broadcast_to(parameters.mounts_by_links[-6:, -6:], (count, 6, 6))
        by_delay = -adjoint(inverse(T_root_unit)) @ self.twists[..., None]
        J = np.concatenate([by_view, by_link, by_delay], axis=2)
        if self.are_poses:
            T_error = inverse(self.measured) @ predicted
            residuals = np.hstack([rotation_vectors(T_error), T_error[:, :3, 3]])
        else:
            residuals = (predicted - self.measured)[:, :3, 3]
            J = predicted[:, :3, :3] @ J[:, 3:]
        unit_columns = [*parameters.link_columns(len(parameters.links) - 1), len(parameters) - 1]
        columns = np.hstack([block.pose_columns(self.views), np.tile(unit_columns, (count, 1))])
        return LinearFactors(
            (self.whitening @ residuals[..., None])[..., 0], self.whitening @ J, columns
        )

    def aligned(self, block: Block, rescale: bool) -> Block:
        """Return the block aligned to the readings. The boresight need not be known."""
        T_root_unit = block.parameters.links[-1]
        roots = block.poses[self.views] @ self.T_view_root
        T_map_world, scale = self._similarity(roots, T_root_unit)
        scale = scale if rescale else 1.0
        roots = pose(T_map_world[:3, :3]) @ scaled(roots, scale)
        T_map_world[:3, 3] = np.median((self.measured - roots @ T_root_unit)[:, :3, 3], axis=0)
        links = np.array([*scaled(block.parameters.links[:-1], scale), T_root_unit])
        if self.are_poses:
            boresights = (inverse(roots) @ self.measured)[:, :3, :3]
            links[-1, :3, :3] = nearest_rotation(np.median(boresights, axis=0))
        poses = T_map_world @ scaled(block.poses, scale)
        return replace(block, parameters=replace(block.parameters, links=links), poses=poses)

    def _similarity(self, roots: Floats, T_root_unit: Pose) -> tuple[Pose, float]:
        """Return the rotation and the scale that align the path to the readings."""
        source, target = (T[:, :3, 3] - T[:, :3, 3].mean(axis=0) for T in (roots, self.measured))
        scale = np.median(np.linalg.norm(target, axis=1) / np.linalg.norm(source, axis=1))
        M = scale * target.T @ source
        if self.are_poses:
            T_root_unit, _ = hand_eye(
                scaled(roots, scale), self.measured, start=T_root_unit, same_scale=True
            )
            attitudes = self.measured @ inverse(roots @ T_root_unit)
            M += _ATTITUDE_WEIGHT * attitudes[:, :3, :3].sum(axis=0)
        return pose(nearest_rotation(M)), float(scale)
