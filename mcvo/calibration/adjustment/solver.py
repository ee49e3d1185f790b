"""The robust bundle adjustment of a block, with a free gauge and the full covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from scipy import linalg

from mcvo.calibration.adjustment.block import Block, Constraint
from mcvo.calibration.adjustment.equations import RayEquations
from mcvo.calibration.adjustment.image_observations import ImageObservations
from mcvo.core.arrays import Bools, Floats
from mcvo.errors import InputError
from mcvo.geometry.observations import BEHIND_RESIDUAL, huber_weights, noise_level
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import adjoint, inverse, skew
from mcvo.rig.lens import invert_2x2

HUBER = 2.5
"""The threshold of Huber's loss, in multiples of the rays' measured noise level."""
OUTLIER = 5.0
"""The error past which a ray is rejected, in multiples of the rays' measured noise level."""
_MAX_COST_ERROR = 10 * OUTLIER
"""Standard deviations. Past this a ray's cost is constant, and a constraint's is logarithmic."""
_MIN_NOISE = 0.01
"""The floor of the noise level, in stated deviations. It keeps exact data's weights finite."""
_MIN_DAMPING = 1e-12
"""The first damping, as a share of H's diagonal. It makes the step that of Gauss-Newton."""
_MAX_DAMPING = 1e3
"""The damping, as a share of H's diagonal, at which the search for a step gives up."""
_MIN_INFORMATION = 1e-6
"""Added to H's diagonal, in its units, so that an unobserved column can be factorized."""
_CONVERGED_STEP = 0.05
"""The squared step per free parameter, in standard deviations, below which iteration may end."""
_CONVERGED_GAIN = 1e-4
"""The predicted decrease of the cost, as a share of it, below which iteration may end."""


class Gauge(Enum):
    """The gauge freedom: how many degrees of freedom of the whole block are unobservable."""

    ANCHORED = 0
    RIGID = 6
    SIMILAR = 7


@dataclass(frozen=True)
class Problem:
    """The observations, and which unknowns are free. The poses always are."""

    observations: ImageObservations
    free: Bools
    """The mask of free `CalibrationParameters`."""
    constraints: Sequence[Constraint] = ()
    gauge: Gauge = Gauge.RIGID
    free_marks: bool = True
    drift_factor: float = 1.0
    """A factor on the deviations of tracked rays, for errors that their residuals do not show."""
    noise: float | None = None
    """The rays' noise level, given where constraints may inflate their residuals; else measured."""


@dataclass(frozen=True)
class Solution:
    """An adjusted block, and its problem without the rays that were rejected."""

    block: Block
    problem: Problem
    points: ScenePoints
    residuals: Floats
    """(N, 2) The rays' residuals, in their stated standard deviations."""
    covariance: Floats
    """The covariance of all the block's columns; with a free gauge, that of minimum trace."""
    variance_factor: float
    """The rays' variance over their stated one. The covariance allows for it."""

    @property
    def parameter_covariance(self) -> Floats:
        """The covariance of the `CalibrationParameters` alone."""
        count = len(self.block.parameters)
        return self.covariance[:count, :count]

    @property
    def pixel_residuals(self) -> Floats:
        """(N, 2) The offsets in pixels from each image point to its projection."""
        to_pixels = invert_2x2(self.problem.observations.pixel_whitening)
        return np.asarray(np.einsum("nij,nj->ni", to_pixels, self.residuals))


def adjust(block: Block, problem: Problem, iterations: int = 12, rounds: int = 2) -> Solution:
    """Run Levenberg-Marquardt under Huber's loss, and reject outliers between the `rounds`."""
    problem = replace(problem, observations=problem.observations.usable())
    for remaining in reversed(range(rounds)):
        state = _State.at(block, problem, _initial_noise(block, problem))
        state = _minimize(state, iterations)
        block = state.rays.block
        problem = state.problem
        if remaining:
            is_inlier = state.errors < min(OUTLIER * state.measured_noise(), BEHIND_RESIDUAL)
            problem = replace(problem, observations=problem.observations[is_inlier].usable())
    return _solution(state)


@dataclass(frozen=True)
class _State:
    """A block at which the rays are linearized, and weighted for a level of noise."""

    problem: Problem
    rays: RayEquations
    errors: Floats
    noise: float

    @classmethod
    def at(cls, block: Block, problem: Problem, noise: float) -> "_State":
        rays = RayEquations.at(block, problem.observations, HUBER * noise)
        return cls(problem, rays, rays.linear.errors, noise)

    def plus(self, step: Floats) -> "_State":
        block = self.rays.block.plus(step)
        problem = self.problem
        if block.parameters.lenses != self.rays.block.parameters.lenses:
            problem = replace(
                problem, observations=problem.observations.with_lenses(block.parameters.lenses)
            )
        return self.at(block, problem, self.noise)

    @property
    def free(self) -> Bools:
        block = self.rays.block
        marks = np.full(block.marks.size, self.problem.free_marks)
        return np.concatenate([self.problem.free, marks, np.ones(6 * len(block.poses), bool)])

    @property
    def redundancy(self) -> int:
        unknowns = 3 * np.sum(self.rays.points.ids >= 0) + self.free.sum()
        return max(int(2 * len(self.errors) - unknowns + self.problem.gauge.value), 1)

    @property
    def drift_weights(self) -> Floats:
        """(N,) The weight of each ray under `Problem.drift_factor`; 1 for the rays of marks."""
        return np.where(self.problem.observations.ids < 0, 1.0, self.problem.drift_factor**-2)

    def measured_noise(self) -> float:
        """Return the rays' noise level, in multiples of their stated standard deviations."""
        if self.problem.noise:
            return self.problem.noise
        level = noise_level(self.errors) * np.sqrt(2 * len(self.errors) / self.redundancy)
        return max(float(level), _MIN_NOISE)

    def cost(self) -> float:
        """Return twice Huber's loss. An outlier costs at most what a ray behind its camera does."""
        errors = np.minimum(self.errors / self.noise, _MAX_COST_ERROR)
        inner = np.minimum(errors, HUBER)
        residuals = (
            constraint.rows(self.rays.block).residuals for constraint in self.problem.constraints
        )
        ray_cost = self.drift_weights @ (inner * (2 * errors - inner))
        return float(ray_cost + sum(map(_constraint_cost, residuals)))

    def normal(self) -> tuple[Floats, Floats, Floats]:
        """Return H and g of the free columns, and Q. H includes Q Q^T, which fixes the gauge."""
        free = self.free
        block = self.rays.block
        robust_weights = huber_weights(self.errors, HUBER * self.noise)
        weights = self.drift_weights * robust_weights / self.noise**2
        H, g = self.rays.normal(weights, free)
        for constraint in self.problem.constraints:
            constraint.rows(block).add_to(H, g)
        H = H[np.ix_(free, free)]
        g = g[free]
        Q = np.linalg.qr(_gauge_motions(block)[free, : self.problem.gauge.value])[0]
        Q *= np.sqrt(np.median(H.diagonal()))
        H += Q @ Q.T
        return H, g, Q


