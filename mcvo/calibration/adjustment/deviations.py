"""Standard deviations that allow for the drift of tracks.

The adjustment treats rays as independent. Those of one track are not, and the correlation of their
residuals shows by how much. Independent rays, and a target's corners, keep their deviations.
"""

import numpy as np

from mcvo.calibration.adjustment.parameters import GNSS
from mcvo.calibration.adjustment.solver import Solution
from mcvo.core.arrays import Floats
from mcvo.geometry.observations import correlation_factor, point_starts

_TRACK_DRIFT_GAIN = 2.5
"""The ratio by which errors grow faster than the correlation factor.

Measured on rendered flights.
"""


def parameter_sigmas(solution: Solution) -> Floats:
    """Return the parameters' standard deviations.

    Only the part of a variance that comes from the rays is inflated.
    """
    variances = solution.parameter_covariance.diagonal().clip(0)
    from_rays = (variances - _variances_from_constraints(solution)).clip(0)
    return np.asarray(np.sqrt(variances + (_inflation_factors(solution) ** 2 - 1) * from_rays))


def _inflation_factors(solution: Solution) -> Floats:
    """Return the factor, at least 1, on each parameter's standard deviation.

    Both cameras of a pair track one template and drift alike, so for their link the only effect is
    fewer independent rays. All other parameters depend on the motion, in which the drift adds up.
    """
    parameters = solution.block.parameters
    observations = solution.problem.observations
    tracked = observations.ids >= 0
    starts, points = point_starts(observations.ids[tracked])
    cameras = observations.cameras[tracked]
    correlation = correlation_factor(solution.residuals[tracked], starts, cameras) or 1.0
    factors = np.full(len(parameters), 1 + _TRACK_DRIFT_GAIN * (correlation - 1))
    for sensor, name in enumerate(parameters.names[1:], 1):
        with_parent = np.isin(
            points[cameras == sensor], points[cameras == parameters.parents[sensor]]
        )
        if name == GNSS:
            # `Problem.drift_factor` already allows for the drift of tracks.
            factors[parameters.link_columns(sensor)] = 1.0
        elif 2 * with_parent.sum() > len(with_parent):
            factors[parameters.link_columns(sensor)] = np.sqrt(correlation)
    factors[-1] = 1.0  # The GNSS delay.
    return np.asarray(np.maximum(factors / solution.problem.drift_factor, 1.0))


def _variances_from_constraints(solution: Solution) -> Floats:
    """Return diag(C J^T J C), for the covariance C and the Jacobian J of the constraints."""
    gains = solution.covariance[:, : len(solution.block.parameters)]
    variances = np.zeros(gains.shape[1])
    for constraint in solution.problem.constraints:
        rows = constraint.rows(solution.block)
        variances += ((rows.jacobians @ gains[rows.columns]) ** 2).sum(axis=(0, 1))
    return variances
