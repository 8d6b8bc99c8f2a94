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
from typing import NamedTuple

import numpy as np

from ..linalg.cost import flop_seconds
from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.types import Array, Matrix
from .effort import LU, Effort, Factorizer, UndecidedError
from .refinement import trial
from .terms import BlockForm, block_form
from .units import Point, fitted_units, given_units, real_points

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


def margin(
    matrices: Sequence[Matrix],
    rng: np.random.Generator,
    memory_limit: int,
    may_spend: Callable[[float], bool],
) -> Margin | None:
    """With the arguments of `verdict`. None if P is singular, or the limits allow no bound."""
    effort = Effort(memory_limit, may_spend)
    try:
        form = block_form(matrices, effort)
        return None if form.is_unmatched.any() else margin_of(form, rng, effort)
    except (UndecidedError, MemoryError):
        return None


def margin_of(form: BlockForm, rng: np.random.Generator, effort: Effort, is_thorough: bool = False) -> Margin:
    search = _Search(form, rng, effort)
    try:
        for point in search.points(is_thorough):
            search.visit(point)
            if search.margins.all() and effort.spent > search.deadline:
                break
    except UndecidedError:
        if not search.margins.all():
            raise
    if not search.margins.all():
        raise UndecidedError("no margin, since the inverse of P(λ) overflows or is inaccurate wherever tried")
    return search.margin()


class _Search:
    def __init__(self, form: BlockForm, rng: np.random.Generator, effort: Effort) -> None:
        self._form, self._terms, self._rng, self._effort = form, form.diagonal_blocks(), rng, effort
        self._factorize, self._is_rigorous = Factorizer(effort), form.terms.size <= _INVERTED
        self.deadline = effort.spent + _SEARCH_SECONDS
        self.margins = np.zeros(form.blocks.max() + 1)
        """The best of each block so far."""
        self._best_points = np.zeros(len(self.margins), int)
        self._visited: list[Point] = []
        self._shares = np.zeros(len(self._terms.values))

    def points(self, is_thorough: bool) -> Iterator[Point]:
        """Along the real axis; then round the weakest block's best point, and ever nearer to it."""
        units = fitted_units(self._terms, self._effort)
        yield from real_points(units, self._rng)
        if not self.margins.all():
            yield from real_points(given_units(self._terms), self._rng)
        if is_thorough and units.has_lambda:
            yield from (
                Point(units, decade, direction) for decade in _DECADES for direction in (1.0, -1.0, 1j)
            )
        for step in (2, 1, 0.5, 0.25, 0.125)[: 5 if is_thorough else 3]:
            if not (centre := self._weakest_point()).units.has_lambda:
                return
            for direction in (1.0, -1.0, 1j, -1j)[: 3 + np.iscomplexobj(self._terms.values)]:
                if direction != centre.direction:
                    yield centre._replace(direction=direction)
            centre = self._weakest_point()
            yield from (centre._replace(decade=centre.decade + change) for change in (step, -step))
            if is_thorough:
                centre = self._weakest_point()
                yield from (centre._replace(direction=centre.direction * 1j**turn) for turn in (step, -step))

    def visit(self, point: Point) -> None:
        terms, blocks = self._terms, self._form.blocks
        values, factors, is_regular = trial(terms, blocks, point, self._factorize, self._rng, self._effort)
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

    def _squared_inverse(self, factors: LU, dtype: np.dtype) -> Callable[[Array, bool], Array]:
        """The product with |A⁻¹|², or with its transpose."""
        size, effort = self._terms.size, self._effort
        if self._is_rigorous:
            effort.require(4 * size**2 * dtype.itemsize, "the inverse")
            effort.spend(
                flop_seconds(2 * size * (factors.entry_count + 2 * _EXACT_STEPS * size), dtype), "A⁻¹"
            )
            with np.errstate(over="ignore"):
                squares = abs(factors.solve(np.eye(size, dtype=dtype))) ** 2
            return lambda w, adjoint: (squares.T if adjoint else squares) @ w

        def estimate(w: Array, adjoint: bool) -> Array:
            effort.spend_on_solves(factors, _PROBES)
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
