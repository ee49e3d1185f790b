"""Keep the rig file's values until the data contradict them.

A free parameter adds its own noise to the path: 0.002 degrees of toe-in are a thousandth of the
scale. So each group of parameters has two hypotheses, that the file is right and that it is stale,
and the likelier is chosen. This is photogrammetry's significance test of additional parameters,
with a Bayes factor in place of a threshold. It is repeated at every keyframe.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert

from mcvo.config import CalibrationConfig
from mcvo.core.arrays import Bools, Floats, Ints, as_kernel_array
from mcvo.core.jit.decorators import kernel
from mcvo.geometry import cholesky, linear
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
from mcvo.self_calibration.priors import prior_calibration, stated_sigmas
from mcvo.self_calibration.tracker_bias import TrackerBias

_KINDS = 6
"""The number of kinds of group: rotation, position, lens, time offset, toe-in and readout.

A group's label is `_KINDS * camera + kind`.
"""
_TOE_IN_KIND = 4
"""The index of toe-in among the kinds."""
_READOUT_KIND = 5
"""The index of the readout time among the kinds."""
_READOUT_COST = 2 * math.log(3)
"""2 log of odds of three to one for the file's readout time, so that it is held without data."""
_BETA_SHAPE = 0.25
"""The shape of the beta prior on a kind's probability of being stale.

Below 1, all or none of a kind's groups being stale is likelier than some.
"""
_NEVER_FREE = -1
"""The label of rows that are always held at the file's values."""
_ALWAYS_FREE = -2
"""The label of rows that are always estimated, without a test."""
_FOCAL = slice(INTRINSICS.start, INTRINSICS.start + 2)
"""The states fx and fy."""
_CENTRE = slice(_FOCAL.stop, INTRINSICS.stop)
"""The states cx and cy."""
_HELD_TOE_IN_SIGMA = 1e-6
"""The least deviation of a held toe-in, in radians: nearly exact, yet safe in double precision."""
_IMU_SCALE_SIGMA = 0.01
"""The relative error of the scale that an IMU gives in a gentle flight."""
_EXACT_SIGMA_SHARE = 1e-6
"""The standard deviation of a held value without a stated one, as a share of its prior's."""


@dataclass(frozen=True)
class SignificanceResult:
    """The effect of holding some groups on N estimates, of which the first are the states."""

    multipliers: Floats
    """(C * PARAMETERS,) The estimates change by -covariance @ multipliers."""
    covariance: Floats
    """(N, N) The covariance of their errors, if held groups may be as stale as the data allow."""
    likely_covariance: Floats
    """(N, N) The covariance if the file is taken to be right while nothing contradicts it."""
    held_toe_ins: Floats
    """(M, C * PARAMETERS) Whitened rows that are zero for the toe-ins that are held."""


