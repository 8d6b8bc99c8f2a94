"""The way in which GEARS runs: on which rows, with a dense K or with tall factors, and in which splits."""

from typing import NamedTuple

import numpy as np

from ..core.options import Options
from ..core.problem import Problem
from ..polynomials.protocol import Coefficients
from ..polynomials.support import without_empty_rows
from ..runtime.types import Array
from .cost import dense_step_seconds, peak_bytes, suits_dense, sweep_seconds
from .factors import Factors
from .settings import Settings, settings_for


class Variant(NamedTuple):
    K: Coefficients
    rows: Array | None
    """The rows of the input that K keeps, if most are empty. S is zero in the others too."""
    input_size: int
    settings: Settings
    is_dense: bool
    memory: int
    step_seconds: float
    """Modelled, for a step of L-BFGS or a sweep on tall factors."""

    def restricted(self, factors: Factors) -> Factors:
        """From the input's rows to K's."""
        return factors if self.rows is None else factors.mapped(lambda block: block[self.rows])

    def extended(self, factors: Factors) -> Factors:
        """From K's rows to the input's."""

        def with_zero_rows(block: Array) -> Array:
            whole = np.zeros((self.input_size, block.shape[1]), block.dtype)
            whole[self.rows] = block
            return whole

        return factors if self.rows is None else factors.mapped(with_zero_rows)


def variant_for(problem: Problem, options: Options) -> Variant:
    """The fastest that fits in memory, or else the leanest. As a last resort, "auto" keeps U constant."""
    K, rows = without_empty_rows(problem.K, problem.rank + 2)
    shape = K, problem.rank // 2, problem.dtype

    def variant(method: str, is_dense: bool) -> Variant:
        settings = settings_for(problem, options, method, is_dense)
        memory = peak_bytes(*shape, settings.U_degrees(K.degree), is_dense)
        seconds = dense_step_seconds(*shape) if is_dense else sweep_seconds(*shape)
        return Variant(K, rows, problem.size, settings, is_dense, memory, seconds)

    variants = [variant(options.method, suits_dense(K, problem.rank // 2)), variant(options.method, False)]
    if options.method == "auto":
        variants.append(variant("gears-svd", False))
    fitting = [each for each in variants if each.memory <= options.memory_limit]
    return fitting[0] if fitting else min(variants, key=lambda each: each.memory)
