"""Initialize a map without stereo: from motion, with the scale from the IMU or else a guess."""

import math
from collections import deque
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import accumulate, pairwise

import numpy as np

from mcvo.core.arrays import Floats, quantile
from mcvo.geometry import structure
from mcvo.geometry.adjustment import ReducedSystem, reduced_system
from mcvo.geometry.observations import Observations, noise_level
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse, log, pose
from mcvo.inertial.alignment import align
from mcvo.inertial.buffer import ImuBuffer, ImuSteps
from mcvo.inertial.preintegration import in_flight_noise
from mcvo.inertial.state import integrate
from mcvo.messages import Inertial
from mcvo.resection.scale import GUESSED
from mcvo.rig import ImuModel, Rig

_SPACING_NS = 190_000_000
"""The least time between views, in nanoseconds: just under 0.2 s, to allow for jitter."""
_MAX_VIEWS = 13
"""The most views that are kept, which span about 2.4 s. It bounds the cost of an attempt."""
_MIN_VIEWS = 5
"""The fewest views with which initialization is attempted."""
_SKIP_EVERY = 2
"""No attempt is made at one of this many views, to save time."""
_BIAS_POINTS = 60
"""About this many tracks give the first estimate of the gyroscope's bias, to bound its cost."""
_MIN_SHARED = 20
"""The fewest tracks that each view must share with two others."""
_MIN_PARALLAX_PX = 8.0
"""The least flow, and parallax of the nearer points, that shows their depth, in pixels."""
_MAX_NOISE = 12.0
"""A fit whose residuals exceed this many of their stated sigmas has failed."""
_PROMPT_SCALE_SIGMA = 0.05
"""The relative sigma of scale that is accepted with the fewest views."""
_FINAL_SCALE_SIGMA = 0.6
"""The relative sigma of scale that is accepted with all views, when waiting adds no more."""
_VIEW_NOISE = 0.3
"""The sigma of a view's position, in pixels at the distance of the nearer points."""
_GUESSED_DISTANCE_M = 5.0
"""The assumed distance of the nearer points, in metres, until turns or GNSS give the scale."""
_GUESSED_ROTATION_NOISE = 0.1
"""In rad/sqrt(s). It is large, as the guessed rotations only keep the adjustment solvable."""
_VISUAL_PARALLAX_PX = 20.0
"""The least parallax without a gyroscope, in pixels: more, to tell translation from rotation."""


@dataclass(frozen=True)
class Initialization:
    """The map and the state at the last frame set, in its body frame."""

    points: ScenePoints
    inertial: Inertial | None
    scale_sigma: float
    twist: Floats | None = None
    """(6,) Without an inertial state, the mean twist since the previous view."""


