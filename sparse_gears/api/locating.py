"""Where the change Δ falls: its shares of the weighted ‖Δ‖², by row, column, entry and block.

A Δ of low rank stays in factors. For Δₖ = ABᵀ with orthonormal columns in B, row i of Δₖ is as long as row i
of A. A block of rows I and columns J has the squared norm ⟨A_IᴴA_I, conj(B_JᴴB_J)⟩.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core.problem import Problem
from ..linalg.tall import combine, householder_qr
from ..polynomials.polynomial import DensePolynomial, PatchedPolynomial, Polynomial, SparsePolynomial
from ..runtime.types import Array, Matrix
from ..verification.perturbation import coefficient_norms, coefficient_terms

_NAMED = 10  # of each kind; more are not read
_SEARCHED = 100  # heaviest rows and columns of a Δ in factors, in which entries are sought
_NEGLIGIBLE = 1e-6  # a share that is not named


class _Coefficient(NamedTuple):
    """wₖΔₖ over the weighted ‖Δ‖, as left @ rightᵀ, or as `left` alone."""

    power: int
    unit: float
    """What it was divided by."""
    left: Matrix
    right: Array | None


def leading_places(problem: Problem, S: Polynomial, change: Polynomial) -> dict[str, Any]:
    """The fields of a `Result` that say so."""
    shares = np.zeros((2, change.size))
    entries: list[dict[str, Any]] = []
    # An entry stands for its mirror image too, if that is in the same coefficient.
    is_paired = bool(problem.mirror and problem.mirror.step > 0)
    relative = weighed(S, change, problem.changes.kind if problem.changes else None)
    for coefficient in _coefficients(relative, problem.free_weights):
        own, (rows, columns, sizes) = _squares_and_entries(coefficient)
        shares += own
        squares = sizes**2 * (1 + np.sign(columns - rows) * is_paired)
        for at in _heaviest(squares, _NAMED):
            power, row, column = coefficient.power, int(rows[at]), int(columns[at])
            size = abs(change.matrices[power][row, column]) if isinstance(change, SparsePolynomial) else None
            place = {"power": power, "row": row, "column": column, "share": float(squares[at])}
            entries.append(place | {"change": float(size or sizes[at] * coefficient.unit)})
    entries = sorted(entries, key=lambda entry: -entry["share"])[:_NAMED]
    places: dict[str, Any] = {"leading_entries": [e for e in entries if e["share"] > _NEGLIGIBLE]}
    for axis, squares, labels in zip(("row", "column"), shares, problem.K.labels, strict=True):
        places[f"leading_{axis}s"] = [
            {"index": int(at), "share": float(squares[at])} | ({"label": labels[at]} if labels else {})
            for at in _heaviest(squares, _NAMED)
            if squares[at] > _NEGLIGIBLE
        ]
        if labels:
            for entry in entries:
                entry[f"{axis}_label"] = labels[entry[axis]]
    return places


def weighed(S: Polynomial, change: Polynomial, kind: str | None) -> Polynomial:
    """Δ, or under entrywise weights Δ ⊘ |K|."""
    if not (kind == "entrywise" and isinstance(S, PatchedPolynomial)):
        return change
    pairs = zip(S.change.matrices, S.base, strict=True)
    return SparsePolynomial([Delta.multiply(K.multiply(K != 0).power(-1.0)) for Delta, K in pairs])


def _squares_and_entries(coefficient: _Coefficient) -> tuple[list[Array], list[Array]]:
    """The squared lengths of the rows and columns; and the rows, columns and moduli of likely entries."""
    _, _, left, right = coefficient
    if sp.issparse(left):
        moduli = sp.coo_array(abs(left))
        return [moduli.power(2).sum(axis) for axis in (1, 0)], [*moduli.coords, moduli.data]
    if right is None:
        own = [np.sum(abs(left) ** 2, axis) for axis in (1, 0)]
    else:
        own = [_row_squares(left, right), _row_squares(right, left)]
    rows, columns = (_heaviest(squares, len(left) if right is None else _SEARCHED) for squares in own)
    block = abs(left[np.ix_(rows, columns)] if right is None else left[rows] @ right[columns].T)
    return own, [np.repeat(rows, len(columns)), np.tile(columns, len(rows)), block.ravel()]


def block_shares(change: Polynomial, weights: Array, edges: Array) -> Array:
    """For the rows and the columns cut at these `edges`, from 0 to m."""
    shares = np.zeros((len(edges) - 1,) * 2)
    for _, _, left, right in _coefficients(change, weights):
        if sp.issparse(left):
            entries = sp.coo_array(left)
            shares += np.histogram2d(entries.row, entries.col, edges - 0.5, weights=abs(entries.data) ** 2)[0]
        elif right is None:
            shares += np.add.reduceat(np.add.reduceat(abs(left) ** 2, edges[:-1], 0), edges[:-1], 1)
        else:
            rows, columns = (
                np.array([(part.conj().T @ part).ravel() for part in np.split(factor, edges[1:-1])])
                for factor in (left, right)
            )
            shares += (rows @ columns.T).real
    return np.maximum(shares, 0)


def _coefficients(change: Polynomial, weights: Array) -> Iterator[_Coefficient]:
    norms = weights * coefficient_norms(change)
    for power in map(int, np.flatnonzero(norms)):
        unit = math.hypot(*norms) / weights[power]
        if isinstance(change, DensePolynomial):
            yield _Coefficient(power, unit, change.array[power] / unit, None)
        elif isinstance(change, SparsePolynomial):
            yield _Coefficient(power, unit, change.matrices[power] / unit, None)
        else:
            left, right = coefficient_terms(change, power)
            basis, triangle = householder_qr(right)  # so that no square overflows
            yield _Coefficient(power, unit, combine([(left, triangle.T)]) / unit, basis)


def _row_squares(left: Array, right: Array) -> Array:
    return np.sum(combine([(left, right.T @ right.conj())]) * left.conj(), axis=1).real


def _heaviest(squares: Array, count: int) -> Array:
    some = np.argpartition(-squares, count)[:count] if len(squares) > count else np.arange(len(squares))
    return some[np.argsort(-squares[some], kind="stable")]
