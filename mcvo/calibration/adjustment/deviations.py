"""Standard deviations that allow for the slip of tracks.

The adjustment takes rays for independent. Those of one track are not, and the correlation of their
residuals shows by how much. Independent rays, and a target's corners, keep their deviations.
"""

import numpy as np

from mcvo.calibration.adjustment.parameters import GNSS
from mcvo.calibration.adjustment.solver import Solution
from mcvo.core.arrays import Floats
from mcvo.geometry.observations import correlation_factor, point_starts

_SLIP_GAIN = 2.5
"""How much faster than the correlation factor the errors grow. Measured on rendered flights."""


def parameter_sigmas(solution: Solution) -> Floats:
    """Of the `Parameters`. Only the part of a variance that comes from the rays is widened."""
    variances = solution.parameter_covariance.diagonal().clip(0)
    from_rays = (variances - _variances_from_evidence(solution)).clip(0)
    return np.asarray(np.sqrt(variances + (_factors(solution) ** 2 - 1) * from_rays))


def _factors(solution: Solution) -> Floats:
    """On each parameter's deviation.

    Both cameras of a pair follow one template and slip alike, so their link feels only that the
    rays count as fewer. All else rests on the motion, in which the slip adds up.
    """
    parameters = solution.block.parameters
    seen = solution.problem.observations
    tracked = seen.ids >= 0
    starts, points = point_starts(seen.ids[tracked])
    cameras = seen.cameras[tracked]
    correlation = correlation_factor(solution.residuals[tracked], starts, cameras) or 1.0
    factors = np.full(len(parameters), 1 + _SLIP_GAIN * (correlation - 1))
    for sensor, name in enumerate(parameters.names[1:], 1):
        with_parent = np.isin(
            points[cameras == sensor], points[cameras == parameters.parents[sensor]]
        )
        if name == GNSS:
            factors[parameters.link_columns(sensor)] = 1.0  # `Problem.drift` allows for the slip.
        elif 2 * with_parent.sum() > len(with_parent):
            factors[parameters.link_columns(sensor)] = np.sqrt(correlation)
    factors[-1] = 1.0
    return np.asarray(np.maximum(factors / solution.problem.drift, 1.0))


def _variances_from_evidence(solution: Solution) -> Floats:
    """The diagonal of C J^T J C, for the covariance C and the Jacobian J of all but the rays."""
    gains = solution.covariance[:, : len(solution.block.parameters)]
    variances = np.zeros(gains.shape[1])
    for item in solution.problem.constraints:
        rows = item.rows(solution.block)
        variances += ((rows.jacobians @ gains[rows.columns]) ** 2).sum(axis=(0, 1))
    return variances