def _constraint_cost(residuals: Floats) -> float:
    """Return the sum of squares, which grows only logarithmically for large residuals.

    A step meets a hard constraint only to first order, which must not make a good step look bad.
    """
    lengths = np.linalg.norm(residuals, axis=1)
    inner = np.minimum(lengths, _MAX_COST_ERROR)
    return float(np.sum(inner**2 * (1 + 2 * np.log(np.maximum(lengths / _MAX_COST_ERROR, 1)))))


def _initial_noise(block: Block, problem: Problem) -> float:
    if len(problem.observations) < 3 * len(block.poses):
        raise InputError("too few image points agree with each other; record a scene with texture")
    return _State.at(block, problem, 1.0).measured_noise()


def _minimize(state: _State, iterations: int) -> _State:
    """Take Levenberg-Marquardt steps until the parameters converge, or no step is accepted."""
    damping = _MIN_DAMPING
    count = int(state.problem.free.sum())
    for _ in range(iterations):
        H, g, _ = state.normal()
        cost = state.cost()
        step = np.zeros(state.rays.block.size)
        while damping < _MAX_DAMPING:
            factor = _factorize(H, damping)
            step[state.free] = linalg.cho_solve(factor, g, check_finite=False)
            trial = state.plus(step)
            if trial.cost() < 1.01 * cost + 10:
                break
            damping = max(100 * damping, 1e-7)
        else:
            break
        state = replace(trial, noise=trial.measured_noise())
        free_step = step[state.free]
        covariance = linalg.cho_solve(factor, np.eye(len(g), count), check_finite=False)[:count]
        squared_step = free_step[:count] @ np.linalg.solve(covariance, free_step[:count])
        is_small_step = squared_step < _CONVERGED_STEP * max(count, 1)
        if is_small_step and free_step @ g < max(_CONVERGED_GAIN * cost, 1):
            break
        damping = max(damping / 100, _MIN_DAMPING)
    return state


def _factorize(H: Floats, damping: float) -> tuple[Floats, bool]:
    """Return the Cholesky factor, with more damping if rounding has left H indefinite."""
    while damping < _MAX_DAMPING:
        damped = H.copy()
        damped.flat[:: len(H) + 1] += damping * H.diagonal() + _MIN_INFORMATION
        try:
            return linalg.cho_factor(damped, overwrite_a=True, check_finite=False)[0], False
        except linalg.LinAlgError:
            damping *= 100
    raise InputError("the adjustment broke down; check that the lenses are those of these images")


def _solution(state: _State) -> Solution:
    """Return the solution at `state`, with its variance factor and its covariance."""
    errors = state.errors[state.errors < BEHIND_RESIDUAL]
    weights = huber_weights(errors, HUBER * state.noise)
    variance_factor = float(weights @ errors**2) / state.redundancy
    state = replace(state, noise=state.problem.noise or max(variance_factor**0.5, _MIN_NOISE))
    H, _, Q = state.normal()
    upper = np.triu(linalg.lapack.dpotri(_factorize(H, _MIN_DAMPING)[0])[0])
    gauge = np.linalg.pinv(Q)
    block = state.rays.block
    covariance = np.zeros((block.size, block.size))
    covariance[np.ix_(state.free, state.free)] = upper + np.triu(upper, 1).T - gauge.T @ gauge
    return Solution(
        block=block,
        problem=state.problem,
        points=state.rays.points,
        residuals=state.rays.linear.residuals,
        covariance=covariance,
        variance_factor=variance_factor,
    )


def _gauge_motions(block: Block) -> Floats:
    """Return the steps (size, 7) that rotate, translate and scale the whole block."""
    G = np.zeros((block.size, 7))
    centre = block.poses[:, :3, 3].mean(axis=0)
    marks = block.mark_columns(np.arange(len(block.marks)))
    for columns, position in zip(marks, block.marks - centre, strict=True):
        G[columns] = np.column_stack([-skew(position), np.eye(3), position])
    poses = block.poses.copy()
    poses[:, :3, 3] -= centre
    for columns, T in zip(block.pose_columns(np.arange(len(poses))), inverse(poses), strict=True):
        G[columns, :6] = adjoint(T)
        G[columns[3:], 6] = -T[:3, 3]
    for sensor, link in enumerate(block.parameters.links):
        G[block.parameters.link_columns(sensor)[3:], 6] = link[:3, 3]
    return G
