"""The weight of the rays relative to GNSS.

Tracks drift, so their errors do not average out as the adjustment assumes, and the path drifts by
more than its covariance says. Left alone, that drift would leak into the lever arm.
"""

import numpy as np
from scipy import linalg

from mcvo.calibration.adjustment.block import Block
from mcvo.calibration.adjustment.equations import RayEquations
from mcvo.calibration.adjustment.solver import HUBER, Problem
from mcvo.core.arrays import Floats
from mcvo.geometry.normal_equations import LinearFactors
from mcvo.geometry.observations import huber_weights

FACTORS = (1.0, 3.0, 10.0, 30.0)
"""The candidate factors on the rays' standard deviations, about half a decade apart."""
_MIN_LIKELIHOOD_GAIN = 10.0
"""Twice the log likelihood that a factor must gain over a factor of 1 to be chosen."""
_WEAK_INFORMATION = 0.01
"""The information, in each column's units, added so that the gauge has a proper prior."""


def drift_factor(block: Block, problem: Problem, noise: float, readings: LinearFactors) -> float:
    """Return the factor on the rays' deviations that maximizes the readings' marginal likelihood.

    `block` is the solution of `problem`, which does not include the readings.
    """
    free = np.concatenate([problem.free, np.ones(block.size - len(problem.free), bool)])
    equations = RayEquations.at(block, problem.observations, HUBER * noise)
    weights = huber_weights(equations.linear.errors, HUBER * noise) / noise**2
    rays = equations.normal(weights, free)[0]
    priors = _WEAK_INFORMATION * np.eye(block.size)
    for constraint in problem.constraints:
        constraint.rows(block).add_to(priors, np.zeros(block.size))
    H = np.zeros_like(priors)
    g = np.zeros(block.size)
    readings.add_to(H, g)
    rays, priors, H = (each[np.ix_(free, free)] for each in (rays, priors, H))
    scores = [_negative_log_likelihood(rays / factor**2 + priors, H, g[free]) for factor in FACTORS]
    return (
        FACTORS[int(np.argmin(scores))] if min(scores) < scores[0] - _MIN_LIKELIHOOD_GAIN else 1.0
    )


def _negative_log_likelihood(prior: Floats, H: Floats, g: Floats) -> float:
    """Return -2 log likelihood of observations with normal equations H and g, less a constant."""
    try:
        before = linalg.cholesky(prior)
        after = linalg.cholesky(prior + H)
    except linalg.LinAlgError:
        return np.inf
    explained = g @ linalg.cho_solve((after, False), g)
    return float(2 * np.sum(np.log(after.diagonal() / before.diagonal())) - explained)
