"""Model the cameras' motion on the body between frame sets: vibration, and knocks."""

import numpy as np

from mcvo.core.arrays import Bools, Floats
from mcvo.geometry.resection import PoseFit
from mcvo.self_calibration import SensorModel
from mcvo.self_calibration.priors import KNOCK_ROTATION_SIGMA, MIN_VIBRATION, boom_knock_sigmas

_MAX_VIBRATION = np.radians([1.0, 0.5])
"""The upper bounds of the vibration sigmas of a boom and of a camera, in radians."""
_MAP_ERROR_PX = 0.06
"""The local map's errors look like vibration of this many pixels, so less is reported as none."""
_FORGETTING_FACTOR = 0.9
"""The weight that the variance components keep per frame set: a memory of about ten sets."""
_PRIOR_REDUNDANCY = 0.05
"""The redundancy given to the current variances, so that a fit with none leaves them unchanged."""
_MIN_KNOCK = np.radians(0.2)
"""The smallest knock, in radians. A smaller step is tracked as bending."""
_KNOCK_SIGMAS = 5.0
"""A knock must also exceed this many sigmas of the vibration."""
_KNOCK_PAUSE_NS = 10**9
"""A camera that jumps again within this many nanoseconds counts as vibrating, not as knocked."""


class Flexure:
    """The nuisance parameters of each frame set: 6 for each boom, then 3 for each camera.

    Their variances are estimated from the frame sets so far, so a rigid rig loses no accuracy.
    """

    def __init__(self, model: SensorModel, vibration: Floats) -> None:
        self._model = model
        self._motions = np.concatenate(
            [
                model.boom_motions.reshape(model.count, 6, -1),
                model.camera_motions[..., :3].reshape(model.count, 6, -1),
            ],
            axis=2,
        )
        boom_rotations = np.tile(np.repeat([1.0, 0.0], 3), len(model.rig.groups))
        self._components = np.zeros((2, self._motions.shape[2]))
        """(2, M) Which parameters are rotations of a boom, and which of a camera."""
        self._components[0, : len(boom_rotations)] = boom_rotations
        self._components[1, len(boom_rotations) :] = 1.0
        self._boom_translations = model.boom_length * (1 - self._components.sum(axis=0))
        self._sigmas = np.maximum(vibration, MIN_VIBRATION)
        self._redundancies = np.zeros(2)
        self._map_error = _MAP_ERROR_PX * max(camera.pixel_angle for camera in model.rig.cameras)
        self._jumped_ns = np.full(model.count, -(2**62))

    @property
    def vibration(self) -> Floats:
        """(2,) The vibration sigmas of booms and cameras, as in `Calibration.vibration`."""
        return np.where(self._sigmas > self._map_error, self._sigmas, 0.0)

    def basis(self, displaced: Bools) -> Floats:
        """Return (C, 6, M): each camera's apparent twist of the body, per sigma of each parameter.

        The `displaced` cameras (C,) may have moved as far as a knock moves them.
        """
        sigmas = self._sigmas @ self._components + self._sigmas[0] * self._boom_translations
        if displaced.any():
            knocks = np.append(
                boom_knock_sigmas(self._model, displaced),
                KNOCK_ROTATION_SIGMA * displaced.repeat(3),
            )
            sigmas = np.hypot(sigmas, knocks)
        return np.asarray(self._motions * sigmas)

    def update_variances(self, fit: PoseFit) -> None:
        """Update the variance components from a fit in which no camera was displaced."""
        squares = self._components @ fit.nuisance**2
        redundancies = self._components @ (1 - fit.nuisance_variances).clip(0)
        prior_redundancies = _FORGETTING_FACTOR * self._redundancies + _PRIOR_REDUNDANCY
        factors = (prior_redundancies + squares) / (prior_redundancies + redundancies)
        self._redundancies = prior_redundancies + redundancies
        self._sigmas = np.clip(self._sigmas * np.sqrt(factors), MIN_VIBRATION, _MAX_VIBRATION)

    def classify_knocks(self, t_ns: int, rotations: Floats, gyro_sigma: float | None) -> Bools:
        """Return which cameras (C,) were knocked, given rotations beyond the vibration so far.

        `rotations` (C, 3) are relative to the predicted attitude, in radians, and NaN for a camera
        without a measurement. `gyro_sigma` is the prediction's sigma, if the gyroscope made it. If
        the rotations are no knock, the vibration sigmas are raised instead.
        """
        knocked = self._outliers(rotations, gyro_sigma)
        is_repeated = (t_ns - self._jumped_ns[knocked] < _KNOCK_PAUSE_NS).any()
        self._jumped_ns[knocked] = t_ns
        if knocked.any() and not is_repeated:
            return knocked
        self._raise_vibration(rotations)
        return np.zeros_like(knocked)

    def _outliers(self, rotations: Floats, gyro_sigma: float | None) -> Bools:
        """Return the cameras that disagree with most others, or with one the gyroscope confirms.

        With neither a majority nor a confirmation, return all measured cameras, as any may have
        moved.
        """
        boom_variance, camera_variance = self._sigmas**2
        same_boom = self._model.group_of[:, None] == self._model.group_of
        sigmas = np.sqrt(2 * camera_variance + 2 * boom_variance * ~same_boom)
        differences = np.linalg.norm(rotations[:, None] - rotations, axis=2)
        agree = differences < np.maximum(_MIN_KNOCK, _KNOCK_SIGMAS * sigmas)
        votes = agree.sum(axis=1).astype(float)
        if gyro_sigma is not None:
            sigma = np.sqrt(gyro_sigma**2 + 2 * (boom_variance + camera_variance))
            errors = np.nan_to_num(np.linalg.norm(rotations, axis=1), nan=np.inf)
            confirmed = errors < max(_MIN_KNOCK, _KNOCK_SIGMAS * sigma)
            votes[confirmed] += len(rotations) - errors[confirmed]
        measured = np.isfinite(rotations[:, 0])
        if 2 * votes.max() <= measured.sum():
            return np.asarray(measured)
        kept = agree[np.argmax(votes)]
        return np.asarray(measured & ~agree[:, kept].all(axis=1))

    def _raise_vibration(self, rotations: Floats) -> None:
        """Raise the sigmas to the scatter of `rotations` (C, 3) between and within the booms."""
        measured = np.isfinite(rotations[:, 0])
        groups = [rotations[[c for c in group if measured[c]]] for group in self._model.rig.groups]
        groups = [group for group in groups if len(group)]
        within = [group.var(axis=0, ddof=1).mean() for group in groups if len(group) > 1]
        means = np.array([group.mean(axis=0) for group in groups])
        between = means.var(axis=0, ddof=1).mean() if len(means) > 1 else 0.0
        sigmas = np.sqrt([between, max(within, default=0.0)])
        self._sigmas = np.clip(sigmas, self._sigmas, _MAX_VIBRATION)
        self._redundancies = np.zeros(2)
