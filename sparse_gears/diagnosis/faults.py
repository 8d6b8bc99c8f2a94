"""The normal rank of P, and a group of equations or variables for each direction that it has lost.

Each connected component is examined by itself, the smallest first, so that a loose part is reported also if
the rest does not fit the budget. The rank at a point is a lower bound on the normal rank. It is the normal
rank if the pattern allows no more, or if the null vectors of one side are constant. Otherwise the greatest
rank at several points is taken.

A rectangular P is first searched for a regular submatrix of full size. That settles its rank without null
vectors, of which it may have very many, and which a singular value that is merely tiny can mimic.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..core.budget import Budget
from ..runtime.types import Array
from .completion import Completion, completed, factorized
from .groups import NullSpace, NullSpaces, by_size, null_space, null_spaces
from .limits import Solver, UndecidedError
from .matching import pattern
from .terms import BlockForm, Terms, block_form
from .units import Point, ValueAtPoint, evaluated, fitted_points, given_units, real_points
from .verdict import faulty_places, verdict_on

_LARGE = 1 / 16  # of all terms; smaller components are first tested together, since there may be very many


@dataclass
class Dependencies:
    """Among the equations, or among the variables."""

    sizes: Array
    """How much each is involved."""
    groups: list[list[int]] = field(default_factory=list)

    def add(self, space: NullSpace, indices: Array) -> None:
        """`indices` has the input's row or column for each place, or −1 for a zero one that was added."""
        self.groups += [indices[group].tolist() for group in space.groups if indices[group[0]] >= 0]
        self.sizes[indices[indices >= 0]] = space.sizes[indices >= 0]

    def involved(self) -> list[int]:
        return list(by_size(self.sizes).tolist())


class _Part(NamedTuple):
    """Some components, as a square matrix of their own."""

    terms: Terms
    rows: Array
    columns: Array
    """As `Dependencies.add` takes them."""


class Faults:
    """`find` adds each fact as soon as it is known, so that a limit loses only those after it."""

    def __init__(
        self, shape: tuple[int, int], rng: np.random.Generator, group_seconds: float = math.inf
    ) -> None:
        """`group_seconds` is the allowance for the rank and the groups, which grows with their number."""
        self._shape, self._rng, self._group_seconds = shape, rng, group_seconds
        self.equations, self.variables = Dependencies(np.zeros(shape[0])), Dependencies(np.zeros(shape[1]))
        self.has_null_vector = False
        self.rank: int | None = None

    def find(self, terms: Terms, budget: Budget) -> None:
        for side, indices in (self.equations, terms.rows), (self.variables, terms.columns):
            empty = np.flatnonzero(np.bincount(indices, minlength=len(side.sizes)) == 0)
            side.sizes[empty], side.groups = 1, empty[:, None].tolist()
            self.has_null_vector |= len(empty) > 0
        with suppress(UndecidedError):  # The small components may still fit the budget.
            if self._shape[0] != self._shape[1] and self._has_regular_minor(terms, budget):
                self.rank = min(self._shape)
        for component in self._suspect_components(terms, budget):
            self._examine(_part(component), budget)
        self.rank = self._shape[1] - len(self.variables.groups)

    def _has_regular_minor(self, terms: Terms, budget: Budget) -> bool:
        """Whether a maximum matching picks a regular submatrix of full size."""
        form = block_form(terms, budget)
        minor = form.terms.among(~form.is_unmatched)
        return minor.size == min(self._shape) and not verdict_on(minor, self._rng, budget).singular

    def _suspect_components(self, terms: Terms, budget: Budget) -> Iterator[Terms]:
        """The small ones that are singular or not square, and then all the large ones."""
        graph = pattern(terms.rows, terms.columns + terms.size, 2 * terms.size)
        labels = connected_components(graph, directed=False)[1][terms.rows]
        counts = np.bincount(labels)
        is_suspect = counts > _LARGE * len(labels)
        is_small = ~is_suspect[labels]
        if is_small.any():
            form = block_form(_part(terms.where(is_small)).terms, budget)
            is_faulty = faulty_places(form, self._rng, budget)[0]
            meets_a_fault = is_faulty[form.terms.rows] | is_faulty[form.terms.columns]
            is_suspect[labels[is_small][meets_a_fault]] = True
        order, ends = np.argsort(labels, kind="stable"), counts.cumsum()
        for label in sorted(np.flatnonzero(is_suspect), key=counts.__getitem__):
            own = order[ends[label] - counts[label] : ends[label]]
            yield terms if len(own) == len(labels) else terms.at(own)

    def _examine(self, part: _Part, budget: Budget) -> None:
        form, rng = block_form(part.terms, budget), self._rng
        most = form.terms.size if self.rank is None else int(form.is_unmatched.sum())
        if not most:
            return
        search = _RankSearch(form, most, rng, budget.share(self._group_seconds))
        if form.is_unmatched.any():
            self.has_null_vector = True
            point = next(real_points(given_units(form.terms), rng))
            search.try_given_units(evaluated(form.terms, point, budget))
        if not search.is_done:
            is_faulty, tried = faulty_places(form, rng, budget)
            if not is_faulty.any():
                return
            self.has_null_vector = True
            if tried and not form.is_unmatched.any():
                if form.blocks.any():  # The trial left out the terms between the blocks.
                    search.try_given_units(evaluated(form.terms, tried.point, budget))
                else:
                    search.try_given_units(tried.at, tried.factors)
            del tried  # Further factors need the memory.
            if not search.is_done:
                search.try_all_points(*form.reach(is_faulty))
        if search.best is None:
            raise UndecidedError("no factorization was accurate enough to find the null vectors")
        self.equations.add(search.best.left, part.rows[form.equations])
        self.variables.add(search.best.right, part.columns)


