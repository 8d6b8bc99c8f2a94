"""A rough model of time and memory. Choices rest on it, not on a clock, so that `rng` fixes the answer."""

import numpy as np

from ...coefficients.protocol import Coefficients
from ..cost import CALL_SECONDS, flop_seconds, pass_seconds
from .problem import Problem
from .quasi_newton import MEMORY

_SMALL_SIZE = 300
_STEPS_PER_ROW = 25
_START_BUDGET, _UNCONFIRMED_BUDGET = 0.15, 2.0  # seconds
_MOST_UNCONFIRMED_STARTS = 24
_POWER_BUDGET = 0.3
_MOST_STARTS = {"f": 12, "c": 6}  # real problems have more local minima


def is_nearly_square(K: Coefficients, count: int) -> bool:
    """Whether quasi-Newton steps on a dense K beat sweeps with momentum."""
    return K.size <= max(_SMALL_SIZE, 3 * (K.degree + 2) * count)


def gains_from_blas_threads(K: Coefficients, count: int, dtype: np.dtype) -> bool:
    """On smaller square problems the threads cost more than they give."""
    return step_seconds(K, count, dtype, is_square=True) > 1.5e-3


def square_solve_seconds(K: Coefficients, count: int, dtype: np.dtype) -> float:
    """At ranks near m, where the number of steps grows about like m."""
    return _STEPS_PER_ROW * K.size * step_seconds(K, count, dtype, is_square=True)


def step_seconds(K: Coefficients, count: int, dtype: np.dtype, is_square: bool) -> float:
    width = (K.degree + 2) * count
    if is_square:
        return 1e-5 + flop_seconds(K.size * width * (1.5 * K.size * (K.degree + 2) + 2 * width), dtype)
    passes = 2 * (K.latency + pass_seconds(K, width, dtype))
    return 8 * CALL_SECONDS + passes + flop_seconds(30 * K.size * width**2, dtype)


def power_steps(problem: Problem, width: int) -> int:
    """Iterations of the spectral start. Being oversampled they gain more than sweeps, and cost more."""
    K = problem.K
    seconds = CALL_SECONDS + K.latency + pass_seconds(K, width, problem.dtype)
    seconds += flop_seconds(20 * K.size * width**2, problem.dtype)
    return min(int(_POWER_BUDGET / seconds), 40)


def affords_another_start(problem: Problem, starts: int, repeats: int, seconds: float) -> bool:
    """A minimum that only one start has found is more likely a poor one, and is given more effort."""
    if not repeats:
        return starts < _MOST_UNCONFIRMED_STARTS and seconds < _UNCONFIRMED_BUDGET
    return starts < _MOST_STARTS[problem.dtype.kind] and seconds < _START_BUDGET


def als_memory(K: Coefficients, count: int, dtype: np.dtype, method: str, is_square: bool) -> int:
    """Peak bytes beyond K itself."""
    width, grades = (K.degree + 2) * count, K.degree + 1
    splits = K.degree // 2 + 1 if method == "auto" else 1
    copies = 4 + 1.4 * splits + (2 if K.degree > 1 and method != "gears-svd" else 0)  # of both factors
    core = min(K.size, width)
    numbers = K.size * (copies * width + 6 * grades) + 12 * grades * core * max(core, width)
    if is_square:
        pairs = (K.degree // 2 + 1) * (grades // 2 + 1)
        each = K.size * (width * (2 * MEMORY + 6) + pairs * K.size) + width**2
        numbers += 3 * grades * K.size**2 + (splits + 2) * each
    return int(numbers * dtype.itemsize)
