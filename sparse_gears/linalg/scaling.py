"""Scales for the rows, the columns and λ that bring all terms p·λᵏ of a matrix polynomial near to 1.

They minimize Σ (log|p| + rᵢ + cⱼ + k·s)² over the terms at (i, j), as in the scaling of Curtis and Reid. So
the scaled terms are the same whatever units they came in. The normal equations for r and −c are the Laplacian
of the graph that joins each row with its columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from ..runtime.types import Array, Matrix
from .cost import LARGEST_DENSE

_CG_STEPS = 50  # what they leave varies slowly from row to row, which disturbs an equilibration little


class Scaling(NamedTuple):
    """As logarithms, to the base of those that were fitted."""

    rows: Array
    columns: Array
    unit_of_lambda: float
    has_lambda: bool
    """False if a change of λ only rescales rows and columns. Its unit is then left as it is."""


def _approximate_solution(laplacian: Matrix, right: Array) -> Array:
    if laplacian.shape[0] <= LARGEST_DENSE:
        return np.linalg.solve(laplacian.toarray(), right)
    jacobi = sp.diags_array(1 / laplacian.diagonal())
    return np.column_stack([cg(laplacian, side, maxiter=_CG_STEPS, M=jacobi)[0] for side in right.T])


def fitted_scaling(
    rows: Array,
    columns: Array,
    powers: Array,
    logarithms: Array,
    shape: tuple[int, int],
    solve: Callable[[Matrix, Array], Array] = _approximate_solution,
) -> Scaling:
    """For terms with those places, powers and log|p|.

    `solve(L, B)` gives L⁻¹B for a sparse positive definite L. The default is exact only for small ones.
    """
    height, nodes = shape[0], sum(shape)
    columns = columns + height
    edges = sp.csr_array((np.ones(len(rows)), (rows, columns)), (nodes, nodes))
    edges = edges + edges.T
    degrees = edges.sum(axis=0)
    first_nodes = np.unique(connected_components(edges)[1], return_index=True)[1]
    degrees[first_nodes] += 1  # fixes the constant that each component leaves free

    # The logarithms and the powers are each fitted by rᵢ + cⱼ. What is left of them gives s.
    targets = logarithms, powers
    sums = [np.bincount(rows, target, nodes) - np.bincount(columns, target, nodes) for target in targets]
    fits = solve(sp.diags_array(degrees) - edges, np.column_stack(sums).astype(float))
    logarithms_left = logarithms - fits[rows, 0] + fits[columns, 0]
    powers_left = powers - fits[rows, 1] + fits[columns, 1]
    # Around a cycle of n terms the powers leave a whole number, so their squares sum to 0 or to 1/n at least.
    squares = powers_left @ powers_left
    has_lambda = bool(squares * len(powers) > 0.5)
    unit = float(-(powers_left @ logarithms_left) / squares) if has_lambda else 0.0
    fit = fits @ [1, unit]
    return Scaling(-fit[:height], fit[height:], unit, has_lambda)
