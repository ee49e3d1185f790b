"""The tracks of one group of overlapping cameras, as a factor on the window's unknowns.

A scene point couples only the cameras of its own group. So the points are eliminated in the group's
own few unknowns (see `mcvo.geometry.group_elimination`), then the vibration of each keyframe, and
only the result is mapped to the window's columns.
"""

from dataclasses import replace

import numpy as np

from mcvo.backend.window.active_tracks import ActiveTracks, intersectable
from mcvo.backend.window.group_geometry import CameraGroup, GroupGeometry
from mcvo.backend.window.state import WindowState
from mcvo.config import Config
from mcvo.core.arrays import Floats, Ints, isin, quantile
from mcvo.geometry.group_elimination import (
    LENS_COLUMNS,
    GroupColumns,
    GroupRays,
    eliminate_from_group,
)
from mcvo.geometry.intersection import intersect
from mcvo.geometry.normal_equations import EliminatedNoise, NormalEquations
from mcvo.geometry.observations import (
    BEHIND_RESIDUAL,
    Observations,
    correlation_factor,
    huber_weights,
    noise_level,
    point_starts,
    ray_residuals,
)
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse
from mcvo.geometry.resection import MIN_NOISE
from mcvo.messages import Tracks
from mcvo.self_calibration import CameraRays
from mcvo.self_calibration.priors import MIN_VIBRATION

_RELINEARIZE_RAD = 0.005
"""Finished tracks are relinearized once their cameras have rotated this far, in radians."""
_NARROW_CORRELATION = 4.0
"""A narrow pair's `correlation_factor` until its tracks are long enough. Real ones have 3 to 8."""
_CORRELATION_GAIN = 0.3
"""The weight of each new estimate in the running mean of the correlation factor."""
_RIGID_DEFLECTION = 5 * MIN_VIBRATION.max()
"""Without vibration, smaller deflections (rad) are not estimated, which saves their cost."""
_DATUM_SIGMA = 1e-5
"""The deviation, in radians and metres, of the prior that fixes the gauge."""
_NOISE_JUMP = 1.6
"""A noise level that differs from the last by this factor is taken at once, not averaged."""


