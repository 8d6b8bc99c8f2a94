"""Some columns of P and of the Eₚ, with the rows that they touch, in units of their own.

The units are those of `linalg/scaling.py`, which make the search the same whatever units P came in. Ruiz's
sweeps then level the rows and columns. δ is measured in a `unit` that is a guess at ‖δ‖.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import scipy.sparse as sp

from ....core.budget import Budget
from ....core.changes import Changes, Entries
from ....core.variable import rescaled
from ....linalg.scaling import Scaling, fitted_scaling
from ....runtime.types import Array
from .constraint import BilinearTerms, Constraint, constraint_for

_SWEEPS = 6  # each halves the logarithm of the spread of the norms


class ChangesByColumn:
    def __init__(self, changes: Changes, size: int, is_transposed: bool) -> None:
        self._changes = changes
        self._entries = changes.entries.transposed() if is_transposed else changes.entries
        self._order = np.argsort(self._entries.columns, kind="stable")
        self._firsts = np.r_[0, np.bincount(self._entries.columns, minlength=size).cumsum()]

    def changes_in(self, columns: Array) -> Changes:
        """With their places among those columns."""
        firsts, counts = self._firsts[columns], self._firsts[columns + 1] - self._firsts[columns]
        chosen = self._order[np.repeat(firsts - (counts.cumsum() - counts), counts) + np.arange(counts.sum())]
        entries = self._entries.at(chosen)._replace(columns=np.repeat(np.arange(len(columns)), counts))
        return replace(self._changes, entries=entries, parameters=self._changes.parameters[chosen])


class SparseWindow:
    def __init__(
        self, columns: Array, P: Entries, changes: Changes, unit: float, dtype: np.dtype, fits_units: bool
    ) -> None:
        """The entries have their places among `columns`, and any rows."""
        self.columns, self.unit, self._dtype = columns, unit, dtype
        self.parameters, self._own_parameters = np.unique(changes.parameters, return_inverse=True)
        E = changes.entries._replace(values=changes.entries.values * unit)
        terms = Entries(*map(np.concatenate, zip(P, E, strict=True)))
        distinct, rows = np.unique(terms.rows, return_inverse=True)
        self._terms, self._from_P = terms._replace(rows=rows), len(P.rows)
        self._height = max(len(distinct), 1)
        self._fit = Scaling(np.zeros(self._height), np.zeros(len(columns)), 0.0, False)
        if fits_units and len(rows) > 0:
            logarithms, shape = np.log(abs(terms.values)), (self._height, len(columns))
            self._fit = fitted_scaling(rows, terms.columns, terms.powers, logarithms, shape)

    def posed(self, degree: int, budget: Budget, log_stretch: float = 0.0) -> "PosedWindow":
        """For kernels of that degree, with the unit of λ stretched by that much."""
        terms, fit, width = self._terms, self._fit, len(self.columns)
        log_gamma = fit.unit_of_lambda + log_stretch
        logarithms = np.log(abs(terms.values)) + log_gamma * terms.powers
        logarithms += fit.rows[terms.rows] + fit.columns[terms.columns]
        sizes, units = np.exp(logarithms - logarithms.max(initial=0)), np.exp(fit.columns - fit.columns.max())
        for _ in range(_SWEEPS):
            by_row = _inverse_norms(sizes, terms.rows, self._height) ** 0.5
            by_column = _inverse_norms(sizes, terms.columns, width) ** 0.5
            sizes *= by_row[terms.rows] * by_column[terms.columns]
            units *= by_column
        sizes *= _inverse_norms(sizes, terms.rows, self._height)[terms.rows]
        values = (np.sign(terms.values) * sizes).astype(self._dtype)
        return PosedWindow(self._constraint(values, degree, budget), self, units, log_gamma, self._dtype)

    def _constraint(self, values: Array, degree: int, budget: Budget) -> Constraint:
        """The unknowns are the coefficients of x, entry by entry. A complex number is two real ones."""
        terms, shifts, split = self._terms, np.arange(degree + 1), self._from_P * (degree + 1)
        grades = terms.powers.max(initial=0) + degree + 1
        rows = ((terms.rows * grades + terms.powers)[:, None] + shifts).ravel()
        columns = (terms.columns[:, None] * (degree + 1) + shifts).ravel()
        distinct, rows = np.unique(rows, return_inverse=True)
        values, parameters = np.repeat(values, degree + 1), np.repeat(self._own_parameters, degree + 1)
        T = BilinearTerms(rows[:split], columns[:split], np.zeros(split, int), values[:split])
        B = BilinearTerms(rows[split:], columns[split:], parameters, values[split:])
        parts = 2 if self._dtype.kind == "c" else 1
        if parts == 2:
            T, B = _in_real_numbers(T, (0,)), _in_real_numbers(B, (0, 1))
        shape = parts * max(len(distinct), 1), parts * len(self.columns) * (degree + 1)
        matrix = sp.csr_array((T.values, (T.rows, T.columns)), shape)
        return constraint_for(matrix, B, parts * len(self.parameters), budget)


class PosedWindow:
    """A window's constraint, and the way between its unknowns and the input's units."""

    def __init__(
        self, constraint: Constraint, window: SparseWindow, units: Array, log_gamma: float, dtype: np.dtype
    ) -> None:
        self.constraint, self.window = constraint, window
        self._units, self._log_gamma, self._dtype = units[:, None], log_gamma, dtype

    def unknowns(self, x: Array) -> Array:
        """For the coefficients of x on the window's columns, side by side."""
        scaled = rescaled(x / self._units, self._log_gamma).astype(self._dtype, order="C")
        return scaled.ravel().view(float) / abs(scaled).max()

    def kernel(self, unknowns: Array) -> Array:
        x = rescaled(unknowns.view(self._dtype).reshape(len(self._units), -1), -self._log_gamma) * self._units
        return x / abs(x).max()

    def delta(self, unknowns: Array) -> Array:
        return unknowns.view(self._dtype) * self.window.unit


def _in_real_numbers(terms: BilinearTerms, parameter_parts: tuple[int, ...]) -> BilinearTerms:
    """Index 2j stands for the real part of number j, and 2j + 1 for its imaginary part."""
    pieces = []
    for x_part, parameter_part in product((0, 1), parameter_parts):
        turned = terms.values * 1j ** (x_part + parameter_part)
        columns, parameters = 2 * terms.columns + x_part, 2 * terms.parameters + parameter_part
        for row_part, values in enumerate((turned.real, turned.imag)):
            piece = 2 * terms.rows + row_part, columns, parameters, values
            pieces.append([array[values != 0] for array in piece])
    return BilinearTerms(*map(np.concatenate, zip(*pieces, strict=True)))


def _inverse_norms(sizes: Array, groups: Array, count: int) -> Array:
    squares = np.bincount(groups, sizes**2, count)
    return np.where(squares > 0, squares, 1) ** -0.5
