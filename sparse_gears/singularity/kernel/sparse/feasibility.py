"""From the end of a descent to an x and a δ that meet the constraint to rounding error.

A residual that is small against ‖S‖ proves nothing, since rows and entries of x differ in size. One that is
small in each row against (|T| + |S|)|x| does, in any units. That needs exact zeros in x where the minimum has
them, so small entries are cut off. Gauss–Newton steps then move δ and each entry of x by a share of itself.

An x that dies away along a chain has no place to be cut. It is made accurate in norm, and S must be tested.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ....runtime.rounding import PRODUCT_ROUNDING, STEP_ROUNDING
from ....runtime.types import Array, Matrix
from .constraint import Constraint

_CUTS = 1e-10, 1e-6, 1e-3  # of the largest entry of x. Vanishing ones fall like ε, √ε or slower
_CANCELLED = 1e-8  # an entry that one step shrinks by this is on its way to zero
_MOST_STEPS = 12  # three are usual, and more where the constraints are dependent
_PROGRESS = 0.7  # of the residual, which a step leaves at most; the first two may leave more


class Feasible(NamedTuple):
    x: Array
    delta: Array
    is_proven: bool
    """Whether x shows S to be singular in any units."""


def feasible_points(constraint: Constraint, x: Array, delta: Array) -> Iterator[Feasible]:
    """With more and more of x cut off, and last with all of it."""
    shares = abs(x) / abs(x).max()
    distinct_cuts = {np.count_nonzero(shares > cut): cut for cut in _CUTS}.values()
    for cut in distinct_cuts:
        if found := _restored_in_either_unit(constraint, np.where(shares > cut, x, 0), delta, True):
            yield found
    if found := _restored_in_either_unit(constraint, x, delta, False):
        yield found


def least_for(constraint: Constraint, x: Array) -> Feasible | None:
    """The least δ for this very x."""
    return _restored(constraint, x, np.zeros(constraint.count), 1.0, is_relative=True, moves_x=False)


def _restored_in_either_unit(
    constraint: Constraint, x: Array, delta: Array, is_relative: bool
) -> Feasible | None:
    """Steps of δ are measured against δ itself, and if that fails against the window's guess at it.

    A guess that is far too large keeps x from moving, and a δ that is far too small keeps δ from it.
    """
    own_unit = float(np.linalg.norm(delta))
    found = _restored(constraint, x, delta, own_unit, is_relative) if own_unit else None
    return found or _restored(constraint, x, delta, 1.0, is_relative)


def _restored(
    constraint: Constraint, x: Array, delta: Array, delta_unit: float, is_relative: bool, moves_x: bool = True
) -> Feasible | None:
    """Residuals are measured against each entry of x if `is_relative`, and else against the largest."""
    goal, previous = PRODUCT_ROUNDING if is_relative else STEP_ROUNDING, np.inf
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):  # What overflows is not accepted.
        for step in range(_MOST_STEPS):
            S = constraint.S(delta)
            sizes = abs(x) if is_relative else np.full(len(x), abs(x).max())
            scales = _reciprocals((abs(constraint.T) + abs(S)) @ sizes)
            residual = scales * (S @ x)
            worst = abs(residual).max()
            if worst <= goal:
                return Feasible(x, delta, is_relative) if x.any() else None
            allowed = _PROGRESS * previous if step > 2 else np.inf
            if constraint.count == 0 or not worst < allowed:
                break
            previous = worst

            # The Jacobian is [M J], with rows of length 1.
            x_units = sizes if moves_x else np.zeros(len(x))
            M, J = _scaled(scales * delta_unit, constraint.M(x)), _scaled(x_units, _scaled(scales, S).T).T
            scales = _reciprocals(np.sqrt((M * M).sum(axis=1) + (J * J).sum(axis=1)))
            M, J = _scaled(scales, M), _scaled(scales, J)
            z = constraint.gram_solver(M, PRODUCT_ROUNDING, J if moves_x else None)(scales * residual)
            x, delta = _moved(x, x_units * (J.T @ z)), _moved(delta, delta_unit * (M.T @ z))
    return None


def _reciprocals(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > np.finfo(float).tiny)


def _moved(values: Array, less: Array) -> Array:
    moved = values - less
    return np.where(abs(moved) > _CANCELLED * abs(values), moved, 0)


def _scaled(scales: Array, matrix: Matrix) -> Matrix:
    return sp.diags_array(scales) @ matrix if sp.issparse(matrix) else scales[:, None] * matrix
