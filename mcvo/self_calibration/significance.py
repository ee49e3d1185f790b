"""Keep the rig file's values until the data contradict them.

A free parameter adds its own noise to the path: 0.002 degrees of toe-in are a thousandth of the
scale. So each group of parameters has two hypotheses, that the file is right and that it is stale,
and the likelier one holds. This is photogrammetry's significance test of additional parameters,
with a Bayes factor in place of a threshold. It is made anew at every keyframe.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert

from mcvo.config import CalibrationConfig
from mcvo.core.arrays import Bools, Floats, Ints, as_kernel_array
from mcvo.core.jit.decorators import kernel
from mcvo.geometry import cholesky
from mcvo.geometry.rays import unit
from mcvo.rig.calibration import (
    DISTORTION,
    INTRINSICS,
    PARAMETERS,
    POSITION,
    READOUT,
    ROTATION,
    TIME_OFFSET,
)
from mcvo.self_calibration.lens_table import toe_axis
from mcvo.self_calibration.model import SensorModel
from mcvo.self_calibration.priors import file_calibration, stated_sigmas
from mcvo.self_calibration.tracker_bias import TrackerBias

_KINDS = 6
"""Rotation, position, lens, time offset, toe-in and readout."""
_TOE_IN = 4
_READOUT = 5
_READOUT_COST = 2 * math.log(3)
"""Odds of three to one for the file's readout time, so that it is held without evidence."""
_BETA_SHAPE = 0.25
"""Of the prior on a kind's chance of being stale. Below 1, all or none is likelier than some."""
_NEVER_FREE = -1
_ALWAYS_FREE = -2
_FOCAL = slice(INTRINSICS.start, INTRINSICS.start + 2)
_CENTRE = slice(_FOCAL.stop, INTRINSICS.stop)
_KEPT_TOE_IN = 1e-6
"""In radians: exact enough, and still well within the reach of double precision."""
_INERTIAL_SCALE = 0.01
"""The relative error of the scale that an IMU gives in a gentle flight."""
_EXACT = 1e-6
"""The standard deviation of a held value without a stated one, as a share of its prior's."""


@dataclass(frozen=True)
class Decision:
    """What holding some groups does to N estimates, of which the first are the states."""

    multipliers: Floats
    """(C * PARAMETERS,) The estimates change by -covariance @ multipliers."""
    covariance: Floats
    """(N, N) Of their errors, if what is held may yet be as stale as the data allow."""
    likely_covariance: Floats
    """(N, N) The same, but that a file is taken to be right while nothing contradicts it."""
    held_toe_ins: Floats
    """(M, C * PARAMETERS) Whitened rows that are zero for the toe-ins that are held."""


