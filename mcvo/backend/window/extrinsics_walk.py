"""The random walk of the cameras' mounts from epoch to epoch: slow bending, and knocks."""

import numpy as np

from mcvo.backend.window.state import WindowState
from mcvo.core.arrays import Bools, Floats
from mcvo.geometry.normal_equations import LinearFactors, NormalEquations, solve_lower
from mcvo.rig.calibration import LINK, PARAMETERS, columns_of
from mcvo.self_calibration import SensorModel
from mcvo.self_calibration.priors import MIN_BENDING, bending_covariances, knock_covariance

_MAX_BENDING = np.radians([1.0, 0.2])
"""Upper bounds on the random walk of a boom and of a camera, in rad/sqrt(s)."""
_CREEP = np.repeat([1e-7, 1e-6], 3)
"""Each link's least walk, in rad/sqrt(s) and m/sqrt(s). Bending alone leaves baselines exact."""
_BENDING_PER_VIBRATION = 0.3
"""The least rate of bending per radian of vibration, in 1/sqrt(s)."""
_BENDING_PERIOD_S = 10.0
"""A boom springs back, so it deviates from the file only by its walk over so many seconds."""
_RIGID_FACTOR = 4.0
"""Up to this multiple of the least rates, the estimate is the noise of a rigid rig."""
_ESTIMATION_STEPS = 4
"""The rates are estimated from this many of the latest epochs."""
_PRIOR_REDUNDANCY = 0.02
"""The weight of the present rates, as a redundancy, so that they stay if unobserved."""


class ExtrinsicsRandomWalk:
    """The factors between successive epochs' mounts, with adaptive rates of bending.

    The rates are variance components, estimated from the steps and their redundancy. So a rigid rig
    keeps one calibration for the whole flight, and a flexible one is tracked.
    """

    def __init__(self, model: SensorModel, state: WindowState, rates: Floats) -> None:
        self._model = model
        self._state = state
        self.rates = rates
        """(2,) The rates of a boom and of a camera in rad/sqrt(s), as in `Calibration.bending`."""
        self._min_rates = MIN_BENDING
        self._knock_covariances: Floats = np.zeros((0, 6 * model.count, 6 * model.count))
        """(E - 1, 6 C, 6 C) What knocks add to the covariance of each step."""
        self._components = bending_covariances(model, state.links[-1])

    def add_epoch(self, knocked: Bools) -> None:
        """Add the step to the state's new epoch. `knocked` (C,) marks cameras just knocked."""
        links = self._state.links[-1]
        self._components = bending_covariances(self._model, links)
        added: Floats = np.zeros(self._knock_covariances.shape[1:])
        if knocked.any():
            added = knock_covariance(self._model, links, knocked)
        self._knock_covariances = np.concatenate([self._knock_covariances, added[None]])

    def drop_epochs(self, count: int) -> None:
        """Forget the steps from the oldest epochs, which have been marginalized."""
        self._knock_covariances = self._knock_covariances[count:]

    def add_to(self, window: NormalEquations, epochs: int) -> None:
        """Add the steps that start in the first `epochs`."""
        if not len(self._knock_covariances):
            return
        state = self._state
        whitening = np.linalg.inv(np.linalg.cholesky(self._covariances()[:epochs]))
        steps = np.diff(state.links, axis=0).reshape(len(self._knock_covariances), -1, 1)[:epochs]
        columns = np.hstack([state.link_columns[:-1], state.link_columns[1:]])[:epochs]
        jacobians = np.concatenate([-whitening, whitening], axis=2)
        LinearFactors((whitening @ steps)[..., 0], jacobians, columns).add_to(window.H, window.g)

    def flexure_covariance(self) -> Floats:
        """Return the covariance of the states that bending leaves against a correct rig file."""
        variances = _BENDING_PERIOD_S * (self.rates**2 - (_RIGID_FACTOR * MIN_BENDING) ** 2).clip(0)
        size = self._model.count * PARAMETERS
        covariance = np.zeros((size, size))
        if variances.any():
            links = columns_of(self._model.count, LINK)
            covariance[np.ix_(links, links)] = self._weighted_components(variances)
        return covariance

    def set_vibration(self, vibration: Floats) -> None:
        """Raise the least rates with the vibration, which shows flexibility before bending does."""
        self._min_rates = np.clip(_BENDING_PER_VIBRATION * vibration, MIN_BENDING, _MAX_BENDING)
        self.rates = np.maximum(self.rates, self._min_rates)

    def update_rates(self, L: Floats, whitened_step: Floats) -> None:
        """Update the rates, given the window's H = L L^T and L^-1 g.

        With a step d, its prior Q = sum(Q_i) and its posterior S, each variance is scaled by
        d^T Q^-1 Q_i Q^-1 d over its redundancy, tr(Q^-1 (Q - S) Q^-1 Q_i).
        """
        columns = self._state.link_columns[-_ESTIMATION_STEPS - 1 :]
        count, size = columns[1:].shape
        if not count:
            return
        # The steps involve only late columns, so L^-1 of them is zero before those.
        first = columns[0, 0]
        selection = np.zeros((len(L) - first, count * size), order="F")
        selection[columns[1:].ravel() - first, np.arange(count * size)] = 1.0
        selection[columns[:-1].ravel() - first, np.arange(count * size)] = -1.0
        Z = solve_lower(L[first:, first:], selection).T.reshape(count, size, -1)
        steps = np.diff(self._state.links, axis=0)[-count:].reshape(count, size)
        steps = steps + Z @ whitened_step[first:]
        blocks = Z @ Z.swapaxes(1, 2)
        inverses = np.linalg.inv(self._covariances()[-count:])
        weighted = inverses @ steps[..., None]
        seconds = self._seconds()[-count:, None, None]
        squares = (seconds * weighted * weighted.swapaxes(1, 2)).sum(axis=0)
        redundancy = (seconds * (inverses - inverses @ blocks @ inverses)).sum(axis=0)
        found, expected = (
            self.rates**2 * (self._components * each).sum(axis=(1, 2)).clip(0) + _PRIOR_REDUNDANCY
            for each in (squares, redundancy)
        )
        self.rates = np.clip(self.rates * np.sqrt(found / expected), self._min_rates, _MAX_BENDING)

    def _weighted_components(self, variances: Floats) -> Floats:
        return np.asarray(variances[0] * self._components[0] + variances[1] * self._components[1])

    def _seconds(self) -> Floats:
        return np.diff(self._state.epoch_stamps_ns) / 1e9

    def _covariances(self) -> Floats:
        """Return the covariances (E - 1, 6 C, 6 C) of the steps."""
        per_second = self._weighted_components(self.rates**2)
        per_second += np.diag(np.tile(_CREEP**2, self._model.count))
        return np.asarray(self._seconds()[:, None, None] * per_second + self._knock_covariances)
