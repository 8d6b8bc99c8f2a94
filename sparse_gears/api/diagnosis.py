"""Is P singular, whatever its units?"""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..core.budget import Budget
from ..diagnosis import doubts
from ..diagnosis.faults import Faults
from ..diagnosis.index import index_and_variables
from ..diagnosis.limits import UndecidedError, after_holding, require_time
from ..diagnosis.margin import margin_of
from ..diagnosis.terms import listed
from ..diagnosis.verdict import has_dominant_end, verdict_on
from ..linalg.cost import streaming_seconds
from ..polynomials.checks import check_entries, checked_matrices, working_dtype
from ..polynomials.csr import canonical_csr
from ..polynomials.foreign import is_dask_array
from ..polynomials.labels import labels_of
from ..polynomials.models import is_state_space
from ..polynomials.stored import StoredMatrix
from ..runtime.memory import MemoryLimit, resolve_limit
from ..runtime.threads import blas_threads
from ..runtime.types import Array, Matrix
from . import diagnosis_report as report
from .checks import flag, non_negative, random_generator
from .diagnosis_report import Diagnosis

_COARSEST = 0.1  # precision; beyond it a first-order test means little
_AT_ZERO_SECONDS = 5.0  # modelled, for the groups of P₀, of which a sound model may have thousands


def diagnose(
    P: Any,
    *,
    margin: bool = True,
    precision: float | None = None,
    zero_below: float | None = None,
    index: bool = False,
    rng: int | np.random.Generator | None = 0,
    time_limit: float | None = None,
    memory_limit: MemoryLimit = None,
) -> Diagnosis:
    """Whether P(λ) is singular for every λ, in any units; what is at fault if so, and the margin if not.

    Parameters
    ----------
    P, rng
        As for `nearest`. P is read into memory. It may be rectangular, and is then singular if its rank is
        under both of its dimensions.
    margin : bool, optional
        False leaves out the margin, which takes some tens of factorizations.
    precision : float, optional
        The relative error that each entry may have, such as 1e-5 for six digits, or 0 for exact entries. By
        default it is that of P's type, and entries that seem cut to a few digits raise a doubt.
    zero_below : float, optional
        Entries under this share of their coefficient's largest count as zero.
    index : bool, optional
        True also finds the index of a regular P, which takes about 15 factorizations.
    time_limit, memory_limit : optional
        As for `nearest`. Work that would pass them is not begun. Then, or on Ctrl-C, what is known is
        returned.

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> A, E = np.array([[1, 2, 0], [0, 1, 1], [1, 3, 1]]), np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0]])
    >>> found = diagnose([A, -E])
    >>> found.singular, found.rank, sorted(found.equations)
    (True, 2, [0, 1, 2])
    >>> found = diagnose([np.diag([1e-12, 1e12])])
    >>> found.singular, round(found.margin, 6)
    (False, 1.0)
    """
    generator, wants_margin, wants_index = random_generator(rng), flag("margin", margin), flag("index", index)
    precision = None if precision is None else non_negative("precision", precision, below=_COARSEST)
    zero_below = None if zero_below is None else non_negative("zero_below", zero_below, below=1)
    seconds = math.inf if time_limit is None else non_negative("time_limit", time_limit)
    budget = Budget(resolve_limit(memory_limit), seconds)
    P = list(P) if isinstance(P, Iterator) else P
    given = checked_matrices(P, square=False)
    found = Diagnosis((int(given[0].shape[0]), int(given[0].shape[1])), len(given) - 1)
    if is_state_space(P) or getattr(P, "is_state_space", False):
        found.notes.append(report.STATE_SPACE_NOTE)
    # SuperLU makes many short calls of BLAS, which threads slow down.
    with _noting_a_limit(found, (UndecidedError, MemoryError, KeyboardInterrupt)), blas_threads(1):
        matrices, errors, budget = entries_and_errors(given, precision, zero_below, budget)
        examination = _Examination(found, matrices, errors, generator, budget)
        examination.find_rank()
        if precision is None:
            examination.doubt_digits()
        if zero_below is None:
            examination.doubt_residue()
        examination.doubt_triangle()
        if found.singular is False and found.shape[0] == found.shape[1]:
            if wants_index:
                with _noting_a_limit(found):
                    examination.find_index()
            if found.degree:
                examination.examine_at_zero(doubts_digits=precision is None)
            if wants_margin:
                examination.find_margin()
    report.add_labels(found, *labels_of(P))
    found.seconds = budget.clock()
    return found


