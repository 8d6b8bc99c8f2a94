"""The search among null vectors x(λ) on one side of a general P, at one degree at a time.

As for a skew K (`search.py`), the x with the least ‖F(λ)x(λ)‖ starts a descent on the misfit, and both are
preconditioned with A = Σ FₖᴴFₖ. A fixed first or last coefficient confines that coefficient of x to its null
space, which then has a preconditioner of its own.
"""

from collections.abc import Callable
from functools import partial
from itertools import islice

import numpy as np

from ...arithmetic.gaussian import random_block
from ...arithmetic.tall import combine, frobenius_norm, gram
from ...runtime.rounding import KERNEL_FLOOR
from ...runtime.types import Array
from ..cost import flop_seconds
from .constant import Resources
from .descent import descend, followed, model_inverse
from .effort import SIDES, MeteredCoefficients, Side
from .factorizations import dense_inverse
from .fixed import Subspace
from .gauss_newton import GaussNewton, ToeplitzInverses
from .iterate import Record, Stage
from .least_vectors import least_constants
from .lobpcg import BlockMap, has_settled, lobpcg
from .null_spaces import NullSpaces
from .one_sided_polynomial import PolynomialProjection, Scaling
from .preconditioner import Preconditioner
from .workspace import affordable_history, is_dense_problem, stage_memory

_QUICK_FACTORS = 1.5  # modelled seconds; the hundreds of steps to come repay such factors
_WARMING_STEPS = 60  # of LOBPCG on A, in which a preconditioner that falls short is replaced
_PROBES = 32  # give each entry of the diagonal to about a quarter
_ROUGH_CONSTANT = 1e-4
# LOBPCG only has to find the right region of the model, and the descent moves on from there.
_START_STEPS, _ROUGH_POLYNOMIAL = 30, 0.01
_NEARLY_NULL = 1e-3  # of the value at which LOBPCG began; one that falls so far may be an exact kernel
_NOISES = 0.01, 0.1, 1.0  # on a start, in turn, until it is far enough from having a common factor
# Of the misfit. A higher degree that gains less is mostly the lower one times a common factor, and its
# descent would creep for thousands of steps.
_CLEAR_GAIN = 1e-2


