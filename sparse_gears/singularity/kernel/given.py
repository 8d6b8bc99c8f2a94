"""The kernels that a search is given: by a checkpoint, by the caller, or by an earlier answer."""

from collections.abc import Sequence

import numpy as np

from ...core.method import Start
from ...core.options import Guess, Options
from ...core.problem import Problem
from ...core.state import State
from ...core.step import history_from
from ...runtime.errors import InputError
from ...runtime.types import Array
from .best import BestKernel
from .dense.scaling import scaling_for
from .search import KernelSearch
from .shape import has_independent_columns, kernel_columns
from .sparse.candidate import SparseChange


def take_given_kernels(
    searches: Sequence[KernelSearch], best: BestKernel, options: Options, start: Start
) -> None:
    """Make the nearest of them the best kernel. Each is tried on every side."""
    problem, kernels = best.problem, []
    if start.incumbent and start.incumbent.kernel is not None:
        kernels.append(start.incumbent.kernel)
        best.history = list(start.incumbent.history)
    if start.saved:
        with start.saved.reading():
            kernels += _restore(best, start.saved)
    guess = options.start.kernel if isinstance(options.start, Guess) else None
    if guess is not None and np.can_cast(guess.dtype, problem.dtype):
        kernels.append(_checked(problem, guess))
    for kernel in kernels:
        for search in searches:
            search.take(kernel)
    best.report_gain()


def _restore(best: BestKernel, saved: State) -> list[Array]:
    """Set the history. Set the candidate too if the state holds its change, and else return its kernel."""
    problem = best.problem
    kernel, best.history = _checked(problem, saved.arrays["kernel"]), history_from(saved.arrays["history"])
    if "delta" in saved.arrays:
        best.candidate = SparseChange.from_arrays(problem, saved.fields["side"], saved.arrays)
        return []
    # Formats 1 and 2 name no side, and have a skew pencil's kernel in the variable that levels its weights.
    is_skew_pencil = problem.structure == "skew" and problem.degree == 1
    if "side" not in saved.fields and is_skew_pencil and not problem.has_fixed:
        return [scaling_for(problem).in_input_variable(kernel)]
    return [kernel]


def _checked(problem: Problem, kernel: Array) -> Array:
    size, columns = problem.size, kernel_columns(problem)
    if kernel.ndim != 2 or len(kernel) != size or not kernel.size or kernel.shape[1] % columns:
        raise InputError(
            f"start has shape {kernel.shape}, but a kernel for this rank has {size} rows"
            f" and a multiple of {columns} columns"
        )
    if not np.can_cast(kernel.dtype, problem.dtype):
        raise InputError("start is complex, but the answer is to be real; pass field='complex'")
    if not (np.isfinite(kernel).all() and has_independent_columns(kernel, columns)):
        raise InputError("the columns of the kernel in start must be finite and linearly independent")
    return kernel
