"""A map of the entries on which the change Δ falls."""

from typing import TYPE_CHECKING, Any

from ..runtime.errors import InputError
from .axes import MAP_DECADES, new_axes

if TYPE_CHECKING:
    from ..api.result import Result

_MOST_CELLS = 100  # along each side, so that a single one can be seen


def perturbation(result: "Result", *, ax: Any = None) -> Any:
    """Map where the change Δ falls, and name its leading entry.

    The colour is the share of the weighted ‖Δ‖², over all powers. Past 100 rows or columns a cell is a
    block of entries.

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
        raise InputError(
            "there is no change to draw: only a result of the highest singular rank has a perturbation, as "
            "distance_to_singularity gives it"
        )
    rows, columns = (np.linspace(0, n, min(n, _MOST_CELLS) + 1).round().astype(int) for n in result.shape)
    change = weighed(result.polynomial, result.perturbation, result.changes)
    shares = block_shares(change, np.array(result.weights or [1.0] * (result.degree + 1)), rows, columns)
    ax, lightest = ax or new_axes(), shares.max() / 10**MAP_DECADES
    cells = np.maximum(shares, lightest)
    mesh = ax.pcolormesh(columns - 0.5, rows - 0.5, cells, norm="log", vmin=lightest, cmap="Blues")
    cell = "entry" if shares.shape == result.shape else f"block of about {rows[1]:,}×{columns[1]:,} entries"
    ax.figure.colorbar(mesh, ax=ax, extend="min", label=f"share of the squared change, by {cell}")
    title = f"where the change of {result.skew_distance:.3g} falls"
    for place in (result.leading_entries or [])[:1]:
        ax.plot(place["column"], place["row"], "o", ms=12, mfc="none", mec="C1", mew=2, clip_on=False)
        title += f"\nlargest entry: {entry_name(place)} ({percent(place['share'], 2)})"
    ax.set(xlabel="column", ylabel="row", ylim=(result.size - 0.5, -0.5))
    ax.set_box_aspect(1)
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.set_title(title, fontsize="medium", parse_math=False)  # a label may hold dollar signs
    return ax