class SignificanceTest:
    """Decides which groups of states stay at the rig file's values.

    The groups are each link's rotation, its position, each lens, and each time offset. The lengths
    of all baselines form one more, and so does each pair's toe-in, as these set the scale. A held
    group keeps the standard deviation that the file states for it, and is exact without one.
    """

    def __init__(self, model: SensorModel, config: CalibrationConfig, narrow_lenses: bool) -> None:
        """Unless `narrow_lenses`, their centres and common focal length are never freed."""
        self._is_enabled = config.enabled
        self._bias = TrackerBias(model)
        file_covariance = file_calibration(model, config).covariance
        self._rows, groups = _grouped_rows(model, file_covariance, config.enabled, narrow_lenses)
        self._is_tested = groups != _NEVER_FREE
        labels, self._groups = np.unique(groups[self._is_tested], return_inverse=True)
        self._is_toe_in = self._is_tested & (groups % _KINDS == _TOE_IN)
        self._kinds = labels % _KINDS
        self._held = np.ones(self._groups.max(initial=-1) + 1, bool)
        prior = self._rows @ file_covariance @ self._rows.T
        blocks = (np.ix_(groups == group, groups == group) for group in labels)
        self._prior_log_determinants = np.array([np.linalg.slogdet(prior[b])[1] for b in blocks])
        stated = stated_sigmas(model)
        stated[:, DISTORTION] = _EXACT  # Where it is not estimated, it is no state at all.
        stated = stated.ravel()
        self._is_stated = np.abs(self._rows) @ np.isnan(stated) == 0
        self._stated_variances = self._is_stated * (self._rows**2 @ np.nan_to_num(stated) ** 2)
        self._exact_variances = _EXACT**2 * prior.diagonal()
        self._prior_variances = np.where(self._is_stated, self._stated_variances, prior.diagonal())

    def decide(self, values: Floats, covariance: Floats, flexure: Floats, noise: float) -> Decision:
        """Test the `values` (C * PARAMETERS,) that were estimated with nothing held.

        `covariance` (N, N) is theirs, and that of any further estimates. `flexure` is how far
        bending takes the states from a right file, as a covariance. `noise` is the rays' level.
        """
        count = len(values)
        tested = self._is_tested
        rows = np.zeros((len(self._rows), len(covariance)))
        rows[:, :count] = self._rows
        offsets = self._rows @ values
        spike = self._rows @ flexure @ self._rows.T + np.diag(self._stated_variances)
        spike = spike * np.outer(tested, tested) + np.diag(self._exact_variances)

        gain, free = _conditioned(covariance, rows, spike, ~tested)
        squares = offsets**2 + ((rows @ covariance) * rows).sum(axis=1)
        unestimated = (gain * np.minimum(squares, self._prior_variances)[~tested]) @ gain.T
        bias = self._bias.covariance(free, noise)
        _search(
            as_kernel_array((offsets - rows @ gain @ offsets[~tested])[tested]),
            as_kernel_array((rows @ (free + bias) @ rows.T + spike)[tested][:, tested]),
            self._groups,
            self._kinds,
            self._prior_log_determinants,
            self._held,
        )
        held = ~tested
        held[tested] = self._held[self._groups]
        spread = rows[held] @ covariance @ rows[held].T + spike[held][:, held]
        multipliers = np.linalg.solve(spread, offsets[held]) @ self._rows[held]
        toe_ins = (self._rows / np.sqrt(spike.diagonal() + _KEPT_TOE_IN**2)[:, None])[
            held & self._is_toe_in
        ]
        if not self._is_enabled:
            ignored = covariance[:, :count] @ multipliers
            return Decision(multipliers, covariance + np.outer(ignored, ignored), free, toe_ins)
        stale = _conditioned(free + bias, rows, spike, held & tested & self._is_stated)[1]
        stale = stale + unestimated
        likely = _conditioned(free + bias, rows, spike, tested)[1] if held.all() else stale
        return Decision(multipliers, stale, likely, toe_ins)


def _conditioned(
    covariance: Floats, rows: Floats, noise: Floats, chosen: Bools
) -> tuple[Floats, Floats]:
    """Kalman's gain and the new covariance, once the `chosen` rows are observed with that noise."""
    if not chosen.any():
        return np.zeros((len(covariance), 0)), covariance
    across = rows[chosen] @ covariance
    gain = np.linalg.solve(across @ rows[chosen].T + noise[chosen][:, chosen], across).T
    return gain, covariance - gain @ across


