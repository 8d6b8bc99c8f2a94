"""The way in which GEARS runs: on which rows, with a dense K or with tall factors, and in which splits."""

from typing import NamedTuple

import numpy as np

from ..core.options import Options
from ..core.problem import Problem
from ..polynomials.protocol import Coefficients
from ..polynomials.support import without_empty_rows
from ..runtime.types import Array
from .cost import dense_step_seconds, peak_bytes, suits_dense, sweep_seconds
from .factors import Factor, Factors
from .settings import Settings, settings_for


class Variant(NamedTuple):
    K: Coefficients
    rows: tuple[Array | None, Array | None]
    """The rows of U and of V that K keeps, if most of the input's are empty. S is zero in the others."""
    input_shape: tuple[int, int]
    settings: Settings
    is_dense: bool
    memory: int
    step_seconds: float
    """Modelled, for a step of L-BFGS or a sweep on tall factors."""
    projects: bool = True
    """Whether tall factors have room for a projection. Without one, the splits run one after another."""

    def restricted(self, factors: Factors) -> Factors:
        """From the input's rows to K's."""
        return Factors(*map(_cut, (factors.U, factors.V), self.rows))

    def extended(self, factors: Factors) -> Factors:
        """From K's rows to the input's."""
        return Factors(*map(_with_zero_rows, (factors.U, factors.V), self.rows, self.input_shape))


def _cut(factor: Factor, rows: Array | None) -> Factor:
    return factor if rows is None else Factor(factor.block[rows], factor.degrees)


def _with_zero_rows(factor: Factor, rows: Array | None, height: int) -> Factor:
    if rows is None:
        return factor
    whole = np.zeros((height, factor.layout.width), factor.block.dtype)
    whole[rows] = factor.block
    return Factor(whole, factor.degrees)


def variant_for(problem: Problem, options: Options) -> Variant:
    """The fastest that fits in memory, or else the leanest. As a last resort, "auto" keeps U constant."""
    K, rows = without_empty_rows(problem.K, problem.rank + 2)
    shape = K, problem.rank // 2, problem.dtype

    def variant(method: str, is_dense: bool, projects: bool = True) -> Variant:
        settings = settings_for(problem, options, method, is_dense)
        memory = peak_bytes(*shape, settings.U_degrees(K.degree), is_dense, projects)
        seconds = dense_step_seconds(*shape) if is_dense else sweep_seconds(*shape)
        return Variant(K, (rows, rows), problem.shape, settings, is_dense, memory, seconds, projects)

    variants = [variant(options.method, suits_dense(K, problem.rank // 2)), variant(options.method, False)]
    variants.append(variant(options.method, False, projects=False))
    if options.method == "auto":
        variants.append(variant("gears-svd", False))
    fitting = [each for each in variants if each.memory <= options.memory_limit]
    return fitting[0] if fitting else min(variants, key=lambda each: each.memory)