class OneSidedSearch:
    def __init__(
        self,
        scaling: Scaling,
        side: Side,
        null_spaces: NullSpaces,
        dtype: np.dtype,
        resources: Resources,
        record: Record,
    ) -> None:
        self.F, self.record = MeteredCoefficients(scaling.K, side), record
        self._scaling, self._null_spaces = scaling, null_spaces
        self._dtype, self._resources = dtype, resources
        self._inverses: dict[tuple[int, ...], BlockMap] = {}
        self._toeplitz: tuple[int, ToeplitzInverses] | None = None
        self._preconditioner_name = record.preconditioner

    def allows(self, degree: int) -> bool:
        """Whether the fixed coefficients leave room for every coefficient of x."""
        spaces = map(self._subspace, self._scaling.confining_powers(degree))
        return all(space is None or space.dimension for space in spaces)

    def fits(self, degree: int) -> bool:
        """Whether this degree leaves half of the memory to the preconditioners and to L-BFGS."""
        return 2 * stage_memory(self._scaling.K, degree + 1, self._dtype) <= self._resources.memory_limit

    def project(self, vectors: Array) -> PolynomialProjection:
        return PolynomialProjection(self.F, self._scaling, self._confined(vectors))

    def misfit_to_beat(self, degree: int) -> float:
        best = self.record.best
        rival = (1 - _CLEAR_GAIN * (degree > best.degree)) * best.misfit if best else np.inf
        return min(rival, self._scaling.largest_misfit)

    def offer(self, candidate: PolynomialProjection) -> None:
        if candidate.misfit < self.misfit_to_beat(candidate.degree):
            self.record.best, self.record.preconditioner = candidate, self._preconditioner_name

    def offer_given(self, vectors: Array) -> None:
        self.record.turn_to(self.F)
        if self.allows(vectors.shape[1] - 1):
            self.offer(self.project(vectors))

    def favoured_polynomial(self, degree: int) -> Array:
        """An x(λ) with a small ‖Fx‖, among those for which each Fₖx is small too."""
        return self._iterated(self._precondition, degree)

    def least_polynomial(self, degree: int, affordable: float) -> Array | None:
        """The x(λ) with the least ‖Fx‖, or None if that takes over `affordable` modelled seconds."""
        identity = np.eye(self.F.degree + degree + 1)
        shifts = [identity[k : k + degree + 1] for k in range(self.F.degree + 1)]
        inverse = self._toeplitz_inverses(degree).inverse(shifts, affordable)
        return self._iterated(inverse, degree) if inverse else None

    def _iterated(self, inverse: BlockMap, degree: int) -> Array:
        """A few steps of LOBPCG on ‖Fx‖."""
        F, history = self.F, []

        def precondition(block: Array) -> Array:
            return inverse(block.reshape(F.size, -1)).reshape(block.shape)

        start = precondition(random_block(self._resources.rng, (F.size * (degree + 1), 1), self._dtype))
        for pairs in lobpcg(F.forward, F.adjoint, precondition, start):
            F.iterations += 1
            history.append(float(pairs.values[0]))
            is_nearly_null = history[-1] < _NEARLY_NULL * history[0]
            if has_settled(history, _ROUGH_POLYNOMIAL) or len(history) >= _START_STEPS * (1 + is_nearly_null):
                break
        return pairs.vectors.reshape(F.size, -1).copy()

    def start_near(self, vectors: Array) -> PolynomialProjection | None:
        """Off any saddle point, and off the common factor that a kernel of lower degree would give it."""
        vectors = vectors / frobenius_norm(vectors)
        main = combine([(vectors, np.linalg.eigh(gram(vectors, vectors))[1][:, -1:])])
        main /= frobenius_norm(main)
        noise = self._noise(vectors.shape[1] - 1)
        noise -= combine([(main, gram(main, noise))])  # A⁻¹ may favour nothing else
        noise /= frobenius_norm(noise) or 1
        # The short coefficients of a graded x matter as much as the long ones, so at first they are spared.
        shares = _NOISES[0] * np.linalg.norm(vectors, axis=0), *_NOISES
        starts = (self.project(vectors + share * noise) for share in shares)
        return next((start for start in starts if start.misfit < np.inf), None)

    def minimize(
        self,
        start: PolynomialProjection,
        tol: float,
        give_up: Callable[[list[float]], bool],
        by_toeplitz: bool = False,
    ) -> Stage[tuple[Array, float, bool]]:
        """Descend, and offer the end point. Return it, its misfit, and whether the misfit had settled."""
        limit = self._resources.memory_limit
        pairs = affordable_history(self._scaling.K, start.degree + 1, self._dtype, limit)
        inverse = GaussNewton(
            self._toeplitz_inverses(start.degree), partial(model_inverse, self._precondition), by_toeplitz
        )
        points = descend(self.F, start.vectors, self.project, inverse, pairs)
        return followed(points, self.record, self.offer, tol, give_up)

    def _toeplitz_inverses(self, degree: int) -> ToeplitzInverses:
        if self._toeplitz is None or self._toeplitz[0] != degree:  # it remembers what a factorization costs
            subspaces = list(map(self._subspace, self._scaling.confining_powers(degree)))
            self._toeplitz = degree, ToeplitzInverses(self.F, subspaces, self._resources)
        return self._toeplitz[1]

    def _subspace(self, powers: tuple[int, ...]) -> Subspace | None:
        return self._null_spaces.of(self.F.side, powers)

    def _confined(self, vectors: Array) -> Array:
        confined = vectors.astype(self._dtype, order="C")
        for i, powers in enumerate(self._scaling.confining_powers(vectors.shape[1] - 1)):
            if (subspace := self._subspace(powers)) is not None:
                confined[:, i : i + 1] = subspace.project(confined[:, i : i + 1])
        return confined

    def _noise(self, degree: int) -> Array:
        """Unit columns, mostly in the directions that F shrinks."""
        noise = self._precondition(random_block(self._resources.rng, (self.F.size, degree + 1), self._dtype))
        return noise / np.linalg.norm(noise, axis=0)

    def _precondition(self, block: Array) -> Array:
        """A⁻¹ on each coefficient of x, within the subspace of that coefficient."""
        confining = self._scaling.confining_powers(block.shape[1] - 1)
        out = np.empty_like(block)
        for powers in dict.fromkeys(confining):
            if powers not in self._inverses:
                self._inverses[powers] = self._inverse(self._subspace(powers), block.shape[1])
            columns = [i for i, own in enumerate(confining) if own == powers]
            out[:, columns] = self._inverses[powers](np.ascontiguousarray(block[:, columns]))
        return out

    def _inverse(self, subspace: Subspace | None, width: int) -> BlockMap:
        F = self.F
        if subspace is not None and subspace.basis is not None:
            return _inverse_on_span(F, subspace.basis)
        if is_dense_problem(F.size, 1):
            return _inverse_on_span(F, np.eye(F.size))
        if not F.coefficients.has_entries:  # so there is no pattern to confine x either
            self._preconditioner_name = "the diagonal, as random probes estimate it"
            return _inverse_of_probed_diagonal(F, self._resources.rng)
        G, rng = F if subspace is None else subspace.confined(F), self._resources.rng
        spare = self._resources.memory_limit - stage_memory(F.coefficients, width, self._dtype)
        shares = len(SIDES) * (1 + len(self._scaling.fixed))
        preconditioner = Preconditioner(G, 1, spare // shares, self._resources.has_time_for, _QUICK_FACTORS)
        # The largest coefficient may stand for A on one vector only.
        preconditioner.strengthen(_QUICK_FACTORS)
        probe = random_block(rng, (F.size, 1), F.coefficients.dtype)
        is_rough = partial(has_settled, tol=_ROUGH_CONSTANT)
        steps = least_constants(G, preconditioner(probe), preconditioner, rng, lambda past, _: is_rough(past))
        for _ in islice(steps, _WARMING_STEPS):
            pass
        self._preconditioner_name = preconditioner.name

        def solve(block: Array) -> Array:
            solved = preconditioner(block if subspace is None else subspace.project(block))
            if G is not F:
                F.work, G.work = F.work + G.work, 0.0
            return solved if subspace is None else subspace.project(solved)

        # A preconditioner is right only up to a factor, and L-BFGS takes the length of its steps from it.
        solved = solve(probe)
        factor = abs(np.vdot(probe, solved)) / (frobenius_norm(F.multiply(solved)) ** 2 or 1)
        return lambda block: factor * solve(block)


def _inverse_on_span(F: MeteredCoefficients, basis: Array) -> BlockMap:
    """N(NᴴAN)⁻¹Nᴴ for the orthonormal `basis` N."""
    images = F.multiply(basis).reshape(-1, basis.shape[1])
    inverse = dense_inverse([images], 1.0, KERNEL_FLOOR)
    F.work += flop_seconds(2 * images.size * basis.shape[1], images.dtype)
    return lambda block: basis @ inverse(basis.conj().T @ block)


def _inverse_of_probed_diagonal(F: MeteredCoefficients, rng: np.random.Generator) -> BlockMap:
    """For standard normal gₖ, the mean of |Σ Fₖᴴgₖ|² is the diagonal of A."""
    images = (F.correlate(rng.standard_normal((F.size, F.degree + 1)), 1) for _ in range(_PROBES))
    diagonal = sum(abs(image) ** 2 for image in images) / _PROBES + KERNEL_FLOOR
    return lambda block: block / diagonal