class SignificanceTest:
    """Decides which groups of states stay at the rig file's values.

    The groups are each link's rotation, its position, each lens, and each time offset. The lengths
    of all baselines form one more, and so does each pair's toe-in, as these set the scale. A held
    group keeps the standard deviation that the file states for it, and is exact without one.
    """

    def __init__(self, model: SensorModel, config: CalibrationConfig, narrow_lenses: bool) -> None:
        """Set up the groups for one rig.

        Unless `narrow_lenses`, the centres and common focal length of such lenses are never freed.
        """
        self._is_enabled = config.enabled
        self._bias = TrackerBias(model)
        file_covariance = prior_calibration(model, config).covariance
        self._rows, groups = _grouped_rows(
            model, file_covariance, is_enabled=config.enabled, narrow_lenses=narrow_lenses
        )
        self._is_tested = groups != _NEVER_FREE
        labels, self._groups = np.unique(groups[self._is_tested], return_inverse=True)
        self._is_toe_in = self._is_tested & (groups % _KINDS == _TOE_IN_KIND)
        self._kinds = labels % _KINDS
        self._held = np.ones(self._groups.max(initial=-1) + 1, bool)
        prior = self._rows @ file_covariance @ self._rows.T
        blocks = [prior[np.ix_(groups == label, groups == label)] for label in labels]
        self._prior_log_determinants = np.array([np.linalg.slogdet(block)[1] for block in blocks])
        stated = stated_sigmas(model)
        stated[:, DISTORTION] = (
            _EXACT_SIGMA_SHARE  # Where it is not estimated, it is no state at all.
        )
        stated = stated.ravel()
        self._is_stated = np.abs(self._rows) @ np.isnan(stated) == 0
        self._stated_variances = self._is_stated * (self._rows**2 @ np.nan_to_num(stated) ** 2)
        self._exact_variances = _EXACT_SIGMA_SHARE**2 * prior.diagonal()
        self._prior_variances = np.where(self._is_stated, self._stated_variances, prior.diagonal())

    def decide(
        self, values: Floats, covariance: Floats, flexure: Floats, noise: float
    ) -> SignificanceResult:
        """Test the `values` (C * PARAMETERS,) that were estimated with nothing held.

        `covariance` (N, N) is theirs, and that of any further estimates. `flexure` is the
        covariance of how far bending takes the states from a correct file. `noise` is the rays'
        noise level, as a multiple of their stated deviations.
        """
        count = len(values)
        tested = self._is_tested
        rows = np.zeros((len(self._rows), len(covariance)))
        rows[:, :count] = self._rows
        offsets = self._rows @ values
        # The covariance of the offsets if the file is right: the spike of a spike-and-slab prior.
        spike = self._rows @ flexure @ self._rows.T + np.diag(self._stated_variances)
        spike = spike * np.outer(tested, tested) + np.diag(self._exact_variances)

        # Hold the rows that are never free, and count their errors as uncertainty of the rest.
        gain, free_covariance = _conditioned(covariance, rows, spike, ~tested)
        expected_squares = offsets**2 + ((rows @ covariance) * rows).sum(axis=1)
        unestimated_covariance = (
            gain * np.minimum(expected_squares, self._prior_variances)[~tested]
        ) @ gain.T
        bias_covariance = self._bias.covariance(free_covariance, noise)

        conditioned_offsets = offsets - rows @ gain @ offsets[~tested]
        offset_covariance = rows @ (free_covariance + bias_covariance) @ rows.T + spike
        _search(
            as_kernel_array(conditioned_offsets[tested]),
            as_kernel_array(offset_covariance[tested][:, tested]),
            self._groups,
            self._kinds,
            self._prior_log_determinants,
            self._held,
        )

        held = ~tested
        held[tested] = self._held[self._groups]
        innovation_covariance = rows[held] @ covariance @ rows[held].T + spike[held][:, held]
        multipliers = linear.solve(innovation_covariance, offsets[held]) @ self._rows[held]
        whitened_rows = self._rows / np.sqrt(spike.diagonal() + _HELD_TOE_IN_SIGMA**2)[:, None]
        toe_ins = whitened_rows[held & self._is_toe_in]
        if not self._is_enabled:
            ignored_change = covariance[:, :count] @ multipliers
            return SignificanceResult(
                multipliers=multipliers,
                covariance=covariance + np.outer(ignored_change, ignored_change),
                likely_covariance=free_covariance,
                held_toe_ins=toe_ins,
            )
        _, stale_covariance = _conditioned(
            free_covariance + bias_covariance, rows, spike, held & tested & self._is_stated
        )
        stale_covariance = stale_covariance + unestimated_covariance
        likely_covariance = stale_covariance
        if held.all():
            _, likely_covariance = _conditioned(
                free_covariance + bias_covariance, rows, spike, tested
            )
        return SignificanceResult(
            multipliers=multipliers,
            covariance=stale_covariance,
            likely_covariance=likely_covariance,
            held_toe_ins=toe_ins,
        )


def _conditioned(
    covariance: Floats, rows: Floats, noise: Floats, chosen: Bools
) -> tuple[Floats, Floats]:
    """Return the Kalman gain and the new covariance after observing the `chosen` rows.

    `noise` is the measurement covariance of all `rows`.
    """
    if not chosen.any():
        return np.zeros((len(covariance), 0)), covariance
    cross_covariance = rows[chosen] @ covariance
    gain = linear.solve(
        cross_covariance @ rows[chosen].T + noise[chosen][:, chosen], cross_covariance
    ).T
    return gain, covariance - gain @ cross_covariance


