"""The calibration that resection uses: the backend's estimate, and the knocks detected since."""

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
"""A calibration update that moves the rays by more pixels than this invalidates the local map."""
_CERTAIN_SCALE = 0.01
"""A relative sigma of scale. If the window's is this small, that by stereo is not computed."""
_SCALE_SIGMA_GROWTH = 1.1
"""Without stereo, the largest factor by which one calibration update raises the sigma of scale."""
_MIN_MATCHES = 20
"""The fewest matches of a pair whose median epipolar residual is tested."""
_EPIPOLAR_PX = 1.0
"""A median epipolar residual, in pixels, that a correctly calibrated pair does not reach."""
_EPIPOLAR_SIGMAS = 5.0
"""For a knock, that median must also exceed this many sigmas of calibration and vibration."""


class CalibrationState:
    """Holds the calibration estimate, and the uncertainty of scale that follows from it."""

    def __init__(self, model: SensorModel, calibration: Calibration) -> None:
        self._model = model
        self.rig = CalibratedRig(model, calibration)
        """The rig with the latest estimate."""
        self.displaced: Bools = np.zeros(model.count, bool)
        """(C,) Which cameras have been knocked since the backend's estimate."""
        self._evaluated_rig: CalibratedRig | None = None
        self._window_scale_sigma = np.inf
        self.scale_sigma = 0.0
        """The relative sigma of distances that follows from the calibration's covariance."""
        self.uncertain_cameras = " and ".join(
            model.rig.cameras[c].name for c in model.rig.groups[0]
        )
        """The names of the pair that contributes most to `scale_sigma`."""

    def update(self, calibration: Calibration, scale_sigma: float | None) -> bool:
        """Adopt the backend's estimate. Return whether it moves the rays noticeably."""
        self._window_scale_sigma = np.inf if scale_sigma is None else scale_sigma
        previous = self.rig
        knocks = previous.calibration.knocks
        self.displaced = knocks > calibration.knocks
        self.rig = CalibratedRig(self._model, after_knocks(self._model, calibration, knocks))
        change = (calibration.values - previous.calibration.values).ravel()
        rotations = self.rig.pointing_by_values @ change
        pixel_angle = self._model.rig.cameras[0].pixel_angle
        return bool(np.abs(rotations).max() > _NOTICEABLE_PX * pixel_angle)

    def knock(self, knocked: Bools) -> None:
        """Inflate the covariance of the `knocked` cameras (C,), for the backend to re-estimate."""
        calibration = self.rig.calibration
        inflated = after_knocks(self._model, calibration, calibration.knocks + knocked)
        self.rig = CalibratedRig(self._model, inflated)
        self.displaced = self.displaced | knocked

    def update_scale_sigma(
        self, rays: CameraRays, observations: Observations, is_by_motion: bool
    ) -> None:
        """Update `scale_sigma` from a frame set's matches, once for each calibration estimate.

        The sliding window gives the scale once the rig has travelled. Before that, only stereo
        does.
        """
        if self._evaluated_rig is self.rig:
            return
        if is_by_motion:
            # The window's sigma counts only once the rig has travelled enough to make it smaller.
            self.scale_sigma = min(
                self._window_scale_sigma, _SCALE_SIGMA_GROWTH * self.scale_sigma, scale.GUESSED
            )
            self._evaluated_rig = self.rig
            return
        self.scale_sigma = self._window_scale_sigma
        if self.scale_sigma > _CERTAIN_SCALE:
            by_stereo = scale.calibration_sigma(self.rig, rays, observations)
            if by_stereo is None:
                self.scale_sigma = min(self.scale_sigma, scale.UNKNOWN)
                return
            stereo_sigma, cameras = by_stereo
            self.scale_sigma = min(self.scale_sigma, stereo_sigma)
            names = (self._model.rig.cameras[camera].name for camera in cameras)
            self.uncertain_cameras = " and ".join(names)
        self._evaluated_rig = self.rig

    def check_pairs(self, rays: CameraRays) -> None:
        """Register a knock for each pair whose matches lie clearly off their epipolar curves.

        This detects a knock that occurred while the pair saw no mapped point.
        """
        observations = self.rig.observations(rays)
        second = second_rays(observations.ids)
        baselines = observations.origins[second] - observations.origins[second - 1]
        normals = unit(np.cross(baselines, observations.rays[second - 1]) + 1e-12)
        residuals = np.abs((normals * observations.rays[second]).sum(axis=1))
        cameras = np.sort([rays.cameras[second - 1], rays.cameras[second]], axis=0)
        for pair in self._model.rig.pairs:
            pair_residuals = residuals[(cameras[0] == pair.first) & (cameras[1] == pair.second)]
            if len(pair_residuals) < _MIN_MATCHES:
                continue
            median_residual = quantile(pair_residuals, 0.5)
            if median_residual < _EPIPOLAR_PX * self._model.rig.cameras[pair.second].pixel_angle:
                continue
            sigma = self.rig.stereo_sigmas(pair.first, pair.second)[0]
            camera_vibration = self.rig.calibration.vibration[1]
            if median_residual > _EPIPOLAR_SIGMAS * np.hypot(sigma, camera_vibration):
                self.knock(np.isin(np.arange(self._model.count), (pair.first, pair.second)))