class _Examination:
    """Each fact is set as soon as it is known, so that a limit loses only those after it."""

    def __init__(
        self,
        found: Diagnosis,
        matrices: Sequence[Matrix],
        errors: Sequence[Array],
        rng: np.random.Generator,
        budget: Budget,
    ) -> None:
        self._found, self._matrices, self._errors, self._budget = found, matrices, errors, budget
        self._given_rng, self._is_square = rng, found.shape[0] == found.shape[1]

    @property
    def _rng(self) -> np.random.Generator:
        """A question may draw more numbers in other units, which must not change the next one's."""
        return copy.deepcopy(self._given_rng)

    def find_rank(self, group_seconds: float = math.inf) -> None:
        found, faults = self._found, Faults(self._found.shape, self._rng, group_seconds)
        try:
            if self._is_dominant(self._matrices, self._errors):
                faults.rank = found.size
            else:
                faults.find(*listed(self._matrices, self._budget, self._errors))
        finally:
            self._note(faults)

    def doubt_digits(self) -> None:
        found = self._found
        cut = [doubts.rounding_errors(matrix) for matrix in self._matrices]
        if not any(np.any(seeming > known) for seeming, known in zip(cut, self._errors, strict=True)):
            return
        singular, reason, rank = found.singular, found.reason, found.rank
        if not singular:  # so that it is not left regular if a limit ends the test
            found.singular, found.reason, found.rank = None, report.FEW_DIGITS, None
        if self._is_singular(self._matrices, cut):
            found.doubts["digits"] = report.digits_doubt(max(errors.max(initial=0) for errors in cut))
        else:
            found.singular, found.reason, found.rank = singular, reason, rank

    def doubt_residue(self) -> None:
        cleaned = doubts.without_residue(self._matrices)
        if cleaned and self._is_singular(cleaned):
            self._found.doubts["residue"] = report.RESIDUE_DOUBT

    def doubt_triangle(self) -> None:
        whole = doubts.mirrored(self._matrices)
        if whole is None:
            return
        errors = [doubts.rounding_errors(matrix) for matrix in whole]
        if self._found.singular or self._is_singular(whole, errors):
            self._found.doubts["triangle"] = report.triangle_doubt(bool(self._found.singular))

    def find_index(self) -> None:
        terms, budget = listed(self._matrices, self._budget, self._errors)
        self._found.index, self._found.index_variables = index_and_variables(terms, self._rng, budget)

    def find_margin(self) -> None:
        terms, budget = listed(self._matrices, self._budget)
        self._found.margin, self._found.rigorous, entries = margin_of(terms, self._rng, budget)
        self._found.entries = [entry._asdict() for entry in entries]

    def examine_at_zero(self, doubts_digits: bool) -> None:
        at_zero = Diagnosis(self._found.shape, 0)
        budget = self._budget
        # If P took no factorization, P₀ gets no long one.
        if self._is_dominant(self._matrices, self._errors):
            budget = budget.share(_AT_ZERO_SECONDS)
        examination = _Examination(at_zero, self._matrices[:1], self._errors[:1], self._rng, budget)
        with _noting_a_limit(at_zero):
            examination.find_rank(_AT_ZERO_SECONDS)
            if doubts_digits:
                examination.doubt_digits()
        if at_zero.singular or at_zero.doubts:
            self._found.at_zero = at_zero
        elif at_zero.singular is None:
            self._found.notes.append(f"P(0) was not tested: {at_zero.reason}")

    def _is_dominant(self, matrices: Sequence[Matrix], errors: Sequence[Array]) -> bool:
        precision = max((part.max(initial=0) for part in errors), default=0)
        return self._is_square and has_dominant_end(matrices, self._budget, precision)

    def _is_singular(self, variant: Sequence[Matrix], errors: Sequence[Array] = ()) -> bool:
        """Whether a variant of P is, also without the first of each of P's groups."""
        found = self._found
        if found.rank == 0 or self._is_dominant(variant, errors):
            return False
        terms, budget = listed(variant, self._budget, errors)
        is_row_kept, is_column_kept = (np.arange(terms.size) < count for count in found.shape)
        is_row_kept[[group[0] for group in found.equation_groups]] = False
        is_column_kept[[group[0] for group in found.variable_groups]] = False
        return bool(verdict_on(terms.among(is_column_kept, is_row_kept), self._rng, budget).singular)

    def _note(self, faults: Faults) -> None:
        found = self._found
        found.rank = faults.rank
        found.equations, found.variables = faults.equations.involved(), faults.variables.involved()
        found.equation_groups = sorted(faults.equations.groups, key=len)
        found.variable_groups = sorted(faults.variables.groups, key=len)
        is_inexact = any(errors.any() for errors in self._errors)
        if (found.equations and found.variables) or (self._is_square and faults.has_null_vector):
            found.singular, found.margin, found.rigorous = True, 0.0, True
            found.reason = report.verdict_in_words(True, is_inexact)
        elif faults.rank is not None:
            found.singular, found.reason = False, report.verdict_in_words(False, is_inexact)


