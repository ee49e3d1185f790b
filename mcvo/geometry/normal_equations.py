"""Dense normal equations, and the whitened residuals that are added to them."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from mcvo.core.arrays import Floats, Ints, as_kernel_array
from mcvo.core.jit.decorators import kernel

_DAMPINGS = 0.0, 1e-12, 1e-9, 1e-6
"""Shares of the diagonal, tried in turn where rounding has left H short of positive definite."""


@dataclass(frozen=True)
class LinearFactors:
    """N whitened residuals (N, D), with their Jacobians (N, D, M) for some `columns` (N, M)."""

    residuals: Floats
    jacobians: Floats
    columns: Ints

    def weighted(self, weights: Floats) -> "LinearFactors":
        """Return a copy with each squared residual multiplied by its weight (N,)."""
        root = np.sqrt(weights)[:, None]
        return LinearFactors(self.residuals * root, self.jacobians * root[..., None], self.columns)

    def add_to(self, H: Floats, g: Floats) -> None:
        """Add to normal equations whose step is H^-1 g."""
        transposed = self.jacobians.swapaxes(1, 2)
        gradients = -(transposed @ self.residuals[..., None])[..., 0]
        blocks = transposed @ self.jacobians
        columns = self.columns
        if columns.shape != gradients.shape or len(blocks) != len(gradients):
            count = max(len(gradients), len(columns))
            columns = np.broadcast_to(columns, (count, gradients.shape[1]))
            blocks = np.broadcast_to(blocks, (count, *blocks.shape[1:]))
        _scatter(
            as_kernel_array(blocks),
            as_kernel_array(gradients),
            as_kernel_array(columns, np.int64),
            H,
            g,
        )


class BlockMap(NamedTuple):
    """A sparse matrix A in y = A x. Each y copies one x, or is one of a dense block's six rows."""

    source_columns: Ints
    """For each y, the index of the x that it copies; -1 if it is in a block."""
    first_rows: Ints
    """(N,) The first row of each block."""
    blocks: Floats
    """(N, 6, M) The dense blocks."""
    columns: Ints
    """(N, M) The columns of each block."""

    def times(self, x: Floats) -> Floats:
        """Return A x."""
        y = x[self.source_columns]
        y[self.first_rows[:, None] + np.arange(6)] = (self.blocks @ x[self.columns, None])[..., 0]
        return y


@dataclass(frozen=True)
class NormalEquations:
    """H x = g, for a step x from the present estimate. Methods change the arrays in place."""

    H: Floats
    g: Floats

    @classmethod
    def zeros(cls, size: int) -> Self:
        """Return equations with no information on `size` unknowns."""
        return cls(np.zeros((size, size)), np.zeros(size))

    def add(self, other: Self) -> None:
        """Add equations on the first unknowns."""
        size = len(other.g)
        self.H[:size, :size] += other.H
        self.g[:size] += other.g

    def add_mapped(self, other: Self, A: BlockMap) -> None:
        """Add equations on y = A x."""
        half = np.zeros((len(self.g), len(other.g)))
        _add_transposed_product(A, other.H, half)
        _add_transposed_product(A, np.ascontiguousarray(half.T), self.H)
        _add_transposed_product(A, other.g.reshape(-1, 1), self.g.reshape(-1, 1))

    def apply_step(self, step: Floats) -> None:
        """Move the linearization point by `step`: g -= H step."""
        self.g[:] -= self.H @ step[: len(self.g)]

    def marginalized(self, first: int, end: int) -> Self:
        """Return new equations with the unknowns from `first` to before `end` marginalized."""
        kept = np.r_[:first, end : len(self.g)]
        L = cholesky_factor(self.H[first:end, first:end])
        W = solve_lower(L, self.H[first:end, kept])
        g = self.g[kept] - solve_lower(L, self.g[first:end]) @ W
        return type(self)(self.H[np.ix_(kept, kept)] - W.T @ W, g)

    def marginalize_noise(
        self, columns: Ints, information: Floats, offsets: Floats
    ) -> "EliminatedNoise":
        """Model an additive error on some unknowns, and marginalize that error.

        It has N independent parts, with `columns` (N, M), the prior `information` (N, M, M), and
        the present estimates `offsets`.
        """
        coupling = self.H[columns.ravel()]
        noise_equations = NormalEquations(
            coupling.take(columns.ravel(), axis=1), self.g[columns.ravel()]
        )
        gradients = -(information @ offsets.reshape(*columns.shape, 1))[..., 0]
        parts = np.arange(columns.size).reshape(columns.shape)
        _scatter(
            as_kernel_array(information), gradients, parts, noise_equations.H, noise_equations.g
        )
        L = cholesky_factor(noise_equations.H)
        W = solve_lower(L, coupling)
        w = solve_lower(L, noise_equations.g)
        self.H[:] -= W.T @ W
        self.g[:] -= w @ W
        return EliminatedNoise(L, W, w)


@dataclass(frozen=True)
class EliminatedNoise:
    """The factors that recover the error that `NormalEquations.marginalize_noise` marginalized."""

    L: Floats
    W: Floats
    w: Floats

    def step(self, others: Floats) -> Floats:
        """Return the step of the error's estimate, given the step of the other unknowns."""
        return solve_upper(self.L, self.w - self.W @ others)


def cholesky_factor(H: Floats) -> Floats:
    """Return L with L L^T = H, valid in the lower triangle only, or raise LinAlgError."""
    for damping in _DAMPINGS:
        damped = H
        if damping:
            damped = H + np.diag(damping * H.diagonal())
        L, failed = lapack.dpotrf(damped.T, lower=True, clean=False)
        if not failed and np.isfinite(L.diagonal()).all():
            return np.asarray(L)
    raise np.linalg.LinAlgError("the normal equations are not positive")


def solve_lower(L: Floats, B: Floats) -> Floats:
    """Return L^-1 B."""
    return np.asarray(lapack.dtrtrs(L, B, lower=True)[0])


def solve_upper(L: Floats, B: Floats) -> Floats:
    """Return L^-T B."""
    return np.asarray(lapack.dtrtrs(L, B, lower=True, trans=1)[0])


@kernel
def _scatter(blocks: Floats, gradients: Floats, columns: Ints, H: Floats, g: Floats) -> None:
    """Add `blocks` (N, M, M) to H and `gradients` (N, M) to g, at their `columns` (N, M)."""
    for i in range(len(columns)):
        for a in range(columns.shape[1]):
            g[columns[i, a]] += gradients[i, a]
            for b in range(columns.shape[1]):
                H[columns[i, a], columns[i, b]] += blocks[i, a, b]


@kernel
def _add_transposed_product(A: BlockMap, B: Floats, result: Floats) -> None:
    """Add A^T B to `result`."""
    width = np.uint64(B.shape[1])
    for i, j in enumerate(A.source_columns):
        for k in range(width if j >= 0 else np.uint64(0)):
            result[j, k] += B[i, k]
    for n, i in enumerate(A.first_rows):
        for m, j in enumerate(A.columns[n]):
            a = A.blocks[n, 0, m]
            b = A.blocks[n, 1, m]
            c = A.blocks[n, 2, m]
            d = A.blocks[n, 3, m]
            e = A.blocks[n, 4, m]
            f = A.blocks[n, 5, m]
            for k in range(width):
                upper = a * B[i, k] + b * B[i + 1, k] + c * B[i + 2, k]
                result[j, k] += upper + d * B[i + 3, k] + e * B[i + 4, k] + f * B[i + 5, k]
