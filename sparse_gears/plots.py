"""Plots of results. They need Matplotlib, the extra `plot`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .runtime.errors import MissingExtraError

if TYPE_CHECKING:
    from .api.result import Result

__all__ = ["convergence", "distance_curve"]


def distance_curve(
    results: Sequence["Result"], lower_bounds: Sequence[float] | None = None, *, ax: Any = None
) -> Any:
    """Distance against rank, for what `sparse_gears.distance_curve` returns. Returns the axes.

    `lower_bounds`, one from `lower_bound` for each result, shades where the least distance lies.
    """
    ax = ax or _pyplot().figure(layout="constrained").subplots()
    ranks, distances = [result.rank for result in results], [result.distance for result in results]
    ax.plot(ranks, distances, "o-", markersize=4, label="found (an upper bound)")
    if lower_bounds is not None:
        ax.plot(ranks, lower_bounds, "--", color="C0", linewidth=1, label="lower bound")
        ax.fill_between(ranks, lower_bounds, distances, alpha=0.2)
    if cut_off := [(result.rank, result.distance) for result in results if not result.converged]:
        ax.plot(*zip(*cut_off, strict=True), "x", color="C3", markersize=9, label="not converged")
    if min(distances) > 0 and max(distances) > 100 * min(distances):
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="rank", ylabel="distance ‖P − S‖")
    ax.legend()
    return ax


def convergence(result: "Result", *, ax: Any = None) -> Any:
    """How far each step of the winning run was above the final skew distance. Returns the axes."""
    ax = ax or _pyplot().figure(layout="constrained").subplots()
    final = min((step.skew_distance for step in result.history), default=0.0)
    above = [step for step in result.history if step.skew_distance > final]
    for kind in dict.fromkeys(step.kind for step in above):
        points = [(step.iteration, step.skew_distance - final) for step in above if step.kind == kind]
        ax.semilogy(*zip(*points, strict=True), ".", label=kind)
    if above:
        ax.legend()
    status = "" if result.converged else " (not converged)"
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="step", ylabel="skew distance above the final one")
    ax.set_title(f"rank {result.rank}: skew distance {result.skew_distance:.6g}{status}")
    return ax


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise MissingExtraError("plotting", "Matplotlib", "plot") from None
    return pyplot
