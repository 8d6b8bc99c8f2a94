"""Is P singular, whatever its units?"""

import copy
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..diagnosis.effort import Effort, UndecidedError
from ..diagnosis.fault import Fault
from ..diagnosis.margin import margin_of
from ..diagnosis.terms import block_form
from ..diagnosis.verdict import Verdict, by_dominance, by_pattern, by_values, faulty_places
from ..linalg.cost import streaming_seconds
from ..polynomials.checks import check_entries, checked_matrices, working_dtype
from ..polynomials.foreign import is_dask_array
from ..polynomials.labels import labels_of
from ..polynomials.stored import StoredMatrix
from ..runtime.memory import MemoryLimit, resolve_limit
from ..runtime.threads import blas_threads, thread_count
from ..runtime.types import Matrix
from .checks import flag, non_negative, random_generator
from .diagnosis_report import Diagnosis


def diagnose(
    P: Any,
    *,
    margin: bool = True,
    rng: int | np.random.Generator | None = 0,
    time_limit: float | None = None,
    memory_limit: MemoryLimit = None,
) -> Diagnosis:
    """Whether det P(λ) = 0 for every λ, in any units; what is at fault if so, and the margin if not.

    Parameters
    ----------
    P, rng
        As for `nearest`. P is read into memory.
    margin : bool, optional
        False leaves out the margin, which takes some tens of factorizations.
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
    began, generator, wants_margin = time.perf_counter(), random_generator(rng), flag("margin", margin)
    limit = math.inf if time_limit is None else non_negative("time_limit", time_limit)
    effort = Effort(
        resolve_limit(memory_limit), lambda seconds: time.perf_counter() - began + seconds <= limit
    )
    P = list(P) if isinstance(P, Iterator) else P
    matrices = checked_matrices(P)
    found = Diagnosis(matrices[0].shape[0], len(matrices) - 1)
    try:
        with blas_threads(thread_count()):
            _fill_in(found, _in_memory(matrices, effort), wants_margin, generator, effort)
    except (UndecidedError, MemoryError, KeyboardInterrupt) as error:
        cause = str(error) or ("out of memory" if isinstance(error, MemoryError) else "interrupted")
        found.reason = f"{found.reason}; the rest is undecided: {cause}" if found.reason else cause
    _label(found, *labels_of(P))
    found.seconds = time.perf_counter() - began
    return found


def _fill_in(
    found: Diagnosis, matrices: list[Matrix], wants_margin: bool, rng: np.random.Generator, effort: Effort
) -> None:
    """Each fact is set as soon as it is known, so that a limit loses only those after it."""
    form = None
    # The verdict draws more or fewer numbers in other units, which must not change what comes after it.
    own_rng = copy.deepcopy(rng)
    if not (verdict := by_dominance(matrices, effort)):
        form = block_form(matrices, effort, keep_dense=False)
        if verdict := by_pattern(form):
            _note(found, verdict)
        is_faulty = faulty_places(form, own_rng, effort)
        verdict = verdict or by_values(is_faulty)
    _note(found, verdict)
    if form and verdict.singular:
        fault = Fault(form, is_faulty, rng, effort)
        found.rank = fault.rank
        found.equations = fault.equations().tolist()
        found.variables = fault.variables().tolist()
    elif wants_margin:
        form = form or block_form(matrices, effort, keep_dense=False)
        found.margin, found.rigorous, entries = margin_of(form, rng, effort)
        found.entries = [entry._asdict() for entry in entries]


def _note(found: Diagnosis, verdict: Verdict) -> None:
    found.singular, found.reason = verdict
    if verdict.singular:
        found.margin, found.rigorous = 0.0, True
    else:
        found.rank = found.size


def _label(found: Diagnosis, rows: list[str] | None, columns: list[str] | None) -> None:
    if rows and len(rows) == found.size:
        found.equation_labels = [rows[row] for row in found.equations]
        found.entries = [entry | {"row_label": rows[entry["row"]]} for entry in found.entries]
    if columns and len(columns) == found.size:
        found.variable_labels = [columns[column] for column in found.variables]
        found.entries = [entry | {"column_label": columns[entry["column"]]} for entry in found.entries]


def _in_memory(matrices: list[Matrix], effort: Effort) -> list[Matrix]:
    """As CSR or dense arrays, with checked entries."""
    dtype, held = working_dtype(matrices), []
    for power, matrix in enumerate(matrices):
        is_stored = isinstance(matrix, StoredMatrix)
        if isinstance(matrix, LinearOperator) and not is_stored:
            raise UndecidedError(f"coefficient {power} is an operator, whose entries are out of reach")
        count = matrix.nnz if is_stored or sp.issparse(matrix) else math.prod(matrix.shape)
        effort.spend(streaming_seconds(count, dtype), f"reading coefficient {power}")
        if is_stored or is_dask_array(matrix) or (sp.issparse(matrix) and matrix.format != "csr"):
            effort.hold(2 * dtype.itemsize * count, f"a copy of coefficient {power}")
        if is_stored or is_dask_array(matrix):
            matrix = matrix.tocsr() if is_stored else matrix.compute()
        check_entries(matrix, power)
        held.append(sp.csr_array(matrix.astype(dtype, copy=False)) if sp.issparse(matrix) else matrix)
    return held
