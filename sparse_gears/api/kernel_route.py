"""The route through a prescribed kernel."""

from collections import deque
from collections.abc import Iterator

from ..coefficients.views import skew_part
from ..files.history import history_from, history_table
from ..files.records import Record
from ..operators.polynomial import CorrectedPolynomial
from ..runtime.threads import blas_threads
from ..runtime.types import Array
from ..solvers.kernel import KernelIterate, kernel_iterates
from ..solvers.misfit import rounded
from ..solvers.monitor import CutOff, Step
from .options import DEFAULT_TOL
from .outcome import Outcome
from .supervision import Supervisor
from .user_start import kernel_start


def solve_by_kernel(supervisor: Supervisor) -> Outcome | None:
    """None if it was cut off before its first step."""
    K, options, monitor = supervisor.K, supervisor.options, supervisor.monitor
    resumed = supervisor.resume(
        "kernel", lambda record: (record.arrays["kernel"], history_from(record.arrays["history"]))
    )
    start = resumed[0] if resumed else kernel_start(options.start, K, supervisor.rank, options.dtype(K))
    history: list[Step] = resumed[1] if resumed else []
    monitor.continue_after(history)
    last: KernelIterate | None = None

    def encode() -> Record | None:
        return (
            None if last is None else Record({}, {"kernel": last.kernel, "history": history_table(history)})
        )

    with blas_threads(1), supervisor.watching(encode):
        for taken, last in enumerate(_iterates(supervisor, options.max_kernel_degree, start), 1):
            history.append(_step(supervisor, last, len(history) + 1))
            monitor.report(history[-1])
            if taken == options.max_iter and not last.converged:
                raise CutOff(f"reached max_iter = {taken}")
    return None if last is None else _outcome(supervisor, last, history, supervisor.cut_off)


def constant_kernel(supervisor: Supervisor) -> Outcome:
    """The cheapest answer of this route, as a candidate beside ALS. No observer sees it."""
    with blas_threads(1):
        (last,) = deque(_iterates(supervisor, 0, None), maxlen=1)
    return _outcome(supervisor, last, [_step(supervisor, last, 1)], "")


def _iterates(supervisor: Supervisor, max_degree: int | None, start: Array | None) -> Iterator[KernelIterate]:
    K, options = supervisor.K, supervisor.options
    return kernel_iterates(
        K,
        supervisor.rank,
        dtype=options.dtype(K),
        tol=DEFAULT_TOL if options.tol is None else options.tol,
        rng=options.rng,
        memory_limit=options.memory_limit,
        max_degree=max_degree,
        start=start,
    )


def _step(supervisor: Supervisor, iterate: KernelIterate, number: int) -> Step:
    return supervisor.monitor.step(
        number, iterate.misfit, iterate.inner_iterations, iterate.passes, "kernel", 0
    )


def _outcome(supervisor: Supervisor, last: KernelIterate, history: list[Step], cut_off: str) -> Outcome:
    return Outcome(
        "kernel",
        CorrectedPolynomial(skew_part(supervisor.K), last.correction()),
        rounded(last.misfit),
        last.converged and not cut_off,
        f"{cut_off or last.note} (preconditioner: {last.preconditioner})",
        history,
        1,
        last.kernel,
        last.kernel_degree,
    )
