"""What GEARS costs, in modelled seconds and in memory.

`count` is r, the number of columns in each factor. The coefficients of both have n = (d + 2)r columns. The
times also serve for S = LRᵀ, with the longer side of K as m.
"""

import numpy as np

from ..linalg.cost import CALL_SECONDS, flop_seconds, pass_seconds, streaming_seconds
from ..polynomials.protocol import Coefficients

LBFGS_PAIRS = 6
"""More save few steps, and each step then waits longer on memory."""

_SMALL_SIZE = 300  # Up to here a step on a dense K costs less than Python's share of a sweep.
_SQUARE_RATIO = 3  # of m to n, up to which a sweep's own dense algebra costs as much as that step
_STEPS_PER_ROW = 25  # of L-BFGS at ranks near m, on random inputs


def suits_dense(K: Coefficients, count: int) -> bool:
    """Whether L-BFGS on a dense copy of K beats sweeps."""
    return max(K.shape) <= max(_SMALL_SIZE, _SQUARE_RATIO * (K.degree + 2) * count)


def dense_run_seconds(K: Coefficients, count: int, dtype: np.dtype) -> float:
    """At ranks near m, where the number of steps grows about like m."""
    return _STEPS_PER_ROW * max(K.shape) * dense_step_seconds(K, count, dtype)


def dense_step_seconds(K: Coefficients, count: int, dtype: np.dtype) -> float:
    """Three products give the residual and the gradient, and one applies the preconditioner."""
    m, n = max(K.shape), (K.degree + 2) * count
    return CALL_SECONDS / 10 + flop_seconds(1.5 * (K.degree + 2) * n * m**2 + 2 * m * n**2, dtype)


def sweep_seconds(K: Coefficients, count: int, dtype: np.dtype) -> float:
    """On tall factors: a dozen calls, two passes, and four products of an m×n block with a square matrix."""
    m, n = max(K.shape), (K.degree + 2) * count
    passes = 2 * (K.latency + pass_seconds(K.entry_count, n, dtype))
    return 12 * CALL_SECONDS + passes + flop_seconds(8 * m * n**2, dtype) + streaming_seconds(m * n, dtype)


def half_step_seconds(K: Coefficients, count: int, dtype: np.dtype) -> float:
    """Of its decompositions, which cannot be interrupted. The factors were fitted at 1,000 and 2,000 rows."""
    n = min(max(K.shape), (K.degree + 2) * count)
    return flop_seconds(6 * max(K.shape) * n**2 + 11 * (K.degree + 1) * n**3, dtype)


def peak_bytes(
    K: Coefficients, count: int, dtype: np.dtype, U_degrees: list[int], is_dense: bool, projects: bool = True
) -> int:
    """Beside K itself, for runs in those splits. A leading subspace takes what this leaves of the limit."""
    m, n, grades = K.size, (K.degree + 2) * count, K.degree + 1
    U_width = (max(U_degrees) + 1) * count
    V_width = (grades - min(U_degrees)) * count
    products = (grades - max(U_degrees)) * U_width  # of a coefficient of K and one of the fixed factor
    core = min(m, n)

    # A sweep holds the best factors so far, its own with the earlier U, the new ones with a turned copy, the
    # products, and at first the probes of K.
    columns = 4 * n + 2 * U_width + products + 2 * grades
    numbers = m * columns
    if projects and max(U_degrees) > 0 and not is_dense:
        # A projection takes in two more columns of U and V. It holds its basis with turned copies, and over ℂ
        # their conjugates; and then a dense K of its own, with the arrays of L-BFGS.
        width = min(m, (K.degree + 2) * (count + 2))
        copies = 5 if dtype.kind == "c" else 4
        numbers = max(numbers, m * (2 * n + copies * width)) + 8 * grades * width**2
    # The core, T and LSMR's vectors; and the small matrices that multiply the products.
    numbers += 12 * grades * core * max(core, V_width) + 3 * products * min(V_width, grades * core)
    if is_dense:
        each_run = m * n * (2 * LBFGS_PAIRS + 8) + n**2 + (grades + 1) * m**2
        preconditioning = 3 * n * (grades * m + n)
        numbers += 5 * grades * m**2 + (len(U_degrees) + 2) * each_run + preconditioning
    return numbers * dtype.itemsize
