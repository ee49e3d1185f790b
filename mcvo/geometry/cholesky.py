"""Cholesky's method for the tiny systems inside kernels, where calling LAPACK would dominate."""

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.core.jit.decorators import inner_kernel, kernel


@inner_kernel
def factorize(A: Floats) -> None:
    """Overwrite the lower triangle of A with L, A = L L^T. NaN if A is not positive definite."""
    for i in range(len(A)):
        for j in range(i + 1):
            rest = A[i, j]
            for k in range(j):
                rest -= A[i, k] * A[j, k]
            A[i, j] = np.sqrt(rest) if i == j else rest / A[j, j]


@inner_kernel
def solve_lower(L: Floats, b: Floats) -> None:
    """Overwrite b with L^-1 b."""
    for i in range(len(L)):
        rest = b[i]
        for k in range(i):
            rest -= L[i, k] * b[k]
        b[i] = rest / L[i, i]


@inner_kernel
def solve(L: Floats, b: Floats) -> None:
    """Overwrite b with (L L^T)^-1 b."""
    solve_lower(L, b)
    for i in range(len(L) - 1, -1, -1):
        solved = b[i] / L[i, i]
        b[i] = solved
        row = L[i]
        for k in range(i):
            b[k] -= row[k] * solved


@kernel
def inverse(L: Floats) -> Floats:
    """Return (L L^T)^-1 for the Cholesky factor L."""
    result = np.zeros(L.shape)
    for i in range(len(L)):
        result[i, i] = 1.0
        solve(L, result[i])
    return result
