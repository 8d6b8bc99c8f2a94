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
    """The fields of a `Result` that name the rows, columns and entries with the largest shares."""
    row_shares, column_shares = map(np.zeros, change.shape)
    entries: list[dict[str, Any]] = []
    # An entry stands for its mirror image too, if that is in the same coefficient.
    is_paired = problem.mirror is not None and problem.mirror.step == 1
    relative = weighed(S, change, problem.changes.kind if problem.changes else None)
    for coefficient in _coefficients(relative, problem.free_weights):
        row_squares, column_squares = _squared_lengths(coefficient)
        row_shares += row_squares
        column_shares += column_squares
        rows, columns, moduli = _likely_entries(coefficient, row_squares, column_squares)
        shares = moduli**2
        if is_paired:
            shares[rows < columns] *= 2
            shares[rows > columns] = 0
        for at in _leading(shares):
            power, row, column = coefficient.power, int(rows[at]), int(columns[at])
            if isinstance(change, SparsePolynomial):  # `moduli` may be relative to the entries.
                modulus = abs(change.matrices[power][row, column])
            else:
                modulus = moduli[at] * coefficient.unit
            place = {"power": power, "row": row, "column": column}
            entries.append(place | {"share": float(shares[at]), "change": float(modulus)})

    entries = sorted(entries, key=lambda entry: -entry["share"])[:_NAMED]
    fields = {"leading_entries": entries}
    for axis, shares, labels in zip(
        ("row", "column"), (row_shares, column_shares), problem.K.labels, strict=True
    ):
        lines: list[dict[str, Any]] = [
            {"index": int(at), "share": float(shares[at])} for at in _leading(shares)
        ]
        if labels:
            for line in lines:
                line["label"] = labels[line["index"]]
            for entry in entries:
                entry[f"{axis}_label"] = labels[entry[axis]]
        fields[f"leading_{axis}s"] = lines
    return fields


def weighed(S: Polynomial, change: Polynomial, kind: str | None) -> Polynomial:
    """Δ, or under entrywise weights Δ ⊘ |K|."""
    if not (kind == "entrywise" and isinstance(S, PatchedPolynomial)):
        return change
    pairs = zip(S.change.matrices, S.base, strict=True)
    return SparsePolynomial([Delta.multiply(K.multiply(K != 0).power(-1.0)) for Delta, K in pairs])


def _squared_lengths(coefficient: _Coefficient) -> tuple[Array, Array]:
    """Of the rows and of the columns."""
    left, right = coefficient.left, coefficient.right
    if right is not None:
        return _row_squares(left, right), _row_squares(right, left)
    squares = abs(left) ** 2
    return squares.sum(axis=1), squares.sum(axis=0)


def _likely_entries(
    coefficient: _Coefficient, row_squares: Array, column_squares: Array
) -> tuple[Array, Array, Array]:
    """The rows, columns and moduli of all entries, or for factors of those in the longest lines."""
    left, right = coefficient.left, coefficient.right
    if right is None:
        entries = sp.coo_array(abs(left))
        return entries.row, entries.col, entries.data
    rows, columns = _largest(row_squares, _SEARCHED), _largest(column_squares, _SEARCHED)
    moduli = abs(left[rows] @ right[columns].T)
    return np.repeat(rows, len(columns)), np.tile(columns, len(rows)), moduli.ravel()


def block_shares(change: Polynomial, weights: Array, row_edges: Array, column_edges: Array) -> Array:
    """For the rows cut at these edges from 0 to p, and the columns from 0 to q."""
    shares = np.zeros((len(row_edges) - 1, len(column_edges) - 1))
    for _, _, left, right in _coefficients(change, weights):
        if sp.issparse(left):
            entries = sp.coo_array(left)
            bins = row_edges - 0.5, column_edges - 0.5
            shares += np.histogram2d(entries.row, entries.col, bins, weights=abs(entries.data) ** 2)[0]
        elif right is None:
            shares += np.add.reduceat(
                np.add.reduceat(abs(left) ** 2, row_edges[:-1], 0), column_edges[:-1], 1
            )
        else:
            rows, columns = (
                np.array([(part.conj().T @ part).ravel() for part in np.split(factor, edges[1:-1])])
                for factor, edges in ((left, row_edges), (right, column_edges))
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


def _leading(shares: Array) -> Array:
    """The indices that are worth naming."""
    largest = _largest(shares, _NAMED)
    return largest[shares[largest] > _NEGLIGIBLE]


def _largest(squares: Array, count: int) -> Array:
    """The indices of that many, in descending order."""
    some = np.argpartition(-squares, count)[:count] if len(squares) > count else np.arange(len(squares))
    return some[np.argsort(-squares[some], kind="stable")]
