"""How the distance falls along one run, or along several that are compared."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any, Literal

from ..runtime.errors import InputError, InputTypeError
from ..runtime.rounding import FACTOR_ROUNDING
from .axes import WIDE, new_axes

if TYPE_CHECKING:
    from ..api.result import Result

_X_LABELS = {"steps": "step", "inner_iterations": "inner iterations so far", "seconds": "seconds"}
_UNRESOLVED = 1e-7  # of a distance: the default tolerance leaves smaller differences open
_LEAST_SPAN = 0.02  # of a distance, on its axis: a fall of a percent shows, and one of 1e-9 does not
_FEW_STEPS = 60  # up to here each step gets a large marker
_TITLE_WIDTH = 70  # characters
_LINE_STYLES = "-", "--", "-.", ":"  # so that runs which coincide can both be seen


def convergence(
    result: "Result | Mapping[str, Result]",
    *,
    x: Literal["steps", "inner_iterations", "seconds"] = "steps",
    ax: Any = None,
) -> Any:
    """Draw the steps of the run that gave a result, or compare the runs of several results.

    It shows the gap to the least final distance, down to one part in 10⁷; or the distance itself, if the run
    that got there was cut off or had next to nothing to gain.

    Parameters
    ----------
    result : Result, or dict of Result
        A dict has results for one input and rank, and its keys label their lines.
    x : {"steps", "inner_iterations", "seconds"}, optional
        The horizontal axis. Steps and inner iterations are those of the run alone, and seconds count from the
        start of the call; so compare solvers with `n_starts=1`.
    ax : Axes, optional
        By default a new figure.

    Returns
    -------
    Axes
    """
    from ..api.checks import one_of

    one_of("x", x, _X_LABELS)
    results = list(result.values()) if isinstance(result, Mapping) else [result]
    _check_comparable(results)
    ax = ax or new_axes()
    if isinstance(result, Mapping):
        _draw_comparison(ax, result, x)
    else:
        _draw_run(ax, result, x)
    last = max((place for run in results for place in _places(run, x)), default=0) or 1
    ax.set(xlabel=_X_LABELS[x], xlim=(-0.02 * last, 1.04 * last))
    ax.locator_params(axis="x", integer=x != "seconds")
    return ax


def _check_comparable(results: Sequence["Result"]) -> None:
    from ..api.result import Result

    if not results:
        raise InputError("there are no results to draw")
    for result in results:
        if not isinstance(result, Result):
            raise InputTypeError(f"expected a Result or a dict of them, not {type(result).__name__}")
        for name in "rank", "degree", "structure", "weights", "changes":
            if getattr(result, name) != getattr(results[0], name):
                raise InputError(f"the results differ in `{name}`, so their distances do not compare")
        if not math.isclose(result.skew_norm, results[0].skew_norm, rel_tol=_UNRESOLVED):
            raise InputError("the results are for different inputs, so their distances do not compare")


def _places(result: "Result", x: str) -> Sequence[float]:
    """Of the steps, on the horizontal axis."""
    if x == "inner_iterations":
        return list(accumulate(step.inner_iterations for step in result.history))
    return [step.seconds if x == "seconds" else step.iteration for step in result.history]


def _distance_name(result: "Result") -> str:
    name = "skew distance" if result.structure == "skew" else "distance"
    return name if result.weights is None else f"weighted {name}"


def _shows_gaps(best: "Result", gaps: Sequence[float]) -> bool:
    """Gaps need a limit to be measured from, which is not zero, and at least two that are resolved."""
    is_zero = best.skew_distance <= (FACTOR_ROUNDING * best.skew_norm if best.weights is None else 0)
    resolved = [gap for gap in gaps if gap > _UNRESOLVED * best.skew_distance]
    return best.converged and not is_zero and len(resolved) > 1


def _scale_for_gaps(ax: Any, floor: float) -> None:
    ax.set_yscale("log")
    ax.axhspan(floor / 10, floor, color="0.9", label="under one part in 10⁷")
    ax.set_ylim(bottom=floor / 10)


def _scale_for_distances(ax: Any, distances: Sequence[float]) -> None:
    low, high = min(distances), max(distances)
    if low > 0 and high > WIDE * low:
        ax.set_yscale("log")
    elif high - low < _LEAST_SPAN * high:
        ax.set_ylim(low - _LEAST_SPAN * high / 2, high + _LEAST_SPAN * high / 2)


def _draw_comparison(ax: Any, results: Mapping[str, "Result"], x: str) -> None:
    """A line for each run, which ends in a dot if it converged and in a cross if not."""
    best = min(results.values(), key=lambda result: result.skew_distance)
    name, least, floor = _distance_name(best), best.skew_distance, _UNRESOLVED * best.skew_distance
    runs = [[step.skew_distance for step in run.history] or [run.skew_distance] for run in results.values()]
    distances = [distance for run in runs for distance in run]
    shows_gaps = _shows_gaps(best, [abs(distance - least) for distance in distances])
    for number, ((label, result), heights) in enumerate(zip(results.items(), runs, strict=True)):
        if shows_gaps:  # Unresolved gaps run along the middle of the band, to show where the run ends.
            heights = [max(abs(distance - least), floor / 3) for distance in heights]
        ax.plot(
            _places(result, x) or [result.seconds if x == "seconds" else 0],
            heights,
            linestyle=_LINE_STYLES[number % len(_LINE_STYLES)],
            marker="o" if result.converged else "x",
            markevery=[-1],
            label=str(label) if result.converged else f"{label} (not converged)",
        )
    if shows_gaps:
        _scale_for_gaps(ax, floor)
    else:
        _scale_for_distances(ax, distances)
    ax.set_ylabel(f"gap to the least {name}" if shows_gaps else name)
    ax.set_title(f"rank {best.rank}: least {name} {least:.6g}", fontsize="medium")
    ax.legend(fontsize="small")


def _draw_run(ax: Any, result: "Result", x: str) -> None:
    name, floor = _distance_name(result), _UNRESOLVED * result.skew_distance
    distances = [step.skew_distance for step in result.history]
    # Newton's iterates are singular only in the limit, so they may lie on either side of it.
    gaps = [abs(distance - distances[-1]) for distance in distances]
    if _shows_gaps(result, gaps):
        _draw_steps(ax, result, x, [gap if gap > floor else math.nan for gap in gaps])
        _scale_for_gaps(ax, floor)
        ax.set_ylabel(f"gap to the final {name}")
    else:
        _draw_steps(ax, result, x, distances)
        ax.axhline(result.skew_distance, color="0.4", linestyle=":", label=_final_level(result, distances))
        _scale_for_distances(ax, [result.skew_distance, *distances])
        ax.set_ylabel(name)
    status = f"{'converged' if result.converged else 'NOT converged'}: {result.stop_reason}"
    heading = f"rank {result.rank}: {name} {result.skew_distance:.6g}"
    ax.set_title(f"{heading}\n{textwrap.fill(status, _TITLE_WIDTH)}", fontsize="medium")
    ax.legend(fontsize="small")


def _draw_steps(ax: Any, result: "Result", x: str, heights: Sequence[float]) -> None:
    """A marker for each step, coloured by its kind, on a line through all of them."""
    places, marker = _places(result, x), "o" if len(heights) <= _FEW_STEPS else "."
    by_kind: dict[str, list[tuple[float, float]]] = {}
    for step, place, height in zip(result.history, places, heights, strict=True):
        if not math.isnan(height):
            by_kind.setdefault(step.kind, []).append((place, height))
    for kind, points in by_kind.items():
        ax.plot(*zip(*points, strict=True), marker, markersize=4, label=f"{kind} step")
    ax.plot(places, heights, color="0.7", linewidth=1, zorder=1)


def _final_level(result: "Result", distances: Sequence[float]) -> str:
    """What there is to say of the line at the final distance."""
    if not distances:
        return "the answer, found without a step"
    if len(distances) == 1:
        return "the answer, found in one step" if result.converged else "cut off here, after one step"
    count = len(distances) - 1 if result.converged else math.ceil(len(distances) / 10)
    before = distances[-1 - count]
    fall = f"{100 * (before - distances[-1]) / (before or 1):.3g}%"
    if result.converged:
        return f"the answer, {fall} under step 1"
    return f"cut off; fell {fall} in the last {count} {'steps' if count > 1 else 'step'}"
