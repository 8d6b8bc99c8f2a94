"""Some columns of P and of the Eₚ, with the rows that they touch, in units of their own.

An x that is zero in all other columns meets no other row. So an answer for the window is one for all of P.

The units minimize Σ (log|p| + rᵢ + cⱼ + k·s)² over the terms p·λᵏ, which makes the search the same whatever
units P came in. Ruiz's sweeps then level the rows and columns. δ is in units of `reach`, a guess at ‖δ‖.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from ....core.changes import Changes, Entries
from ....core.variable import rescaled
from ....runtime.types import Array
from .constraint import Constraint, Limits, Terms

_SWEEPS = 6  # each halves the logarithm of the spread of the norms
_FIT_STEPS = 50  # of LSMR, for a large window. What is left varies slowly, and the sweeps mind it little
_DENSE_FIT = 300  # unknowns, up to which the fit is solved exactly
_RIDGE = 1e-9  # fixes the constants that the fit leaves free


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


class Window:
    def __init__(
        self, columns: Array, P: Entries, changes: Changes, reach: float, dtype: np.dtype, fits_units: bool
    ) -> None:
        """The entries have their places among `columns`, and any rows."""
        self.columns, self.reach, self._dtype = columns, reach, dtype
        self.parameters, self._own_parameters = np.unique(changes.parameters, return_inverse=True)
        E = changes.entries._replace(values=changes.entries.values * reach)
        terms = Entries(*map(np.concatenate, zip(P, E, strict=True)))
        distinct, rows = np.unique(terms.rows, return_inverse=True)
        self._terms, self._from_P = terms._replace(rows=rows), len(P.rows)
        self._height = max(len(distinct), 1)
        self._fit = np.zeros(self._height), np.zeros(len(columns)), 0.0
        if fits_units:
            self._fit = _fitted_logarithms(self._terms, self._height, len(columns))
        self.entry_count = len(rows)

    def posed(self, degree: int, limits: Limits, log_stretch: float = 0.0) -> "Posed":
        """For kernels of that degree, with the unit of λ stretched by that much."""
        terms, (log_rows, log_columns, log_gamma) = self._terms, self._fit
        log_gamma += log_stretch
        logarithms = np.log(abs(terms.values)) + log_gamma * terms.powers
        logarithms += log_rows[terms.rows] + log_columns[terms.columns]
        sizes, column_scales = np.exp(logarithms - logarithms.max(initial=0)), np.ones(len(self.columns))
        for _ in range(_SWEEPS):
            by_row, by_column = (_inverse_norms(sizes, at, n) ** 0.5 for at, n in self._axes)
            sizes, column_scales = (
                sizes * by_row[terms.rows] * by_column[terms.columns],
                column_scales * by_column,
            )
        sizes *= _inverse_norms(sizes, *self._axes[0])[terms.rows]
        values = (np.sign(terms.values) * sizes).astype(self._dtype)
        units = np.exp(log_columns - log_columns.max()) * column_scales
        return Posed(self._constraint(values, degree, limits), self, units, log_gamma, self._dtype)

    @property
    def _axes(self) -> tuple[tuple[Array, int], tuple[Array, int]]:
        return (self._terms.rows, self._height), (self._terms.columns, len(self.columns))

    def _constraint(self, values: Array, degree: int, limits: Limits) -> Constraint:
        """The unknowns are the coefficients of x, entry by entry. A complex number is two real ones."""
        terms, shifts, split = self._terms, np.arange(degree + 1), self._from_P * (degree + 1)
        grades = terms.powers.max(initial=0) + degree + 1
        rows = ((terms.rows * grades + terms.powers)[:, None] + shifts).ravel()
        columns = (terms.columns[:, None] * (degree + 1) + shifts).ravel()
        distinct, rows = np.unique(rows, return_inverse=True)
        values, parameters = np.repeat(values, degree + 1), np.repeat(self._own_parameters, degree + 1)
        T = Terms(rows[:split], columns[:split], np.zeros(split, int), values[:split])
        B = Terms(rows[split:], columns[split:], parameters, values[split:])
        if (parts := self._dtype.itemsize // 8) == 2:
            T, B = _in_real_numbers(T, (0,)), _in_real_numbers(B, (0, 1))
        shape = parts * max(len(distinct), 1), parts * len(self.columns) * (degree + 1)
        matrix = sp.csr_array((T.values, (T.rows, T.columns)), shape)
        return Constraint(matrix, B, parts * len(self.parameters), limits)


class Posed:
    """A window's constraint, and the way between its unknowns and the input's units."""

    def __init__(
        self, constraint: Constraint, window: Window, units: Array, log_gamma: float, dtype: np.dtype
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
        return unknowns.view(self._dtype) * self.window.reach


def _in_real_numbers(terms: Terms, parameter_parts: tuple[int, ...]) -> Terms:
    pieces = []
    for a in 0, 1:
        for b in parameter_parts:
            turned = terms.values * 1j ** (a + b)
            for c, values in enumerate((turned.real, turned.imag)):
                piece = 2 * terms.rows + c, 2 * terms.columns + a, 2 * terms.parameters + b, values
                pieces.append([array[values != 0] for array in piece])
    return Terms(*map(np.concatenate, zip(*pieces, strict=True)))


def _fitted_logarithms(terms: Entries, height: int, width: int) -> tuple[Array, Array, float]:
    """r, c and s."""
    count, unknowns = len(terms.rows), height + width + 1
    places = np.column_stack([terms.rows, height + terms.columns, np.full(count, unknowns - 1)]).ravel()
    factors = np.column_stack([np.ones((count, 2)), terms.powers]).ravel()
    A = sp.csr_array((factors, places, 3 * np.arange(count + 1)), (count, unknowns))
    right = -np.log(abs(terms.values))
    if unknowns <= _DENSE_FIT:
        fit = np.linalg.solve((A.T @ A).toarray() + _RIDGE * np.eye(unknowns), A.T @ right)
    else:
        scales = _inverse_norms(factors, places, unknowns)
        fit = scales * lsmr(A @ sp.diags_array(scales), right, maxiter=_FIT_STEPS)[0]
    return fit[:height], fit[height:-1], float(fit[-1])


def _inverse_norms(sizes: Array, groups: Array, count: int) -> Array:
    squares = np.bincount(groups, sizes**2, count)
    return np.where(squares > 0, squares, 1) ** -0.5
