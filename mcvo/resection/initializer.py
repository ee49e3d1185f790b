"""Begin a map without stereo: from motion, with the scale from the IMU or else a guess."""

from collections import deque
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import accumulate, pairwise

import numpy as np

from mcvo.core.arrays import Floats, quantile
from mcvo.geometry import structure
from mcvo.geometry.adjustment import ReducedSystem, reduce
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
_VIEWS = 13
_MIN_VIEWS = 5
_TRIED_EVERY = 2
_BIAS_POINTS = 60
_MIN_SHARED = 20
"""Tracks that each view has in common with two others."""
_MIN_PARALLAX_PX = 8.0
_MAX_NOISE = 12.0
_PROMPT_SCALE_SIGMA = 0.05
_LAST_SCALE_SIGMA = 0.6
"""The relative error of the scale that is good enough at once, and with all views."""
_VIEW_NOISE = 0.3
"""A view's place is good to this share of a pixel, at the distance of the nearer points."""
_GUESSED_DISTANCE_M = 5.0
"""Of the nearer points, until turns or GNSS show the scale."""
_GUESSED_TURN_NOISE = 0.1
"""In rad/sqrt(s): a first guess of the rotations only keeps the adjustment solvable."""
_VISUAL_PARALLAX_PX = 20.0
"""Without a gyroscope it takes more to tell a step from a turn."""


@dataclass(frozen=True)
class Initialization:
    """At the last frame set, and in its body frame."""

    points: ScenePoints
    inertial: Inertial | None
    scale_sigma: float
    twist: Floats | None = None
    """Without an inertial state, the mean since the view before."""


