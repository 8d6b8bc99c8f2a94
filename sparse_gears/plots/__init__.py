"""Plots of results and of inputs. They need Matplotlib, which the extra `plot` installs."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

from ..runtime.errors import InputError, MissingExtraError
from ..runtime.rounding import FACTOR_ROUNDING

if TYPE_CHECKING:
    from ..api.result import Result
    from .sphere_map import SphereMap

__all__ = ["convergence", "distance_curve", "least_singular_value", "perturbation"]

_UNRESOLVED = 1e-7  # of a distance: the default tolerance leaves smaller differences open
_LEAST_SPAN = 0.02  # of a distance, on its axis: a fall of a percent shows, and one of 1e-9 does not
_WIDE = 100  # the ratio of distances from which their axis is logarithmic
_FEW_STEPS = 60  # up to here each step gets a large marker
_TITLE_WIDTH = 70  # characters
_MOST_CELLS = 100  # along each side of a map of Δ, so that a single one can be seen
_MAP_DECADES = 4  # of colour under the map's peak; the wells at eigenvalues have no bottom


def distance_curve(
    results: Sequence["Result"], lower_bounds: Sequence[float] | None = None, *, ax: Any = None
) -> Any:
    """Draw the distance against the rank. Results that did not converge are crossed.

    Parameters
    ----------
    results : sequence of Result
    lower_bounds : sequence of float, optional
        One for each result. The bracket is shaded.
    ax : Axes, optional
        By default a new figure.

    Returns
    -------
    Axes
    """
    if not results:
        raise InputError("there are no results to draw")
    if lower_bounds is not None and len(lower_bounds) != len(results):
        raise InputError(f"there are {len(lower_bounds)} lower bounds for {len(results)} results")
    ax = ax or _new_axes()
    ranks, distances = [result.rank for result in results], [result.distance for result in results]
    ax.plot(ranks, distances, "o-", markersize=4, label="found (an upper bound)")
    if lower_bounds is not None:
        ax.plot(ranks, lower_bounds, "--", color="C0", linewidth=1, label="lower bound")
        ax.fill_between(ranks, lower_bounds, distances, alpha=0.2)
    if cut_off := [(result.rank, result.distance) for result in results if not result.converged]:
        ax.plot(*zip(*cut_off, strict=True), "x", color="C3", markersize=9, label="not converged")
    if min(distances) > 0 and max(distances) > _WIDE * min(distances):
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="rank", ylabel="distance ‖P − S‖")
    ax.legend()
    return ax


def convergence(result: "Result", *, ax: Any = None) -> Any:
    """Draw the steps of the run that gave a result.

    It shows the gap to the final distance, down to one part in 10⁷; or the distance itself, if the run was
    cut off or had next to nothing to gain.

    Parameters
    ----------
    result : Result
    ax : Axes, optional
        By default a new figure.

    Returns
    -------
    Axes
    """
    ax = ax or _new_axes()
    name = "skew distance" if result.structure == "skew" else "distance"
    name = name if result.weights is None else f"weighted {name}"
    distances = [step.skew_distance for step in result.history]
    # Newton's iterates are singular only in the limit, so they may lie on either side of it.
    gaps = [abs(distance - distances[-1]) for distance in distances]
    floor = _UNRESOLVED * result.skew_distance
    is_zero = result.weights is None and result.skew_distance <= FACTOR_ROUNDING * result.skew_norm
    if result.converged and not is_zero and sum(gap > floor for gap in gaps) > 1:
        _draw_steps(ax, result, [gap if gap > floor else math.nan for gap in gaps])
        ax.set(yscale="log", ylabel=f"gap to the final {name}")
        if floor:
            ax.axhspan(floor / 10, floor, color="0.9", label="under one part in 10⁷: not drawn")
            ax.set_ylim(bottom=floor / 10)
    else:
        _draw_distances(ax, result, distances)
        ax.set_ylabel(name)
    last = max(len(distances), 1)
    ax.set(xlabel="step", xlim=(-0.02 * last, max(1.02 * last, last + 1)))
    ax.locator_params(axis="x", integer=True)
    ax.legend(fontsize="small")
    status = f"{'converged' if result.converged else 'NOT converged'}: {result.stop_reason}"
    heading = f"rank {result.rank}: {name} {result.skew_distance:.6g}"
    ax.set_title(f"{heading}\n{textwrap.fill(status, _TITLE_WIDTH)}", fontsize="medium")
    return ax


def _draw_steps(ax: Any, result: "Result", heights: Sequence[float]) -> None:
    """A marker for each step, coloured by its kind, on a line through all of them."""
    marker = "o" if len(heights) <= _FEW_STEPS else "."
    steps = [pair for pair in zip(result.history, heights, strict=True) if not math.isnan(pair[1])]
    for kind in dict.fromkeys(step.kind for step, _ in steps):
        points = [(step.iteration, height) for step, height in steps if step.kind == kind]
        ax.plot(*zip(*points, strict=True), marker, markersize=4, label=f"{kind} step")
    ax.plot([step.iteration for step in result.history], heights, color="0.7", linewidth=1, zorder=1)


def _draw_distances(ax: Any, result: "Result", distances: Sequence[float]) -> None:
    _draw_steps(ax, result, distances)
    ax.axhline(result.skew_distance, color="0.4", linestyle=":", label=_final_level(result, distances))
    low, high = min([result.skew_distance, *distances]), max([result.skew_distance, *distances])
    if low > 0 and high > _WIDE * low:
        ax.set_yscale("log")
    elif high - low < _LEAST_SPAN * high:
        ax.set_ylim(low - _LEAST_SPAN * high / 2, high + _LEAST_SPAN * high / 2)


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
    return f"cut off; fell {fall} in the last {count} step{'s' * (count > 1)}"


def perturbation(result: "Result", *, ax: Any = None) -> Any:
    """Map where the change Δ falls, and name its leading entry.

    The colour is the share of the weighted ‖Δ‖², over all powers. Past 100 rows a cell is a block of entries.

    Parameters
    ----------
    result : Result
        With a `perturbation` that is not zero.
    ax : Axes, optional
        By default a new figure.

    Returns
    -------
    Axes
    """
    import numpy as np

    from ..api.locating import block_shares, weighed
    from ..api.summary import entry_name, percent

    if not any(result.perturbation_norms or [result.skew_distance]):
        raise InputError("there is no change to draw: the input, or its skew part, has this rank already")
    if result.perturbation is None:
        raise InputError("there is no change to draw: a result of a rank under m − 2 has no perturbation")
    edges = np.linspace(0, result.size, min(result.size, _MOST_CELLS) + 1).round().astype(int)
    change = weighed(result.polynomial, result.perturbation, result.changes)
    shares = block_shares(change, np.array(result.weights or [1.0] * (result.degree + 1)), edges)
    ax, lightest = ax or _new_axes(), shares.max() / 10**_MAP_DECADES
    cells = np.maximum(shares, lightest)
    mesh = ax.pcolormesh(edges - 0.5, edges - 0.5, cells, norm="log", vmin=lightest, cmap="Blues")
    cell = "entry" if result.size <= _MOST_CELLS else f"block of about {result.size / _MOST_CELLS:,.0f} rows"
    ax.figure.colorbar(mesh, ax=ax, extend="min", label=f"share of the squared change, by {cell}")
    title = f"where the change of {result.skew_distance:.3g} falls"
    for place in (result.leading_entries or [])[:1]:
        ax.plot(place["column"], place["row"], "o", ms=12, mfc="none", mec="C1", mew=2, clip_on=False)
        title += f"\nlargest entry: {entry_name(place)} ({percent(place['share'], 2)})"
    ax.set(xlabel="column", ylabel="row", aspect="equal", ylim=(result.size - 0.5, -0.5))
    ax.locator_params(integer=True)
    ax.set_title(title, fontsize="medium", parse_math=False)  # a label may hold dollar signs
    return ax


def least_singular_value(
    P: Any,
    *,
    weights: Iterable[float] | Literal["relative"] | None = None,
    fixed: int | Iterable[int] | None = None,
    resolution: int | None = None,
    ax: Any = None,
) -> Any:
    """Map the least change that makes λ an eigenvalue of P, over |λ| and arg λ.

    That is σ_min(P(λ)) / ‖(1/w₀, λ/w₁, …, λᵈ/w_d)‖. No singular polynomial is nearer than the highest point.
    The grid can miss a narrow peak, so `lower_bound` may give much more.

    Parameters
    ----------
    P, weights, fixed
        As for `distance_to_singularity` with the general structure.
    resolution : int, optional
        Angles in the grid, which has half as many moduli again; by default 64, falling to 24 with the size.
        Each point takes a dense SVD.
    ax : Axes, optional
        By default a new figure.

    Returns
    -------
    Axes

    Raises
    ------
    InputError
        If P has more than 400 rows.
    """
    from .sphere_map import sphere_map  # the command imports this module, and starts without SciPy

    found = sphere_map(P, weights, fixed, resolution)
    ax = ax or _new_axes()
    degrees, peak = found.angles * 180 / math.pi, found.values.max()
    darkest = min(max(found.values.min(), peak / 10**_MAP_DECADES), peak / 10)
    mesh = ax.pcolormesh(
        found.moduli, degrees, found.values, norm="log", vmin=darkest, vmax=peak, shading="gouraud"
    )
    ax.figure.colorbar(mesh, ax=ax, extend="min", label="least change that makes λ an eigenvalue")
    ax.set(xscale="log", xlim=found.moduli[[0, -1]], xlabel="|λ|")
    ax.set(ylim=(-180, 180), yticks=range(-180, 181, 90), ylabel="arg λ in degrees")
    if found.is_singular:
        ax.set_title("P is singular to rounding error: every λ is an eigenvalue", fontsize="medium")
        return ax
    _draw_eigenvalues(ax, found)
    row, column = divmod(found.values.argmax(), len(found.moduli))
    ax.plot(found.moduli[column], degrees[row], "*", ms=13, mfc="C3", mec="k", clip_on=False, label="highest")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=4, frameon=False, fontsize="small")
    ax.set_title(f"the distance to singularity is at least {_rounded_down(peak):.3g}", fontsize="medium")
    return ax


def _draw_eigenvalues(ax: Any, found: "SphereMap") -> None:
    (moduli, angles), (left, right) = found.eigenvalues.T, found.moduli[[0, -1]]
    style = {"mfc": "w", "mec": "k", "clip_on": False}
    if (is_shown := (left <= moduli) & (moduli <= right)).any():
        ax.plot(moduli[is_shown], angles[is_shown] * 180 / math.pi, "o", ms=4, label="eigenvalues", **style)
    for is_beyond, edge, marker, pole in (moduli < left, left, "<", "0"), (moduli > right, right, ">", "∞"):
        if count := is_beyond.sum():
            ax.plot(edge, 0, marker, ms=8, label=f"{count} at or near {pole}", **style)


def _rounded_down(bound: float) -> float:
    """To three digits, so that it stays a lower bound."""
    unit = 10.0 ** (math.floor(math.log10(bound)) - 2)
    return math.floor(bound / unit) * unit


def _new_axes() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise MissingExtraError("plotting", "Matplotlib", "plot") from None
    return pyplot.figure(layout="constrained").subplots()
