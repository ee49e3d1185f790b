"""How the cameras move on the body from one frame set to the next: vibration, and knocks."""

import numpy as np

from mcvo.core.arrays import Bools, Floats
from mcvo.geometry.resection import PoseFit
from mcvo.self_calibration import SensorModel
from mcvo.self_calibration.priors import KNOCK_TURN, MIN_VIBRATION, boom_knock_sigmas

_MAX_VIBRATION = np.radians([1.0, 0.5])
_MAP_ERROR_PX = 0.06
"""The local map's errors look like vibration of this size, so less counts as none."""
_MEMORY = 0.9
"""Of the variance components, per frame set."""
_PRIOR_REDUNDANCY = 0.05
_MIN_KNOCK = np.radians(0.2)
"""A smaller step is followed as bending."""
_KNOCK_SIGMAS = 5.0
_KNOCK_PAUSE_NS = 10**9
"""A camera that jumps again within this time vibrates."""


class Flexure:
    """Each frame set has nuisance parameters: 6 for each boom, then 3 for each camera.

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
        boom_turns = np.tile(np.repeat([1.0, 0.0], 3), len(model.rig.groups))
        self._components = np.zeros((2, self._motions.shape[2]))
        """Which parameters are turns of a boom, and which of a camera."""
        self._components[0, : len(boom_turns)] = boom_turns
        self._components[1, len(boom_turns) :] = 1.0
        self._boom_shifts = model.boom_length * (1 - self._components.sum(axis=0))
        self._sigmas = np.maximum(vibration, MIN_VIBRATION)
        self._redundancies = np.zeros(2)
        self._map_error = _MAP_ERROR_PX * max(camera.pixel_angle for camera in model.rig.cameras)
        self._jumped_ns = np.full(model.count, -(2**62))

    @property
    def vibration(self) -> Floats:
        """(2,) As in `Calibration.vibration`."""
        return np.where(self._sigmas > self._map_error, self._sigmas, 0.0)

    def basis(self, loose: Bools) -> Floats:
        """(C, 6, M) The twist of the body that each camera sees, per deviation of each parameter.

        The `loose` cameras (C,) may have moved as far as a knock moves them.
        """
        sigmas = self._sigmas @ self._components + self._sigmas[0] * self._boom_shifts
        if loose.any():
            knocks = np.append(boom_knock_sigmas(self._model, loose), KNOCK_TURN * loose.repeat(3))
            sigmas = np.hypot(sigmas, knocks)
        return np.asarray(self._motions * sigmas)

    def update_variances(self, fit: PoseFit) -> None:
        """Update the variances by a fit in which no camera was loose."""
        squares = self._components @ fit.nuisance**2
        redundancies = self._components @ (1 - fit.nuisance_variances).clip(0)
        before = _MEMORY * self._redundancies + _PRIOR_REDUNDANCY
        factors = (before + squares) / (before + redundancies)
        self._redundancies = before + redundancies
        self._sigmas = np.clip(self._sigmas * np.sqrt(factors), MIN_VIBRATION, _MAX_VIBRATION)

    def explain(self, t_ns: int, turns: Floats, gyro_sigma: float | None) -> Bools:
        """Which cameras were knocked, given turns (C, 3) that the vibration so far cannot explain.

        The turns are against the predicted attitude, and NaN for a camera that cannot tell. If the
        gyroscope made the prediction, it has `gyro_sigma`. Turns that are no knock are vibration.
        """
        knocked = self._outliers(turns, gyro_sigma)
        is_repeated = (t_ns - self._jumped_ns[knocked] < _KNOCK_PAUSE_NS).any()
        self._jumped_ns[knocked] = t_ns
        if knocked.any() and not is_repeated:
            return knocked
        self._raise_vibration(turns)
        return np.zeros_like(knocked)

    def _outliers(self, turns: Floats, gyro_sigma: float | None) -> Bools:
        """The cameras that disagree with most others, or with one that the gyroscope confirms.

        Without either, any may be the one that moved.
        """
        boom, camera = self._sigmas**2
        same_boom = self._model.group_of[:, None] == self._model.group_of
        sigmas = np.sqrt(2 * camera + 2 * boom * ~same_boom)
        gaps = np.linalg.norm(turns[:, None] - turns, axis=2)
        agree = gaps < np.maximum(_MIN_KNOCK, _KNOCK_SIGMAS * sigmas)
        votes = agree.sum(axis=1).astype(float)
        if gyro_sigma is not None:
            sigma = np.sqrt(gyro_sigma**2 + 2 * (boom + camera))
            misses = np.nan_to_num(np.linalg.norm(turns, axis=1), nan=np.inf)
            confirmed = misses < max(_MIN_KNOCK, _KNOCK_SIGMAS * sigma)
            votes[confirmed] += len(turns) - misses[confirmed]
        measured = np.isfinite(turns[:, 0])
        if 2 * votes.max() <= measured.sum():
            return np.asarray(measured)
        kept = agree[np.argmax(votes)]
        return np.asarray(measured & ~agree[:, kept].all(axis=1))

    def _raise_vibration(self, turns: Floats) -> None:
        measured = np.isfinite(turns[:, 0])
        groups = [turns[[c for c in group if measured[c]]] for group in self._model.rig.groups]
        groups = [group for group in groups if len(group)]
        within = [group.var(axis=0, ddof=1).mean() for group in groups if len(group) > 1]
        means = np.array([group.mean(axis=0) for group in groups])
        between = means.var(axis=0, ddof=1).mean() if len(means) > 1 else 0.0
        sigmas = np.sqrt([between, max(within, default=0.0)])
        self._sigmas = np.clip(sigmas, self._sigmas, _MAX_VIBRATION)
        self._redundancies = np.zeros(2)
