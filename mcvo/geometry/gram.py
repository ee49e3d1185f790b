"""J^T J for a Jacobian of many rows and few columns, inside a kernel."""

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.core.jit.decorators import inner_kernel


@inner_kernel
def gram_matrix(transposed: Floats, start: int, end: int, result: Floats) -> None:
    """Fill the lower triangle of `result` with J^T J, where J^T is `transposed[:, start:end]`.

    The sums run along contiguous numbers, which is the one kind of loop that vectorizes well. Four
    run at once, so that they share their loads and do not wait for each other.
    """
    for j in range(len(transposed)):
        row = transposed[j]
        for k in range(0, j + 1, 4):
            others = (k, min(k + 1, j), min(k + 2, j), min(k + 3, j))
            a = transposed[others[0]]
            b = transposed[others[1]]
            c = transposed[others[2]]
            d = transposed[others[3]]
            with_a = with_b = with_c = with_d = 0.0
            for i in range(np.uint64(start), np.uint64(end)):
                with_a += row[i] * a[i]
                with_b += row[i] * b[i]
                with_c += row[i] * c[i]
                with_d += row[i] * d[i]
            result[j, others[0]] = with_a
            result[j, others[1]] = with_b
            result[j, others[2]] = with_c
            result[j, others[3]] = with_d