class VisualFactor:
    """Linearizes active tracks at every step, and finished ones once. No ray counts twice."""

    def __init__(self, group: CameraGroup, config: Config, state: WindowState) -> None:
        self._group = group
        self._config = config
        self._state = state
        cameras = group.model.rig.cameras
        self._pixel_angle = min(cameras[camera].pixel_angle for camera in group.cameras)
        self._active = ActiveTracks(group.model.rays(Tracks.empty()))
        self._usable = self._active.rays
        """The active rays that can be intersected, with views counted from the oldest keyframe."""
        self._finished = [self._active.rays]
        self._finished_equations = NormalEquations.zeros(0)
        self._rotation_since_linearized = 0.0
        self._deflections = np.zeros((0, len(group.cameras) + 1, 3))
        """(K, M + 1, 3) The vibration. See `GroupGeometry.of`."""
        self._vibrations = np.zeros((0, 2))
        """(K, 2) As in `Calibration.vibration`."""
        self._eliminated: EliminatedNoise | None = None
        self._geometry: GroupGeometry
        self._points = ScenePoints.empty()
        self._outliers: Ints = self._points.ids
        self._correlation = _NARROW_CORRELATION if group.model.is_narrow[group.first] else 1.0
        self.noise = 1.0
        """The rays' standard deviation over their stated one."""
        self.ray_counts: list[int] = []
        """The number of rays of each keyframe."""
        self.min_inverse_distance = 0.0
        """The bound in 1/m. Negative while an uncertain toe-in may put points past infinity."""

    @property
    def effective_noise(self) -> float:
        """The `noise` that independent rays would need to carry as little information.

        The correlation factor would scale the variance if residuals were errors. They lack the slow
        part of a track's slip, which its point absorbs, so it scales the deviation.
        """
        return self.noise * self._correlation

    def add_keyframe(self, rays: CameraRays, rotations: Floats, vibration: Floats) -> None:
        """Add the group's part of the newest keyframe's rays.

        `rotations` (C, 3) are resection's deflections of the cameras, about the body's axes.
        """
        cameras = self._group.cameras
        own = self._own(rays)
        self._active.add(own)
        self.ray_counts.append(len(own))
        rotations = rotations[cameras] @ self._state.mounts[-1, cameras[0], :3, :3]
        deflections = np.vstack([rotations[0], np.zeros(3), rotations[1:] - rotations[0]])
        self._deflections = np.concatenate([self._deflections, deflections[None]])
        # Vibration is noticed after it has begun, and a first keyframe shows none.
        self._vibrations = np.maximum(np.vstack([self._vibrations, vibration]), vibration)
        self._geometry = GroupGeometry.of(self._group, self._state, self._deflections)

    def replace_first(self, rays: CameraRays) -> None:
        """Replace the rays of the only keyframe."""
        own = self._own(rays)
        self._active = ActiveTracks(own[isin(own.ids, self._active.rays.ids)])

    def _own(self, rays: CameraRays) -> CameraRays:
        """Return the group's finite rays, with its cameras numbered from zero."""
        cameras = self._group.cameras
        own = rays[isin(rays.cameras, cameras) & np.isfinite(rays.whitening.sum(axis=(1, 2)))]
        return replace(own, cameras=np.searchsorted(cameras, own.cameras))

    def finish_tracks(self, first: int, before_view: int) -> ScenePoints:
        """Sum the tracks that were last seen before a keyframe, and return their points.

        `first` is the number of the window's oldest keyframe.
        """
        ended = self._active.take_finished(before_view)
        rays = _intersectable_from(ended, first)
        equations, points, outliers = self._linearize(rays)
        equations.add(self._finished_equations)
        self._finished_equations = equations
        self._finished.append(rays[~isin(rays.ids, outliers)])
        return points

    def begin(self, first: int) -> None:
        """Select the rays for a keyframe's iterations. `first` is the oldest keyframe's number."""
        self._usable = _intersectable_from(self._active.rays, first)

    def add_to(self, window: NormalEquations, is_datum: bool) -> None:
        """Add the active and the finished tracks to the window's normal equations.

        If `is_datum`, the group's oldest pose is fixed. So is the scene, however the body rotates.
        """
        equations, self._points, self._outliers = self._linearize(self._usable, estimate_noise=True)
        if is_datum:
            oldest = self._geometry.view_columns[0, :6]
            equations.H[oldest, oldest] += _DATUM_SIGMA**-2
        self._add_with_finished(equations, window)

    def apply_step(self, step: Floats) -> float:
        """Apply a step that the state has taken. Return how far the rays moved, in pixels."""
        own = self._geometry.by_state.times(step)
        if self._eliminated:
            deflections = self._eliminated.step(own)
            self._deflections += deflections.reshape(self._deflections.shape)
            own[self._geometry.view_columns.ravel()] += deflections
        self._finished_equations.apply_step(own)
        rotation, relative_rotation = self._largest_changes(own)
        self._rotation_since_linearized += rotation
        self._geometry = GroupGeometry.of(self._group, self._state, self._deflections)
        return relative_rotation / self._pixel_angle

    def remove_outliers(self) -> tuple[ScenePoints, Ints]:
        """End the outlier tracks. Return the inliers' points and the outliers' ids."""
        observations = self._mounted(self._usable)
        points = intersect(self._geometry.poses, observations, self._huber, self._points)
        if len(self._outliers):
            self._active.take(isin(self._active.rays.ids, self._outliers))
            points = points[~isin(points.ids, self._outliers)]
        self._points = points
        return points, self._outliers

    def marginalize_into(self, window: NormalEquations, first: int, count: int) -> None:
        """Move the finished tracks and the `count` oldest keyframes' rays into `window`."""
        newest = first + len(self._deflections) - 1
        old = self._active.take_old(first + count, newest)
        old = _intersectable_from(old, first)
        self._add_with_finished(self._linearize(old)[0], window)
        self._finished = [old[:0]]
        self._finished_equations = NormalEquations.zeros(0)
        self._deflections = self._deflections[count:]
        self._vibrations = self._vibrations[count:]
        del self.ray_counts[:count]

    def mounts(self) -> Floats:
        """Return `T_body_cam` (K, M, 4, 4) at each keyframe, vibration and delays included."""
        T_body_group = inverse(self._state.poses) @ self._geometry.poses
        return np.asarray(T_body_group[:, None] @ self._geometry.mounts)

    @property
    def _huber(self) -> float:
        return self._config.resection.huber_sigmas * self.noise

    def _mounted(self, rays: CameraRays) -> Observations:
        return rays.mounted(self._geometry.mounts, self._geometry.lens_changes)

    def _largest_changes(self, step: Floats) -> tuple[float, float]:
        """Return a step's largest rotation, and its largest relative one, in radians.

        The second is what no scene point or neighbour can absorb: a rotation of one keyframe
        against the next, of a partner, or of a lens's rays.
        """
        views = step[self._geometry.view_columns]
        in_window = (self._geometry.poses[:, :3, :3] @ views[:, :3, None])[..., 0]
        lenses = step[: self._geometry.lens_changes.size].reshape(-1, LENS_COLUMNS)
        intrinsics = lenses[:, :4] * self._pixel_angle
        changes = (np.diff(in_window, axis=0), views[:, 6:], intrinsics)
        local = max(float(np.abs(change).max(initial=0.0)) for change in changes)
        return max(local, float(np.abs(in_window).max())), local

    def _linearize(
        self, rays: CameraRays, estimate_noise: bool = False
    ) -> tuple[NormalEquations, ScenePoints, Ints]:
        """Return some tracks' normal equations, the inliers' points, and the outliers' ids.

        At most a third of the points are outliers. If more have large errors, the poses are the
        likelier cause.
        """
        poses = self._geometry.poses
        if not len(rays):
            return NormalEquations.zeros(self._geometry.columns.size), ScenePoints.empty(), rays.ids
        observations = self._mounted(rays)
        starts, rows = point_starts(rays.ids)
        points = intersect(
            poses, observations, self._huber, self._points, self.min_inverse_distance
        )
        residuals = ray_residuals(poses, observations, points, rows)
        errors = np.sqrt(residuals[:, 0] ** 2 + residuals[:, 1] ** 2)
        if estimate_noise:
            self._update_noise(errors, len(points))
        worst = np.maximum.reduceat(errors, starts[:-1])
        limit = self._config.backend.blacklist_sigmas * self.noise
        is_inlier = worst <= max(limit, quantile(worst, 2 / 3))
        weights = (is_inlier[rows] & (errors != BEHIND_RESIDUAL)) * huber_weights(
            errors, self._huber
        )
        if estimate_noise:
            factor = correlation_factor(residuals * weights[:, None], starts, rays.cameras)
            change = (factor or self._correlation) - self._correlation
            self._correlation += _CORRELATION_GAIN * change
        weights /= self.effective_noise**2
        equations = self._eliminate(
            rays, observations, starts=starts, weights=weights, points=points
        )
        return equations, points[is_inlier], points.ids[~is_inlier]

    def _eliminate(
        self,
        rays: CameraRays,
        observations: Observations,
        starts: Ints,
        weights: Floats,
        points: ScenePoints,
    ) -> NormalEquations:
        """Return the group's normal equations, with the points eliminated (Schur complement)."""
        columns = self._geometry.columns
        layout = GroupColumns(
            cameras=len(self._group.cameras),
            positions=columns.of_epochs[columns.epochs],
            poses=columns.of_keyframes,
            size=columns.size,
        )
        group_rays = GroupRays(
            starts=starts,
            views=rays.views,
            cameras=rays.cameras,
            origins=observations.origins,
            rays=observations.rays,
            whitening=observations.whitening,
            camera_whitening=rays.whitening,
            by_lens=rays.by_lens,
            weights=weights,
        )
        poses = self._geometry.poses
        twists = self._geometry.twists
        H, g = eliminate_from_group(poses, twists, group_rays, points.X, points.spread, layout)
        return NormalEquations(H, g)

    def _update_noise(self, errors: Floats, points: int) -> None:
        """Update `noise`. Residuals are smaller than errors, by the share that points absorb."""
        redundancy = 1 - 1.5 * points / len(errors)
        level = max(noise_level(errors) / np.sqrt(redundancy), MIN_NOISE)
        is_jump = not 1 / _NOISE_JUMP < level / self.noise < _NOISE_JUMP
        self.noise += (1.0 if is_jump else 0.5) * (level - self.noise)

    def _add_with_finished(self, equations: NormalEquations, window: NormalEquations) -> None:
        """Add the finished tracks, eliminate the vibration, and map the sum into `window`."""
        if self._rotation_since_linearized > _RELINEARIZE_RAD:
            finished = CameraRays.concatenate(self._finished)
            finished = finished[np.argsort(finished.ids, kind="stable")]
            self._finished_equations = self._linearize(finished)[0]
            self._rotation_since_linearized = 0.0
        equations.add(self._finished_equations)
        self._eliminated = None
        if self._vibrations.any() or np.abs(self._deflections).max() > _RIGID_DEFLECTION:
            self._eliminated = equations.marginalize_noise(
                self._geometry.view_columns, self._vibration_information(), self._deflections
            )
        window.add_mapped(equations, self._geometry.by_state)

    def _vibration_information(self) -> Floats:
        """Return the prior information (K, 3 M + 3, 3 M + 3) of `_deflections`.

        The group rotates with the boom and with its first camera.
        """
        by_cameras = np.delete(np.eye(len(self._group.cameras) + 1), 1, axis=1)
        by_cameras[2:, 0] = -1.0
        boom, camera = np.maximum(self._vibrations, MIN_VIBRATION).T ** 2
        covariances = camera[:, None, None] * (by_cameras @ by_cameras.T)
        covariances[:, 0, 0] += boom
        covariances[:, 1, 1] += boom * self._group.model.boom_length**2
        by_axis = np.linalg.inv(covariances)[:, :, None, :, None] * np.eye(3)[:, None]
        return np.asarray(by_axis.reshape(len(covariances), self._deflections[0].size, -1))


def _intersectable_from(rays: CameraRays, first: int) -> CameraRays:
    """Return the rays that can be intersected, with views counted from keyframe `first`."""
    rays = intersectable(rays)
    return replace(rays, views=rays.views - first)
