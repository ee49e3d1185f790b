"""What the tracks of one group of overlapping cameras say about the window's unknowns.

A scene point ties only the cameras of its own group. So the points are eliminated in the group's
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
    BEHIND,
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

_RELINEARIZE = 0.005
"""Finished tracks are linearized anew once their cameras have turned this far, in radians."""
_NARROW_CORRELATION = 4.0
"""A narrow pair's `correlation_factor` until its tracks are long enough. Real ones have 3 to 8."""
_RIGID_DEFLECTION = 5 * MIN_VIBRATION.max()
_DATUM_SIGMA = 1e-5
_NOISE_JUMP = 1.6
"""A noise level that differs from the last by this factor is taken at once, not averaged."""


class VisualFactor:
    """Live tracks are linearized at every step, and finished ones once. No ray counts twice."""

    def __init__(self, group: CameraGroup, config: Config, state: WindowState) -> None:
        self._group = group
        self._config = config
        self._state = state
        cameras = group.model.rig.cameras
        self._pixel_angle = min(cameras[camera].pixel_angle for camera in group.cameras)
        self._live = ActiveTracks(group.model.rays(Tracks.empty()))
        self._usable = self._live.rays
        """The live rays that can be intersected, with views counted from the oldest keyframe."""
        self._finished = [self._live.rays]
        self._finished_equations = NormalEquations.zeros(0)
        self._turned_since_linearized = 0.0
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
        """Of each keyframe."""
        self.min_inverse_distance = 0.0
        """Below zero while an uncertain toe-in may put points past infinity."""

    @property
    def effective_noise(self) -> float:
        """The `noise` that independent rays would need to be worth as little as these.

        The correlation factor would scale the variance if residuals were errors. They lack the slow
        part of a track's slip, which its point absorbs, so it scales the deviation.
        """
        return self.noise * self._correlation

    def add_keyframe(self, rays: CameraRays, turns: Floats, vibration: Floats) -> None:
        """Take the newest keyframe's rays of all cameras.

        `turns` (C, 3) are the cameras' deflections about the body's axes, as resection found them.
        """
        cameras = self._group.cameras
        own = self._own(rays)
        self._live.add(own)
        self.ray_counts.append(len(own))
        turns = turns[cameras] @ self._state.mounts[-1, cameras[0], :3, :3]
        deflections = np.vstack([turns[0], np.zeros(3), turns[1:] - turns[0]])
        self._deflections = np.concatenate([self._deflections, deflections[None]])
        # Vibration is noticed after it has begun, and a first keyframe shows none.
        self._vibrations = np.maximum(np.vstack([self._vibrations, vibration]), vibration)
        self._geometry = GroupGeometry.of(self._group, self._state, self._deflections)

    def replace_first(self, rays: CameraRays) -> None:
        """Take the rays of the only keyframe anew."""
        own = self._own(rays)
        self._live = ActiveTracks(own[isin(own.ids, self._live.rays.ids)])

    def _own(self, rays: CameraRays) -> CameraRays:
        """The group's rays, with its cameras numbered from zero."""
        cameras = self._group.cameras
        own = rays[isin(rays.cameras, cameras) & np.isfinite(rays.whitening.sum(axis=(1, 2)))]
        return replace(own, cameras=np.searchsorted(cameras, own.cameras))

    def finish_tracks(self, first: int, before_view: int) -> ScenePoints:
        """Sum the tracks that were last seen before a keyframe, and return their points.

        `first` is the number of the window's oldest keyframe.
        """
        rays = _usable(self._live.take_finished(before_view), first)
        equations, points, outliers = self._linearize(rays)
        equations.add(self._finished_equations)
        self._finished_equations = equations
        self._finished.append(rays[~isin(rays.ids, outliers)])
        return points

    def begin(self, first: int) -> None:
        """Before the steps that follow a keyframe."""
        self._usable = _usable(self._live.rays, first)

    def add_to(self, window: NormalEquations, is_datum: bool) -> None:
        """Add the live and the finished tracks.

        If `is_datum`, the group's oldest pose stays. So does the scene, however the body turns.
        """
        equations, self._points, self._outliers = self._linearize(self._usable, learns_noise=True)
        if is_datum:
            oldest = self._geometry.view_columns[0, :6]
            equations.H[oldest, oldest] += _DATUM_SIGMA**-2
        self._add_with_finished(equations, window)

    def apply_step(self, step: Floats) -> float:
        """After the window's state has taken a step. Returns how far rays moved, in pixels."""
        own = self._geometry.by_state.times(step)
        if self._eliminated:
            deflections = self._eliminated.step(own)
            self._deflections += deflections.reshape(self._deflections.shape)
            own[self._geometry.view_columns.ravel()] += deflections
        self._finished_equations.apply_step(own)
        turned, wrenched = self._largest_changes(own)
        self._turned_since_linearized += turned
        self._geometry = GroupGeometry.of(self._group, self._state, self._deflections)
        return wrenched / self._pixel_angle

    def remove_outliers(self) -> tuple[ScenePoints, Ints]:
        """End the tracks that did not fit. Returns the points of the others, and those ids."""
        seen = self._mounted(self._usable)
        points = intersect(self._geometry.poses, seen, self._huber, self._points)
        if len(self._outliers):
            self._live.take(isin(self._live.rays.ids, self._outliers))
            points = points[~isin(points.ids, self._outliers)]
        self._points = points
        return points, self._outliers

    def marginalize_into(self, window: NormalEquations, first: int, count: int) -> None:
        """Add for good the finished tracks and all rays of the `count` oldest keyframes."""
        newest = first + len(self._deflections) - 1
        old = _usable(self._live.take_old(first + count, newest), first)
        self._add_with_finished(self._linearize(old)[0], window)
        self._finished = [old[:0]]
        self._finished_equations = NormalEquations.zeros(0)
        self._deflections = self._deflections[count:]
        self._vibrations = self._vibrations[count:]
        del self.ray_counts[:count]

    def mounts(self) -> Floats:
        """(K, M, 4, 4) `T_body_cam` at each keyframe, vibration and delays included."""
        T_body_group = inverse(self._state.poses) @ self._geometry.poses
        return np.asarray(T_body_group[:, None] @ self._geometry.mounts)

    @property
    def _huber(self) -> float:
        return self._config.resection.huber_sigmas * self.noise

    def _mounted(self, rays: CameraRays) -> Observations:
        return rays.mounted(self._geometry.mounts, self._geometry.lens_changes)

    def _largest_changes(self, step: Floats) -> tuple[float, float]:
        """In radians: of anything, and of what no scene point or neighbour can take up.

        The second is a turn of one keyframe against the next, of a partner, or of a lens's rays.
        """
        views = step[self._geometry.view_columns]
        in_window = (self._geometry.poses[:, :3, :3] @ views[:, :3, None])[..., 0]
        lenses = step[: self._geometry.lens_changes.size].reshape(-1, LENS_COLUMNS)
        intrinsics = lenses[:, :4] * self._pixel_angle
        changes = (np.diff(in_window, axis=0), views[:, 6:], intrinsics)
        local = max(float(np.abs(change).max(initial=0.0)) for change in changes)
        return max(local, float(np.abs(in_window).max())), local

    def _linearize(
        self, rays: CameraRays, learns_noise: bool = False
    ) -> tuple[NormalEquations, ScenePoints, Ints]:
        """The normal equations of some tracks, the points that fit, and the ids of the others.

        If a third of the points have a large error, the poses are more likely at fault.
        """
        poses = self._geometry.poses
        if not len(rays):
            return NormalEquations.zeros(self._geometry.columns.size), ScenePoints.empty(), rays.ids
        seen = self._mounted(rays)
        starts, rows = point_starts(rays.ids)
        points = intersect(poses, seen, self._huber, self._points, self.min_inverse_distance)
        residuals = ray_residuals(poses, seen, points, rows)
        errors = np.sqrt(residuals[:, 0] ** 2 + residuals[:, 1] ** 2)
        if learns_noise:
            self._learn_noise(errors, len(points))
        worst = np.maximum.reduceat(errors, starts[:-1])
        limit = self._config.backend.blacklist_sigmas * self.noise
        sound = worst <= max(limit, quantile(worst, 2 / 3))
        weights = (sound[rows] & (errors != BEHIND)) * huber_weights(errors, self._huber)
        if learns_noise:
            factor = correlation_factor(residuals * weights[:, None], starts, rays.cameras)
            self._correlation += 0.3 * ((factor or self._correlation) - self._correlation)
        weights /= self.effective_noise**2
        equations = self._eliminate(rays, seen, starts, weights, points)
        return equations, points[sound], points.ids[~sound]

    def _eliminate(
        self,
        rays: CameraRays,
        seen: Observations,
        starts: Ints,
        weights: Floats,
        points: ScenePoints,
    ) -> NormalEquations:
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
            origins=seen.origins,
            rays=seen.rays,
            whitening=seen.whitening,
            camera_whitening=rays.whitening,
            by_lens=rays.by_lens,
            weights=weights,
        )
        poses = self._geometry.poses
        twists = self._geometry.twists
        return NormalEquations(
            *eliminate_from_group(poses, twists, group_rays, points.X, points.spread, layout)
        )

    def _learn_noise(self, errors: Floats, points: int) -> None:
        """Residuals are smaller than errors, by the share of the rays that the points absorb."""
        redundant = 1 - 1.5 * points / len(errors)
        level = max(noise_level(errors) / np.sqrt(redundant), MIN_NOISE)
        is_jump = not 1 / _NOISE_JUMP < level / self.noise < _NOISE_JUMP
        self.noise += (1.0 if is_jump else 0.5) * (level - self.noise)

    def _add_with_finished(self, equations: NormalEquations, window: NormalEquations) -> None:
        if self._turned_since_linearized > _RELINEARIZE:
            finished = CameraRays.concatenate(self._finished)
            finished = finished[np.argsort(finished.ids, kind="stable")]
            self._finished_equations = self._linearize(finished)[0]
            self._turned_since_linearized = 0.0
        equations.add(self._finished_equations)
        self._eliminated = None
        if self._vibrations.any() or np.abs(self._deflections).max() > _RIGID_DEFLECTION:
            self._eliminated = equations.add_noise(
                self._geometry.view_columns, self._vibration_information(), self._deflections
            )
        window.add_mapped(equations, self._geometry.by_state)

    def _vibration_information(self) -> Floats:
        """(K, 3 M + 3, 3 M + 3) Of `_deflections`. The group turns with boom and first camera."""
        by_cameras = np.delete(np.eye(len(self._group.cameras) + 1), 1, axis=1)
        by_cameras[2:, 0] = -1.0
        boom, camera = np.maximum(self._vibrations, MIN_VIBRATION).T ** 2
        covariances = camera[:, None, None] * (by_cameras @ by_cameras.T)
        covariances[:, 0, 0] += boom
        covariances[:, 1, 1] += boom * self._group.model.boom_length**2
        by_axis = np.linalg.inv(covariances)[:, :, None, :, None] * np.eye(3)[:, None]
        return np.asarray(by_axis.reshape(len(covariances), self._deflections[0].size, -1))


def _usable(rays: CameraRays, first: int) -> CameraRays:
    """The rays that can be intersected, with views counted from the keyframe numbered `first`."""
    rays = intersectable(rays)
    return replace(rays, views=rays.views - first)
