"""What ALS costs in modelled time and in memory, and the choices that rest on that.

`count` is r, the number of columns in each factor. The coefficients of both have n = (d + 2)r columns.
"""

import numpy as np

from ..core.starts import StartLimits
from ..linalg.cost import CALL_SECONDS, flop_seconds, pass_seconds, streaming_seconds
from ..polynomials.protocol import Coefficients
from .half_step import TINY_SIZE
from .quasi_newton import MEMORY
from .target import Target

_SMALL_SIZE = 300  # up to here a step on a dense K costs less than Python's share of a sweep
_SQUARE_RATIO = 3  # of m to n, up to which a sweep's own dense algebra costs as much
_STEP_CALL_SECONDS = 1e-5  # Python's share of a quasi-Newton step, most of which is compiled
_SWEEP_CALLS = 12  # Python's share of a sweep
_THREADED_STEP_SECONDS = 1.5e-3  # on shorter steps BLAS's threads cost more than they give
_STEPS_PER_ROW = 25  # at ranks near m, on random inputs
_TALL_FLOPS, _CORE_FLOPS = 6, 11  # times mn² and (d + 1)n³; fitted at 1,000 and 2,000 rows
_POWER_STEPS = 3  # more would lead every split into the plane of one combination's pairs, a saddle for some
_POWER_BUDGET = 0.3  # seconds

# Further starts: for about the blink of an eye, or a short wait while no two have agreed. Real problems have
# more local minima.
START_EFFORT = {
    kind: StartLimits(seconds=0.17, starts=starts, unconfirmed_seconds=3.0, unconfirmed_starts=24, repeats=1)
    for kind, starts in (("f", 12), ("c", 6))
}


def is_nearly_square(K: Coefficients, count: int) -> bool:
    """Whether quasi-Newton steps on a dense K beat sweeps with momentum."""
    return K.size <= max(_SMALL_SIZE, _SQUARE_RATIO * (K.degree + 2) * count)


def gains_from_blas_threads(K: Coefficients, count: int, dtype: np.dtype) -> bool:
    return step_seconds(K, count, dtype, is_square=True) > _THREADED_STEP_SECONDS


def square_solve_seconds(K: Coefficients, count: int, dtype: np.dtype) -> float:
    """At ranks near m, where the number of steps grows about like m."""
    return _STEPS_PER_ROW * K.size * step_seconds(K, count, dtype, is_square=True)


def half_step_seconds(K: Coefficients, count: int, dtype: np.dtype) -> float:
    """Of its dense algebra. The spectral start takes about as long, and so does a look for poles."""
    width = min(K.size, (K.degree + 2) * count)
    return flop_seconds((_TALL_FLOPS * K.size + _CORE_FLOPS * (K.degree + 1) * width) * width**2, dtype)


def step_seconds(K: Coefficients, count: int, dtype: np.dtype, is_square: bool) -> float:
    """Of a quasi-Newton step, or of a sweep on tall factors."""
    m, n = K.size, (K.degree + 2) * count
    if is_square:  # three products with the Hankel matrix, and one with the preconditioner
        return _STEP_CALL_SECONDS + flop_seconds(1.5 * (K.degree + 2) * n * m**2 + 2 * m * n**2, dtype)
    dense = flop_seconds(8 * m * n**2, dtype) + streaming_seconds(m * n, dtype)
    return _SWEEP_CALLS * CALL_SECONDS + 2 * (K.latency + pass_seconds(K.entry_count, n, dtype)) + dense


def power_steps(target: Target, width: int) -> int:
    """Iterations of the spectral start. Being oversampled they gain more than sweeps, and cost more."""
    K = target.K
    householder = flop_seconds(20 * K.size * width**2, target.dtype)  # 4mn² flops at a fifth of the speed
    seconds = CALL_SECONDS + K.latency + pass_seconds(K.entry_count, width, target.dtype) + householder
    return min(int(_POWER_BUDGET / seconds), _POWER_STEPS)


def als_memory(K: Coefficients, count: int, dtype: np.dtype, method: str, is_square: bool) -> int:
    """Peak bytes beyond K itself. A leap takes only what this leaves of the limit."""
    m, n, grades = K.size, (K.degree + 2) * count, K.degree + 1
    runs = K.degree // 2 + 1 if method == "auto" else 1
    low = 0 if method == "gears-svd" else K.degree // 2
    pairs = (low + 1) * (grades - low)  # of a coefficient of U and one of V, in the most even split
    at_rest = runs * m * (n + (low + 1) * count)  # U, V and the earlier U
    # The new factors, a turned copy of the fixed one, Q, the products, and as much for a span's basis.
    in_sweep = m * (3 * n + pairs * count + (2 * n if low else 0) + 6 * grades)
    # The columns of V, in the least even split that gets a run.
    widest = (grades - low if method == "gears" else grades) * count
    core = min(m, n)
    # The last term is the core and T, with LSMR's vectors.
    numbers = at_rest + in_sweep + 12 * grades * core * max(core, widest)
    if not (is_square and m <= TINY_SIZE):
        # The small matrices that multiply the products.
        numbers += 3 * pairs * count * min(widest, grades * core)
    if is_square:
        descent = m * n * (2 * MEMORY + 8) + pairs * m**2 + n**2  # the memory, two points, H and H₀
        refresh = 3 * n * (grades * m + n)  # T and its Gram matrix
        numbers += 3 * grades * m**2 + (runs + 2) * descent + refresh
    return int(numbers * dtype.itemsize)
