"""The problem in the variables that Newton's method works in.

    S = X + c·D,    misfit = ‖D‖².

X is the input, of norm about 1, in a variable λ/γ for which the first and last coefficients of S are alike in
size. D is the weighted change of the input, over `Problem.norm`. The *inverse weight* cₖ is what a unit of
Dₖ does to Sₖ: it is small for a heavy weight, and zero for a fixed coefficient.

With a pattern or entrywise weights, S = X + c·W∘D. An entry's inverse weight W is at most 1, and is 0
if the entry may not change. The units of the rows, the columns and λ are then fitted too. They leave D alone.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.changes import Entries, entries_of
from ...core.mirror import Mirror
from ...core.problem import Problem
from ...core.variable import levelling
from ...linalg.gaussian import random_block
from ...linalg.scaling import fitted_scaling
from ...linalg.tall import frobenius_norm
from ...polynomials.polynomial import as_array
from ...polynomials.toeplitz import block_toeplitz
from ...polynomials.views import structured_part
from ...runtime.types import Array
from .companion import equilibration
from .cost import CostModel
from .structures import Structure

_LARGEST_EXPONENT = 1020  # of 2, in a double


@dataclass(frozen=True)
class ScaledProblem:
    X: Array
    """Of shape `(d+1, m, m)`, over the field of the answer. An odd skew input gets a zero row and column."""
    inverse_weights: Array
    scales: Array
    """Xₖ is the input's coefficient times this power of two, so no digit is lost either way."""
    structure: Structure
    typical_distance: float
    """A guess at ‖D‖, which sets the length of the first steps."""
    W: Array | None = None
    """W, of the shape of X. None if it is 1 everywhere."""
    units: Array | float = 1.0
    """A further factor for each entry of X, from those fitted units."""

    @property
    def size(self) -> int:
        return self.X.shape[1]

    @property
    def degree(self) -> int:
        return len(self.X) - 1

    @property
    def is_real(self) -> bool:
        return self.X.dtype.kind != "c"

    @cached_property
    def cost(self) -> CostModel:
        free_entries = 0 if self.W is None else np.count_nonzero(self.W)
        return CostModel(self.size, self.degree, self.structure, self.X.dtype, int(free_entries))

    @cached_property
    def free_entries(self) -> Entries:
        """Those of W that are not zero."""
        assert self.W is not None
        return entries_of(list(self.W))

    @cached_property
    def unit_changes(self) -> Array:
        """c·W, which multiplies D."""
        return self.times_freedom(self.inverse_weights[:, None, None])

    def times_freedom(self, E: Array) -> Array:
        return E if self.W is None else E * self.W

    @cached_property
    def norms(self) -> Array:
        return np.linalg.norm(self.X, axis=(1, 2))

    @cached_property
    def forced_roots(self) -> tuple[int, int]:
        """How often 0 and infinity are eigenvalues whatever D is, as the coefficients there are fixed.

        That is the nullity of the block-Toeplitz matrix of those coefficients.
        """
        counts = []
        for step in 1, -1:
            X = self.X[::step]
            fixed = int(np.argmax(self.inverse_weights[::step] > 0))
            toeplitz = block_toeplitz(X, fixed)[:, :, :fixed]
            order = fixed * self.size
            nullity = order - np.linalg.matrix_rank(toeplitz.reshape(order, order)) if fixed else 0
            counts.append(int(nullity) // self.structure.multiplicity)
        return counts[0], counts[1]

    @cached_property
    def codimension(self) -> int:
        """Of the set, among the polynomials that D can reach."""
        forced = sum(self.forced_roots) * len(self.structure.pairs)
        return self.structure.codimension(self.size, self.degree) - forced

    @cached_property
    def oddness(self) -> float:
        """How much the odd coefficients count beside the even ones: up to 1, and little for light damping."""
        sizes = [
            (values[1::2].max(initial=0), values[::2].max()) for values in (self.norms, self.inverse_weights)
        ]
        return max(odd / even if odd < even else 1.0 for odd, even in sizes) if self.degree > 1 else 1.0

    def magnitudes(self, S: Array) -> Array:
        """What the rounding error in each Sₖ is relative to: Xₖ, and the change that D may make in it.

        Under a light weight that could be far more than all of S, and would then excuse a regular S.
        """
        scales, entries = self.scales / self.scales.max(), S.reshape(len(S), -1)
        whole = math.hypot(*np.maximum(self.norms, np.sqrt(np.vecdot(entries, entries).real)) / scales)
        return self.norms + np.minimum(self.typical_distance * self.inverse_weights, whole * scales)

    def polynomial(self, D: Array) -> Array:
        S = D * self.unit_changes
        S += self.X
        return S

    def unscaled(self, D: Array) -> Array:
        """S in the variable and scale of the input."""
        return self.polynomial(D) / self._factors

    def unscaled_change(self, D: Array) -> Array:
        return D * self.unit_changes / self._factors

    def change_to(self, unscaled: Array) -> Array:
        """The inverse of `unscaled`, on the entries that are free. Missing entries count as zero."""
        S = np.pad(unscaled, [(0, missing) for missing in np.subtract(self.X.shape, unscaled.shape)])
        change = S * self._factors - self.X
        return np.divide(change, self.unit_changes, out=np.zeros_like(change), where=self.unit_changes > 0)

    @property
    def _factors(self) -> Array:
        return self.scales[:, None, None] * self.units

    def random(self, rng: np.random.Generator, *shape: int) -> Array:
        return random_block(rng, shape, self.X.dtype)

    def random_change(self, rng: np.random.Generator, length: float) -> Array:
        D = self.structure.project(self.random(rng, *self.X.shape))
        D *= self.unit_changes > 0
        D *= length / np.linalg.norm(D)
        return D


def structure_for(problem: Problem) -> Structure:
    if problem.structure != "skew":
        return Structure(problem.mirror)
    return Structure(problem.mirror, problem.size + problem.size % 2 - problem.rank)


def scaled_problem(problem: Problem, typical_distance: float) -> ScaledProblem:
    structure = structure_for(problem)
    parts = structured_part(problem.K)
    size = problem.rank + structure.nullity
    X = np.zeros((len(parts), size, size), problem.dtype)
    for coefficient, part in zip(X, parts, strict=True):
        coefficient[: problem.size, : problem.size] = as_array(part)
    if problem.changes and not problem.changes.is_full:
        return _with_freedom(problem, X, typical_distance)
    unit_changes = problem.norm / (np.ones(len(X)) if problem.weights is None else problem.weights)
    scales = balancing_scales(np.hypot(problem.coefficient_norms, typical_distance * unit_changes))
    X *= scales[:, None, None]
    return ScaledProblem(X, scales * unit_changes, scales, structure, typical_distance)


def _with_freedom(problem: Problem, X: Array, typical_distance: float) -> ScaledProblem:
    assert problem.changes is not None
    W = (
        np.array([as_array(W_k) for W_k in problem.changes.inverse_weights(len(X), problem.size)])
        * problem.norm
    )
    units = _levelling_units(np.where(W > 0, W, abs(X)), problem.mirror)
    X, W = X * units, W * units
    largest, norms = W.max(axis=(1, 2)), [frobenius_norm(coefficient) for coefficient in X]
    scales = balancing_scales(np.hypot(norms, typical_distance * largest))
    X *= scales[:, None, None]
    W /= np.where(largest > 0, largest, 1)[:, None, None]
    return ScaledProblem(X, scales * largest, scales, structure_for(problem), typical_distance, W, units)


def _levelling_units(sizes: Array, mirror: Mirror | None) -> Array:
    """Factors γᵏrᵢcⱼ that bring the sizes near 1, to the same values whatever units they came in."""
    powers, rows, columns = np.nonzero(sizes)
    logarithms = np.log(sizes[powers, rows, columns])
    fit = fitted_scaling(rows, columns, powers, logarithms, (sizes.shape[1], sizes.shape[2]))
    exponents = np.add.outer(fit.unit_of_lambda * np.arange(len(sizes)), np.add.outer(fit.rows, fit.columns))
    units = np.exp(exponents, out=np.ones(sizes.shape), where=sizes > 0)  # Elsewhere they might overflow.
    units *= np.outer(*equilibration(sizes * units))
    return np.sqrt(units) * np.sqrt(units[:: mirror.step].mT) if mirror else units


def balancing_scales(norms: Array) -> Array:
    """Powers of two, γᵏ over a constant, that level the first and last norm and make the largest 1."""
    present = np.flatnonzero(norms)
    exponents = np.arange(len(norms)) * round(levelling(norms) / math.log(2))
    exponents -= round(np.max(np.log2(norms[present]) + exponents[present]))
    return np.ldexp(1.0, np.clip(exponents, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