def _grouped_rows(
    model: SensorModel, prior: Floats, is_enabled: bool, narrow_lenses: bool
) -> tuple[Floats, Ints]:
    """A basis of the states in which each row belongs to one group, and those groups."""
    count = model.count
    rows = np.eye(count * PARAMETERS).reshape(count, PARAMETERS, count, PARAMETERS)
    groups = np.full((count, PARAMETERS), _NEVER_FREE)
    parts: tuple[slice | int, ...] = ROTATION, POSITION, INTRINSICS, TIME_OFFSET
    for kind, part in enumerate(parts):
        groups.T[part] = _KINDS * np.arange(count) + kind
    sizes = [(camera.width, camera.height) for camera in model.rig.cameras]
    for size in set(sizes):
        # Cameras of one image size read out alike, so only their mean is estimated.
        alike = [camera for camera in range(count) if sizes[camera] == size], READOUT
        rows[alike] = np.tensordot(helmert(len(alike[0]), full=True), rows[alike], 1)
        groups[alike[0][0], READOUT] = _KINDS * alike[0][0] + _READOUT
    for camera, baseline in zip(model.partners, model.baselines, strict=True):
        along = unit(baseline)
        toe = toe_axis(baseline)
        axes = np.array([along, toe, np.cross(along, toe)])
        rows[camera, ROTATION, camera, ROTATION] = axes
        rows[camera, POSITION, camera, POSITION] = axes
        groups[camera, ROTATION.start + 1] = _KINDS * camera + _TOE_IN
        groups[camera, POSITION.start] = _KINDS * count + 1
        groups[camera, DISTORTION] = _ALWAYS_FREE if model.is_narrow[camera] else _NEVER_FREE
    if len(model.partners):
        # The first of these rows is the mean length of the baselines, which is the scale.
        lengths = model.partners, POSITION.start
        rows[lengths] = np.tensordot(helmert(len(model.partners), full=True), rows[lengths], 1)
        mean = model.partners[0], POSITION.start
        if not _can_improve_scale(model, prior, rows[mean].ravel()):
            groups[mean] = _NEVER_FREE
    for first, *partners in model.rig.groups:
        # On a narrow lens, a change of the focal length or the centre is nearly a projective map
        # of all rays, which the scene points absorb. What is left may be less than the errors of
        # the lens model. Then only the differences between the focal lengths can be trusted.
        if model.is_narrow[first] and not narrow_lenses:
            groups[first, INTRINSICS] = _NEVER_FREE
            groups[partners, _CENTRE] = _NEVER_FREE
            for partner in partners:
                rows[first, _FOCAL, partner, _FOCAL] = np.eye(2)
                rows[partner, _FOCAL, first, _FOCAL] = -np.eye(2)
    if not is_enabled:
        groups[:] = _NEVER_FREE
    chosen = groups.ravel() != _ALWAYS_FREE
    return rows.reshape(count * PARAMETERS, -1)[chosen], groups.ravel()[chosen]


def _can_improve_scale(model: SensorModel, prior: Floats, row: Floats) -> bool:
    """Whether a flight can know the baselines' mean length, that `row` picks, better than the file.

    Images say nothing of it, though linearizing at changing values makes it seem so.
    """
    sigma = np.sqrt(row @ prior @ row)
    length = np.linalg.norm(model.baselines)
    return bool(model.rig.imu and sigma > _INERTIAL_SCALE * length)


@kernel
def _search(
    offsets: Floats, spread: Floats, groups: Ints, kinds: Ints, priors: Floats, held: Bools
) -> None:
    """Change `held` one group at a time, always the one that lowers the cost most."""
    cost = _cost(offsets, spread, groups, kinds, priors, held)
    for _ in range(2 * len(held)):
        best = -1
        for group in range(len(held)):
            held[group] = not held[group]
            trial = _cost(offsets, spread, groups, kinds, priors, held)
            held[group] = not held[group]
            if trial < cost:
                best = group
                cost = trial
        if best < 0:
            break
        held[best] = not held[best]


@kernel
def _cost(
    offsets: Floats, spread: Floats, groups: Ints, kinds: Ints, priors: Floats, held: Bools
) -> float:
    """-2 log of the posterior odds of holding these groups, against holding none.

    The Bayes factor is the Savage-Dickey ratio N(0; d, S) / N(0; 0, P) over the held rows. The
    groups of a kind share a chance of being stale, so one without evidence follows the others.
    """
    rows = np.empty(len(groups), np.int64)
    count = 0
    for row in range(len(groups)):
        rows[count] = row
        count += held[groups[row]]
    L = np.empty((count, count))
    whitened = np.empty(count)
    for a in range(count):
        whitened[a] = offsets[rows[a]]
        for b in range(a + 1):
            L[a, b] = spread[rows[a], rows[b]]
    cholesky.factorize(L)
    cholesky.solve_lower(L, whitened)
    cost = 0.0
    for a in range(count):
        cost += whitened[a] ** 2 + 2 * np.log(L[a, a])
    for group in range(len(held)):
        cost -= priors[group] if held[group] else 0.0
    for kind in range(_KINDS):
        kept = freed = 0
        for group in range(len(held)):
            kept += kinds[group] == kind and held[group]
            freed += kinds[group] == kind and not held[group]
        cost -= 2 * (math.lgamma(_BETA_SHAPE + kept) + math.lgamma(_BETA_SHAPE + freed))
        cost += _READOUT_COST * freed if kind == _READOUT else 0.0
    return cost
