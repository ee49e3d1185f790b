"""Small dense linear systems, by LAPACK without the checks of `np.linalg`, which cost more."""

import numpy as np
from scipy.linalg import lapack

from mcvo.core.arrays import Floats


def solve(A: Floats, B: Floats) -> Floats:
    """Return A^-1 B for A (N, N) and B (N,) or (N, M). Raise `LinAlgError` if A is singular."""
    if not len(A):
        return np.zeros(B.shape)
    _, _, solution, failed = lapack.dgesv(A, B)
    if failed:
        raise np.linalg.LinAlgError("a matrix is singular")
    return np.asarray(solution)


def invert(A: Floats) -> Floats:
    """Return the inverse of A (N, N). Raise `LinAlgError` if it is singular."""
    return solve(A, np.eye(len(A)))


def is_positive_definite(A: Floats) -> bool:
    """Return whether a finite symmetric matrix has only positive eigenvalues."""
    return not lapack.dpotrf(A, clean=False)[1]