@contextmanager
def _noting_a_limit(
    found: Diagnosis, kinds: tuple[type[BaseException], ...] = (UndecidedError, MemoryError)
) -> Iterator[None]:
    try:
        yield
    except kinds as error:
        cause = str(error) or ("out of memory" if isinstance(error, MemoryError) else "interrupted")
        found.reason = f"{found.reason}; the rest is undecided: {cause}" if found.reason else cause


def entries_and_errors(
    given: list[Matrix], precision: float | None, zero_below: float | None, budget: Budget
) -> tuple[list[Matrix], list[Array], Budget]:
    """The coefficients as they are examined, the relative errors of their entries, and the budget left."""
    matrices, budget = _in_memory(given, budget)
    if zero_below is not None:
        matrices = doubts.without_small_entries(matrices, zero_below)
    errors = [_errors(matrix, own.dtype, precision) for matrix, own in zip(matrices, given, strict=True)]
    return matrices, errors, budget


def _errors(matrix: Matrix, dtype: np.dtype, precision: float | None) -> Array:
    """The relative error of each entry beyond that of doubles, for a matrix that came as `dtype`."""
    if precision is None and dtype.kind in "fc" and np.finfo(dtype).eps > np.finfo(float).eps:
        return doubts.binary_errors(matrix, dtype)
    return np.broadcast_to(precision or 0.0, matrix.nnz)


def _in_memory(matrices: list[Matrix], budget: Budget) -> tuple[list[Matrix], Budget]:
    """As canonical CSR arrays of doubles with checked entries; and the budget that is left beside them."""
    dtype, held = working_dtype(matrices), []
    for power, matrix in enumerate(matrices):
        is_stored, purpose = isinstance(matrix, StoredMatrix), f"a copy of coefficient {power}"
        if isinstance(matrix, LinearOperator) and not is_stored:
            raise UndecidedError(f"coefficient {power} is an operator, whose entries are out of reach")
        count = matrix.nnz if is_stored or sp.issparse(matrix) else math.prod(matrix.shape)
        require_time(budget, streaming_seconds(count, dtype), f"reading coefficient {power}")
        if isinstance(matrix, np.ndarray):
            count = np.count_nonzero(matrix)
        if not (sp.issparse(matrix) and matrix.format == "csr" and matrix.dtype == dtype):
            budget = after_holding(budget, 2 * dtype.itemsize * count, purpose)
        if is_stored or is_dask_array(matrix):
            matrix = matrix.tocsr() if is_stored else matrix.compute()
        check_entries(matrix, power)
        held.append(canonical_csr(matrix, dtype))
    return held, budget