class _RankSearch:
    """Keeps the null spaces at the first point with the fewest lost directions."""

    def __init__(self, form: BlockForm, most: int, rng: np.random.Generator, budget: Budget) -> None:
        self._terms, self._rng, self._budget = form.terms, rng, budget
        self._least, self._most = max(1, int(form.is_unmatched.sum())), most
        """What is known of the lost directions, and how many a further point may have to be of use."""
        self.best: NullSpaces | None = None
        self.is_done = False

    def try_given_units(self, at: ValueAtPoint, factors: Solver | None = None) -> None:
        """Poor units can hide members of a group, unless it is constant or has all that it can have."""
        self.best = self._null_spaces(at, factors)
        if self.best:
            self._most = len(self.best.rows)
            are_whole = all(side.is_constant or side.is_full for side in (self.best.left, self.best.right))
            self.is_done = are_whole and self._most == self._least

    def try_all_points(self, leads_to: Array, leads_from: Array) -> None:
        """Given the places with a path to a singular block, and those with a path from one.

        A right null vector is zero outside the former, and a left one outside the latter. Only the places
        with both bear on the rank. The others are left out, however ill conditioned their blocks are.
        """
        terms, rng, budget, is_core = self._terms, self._rng, self._budget, leads_to & leads_from
        core = terms.among(is_core)
        for point in chain(fitted_points(terms, rng, budget), real_points(given_units(terms), rng)):
            found = self._null_spaces(evaluated(core, point.among(is_core), budget))
            if found and not is_core.all():
                rows, columns = np.flatnonzero(is_core)[[found.rows, found.columns]]
                left = self._extended(point, leads_from, rows, columns, adjoint=True)
                right = self._extended(point, leads_to, rows, columns, adjoint=False)
                found = NullSpaces(rows, columns, left, right) if left and right else None
            if found and self.best and len(found.rows) == len(self.best.rows):
                # Any basis of the rows goes with any of the columns, so a constant side can stay.
                if self.best.left.is_constant:
                    found = found._replace(rows=self.best.rows, left=self.best.left)
                if self.best.right.is_constant:
                    found = found._replace(columns=self.best.columns, right=self.best.right)
            if found:
                self.best, self._most = found, len(found.rows) - 1
            if self._most < self._least:
                return

    def _extended(
        self, point: Point, is_kept: Array, rows: Array, columns: Array, adjoint: bool
    ) -> NullSpace | None:
        """The null space for the core's pivots, on all the places that it can reach."""
        terms, places = self._terms.among(is_kept), np.flatnonzero(is_kept)
        at = evaluated(terms, point.among(is_kept), self._budget)
        rows, columns = places.searchsorted(rows), places.searchsorted(columns)
        factors = factorized(at, rows, columns, self._rng, self._budget)
        if factors is None:
            return None
        space = null_space(at, Completion(rows, columns, factors), adjoint, self._rng, self._budget)
        if space is None:
            return None
        sizes = np.zeros(len(is_kept))
        sizes[places] = space.sizes
        return space._replace(groups=[places[group] for group in space.groups], sizes=sizes)

    def _null_spaces(self, at: ValueAtPoint, factors: Solver | None = None) -> NullSpaces | None:
        completion = completed(at, self._most, self._rng, self._budget, factors)
        if completion is None or len(completion.rows) < self._least:
            return None
        found = null_spaces(at, completion, self._rng, self._budget)
        if found and (found.left.is_constant or found.right.is_constant):
            self._least = len(found.rows)
        return found


def _part(terms: Terms) -> _Part:
    def renumbered(indices: Array) -> tuple[Array, Array]:
        if len(indices) < terms.size:
            return np.unique(indices, return_inverse=True)
        is_used = np.bincount(indices) > 0  # Sorting so many would take longer.
        return np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.int32) - 1)[indices]

    (rows, own_rows), (columns, own_columns) = renumbered(terms.rows), renumbered(terms.columns)
    size = max(len(rows), len(columns))
    rows, columns = (np.r_[used, np.full(size - len(used), -1)] for used in (rows, columns))
    return _Part(replace(terms, size=size, rows=own_rows, columns=own_columns), rows, columns)