class Initializer:
    """Keeps the last seconds of frame sets, until their motion allows a start."""

    def __init__(self, rig: Rig, samples: ImuBuffer, gravity: float) -> None:
        self._samples = samples
        self._model = rig.imu or ImuModel()
        self._gravity = gravity
        self._pixel = max(camera.pixel_angle for camera in rig.cameras)
        self._camera_axes = rig.T_body_cams[:, :3, :3]
        self._added = 0
        self._views = deque[tuple[int, Observations]](maxlen=_VIEWS)
        if not rig.pairs:
            import_module("scipy.optimize")  # Now, so that no frame set waits for it.

    def add(self, t_ns: int, seen: Observations, by_imu: bool = True) -> Initialization | None:
        """Take a frame set. Returns a start, once there is one."""
        if self._views and t_ns - self._views[-1][0] < _SPACING_NS:
            return None
        self._views.append((t_ns, seen[np.unique(seen.ids, return_index=True)[1]]))
        rays = self._connected_rays()
        self._added += 1
        if len(self._views) < _MIN_VIEWS or self._added % _TRIED_EVERY == 0:
            return None
        if self._flow_px(rays) < _MIN_PARALLAX_PX:
            return None
        try:
            found = self._solve_inertial(rays) if by_imu else self._solve_visual(rays)
        except np.linalg.LinAlgError:
            return None
        if found:
            self._views.clear()
        return found

    def _connected_rays(self) -> Observations:
        """Those of the tracks with three views or more. Views before a break are dropped."""
        while True:
            parts = [replace(s, views=0 * s.views + k) for k, (_, s) in enumerate(self._views)]
            rays = Observations.concatenate(parts).by_point()
            starts, rows = rays.groups()
            rays = rays[np.diff(starts)[rows] >= 3]
            if len(parts) < 3 or np.bincount(rays.views, minlength=len(parts)).min() >= _MIN_SHARED:
                return rays
            self._views.popleft()

    def _solve_visual(self, rays: Observations) -> Initialization | None:
        """From two guesses of the rotations, as either may lead to a local minimum."""
        count = len(self._views)
        seconds = np.diff([t_ns for t_ns, _ in self._views]) / 1e9
        central = replace(rays, origins=0 * rays.origins)
        guesses = (
            structure.rotations_without_parallax(rays, count),
            structure.rotations_by_five_points(rays, count, self._camera_axes, self._pixel),
        )
        solutions = []
        for turns in guesses:
            R = np.array(list(accumulate(turns, np.matmul, initial=np.eye(3))))
            poses = np.array([*map(pose, R, structure.centres(rays, R))])
            poses, _, fit = structure.adjust_with_gyro(
                poses, central, turns, seconds, _GUESSED_TURN_NOISE
            )
            solutions.append((quantile(fit.errors, 0.8), poses, fit))
        _, poses, fit = min(solutions, key=lambda solution: solution[0])
        nearness = self._nearness(poses, fit, _VISUAL_PARALLAX_PX)
        if nearness is None:
            return None
        poses[:, :3, 3] *= nearness * _GUESSED_DISTANCE_M
        points = reduce(poses, rays).points[fit.is_inlier].moved(inverse(poses[-1]))
        twist = log(inverse(poses[-2]) @ poses[-1]) / seconds[-1]
        return Initialization(points, None, GUESSED, twist)

    def _nearness(
        self, poses: Floats, fit: ReducedSystem, least_parallax_px: float
    ) -> float | None:
        """The inverse distance of the nearer points. None for a poor fit or too little parallax."""
        nearness = quantile(fit.points.inverse_distances(poses[-1, :3, 3])[0], 0.75)
        parallax = nearness * np.linalg.norm(np.ptp(poses[:, :3, 3], axis=0))
        if noise_level(fit.errors) > _MAX_NOISE or parallax < least_parallax_px * self._pixel:
            return None
        return nearness

    def _solve_inertial(self, rays: Observations) -> Initialization | None:
        spans = [self._samples.steps(a, b) for (a, _), (b, _) in pairwise(self._views)]
        intervals = [steps for steps in spans if steps]
        if len(intervals) < len(spans):
            return None

        def turns(bias: Floats) -> Floats:
            return np.array([integrate(steps, bias)[0][:3, :3] for steps in intervals])

        def attitudes(bias: Floats) -> Floats:
            return np.array(list(accumulate(turns(bias), np.matmul, initial=np.eye(3))))

        starts, rows = rays.groups()
        bias = structure.gyro_bias(
            rays[rows % -(-len(starts) // _BIAS_POINTS) == 0], attitudes, self._pixel
        )
        R = attitudes(bias)
        poses = np.array([*map(pose, R, structure.centres(rays, R))])
        noise = in_flight_noise(self._model, ImuSteps.concatenate(intervals), self._gravity)
        seconds = np.array([steps.seconds.sum() for steps in intervals])
        # The cameras' places on the body can count only once the path has a scale.
        for seen in (replace(rays, origins=0 * rays.origins), rays):
            poses, change, fit = structure.adjust_with_gyro(
                poses, seen, turns(bias), seconds, noise.gyro_noise
            )
            bias = bias + change
            nearness = self._nearness(poses, fit, _MIN_PARALLAX_PX)
            if nearness is None:
                return None
            sigma = _VIEW_NOISE * self._pixel / nearness
            aligned = align(
                poses,
                sigma,
                intervals,
                bias,
                noise.accel_noise,
                self._gravity,
                noise.accel_bias_sigma,
            )
            if not aligned.scale_sigma < 1:
                return None
            poses[:, :3, 3] *= aligned.scale
        share = (len(poses) - _MIN_VIEWS) / (_VIEWS - _MIN_VIEWS)
        wanted = _PROMPT_SCALE_SIGMA + share**4 * (_LAST_SCALE_SIGMA - _PROMPT_SCALE_SIGMA)
        if aligned.scale_sigma > wanted:
            return None
        points = reduce(poses, rays).points[fit.is_inlier].moved(inverse(poses[-1]))
        inertial = Inertial.of(aligned.vector, aligned.covariance, unbroken=False)
        return Initialization(points, inertial, aligned.scale_sigma)

    def _flow_px(self, rays: Observations) -> float:
        starts = rays.groups()[0]
        moves = np.linalg.norm(rays.rays[starts[1:] - 1] - rays.rays[starts[:-1]], axis=1)
        return quantile(moves, 0.75) / self._pixel
