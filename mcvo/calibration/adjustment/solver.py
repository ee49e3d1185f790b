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
from mcvo.geometry.observations import BEHIND, huber_weights, noise_level
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import adjoint, inverse, skew
from mcvo.rig.lens import invert_2x2

HUBER = 2.5
OUTLIER = 5.0
"""Both in multiples of the noise level that the rays turn out to have."""
_LEAST_NOISE = 0.01
_LEAST_DAMPING = 1e-12
_LEAST_INFORMATION = 1e-6
_SETTLED = 0.05
"""The squared length, in standard deviations, of a step of the parameters that ends the search."""
_SETTLED_GAIN = 1e-4
"""And the share of the cost that the whole step may still promise."""


class Gauge(Enum):
    """How many motions of the whole block no observation resists."""

    ANCHORED = 0
    RIGID = 6
    SIMILAR = 7


@dataclass(frozen=True)
class Problem:
    """The observations, and what may change. All poses may."""

    observations: ImageObservations
    free: Bools
    """Which of the `Parameters`."""
    constraints: Sequence[Constraint] = ()
    gauge: Gauge = Gauge.RIGID
    free_marks: bool = True
    drift: float = 1.0
    """A factor on the deviations of tracked rays, for errors that their residuals do not show."""
    noise: float | None = None
    """The rays' noise level, if other evidence may strain them. Otherwise it is measured."""


@dataclass(frozen=True)
class Solution:
    """An adjusted block, with the problem less the rays that were rejected."""

    block: Block
    problem: Problem
    points: ScenePoints
    residuals: Floats
    """(N, 2) In the rays' stated standard deviations."""
    covariance: Floats
    """Of all of the block's columns. What a free gauge leaves open has the least trace."""
    variance_factor: float
    """The rays' variance over their stated one. The covariance allows for it."""

    @property
    def parameter_covariance(self) -> Floats:
        """That of the `Parameters` alone."""
        count = len(self.block.parameters)
        return self.covariance[:count, :count]

    @property
    def pixel_residuals(self) -> Floats:
        """(N, 2) From each image point to where the block puts it."""
        to_pixels = invert_2x2(self.problem.observations.pixel_whitening)
        return np.asarray(np.einsum("nij,nj->ni", to_pixels, self.residuals))


def adjust(block: Block, problem: Problem, iterations: int = 12, rounds: int = 2) -> Solution:
    """Levenberg-Marquardt under Huber's loss; gross errors are rejected between the `rounds`."""
    problem = replace(problem, observations=problem.observations.usable())
    for remaining in reversed(range(rounds)):
        state = _State.at(block, problem, _first_noise(block, problem))
        state = _descend(state, iterations)
        block = state.rays.block
        problem = state.problem
        if remaining:
            sound = state.errors < min(OUTLIER * state.measured_noise(), BEHIND)
            problem = replace(problem, observations=problem.observations[sound].usable())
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
                problem, observations=problem.observations.through(block.parameters.lenses)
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
    def trust(self) -> Floats:
        return np.where(self.problem.observations.ids < 0, 1.0, self.problem.drift**-2)

    def measured_noise(self) -> float:
        if self.problem.noise:
            return self.problem.noise
        level = noise_level(self.errors) * np.sqrt(2 * len(self.errors) / self.redundancy)
        return max(float(level), _LEAST_NOISE)

    def cost(self) -> float:
        """Twice Huber's loss. A wild ray counts as much as one behind its camera, and no more."""
        errors = np.minimum(self.errors / self.noise, 10 * OUTLIER)
        inner = np.minimum(errors, HUBER)
        others = (item.rows(self.rays.block).residuals for item in self.problem.constraints)
        return float(self.trust @ (inner * (2 * errors - inner)) + sum(map(_soft_sum, others)))

    def normal(self) -> tuple[Floats, Floats, Floats]:
        """H and g of the free columns, and Q: adding Q Q^T to H has fixed the gauge."""
        free = self.free
        block = self.rays.block
        weights = self.trust * huber_weights(self.errors, HUBER * self.noise) / self.noise**2
        H, g = self.rays.normal(weights, free)
        for item in self.problem.constraints:
            item.rows(block).add_to(H, g)
        H = H[np.ix_(free, free)]
        g = g[free]
        Q = np.linalg.qr(_gauge_motions(block)[free, : self.problem.gauge.value])[0]
        Q *= np.sqrt(np.median(H.diagonal()))
        H += Q @ Q.T
        return H, g, Q


