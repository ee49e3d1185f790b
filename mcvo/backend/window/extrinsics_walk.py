"""The random walk of the cameras' mounts from epoch to epoch: slow bending, and knocks."""

import numpy as np

from mcvo.backend.window.state import WindowState
from mcvo.core.arrays import Bools, Floats
from mcvo.geometry.normal_equations import LinearFactors, NormalEquations, solve_lower
from mcvo.rig.calibration import LINK, PARAMETERS, columns_of
from mcvo.self_calibration import SensorModel
from mcvo.self_calibration.priors import MIN_BENDING, bending_covariances, knock_covariance

_MAX_BENDING = np.radians([1.0, 0.2])
"""Of a boom and of a camera, in rad/sqrt(s)."""
_CREEP = np.repeat([1e-7, 1e-6], 3)
"""Of each link, in rad/sqrt(s) and m/sqrt(s). Bending alone would leave the baselines exact."""
_BENDING_PER_VIBRATION = 0.3
"""In 1/sqrt(s)."""
_BENDING_PERIOD_S = 10.0
"""A boom springs back, so it strays from the file by what it walks in this time."""
_RIGID = 4.0
"""Up to this multiple of the least rates, the estimate is the noise of a rigid rig."""
_LEARNED_STEPS = 4
"""The rates are estimated from this many of the latest epochs."""
_PRIOR_REDUNDANCY = 0.02
"""The weight of the present rates, so that they stay where the data say nothing."""


class ExtrinsicsRandomWalk:
    """The rates of bending are variance components, estimated from the steps and their redundancy.

    So a rigid rig keeps one calibration for the whole flight, and a flexible one is followed.
    """

    def __init__(self, model: SensorModel, state: WindowState, rates: Floats) -> None:
        self._model = model
        self._state = state
        self.rates = rates
        """(2,) As in `Calibration.bending`."""
        self._min_rates = MIN_BENDING
        self._knocks: Floats = np.zeros((0, *[6 * model.count] * 2))
        """(E - 1, 6 C, 6 C) What knocks add to the covariance of each step."""
        self._components = bending_covariances(model, state.links[-1])

    def add_epoch(self, knocked: Bools) -> None:
        """After the state has begun an epoch, with the cameras that were knocked just before."""
        links = self._state.links[-1]
        self._components = bending_covariances(self._model, links)
        added: Floats = np.zeros(self._knocks.shape[1:])
        if knocked.any():
            added = knock_covariance(self._model, links, knocked)
        self._knocks = np.concatenate([self._knocks, added[None]])

    def drop_epochs(self, count: int) -> None:
        """Forget the steps from the oldest epochs, which have been marginalized."""
        self._knocks = self._knocks[count:]

    def add_to(self, window: NormalEquations, epochs: int) -> None:
        """Add the steps that start in the first `epochs`."""
        if not len(self._knocks):
            return
        state = self._state
        whitening = np.linalg.inv(np.linalg.cholesky(self._covariances()[:epochs]))
        steps = np.diff(state.links, axis=0).reshape(len(self._knocks), -1, 1)[:epochs]
        columns = np.hstack([state.link_columns[:-1], state.link_columns[1:]])[:epochs]
        jacobians = np.concatenate([-whitening, whitening], axis=2)
        LinearFactors((whitening @ steps)[..., 0], jacobians, columns).add_to(window.H, window.g)

    def flexure(self) -> Floats:
        """The covariance of the states that bending leaves between the rig and a right file."""
        variances = _BENDING_PERIOD_S * (self.rates**2 - (_RIGID * MIN_BENDING) ** 2).clip(0)
        covariance = np.zeros([self._model.count * PARAMETERS] * 2)
        if variances.any():
            links = columns_of(self._model.count, LINK)
            covariance[np.ix_(links, links)] = self._weighted_components(variances)
        return covariance

    def set_vibration(self, vibration: Floats) -> None:
        """A mount that vibrates is no rigid one, which shows long before its bending does."""
        self._min_rates = np.clip(_BENDING_PER_VIBRATION * vibration, MIN_BENDING, _MAX_BENDING)
        self.rates = np.maximum(self.rates, self._min_rates)

    def update_rates(self, L: Floats, whitened_step: Floats) -> None:
        """Update the rates, given the window's H = L L^T and L^-1 g.

        With a step d, its prior Q = sum(Q_i) and its posterior S, each variance is scaled by
        d^T Q^-1 Q_i Q^-1 d over its redundancy, tr(Q^-1 (Q - S) Q^-1 Q_i).
        """
        columns = self._state.link_columns[-_LEARNED_STEPS - 1 :]
        count, size = columns[1:].shape
        if not count:
            return
        # The steps involve only late columns, so L^-1 of them is zero before those.
        first = columns[0, 0]
        picks = np.zeros((len(L) - first, count * size), order="F")
        picks[columns[1:].ravel() - first, np.arange(count * size)] = 1.0
        picks[columns[:-1].ravel() - first, np.arange(count * size)] = -1.0
        Z = solve_lower(L[first:, first:], picks).T.reshape(count, size, -1)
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
        """(E - 1, 6 C, 6 C) Of the steps."""
        per_second = self._weighted_components(self.rates**2)
        per_second += np.diag(np.tile(_CREEP**2, self._model.count))
        return np.asarray(self._seconds()[:, None, None] * per_second + self._knocks)