class Initializer:
    """Keeps the last seconds of frame sets, until their motion suffices to initialize."""

    def __init__(self, rig: Rig, samples: ImuBuffer, gravity: float) -> None:
        self._samples = samples
        self._model = rig.imu or ImuModel()
        self._gravity = gravity
        self._pixel_angle = max(camera.pixel_angle for camera in rig.cameras)
        self._camera_axes = rig.T_body_cams[:, :3, :3]
        self._added = 0
        self._views = deque[tuple[int, Observations]](maxlen=_MAX_VIEWS)
        if not rig.pairs:
            import_module("scipy.optimize")  # Now, so that no frame set waits for it.

    def add(
        self, t_ns: int, observations: Observations, by_imu: bool = True
    ) -> Initialization | None:
        """Add a frame set. Return the initialization, once one succeeds."""
        if self._views and t_ns - self._views[-1][0] < _SPACING_NS:
            return None
        _, first_rows = np.unique(observations.ids, return_index=True)
        self._views.append((t_ns, observations[first_rows]))
        rays = self._connected_rays()
        self._added += 1
        if len(self._views) < _MIN_VIEWS or self._added % _SKIP_EVERY == 0:
            return None
        if self._flow_px(rays) < _MIN_PARALLAX_PX:
            return None
        try:
            initialization = self._solve_inertial(rays) if by_imu else self._solve_visual(rays)
        except np.linalg.LinAlgError:
            return None
        if initialization:
            self._views.clear()
        return initialization

    def _connected_rays(self) -> Observations:
        """Return the rays of tracks with three views or more. Drop the views before a break."""
        while True:
            parts = [
                replace(view, views=np.full_like(view.views, index))
                for index, (_, view) in enumerate(self._views)
            ]
            rays = Observations.concatenate(parts).sorted_by_point()
            starts, rows = rays.groups()
            rays = rays[np.diff(starts)[rows] >= 3]
            if len(parts) < 3 or np.bincount(rays.views, minlength=len(parts)).min() >= _MIN_SHARED:
                return rays
            self._views.popleft()

    def _solve_visual(self, rays: Observations) -> Initialization | None:
        """Adjust from two guesses of the rotations, as either may lead to a local minimum."""
        count = len(self._views)
        seconds = np.diff([t_ns for t_ns, _ in self._views]) / 1e9
        central = replace(rays, origins=0 * rays.origins)
        guesses = (
            structure.rotations_without_parallax(rays, count),
            structure.rotations_by_five_points(rays, count, self._camera_axes, self._pixel_angle),
        )
        solutions = []
        for rotations in guesses:
            poses = _initial_poses(rays, _attitudes(rotations))
            poses, _, fit = structure.adjust_with_gyro(
                poses, central, rotations, seconds, gyro_noise=_GUESSED_ROTATION_NOISE
            )
            solutions.append((quantile(fit.errors, 0.8), poses, fit))
        _, poses, fit = min(solutions, key=lambda solution: solution[0])
        inverse_distance = self._near_inverse_distance(poses, fit, _VISUAL_PARALLAX_PX)
        if inverse_distance is None:
            return None
        poses[:, :3, 3] *= inverse_distance * _GUESSED_DISTANCE_M
        points = reduced_system(poses, rays).points[fit.is_inlier].moved(inverse(poses[-1]))
        twist = log(inverse(poses[-2]) @ poses[-1]) / seconds[-1]
        return Initialization(points, inertial=None, scale_sigma=GUESSED, twist=twist)

    def _near_inverse_distance(
        self, poses: Floats, fit: ReducedSystem, min_parallax_px: float
    ) -> float | None:
        """Return the nearer points' inverse distance; None for a poor fit or little parallax."""
        inverse_distance = quantile(fit.points.inverse_distances(poses[-1, :3, 3])[0], 0.75)
        parallax = inverse_distance * np.linalg.norm(np.ptp(poses[:, :3, 3], axis=0))
        if noise_level(fit.errors) > _MAX_NOISE or parallax < min_parallax_px * self._pixel_angle:
            return None
        return inverse_distance

    def _solve_inertial(self, rays: Observations) -> Initialization | None:
        """Adjust with the gyroscope's rotations, then find the scale by the accelerometer."""
        spans = [
            self._samples.steps(start_ns, end_ns)
            for (start_ns, _), (end_ns, _) in pairwise(self._views)
        ]
        intervals = [steps for steps in spans if steps]
        if len(intervals) < len(spans):
            return None

        def rotations(bias: Floats) -> Floats:
            return np.array([integrate(steps, bias)[0][:3, :3] for steps in intervals])

        def attitudes(bias: Floats) -> Floats:
            return _attitudes(rotations(bias))

        starts, rows = rays.groups()
        stride = math.ceil(len(starts) / _BIAS_POINTS)
        bias = structure.estimate_gyro_bias(rays[rows % stride == 0], attitudes, self._pixel_angle)
        poses = _initial_poses(rays, attitudes(bias))
        noise = in_flight_noise(self._model, ImuSteps.concatenate(intervals), self._gravity)
        seconds = np.array([steps.seconds.sum() for steps in intervals])
        # The cameras' positions on the body can count only once the path has a scale.
        for observations in (replace(rays, origins=0 * rays.origins), rays):
            poses, change, fit = structure.adjust_with_gyro(
                poses, observations, rotations(bias), seconds, noise.gyro_noise
            )
            bias = bias + change
            inverse_distance = self._near_inverse_distance(poses, fit, _MIN_PARALLAX_PX)
            if inverse_distance is None:
                return None
            sigma = _VIEW_NOISE * self._pixel_angle / inverse_distance
            aligned = align(
                poses=poses,
                position_sigma=sigma,
                intervals=intervals,
                gyro_bias=bias,
                accel_noise=noise.accel_noise,
                gravity=self._gravity,
                accel_bias_sigma=noise.accel_bias_sigma,
            )
            if not aligned.scale_sigma < 1:
                return None
            poses[:, :3, 3] *= aligned.scale
        share = (len(poses) - _MIN_VIEWS) / (_MAX_VIEWS - _MIN_VIEWS)
        sigma_range = _FINAL_SCALE_SIGMA - _PROMPT_SCALE_SIGMA
        max_scale_sigma = _PROMPT_SCALE_SIGMA + share**4 * sigma_range
        if aligned.scale_sigma > max_scale_sigma:
            return None
        points = reduced_system(poses, rays).points[fit.is_inlier].moved(inverse(poses[-1]))
        inertial = Inertial.of(aligned.vector, aligned.covariance, unbroken=False)
        return Initialization(points, inertial, aligned.scale_sigma)

    def _flow_px(self, rays: Observations) -> float:
        """Return the upper quartile of the tracks' motion from first to last view, in pixels."""
        starts = rays.groups()[0]
        moves = np.linalg.norm(rays.rays[starts[1:] - 1] - rays.rays[starts[:-1]], axis=1)
        return quantile(moves, 0.75) / self._pixel_angle


def _attitudes(rotations: Floats) -> Floats:
    """Chain the rotations (K - 1, 3, 3) between views into attitudes (K, 3, 3)."""
    return np.array(list(accumulate(rotations, np.matmul, initial=np.eye(3))))


def _initial_poses(rays: Observations, attitudes: Floats) -> Floats:
    """Return poses (K, 4, 4) with these attitudes, and with the positions that fit the rays."""
    centres = structure.view_positions(rays, attitudes)
    return np.array([pose(R, centre) for R, centre in zip(attitudes, centres, strict=True)])