def _soft_sum(residuals: Floats) -> float:
    """An exact condition is met only to first order, which must not make a good step look bad."""
    lengths = np.linalg.norm(residuals, axis=1)
    inner = np.minimum(lengths, 10 * OUTLIER)
    return float(np.sum(inner**2 * (1 + 2 * np.log(np.maximum(lengths / (10 * OUTLIER), 1)))))


def _first_noise(block: Block, problem: Problem) -> float:
    if len(problem.observations) < 3 * len(block.poses):
        raise InputError("too few image points agree with each other; record a scene with texture")
    return _State.at(block, problem, 1.0).measured_noise()


def _descend(state: _State, iterations: int) -> _State:
    damping = _LEAST_DAMPING
    count = int(state.problem.free.sum())
    for _ in range(iterations):
        (H, g, _) = state.normal()
        cost = state.cost()
        step = np.zeros(state.rays.block.size)
        while damping < 1e3:
            factor = _factorize(H, damping)
            step[state.free] = linalg.cho_solve(factor, g, check_finite=False)
            trial = state.plus(step)
            if trial.cost() < 1.01 * cost + 10:
                break
            damping = max(100 * damping, 1e-7)
        else:
            break
        state, moved = replace(trial, noise=trial.measured_noise()), step[state.free]
        covariance = linalg.cho_solve(factor, np.eye(len(g), count), check_finite=False)[:count]
        own = moved[:count] @ np.linalg.solve(covariance, moved[:count])
        if own < _SETTLED * max(count, 1) and moved @ g < max(_SETTLED_GAIN * cost, 1):
            break
        damping = max(damping / 100, _LEAST_DAMPING)
    return state


def _factorize(H: Floats, damping: float) -> tuple[Floats, bool]:
    """Cholesky's factor, with more damping if rounding has left H short of positive definite."""
    while damping < 1e3:
        damped = H.copy()
        damped.flat[:: len(H) + 1] += damping * H.diagonal() + _LEAST_INFORMATION
        try:
            return linalg.cho_factor(damped, overwrite_a=True, check_finite=False)[0], False
        except linalg.LinAlgError:
            damping *= 100
    raise InputError("the adjustment broke down; check that the lenses are those of these images")


def _solution(state: _State) -> Solution:
    errors = state.errors[state.errors < BEHIND]
    weights = huber_weights(errors, HUBER * state.noise)
    variance_factor = float(weights @ errors**2) / state.redundancy
    state = replace(state, noise=state.problem.noise or max(variance_factor**0.5, _LEAST_NOISE))
    H, _, Q = state.normal()
    upper = np.triu(linalg.lapack.dpotri(_factorize(H, _LEAST_DAMPING)[0])[0])
    gauge = np.linalg.pinv(Q)
    block = state.rays.block
    covariance = np.zeros((block.size, block.size))
    covariance[np.ix_(state.free, state.free)] = upper + np.triu(upper, 1).T - gauge.T @ gauge
    residuals = state.rays.linear.residuals
    return Solution(block, state.problem, state.rays.points, residuals, covariance, variance_factor)


def _gauge_motions(block: Block) -> Floats:
    """The steps (size, 7) that turn, shift and scale the whole block."""
    G = np.zeros((block.size, 7))
    centre = block.poses[:, :3, 3].mean(axis=0)
    marks = block.mark_columns(np.arange(len(block.marks)))
    for columns, place in zip(marks, block.marks - centre, strict=True):
        G[columns] = np.column_stack([-skew(place), np.eye(3), place])
    poses = block.poses.copy()
    poses[:, :3, 3] -= centre
    for columns, T in zip(block.pose_columns(np.arange(len(poses))), inverse(poses), strict=True):
        G[columns, :6] = adjoint(T)
        G[columns[3:], 6] = -T[:3, 3]
    for sensor, link in enumerate(block.parameters.links):
        G[block.parameters.link_columns(sensor)[3:], 6] = link[:3, 3]
    return G
