"""The distance against the rank."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..runtime.errors import InputError
from .axes import WIDE, new_axes

if TYPE_CHECKING:
    from ..api.result import Result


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
    ax = ax or new_axes()
    ranks, distances = [result.rank for result in results], [result.distance for result in results]
    ax.plot(ranks, distances, "o-", markersize=4, label="found (an upper bound)")
    if lower_bounds is not None:
        ax.plot(ranks, lower_bounds, "--", color="C0", linewidth=1, label="lower bound")
        ax.fill_between(ranks, lower_bounds, distances, alpha=0.2)
    if cut_off := [(result.rank, result.distance) for result in results if not result.converged]:
        ax.plot(*zip(*cut_off, strict=True), "x", color="C3", markersize=9, label="not converged")
    if min(distances) > 0 and max(distances) > WIDE * min(distances):
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="rank", ylabel="distance ‖P − S‖")
    ax.legend()
    return ax
