"""What each command does."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import scipy.sparse as sp

from .. import gallery, plots
from ..api.bounds import Bound, bound_details
from ..api.checks import even_rank
from ..api.curve import distance_curve
from ..api.diagnosis import diagnose
from ..api.diagnosis_report import Diagnosis
from ..api.nearest import distance_to_singularity, nearest, with_defaults
from ..api.options import asks_for_skew, checked_options
from ..api.posing import opened
from ..api.result import Result, load_result
from ..api.summary import percent
from ..api.system_pencil import system_pencil
from ..api.verification import verify
from ..driver.incumbent import closes
from ..io.loading import Loaded, read_polynomial, read_system
from ..io.readers.options import ReadOptions, checked_read_options
from ..polynomials.protocol import Coefficients
from ..runtime.errors import InputError, MissingExtraError, printable, warn
from ..runtime.memory import require_memory, resolve_limit
from . import exit_codes
from .outputs import check_outputs, save_plot
from .parser import solver_keywords

_DEMO_BYTES_PER_ROW = 700
_CONNECT_SECONDS = 10
_LEAST_BOUND_SHARE = 0.25  # of --time-limit, which the bound gets even if the solve took all of it


@dataclass
class Report:
    text: str
    fields: dict[str, Any]
    status: int = exit_codes.DONE
    failures: list[str] = field(default_factory=list)
    """Of files that could not be written. The figures are printed all the same, so that they are not lost."""

    def deliver(self, write: Callable[[], None]) -> None:
        try:
            write()
        except (InputError, OSError, MemoryError) as error:
            self.failures.append(str(error) or "out of memory")
        except KeyboardInterrupt:
            self.failures.append("interrupted while writing a file")


def _check(arguments: Namespace) -> Report:
    if arguments.system:
        loaded = read_system(arguments.files, _read_options(arguments), arguments.memory_limit)
        P: Any = system_pencil(*loaded.coefficients)
        heading = _sources(loaded, "ABCDE")
    else:
        loaded = _read(arguments)
        P, heading = loaded.coefficients, _sources(loaded)
    names = "margin", "precision", "zero_below", "index", "rng", "time_limit", "memory_limit"
    found = diagnose(P, **{name: getattr(arguments, name) for name in names})
    status = exit_codes.DONE if _is_complete(found, arguments) else exit_codes.CUT_OFF
    return Report(heading + str(found), {"sources": loaded.sources, **found.to_dict()}, status)


def _is_complete(found: Diagnosis, arguments: Namespace) -> bool:
    """Whether all that was asked for is decided. Only a square, regular P has a margin and an index."""
    if found.singular is None or found.rank is None:
        return False
    if found.singular:
        return bool(found.variables)
    lacks_margin = arguments.margin and not found.margin
    lacks_index = arguments.index and found.index is None
    return found.shape[0] != found.shape[1] or not (lacks_margin or lacks_index)


def _solve(arguments: Namespace) -> Report:
    with _problem(arguments) as (K, keywords, report):
        if arguments.start in ("spectral", "random"):
            keywords["start"] = arguments.start
        elif arguments.start is not None:
            keywords["start"] = _earlier_result(arguments, K)
        if arguments.command == "singular":
            result = distance_to_singularity(K, **_posed(arguments), **keywords)
        else:
            result = nearest(K, arguments.rank, structure=K.structure, weights=arguments.weights, **keywords)
        report.text += str(result)
        report.fields |= result.to_dict()
        if arguments.output is not None:
            report.deliver(partial(result.save, arguments.output))  # before a bound that may take long
        for bound in _bounds(arguments, K, [result], keywords):
            bracket = _bracket(result, bound)
            report.fields |= bracket
            trust = "rigorous" if bound.rigorous else "rests on an iterative estimate"
            # The symmetric part is the same at both ends, and would hide a gap in the rest.
            meets = bound.rigorous and closes(bound.skew_distance, result.skew_distance)
            is_closed = meets or not result.upper_bound
            verdict = "closed: the minimum is global" if is_closed else f"gap {percent(bracket['gap'], 2)}"
            report.text += (
                f"\nbracket        {bound.distance:.6g} <= least distance <= {result.distance:.6g}"
                f"  ({verdict})\nlower bound    {bound.method} ({trust})"
            )
    if arguments.plot is not None:
        report.deliver(partial(save_plot, arguments.plot, partial(plots.convergence, result)))
    if getattr(arguments, "plot_change", None) is not None:
        report.deliver(partial(save_plot, arguments.plot_change, partial(plots.perturbation, result)))
    report.status = exit_codes.DONE if result.converged else exit_codes.CUT_OFF
    return report


def _posed(arguments: Namespace) -> dict[str, Any]:
    """The keywords that define the problem. Without a structure, P decides it."""
    posed = {name: getattr(arguments, name, None) for name in ("structure", "fixed", "weights", "pattern")}
    options = checked_options(with_defaults(solver_keywords(arguments)))
    if posed["structure"] is None and asks_for_skew(options, arguments.command == "singular"):
        posed["structure"] = "skew"
    return posed


def _earlier_result(arguments: Namespace, K: Coefficients) -> Result:
    """With its S, if that needs the input and was made for this one."""
    with suppress(InputError):
        return load_result(arguments.start, K, memory_limit=arguments.memory_limit)
    return load_result(arguments.start, memory_limit=arguments.memory_limit)


def _curve(arguments: Namespace) -> Report:
    with _problem(arguments) as (K, keywords, report):
        results = distance_curve(
            K, arguments.ranks, structure=K.structure, weights=arguments.weights, **keywords
        )
        bounds = _bounds(arguments, K, results, keywords)
    rows = report.fields["results"] = [result.to_dict() for result in results]
    for row, result, bound in zip(rows, results, bounds, strict=False):
        row |= _bracket(result, bound)
    names = [
        "rank",
        "distance",
        "skew_distance",
        *(["lower_bound", "gap"] if bounds else []),
        "method",
        "converged",
    ]
    table = [
        names,
        *([f"{row[n]:.6g}" if isinstance(row[n], float) else row[n] for n in names] for row in rows),
    ]
    report.text += "\n".join("".join(f"{cell!s:<15}" for cell in line).rstrip() for line in table)
    if arguments.plot is not None:
        draw = partial(plots.distance_curve, results, [bound.distance for bound in bounds] or None)
        report.deliver(partial(save_plot, arguments.plot, draw))
    highest = min(max(arguments.ranks), *K.shape)
    is_whole = results[-1].rank >= (even_rank(highest) if K.structure == "skew" else highest)
    if not (is_whole and all(result.converged for result in results)):
        report.status = exit_codes.CUT_OFF
    return report


def _verify(arguments: Namespace) -> Report:
    path = arguments.result or arguments.files.pop()
    if not arguments.files:
        raise InputError("verify needs the input and then the result: sparse-gears verify FILE... RESULT")
    loaded, limit = _read(arguments), arguments.memory_limit
    saved = load_result(path, memory_limit=limit)
    structure = "general" if saved.changes else saved.structure
    with opened(loaded.coefficients, copy=False, structure=structure, memory_limit=limit) as K:
        outcome = verify(K, load_result(path, K, memory_limit=limit))
    status = exit_codes.DONE if outcome else exit_codes.NOT_VERIFIED
    return Report(_sources(loaded) + str(outcome), outcome.to_dict(), status)


def _convert(arguments: Namespace) -> Report:
    from ..io.store.building import convert

    names = "variables", "decimal", "mirror", "rectangular", "memory_limit", "overwrite"
    store = convert(arguments.files, arguments.output, **{name: getattr(arguments, name) for name in names})
    (p, q), degree = store[0].shape, len(store) - 1
    text = f"wrote {printable(arguments.output)}: {p}x{q}, degree {degree}"
    return Report(text, {"store": arguments.output, "size": p, "column_count": q, "degree": degree})


@contextmanager
def _problem(arguments: Namespace) -> Iterator[tuple[Coefficients, dict[str, Any], Report]]:
    """K, the keywords to solve with, and a report that says what was read."""
    check_outputs(arguments)
    keywords = {
        "progress": sys.stderr.isatty(),
        "memory_limit": arguments.memory_limit,
        **solver_keywords(arguments),
    }
    loaded = _demo_problem(arguments) if arguments.command == "demo" else _read(arguments)
    report = Report(_sources(loaded), {"sources": loaded.sources})
    with ExitStack() as stack:
        if arguments.scheduler is not None:
            keywords["client"] = stack.enter_context(_connect(arguments.scheduler))
        K = stack.enter_context(opened(loaded.coefficients, copy=False, **_posed(arguments), **keywords))
        del loaded
        yield K, keywords, report


def _read(arguments: Namespace) -> Loaded:
    return read_polynomial(arguments.files, _read_options(arguments), arguments.memory_limit)


def _read_options(arguments: Namespace) -> ReadOptions:
    return checked_read_options(
        arguments.variables, arguments.decimal, arguments.mirror, arguments.rectangular
    )


def _demo_problem(arguments: Namespace) -> Loaded:
    size = arguments.size
    if not size:
        raise InputError("--size must be at least 1")
    require_memory(
        size * _DEMO_BYTES_PER_ROW, resolve_limit(arguments.memory_limit), f"a demo of size {size}"
    )
    return Loaded(
        gallery.hub_graph(size, 1), [f"gallery.hub_graph({size}, 1)[{power}]" for power in range(2)]
    )


def _sources(loaded: Loaded, roles: Sequence[str] = ()) -> str:
    """A line for each matrix. Its role is its power, unless `roles` names it."""
    roles = roles or [f"power {power}" for power in range(len(loaded.sources))]
    lines = []
    for role, matrix, source in zip(roles, loaded.coefficients, loaded.sources, strict=False):
        entries = f", {matrix.nnz:,} entries" if sp.issparse(matrix) else ""
        lines.append(f"{role:<15}{printable(source)}{entries}\n")
    return "".join(lines)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise MissingExtraError("--scheduler", "dask.distributed", "dask") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def _bounds(
    arguments: Namespace, K: Coefficients, results: Sequence[Result], keywords: dict[str, Any]
) -> list[Bound]:
    """None after Ctrl-C or a failure: the results must still come out."""
    if not arguments.bound or results[-1].stopped_by == "interrupt":
        return []
    options: dict[str, Any] = _posed(arguments)
    options |= {"structure": results[0].structure, "memory_limit": arguments.memory_limit}
    bounds: list[Bound] = []
    limit = keywords.get("time_limit")
    try:
        for result in results:
            left = None if limit is None else max(limit - result.seconds, _LEAST_BOUND_SHARE * limit)
            if any("Ctrl-C" in bound.method for bound in bounds):  # it holds for all ranks
                left = 0
            bounds.append(
                bound_details(K, result.rank, time_limit=left, progress=keywords["progress"], **options)
            )
        return bounds
    except (KeyboardInterrupt, MemoryError, OSError) as error:
        warn(f"no lower bound: {str(error) or 'interrupted'}")
        return []


def _bracket(result: Result, bound: Bound) -> dict[str, Any]:
    return {
        "lower_bound": bound.distance,
        "skew_lower_bound": bound.skew_distance,
        "lower_bound_rigorous": bound.rigorous,
        "gap": max(0.0, 1 - bound.distance / result.distance)
        if result.distance and result.upper_bound
        else 0.0,
    }


COMMANDS: dict[str, Callable[[Namespace], Report]] = {
    "check": _check,
    "nearest": _solve,
    "singular": _solve,
    "demo": _solve,
    "curve": _curve,
    "verify": _verify,
    "convert": _convert,
}
