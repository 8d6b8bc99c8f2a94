"""How large a relative change of the entries a regular P is sure to survive.

Let each term p·λᵏ change to (1 + δ)p·λᵏ. At a point put A = P(λ) and V = Σ |λ|²ᵏ|Pₖ|², with moduli and
squares taken entrywise. If the changed A has a null vector x, Cauchy–Schwarz gives |x|² ≤ ‖δ‖²|A⁻¹|²V|x|². So

    ‖δ‖ ≥ 1/√ρ(|A⁻¹|²V),    with ρ the Perron root.

Each diagonal block takes its own best point, and the margin is that of the weakest. With A⁻¹ at hand,
max (|A⁻¹|²Vy)/y bounds ρ for any positive y. Otherwise |A⁻¹|²w is estimated, as the mean of |A⁻¹(√w∘g)|² over
random signs g. The term at (i, j) has the share zᵢ|p·λᵏ|²yⱼ of ρ, with z the Perron vector for Aᴴ and Vᵀ.

For changes δ·W of other sizes, `Terms.spreads` puts W in the place of |P| in V.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..linalg.cost import flop_seconds
from ..linalg.sparse_lu import ordering_seconds
from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.types import Array, Matrix
from .limits import PatternFactorizer, Solver, UndecidedError, require_space, require_time, solve_seconds
from .refinement import trial
from .terms import BlockForm, Terms, block_form, known_against, listed, over_sizes
from .units import Point, evaluation_seconds, fitted_units, real_points, trial_points

_INVERTED = 1000  # rows up to which A⁻¹ is formed, in a tenth of a second
_EXACT_STEPS, _ESTIMATED_STEPS = 60, 8  # of the power method; an estimate's noise outweighs further steps
_PROBES = 8  # the estimate is then mostly within a quarter of the bound
_SEARCH_SECONDS = 10.0  # modelled, after which no better point is sought
_DECADES = sorted(np.arange(-8, 8.1, 0.67), key=abs)  # of a thorough search; peaks are about a decade wide
_NAMED = 10  # entries; more are not read


class Entry(NamedTuple):
    power: int
    row: int
    column: int
    share: float


class Margin(NamedTuple):
    value: float
    rigorous: bool
    entries: list[Entry]
    """Those that it rests on most."""


def margin(matrices: Sequence[Matrix], rng: np.random.Generator, budget: Budget) -> Margin | None:
    """With the arguments of `verdict`. None if P is singular, or the budget allows no bound."""
    try:
        terms, budget = listed(matrices, budget)
        return margin_of(terms, rng, budget)
    except (UndecidedError, MemoryError):
        return None


def margin_for_changes(
    matrices: Sequence[Matrix], W: Sequence[Matrix], rng: np.random.Generator, budget: Budget
) -> Margin | None:
    """The same for changes δ∘Wₖ of the CSR matrices, after a thorough search for the best point."""
    # A zero entry that may change has the size of that change.
    sizes = [abs(P_k) + (W_k - W_k.multiply(P_k != 0)) for P_k, W_k in zip(matrices, W, strict=True)]
    try:
        terms, budget = listed(sizes, budget)
        terms = replace(known_against(terms, matrices), spreads=over_sizes(W, terms))
        return margin_of(terms, rng, budget, is_thorough=True)
    except (UndecidedError, MemoryError):
        return None


def margin_of(terms: Terms, rng: np.random.Generator, budget: Budget, is_thorough: bool = False) -> Margin:
    form = block_form(terms, budget)
    if form.is_unmatched.any():
        raise UndecidedError("no margin, since P is singular by its pattern")
    search = _Search(form, rng, budget)
    try:
        for point in search.points(is_thorough):
            search.visit(point)
            if search.seconds > budget.allowance or (
                search.margins.all() and search.seconds > _SEARCH_SECONDS
            ):
                break
    except UndecidedError:
        if not search.margins.all():
            raise
    if not search.margins.all():
        raise UndecidedError("no margin, since the inverse of P(λ) overflows or is inaccurate wherever tried")
    return search.margin()


class _Search:
    def __init__(self, form: BlockForm, rng: np.random.Generator, budget: Budget) -> None:
        self._form, self._terms, self._rng, self._budget = form, form.diagonal_blocks(), rng, budget
        self._factorize, self._is_rigorous = PatternFactorizer(budget), form.terms.size <= _INVERTED
        self.seconds = ordering_seconds(3 * len(self._terms.values))
        """Modelled, so far. It starts with ordering P, and twice as many entries for fitting the units."""
        self.margins = np.zeros(form.blocks.max() + 1)
        """The best of each block so far."""
        self._best_points = np.zeros(len(self.margins), int)
        self._visited: list[Point] = []
        self._shares = np.zeros(len(self._terms.values))

    def points(self, is_thorough: bool) -> Iterator[Point]:
        """Along the real axis; then round the weakest block's best point, and ever nearer to it."""
        units = fitted_units(self._terms, self._budget)
        yield from real_points(units, self._rng)
        if not self.margins.all():
            yield from trial_points(self._terms, self._rng, self._budget)
        if is_thorough and units.has_lambda:
            yield from (
                Point(units, decade, direction) for decade in _DECADES for direction in (1.0, -1.0, 1j)
            )
        directions = (1.0, -1.0, 1j, -1j) if np.iscomplexobj(self._terms.values) else (1.0, -1.0, 1j)
        for step in (2, 1, 0.5, 0.25, 0.125) if is_thorough else (2, 1, 0.5):
            centre = self._weakest_point()
            if not centre.units.has_lambda:
                return
            for direction in directions:
                if direction != centre.direction:
                    yield centre._replace(direction=direction)
            centre = self._weakest_point()
            yield from (centre._replace(decade=centre.decade + change) for change in (step, -step))
            if is_thorough:
                centre = self._weakest_point()
                yield from (centre._replace(direction=centre.direction * 1j**turn) for turn in (step, -step))

    def visit(self, point: Point) -> None:
        terms, blocks = self._terms, self._form.blocks
        _, at, factors, is_regular = trial(terms, blocks, point, self._factorize, self._rng, self._budget)
        values = at.values
        self.seconds += evaluation_seconds(terms, values.dtype)
        if factors:
            self.seconds += factors.seconds + solve_seconds(factors, _PROBES)  # Refinement takes as many.
        self._visited.append(point)
        if factors is None or not is_regular.any():
            return
        inverse = self._squared_inverse(factors, values.dtype)
        with np.errstate(all="ignore"):  # blocks that are singular here may overflow
            V = terms.matrix(squares := abs(values * terms.spreads) ** 2)
            roots, y = self._perron(lambda y: inverse(V @ y, False))
            own_roots = roots
            if np.ndim(terms.spreads):
                sizes = terms.matrix(abs(values) ** 2)
                own_roots = self._perron(lambda y: inverse(sizes @ y, False))[0]
            # The factors are those of A within the rounding of its entries.
            margins = roots**-0.5 * (1 - PRODUCT_ROUNDING * own_roots**0.5)
            is_better = is_regular & (margins > self.margins)
            if is_better.any():
                z = self._perron(lambda z: inverse(V.T @ z, True))[1]
                shares = z[terms.rows] * squares * y[terms.columns]
                np.copyto(self._shares, shares, where=is_better[blocks[terms.rows]])
        self.margins[is_better], self._best_points[is_better] = margins[is_better], len(self._visited) - 1

    def margin(self) -> Margin:
        terms, weakest = self._terms, self.margins.argmin()
        shares = np.where(self._form.blocks[terms.rows] == weakest, self._shares, 0)
        shares /= shares.sum() or 1
        heaviest = np.argsort(-shares.astype(np.float32), kind="stable")  # rounding must not order equals
        entries = [
            Entry(
                int(terms.powers[t]), int(self._form.equations[terms.rows[t]]), int(terms.columns[t]), share
            )
            for t in heaviest[:_NAMED]
            if (share := float(shares[t])) > 0
        ]
        return Margin(float(self.margins[weakest]), self._is_rigorous, entries)

    def _weakest_point(self) -> Point:
        return self._visited[self._best_points[self.margins.argmin()]]

    def _spend(self, seconds: float) -> None:
        require_time(self._budget, seconds, "the margin")
        self.seconds += seconds

    def _squared_inverse(self, factors: Solver, dtype: np.dtype) -> Callable[[Array, bool], Array]:
        """The product with |A⁻¹|², or with its transpose."""
        size, budget = self._terms.size, self._budget
        if self._is_rigorous:
            require_space(budget, 4 * size**2 * dtype.itemsize, "the inverse")
            self._spend(flop_seconds(2 * size * (factors.entry_count + 2 * _EXACT_STEPS * size), dtype))
            with np.errstate(over="ignore"):
                squares = abs(factors.solve(np.eye(size, dtype=dtype))) ** 2
            return lambda w, adjoint: (squares.T if adjoint else squares) @ w

        def estimate(w: Array, adjoint: bool) -> Array:
            self._spend(solve_seconds(factors, _PROBES))
            probes = np.where(self._rng.integers(2, size=(_PROBES, size), dtype=bool), w**0.5, -(w**0.5))
            return (abs(factors.solve(probes.T.astype(dtype), adjoint)) ** 2).mean(axis=1)

        return estimate

    def _perron(self, product: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The root of each block, and the vector."""
        blocks, y = self._form.blocks, np.ones(self._terms.size)
        roots = np.zeros(len(self.margins))
        for step in range(_EXACT_STEPS if self._is_rigorous else _ESTIMATED_STEPS):
            earlier, image = y, product(y) + np.finfo(float).tiny  # no entry of a block need be free
            growth = np.bincount(blocks, image)  # y sums to 1 in each block
            y = image / growth[blocks] + np.finfo(float).tiny
            if not self._is_rigorous and 2 * step >= _ESTIMATED_STEPS:
                # A mean, or the search would pick the luckiest point.
                roots += growth / (_ESTIMATED_STEPS / 2)
        if self._is_rigorous:
            np.maximum.at(roots, blocks, image / earlier)
        return roots, y
