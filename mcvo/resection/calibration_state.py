"""The calibration as resection holds it: the backend's estimate, and the knocks since."""

import numpy as np

from mcvo.core.arrays import Bools, quantile
from mcvo.geometry.observations import Observations
from mcvo.geometry.rays import unit
from mcvo.resection import scale
from mcvo.resection.local_map import second_rays
from mcvo.rig.calibration import Calibration
from mcvo.self_calibration import CalibratedRig, CameraRays, SensorModel
from mcvo.self_calibration.priors import after_knocks

_NOTICEABLE_PX = 0.1
_CERTAIN_SCALE = 0.01
_MIN_MATCHES = 20
_EPIPOLAR_PX = 1.0
"""A median miss that no pair has whose calibration is right."""
_EPIPOLAR_SIGMAS = 5.0


class CalibrationState:
    """`rig` is the latest estimate. `displaced` (C,) are the cameras knocked since the backend's."""

    def __init__(self, model: SensorModel, calibration: Calibration) -> None:
        self._model = model
        self.rig = CalibratedRig(model, calibration)
        self.displaced: Bools = np.zeros(model.count, bool)
        self._judged: CalibratedRig | None = None
        self._window_scale_sigma = np.inf
        self.scale_sigma = 0.0
        """The relative error of distances that the calibration's covariance allows."""
        self.uncertain_cameras = " and ".join(
            model.rig.cameras[c].name for c in model.rig.groups[0]
        )
        """The names of the pair that adds most to it."""

    def update(self, calibration: Calibration, scale_sigma: float | None) -> bool:
        """Take the backend's estimate. Returns whether it moves the rays noticeably."""
        self._window_scale_sigma = np.inf if scale_sigma is None else scale_sigma
        before = self.rig
        knocks = before.calibration.knocks
        self.displaced = knocks > calibration.knocks
        self.rig = CalibratedRig(self._model, after_knocks(self._model, calibration, knocks))
        turns = (
            self.rig.pointing_by_values @ (calibration.values - before.calibration.values).ravel()
        )
        pixel_angle = self._model.rig.cameras[0].pixel_angle
        return bool(np.abs(turns).max() > _NOTICEABLE_PX * pixel_angle)

    def knock(self, knocked: Bools) -> None:
        """Open the covariance of some cameras, until the backend has found them again."""
        calibration = self.rig.calibration
        opened = after_knocks(self._model, calibration, calibration.knocks + knocked)
        self.rig = CalibratedRig(self._model, opened)
        self.displaced = self.displaced | knocked

    def update_scale_sigma(self, rays: CameraRays, seen: Observations, is_by_motion: bool) -> None:
        """Bring `scale_sigma` up to date by a frame set's matches, if the estimate is new.

        The window knows the scale of a rig that has travelled. Before that, only stereo does.
        """
        if self._judged is self.rig:
            return
        if is_by_motion:
            # The window's own figure stands only once it has travelled far enough to be better.
            self.scale_sigma = min(self._window_scale_sigma, 1.1 * self.scale_sigma, scale.GUESSED)
            self._judged = self.rig
            return
        self.scale_sigma = self._window_scale_sigma
        if self.scale_sigma > _CERTAIN_SCALE:
            by_stereo = scale.calibration_sigma(self.rig, rays, seen)
            if by_stereo is None:
                self.scale_sigma = min(self.scale_sigma, scale.UNKNOWN)
                return
            self.scale_sigma = min(self.scale_sigma, by_stereo[0])
            names = (self._model.rig.cameras[camera].name for camera in by_stereo[1])
            self.uncertain_cameras = " and ".join(names)
        self._judged = self.rig

    def check_pairs(self, rays: CameraRays) -> None:
        """Count a knock for a pair whose matches lie clearly beside their epipolar curves.

        That finds a knock that came while the pair saw no mapped point.
        """
        seen = self.rig.observations(rays)
        second = second_rays(seen.ids)
        baselines = seen.origins[second] - seen.origins[second - 1]
        normals = unit(np.cross(baselines, seen.rays[second - 1]) + 1e-12)
        misses = np.abs((normals * seen.rays[second]).sum(axis=1))
        cameras = np.sort([rays.cameras[second - 1], rays.cameras[second]], axis=0)
        for pair in self._model.rig.pairs:
            own = misses[(cameras[0] == pair.first) & (cameras[1] == pair.second)]
            miss = quantile(own, 0.5) if len(own) >= _MIN_MATCHES else 0.0
            if miss < _EPIPOLAR_PX * self._model.rig.cameras[pair.second].pixel_angle:
                continue
            sigma = self.rig.stereo_sigmas(pair.first, pair.second)[0]
            if miss > _EPIPOLAR_SIGMAS * np.hypot(sigma, self.rig.calibration.vibration[1]):
                self.knock(np.isin(np.arange(self._model.count), (pair.first, pair.second)))