def _grouped_rows(
    model: SensorModel, prior: Floats, is_enabled: bool, narrow_lenses: bool
) -> tuple[Floats, Ints]:
    """Return a basis of the states in which each row belongs to one group, and each row's label."""
    count = model.count
    rows = np.eye(count * PARAMETERS).reshape(count, PARAMETERS, count, PARAMETERS)
    groups = np.full((count, PARAMETERS), _NEVER_FREE)
    parts: tuple[slice | int, ...] = ROTATION, POSITION, INTRINSICS, TIME_OFFSET
    for kind, part in enumerate(parts):
        groups.T[part] = _KINDS * np.arange(count) + kind
    sizes = [(camera.width, camera.height) for camera in model.rig.cameras]
    for size in set(sizes):
        # Cameras of one image size read out alike, so only their mean is estimated.
        alike = [camera for camera in range(count) if sizes[camera] == size]
        mean_and_contrasts = helmert(len(alike), full=True)
        rows[alike, READOUT] = np.tensordot(mean_and_contrasts, rows[alike, READOUT], 1)
        groups[alike[0], READOUT] = _KINDS * alike[0] + _READOUT_KIND
    for camera, baseline in zip(model.partners, model.baselines, strict=True):
        along = unit(baseline)
        toe = toe_axis(baseline)
        axes = np.array([along, toe, np.cross(along, toe)])
        rows[camera, ROTATION, camera, ROTATION] = axes
        rows[camera, POSITION, camera, POSITION] = axes
        groups[camera, ROTATION.start + 1] = _KINDS * camera + _TOE_IN_KIND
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
    """Return whether a flight can find the baselines' mean length better than the file has it.

    `row` selects that length from the states. Images do not observe it, though linearizing at
    changing values makes it seem so.
    """
    sigma = np.sqrt(row @ prior @ row)
    length = np.linalg.norm(model.baselines)
    return bool(model.rig.imu and sigma > _IMU_SCALE_SIGMA * length)


@kernel
def _search(
    offsets: Floats,
    covariance: Floats,
    groups: Ints,
    kinds: Ints,
    log_determinants: Floats,
    held: Bools,
) -> None:
    """Change `held` one group at a time, always the one that lowers the cost most."""
    cost = _cost(offsets, covariance, groups, kinds, log_determinants, held)
    for _ in range(2 * len(held)):
        best = -1
        for group in range(len(held)):
            held[group] = not held[group]
            trial = _cost(offsets, covariance, groups, kinds, log_determinants, held)
            held[group] = not held[group]
            if trial < cost:
                best = group
                cost = trial
        if best < 0:
            break
        held[best] = not held[best]


@kernel
def _cost(
    offsets: Floats,
    covariance: Floats,
    groups: Ints,
    kinds: Ints,
    log_determinants: Floats,
    held: Bools,
) -> float:
    """Return -2 log of the posterior odds of holding these groups, against holding none.

    The Bayes factor is the Savage-Dickey ratio N(0; d, S) / N(0; 0, P) over the held rows, where d
    are the `offsets`, S is their `covariance`, and `log_determinants` has each group's log det P.
    The groups of a kind share a probability of being stale, so one without data follows the others.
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
            L[a, b] = covariance[rows[a], rows[b]]
    cholesky.factorize(L)
    cholesky.solve_lower(L, whitened)
    cost = 0.0
    for a in range(count):
        cost += whitened[a] ** 2 + 2 * np.log(L[a, a])
    for group in range(len(held)):
        cost -= log_determinants[group] if held[group] else 0.0
    for kind in range(_KINDS):
        kept = freed = 0
        for group in range(len(held)):
            kept += kinds[group] == kind and held[group]
            freed += kinds[group] == kind and not held[group]
        cost -= 2 * (math.lgamma(_BETA_SHAPE + kept) + math.lgamma(_BETA_SHAPE + freed))
        cost += _READOUT_COST * freed if kind == _READOUT_KIND else 0.0
    return cost
