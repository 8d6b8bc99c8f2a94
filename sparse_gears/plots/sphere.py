"""The picture of `sphere_map.py`: how near each λ is to being an eigenvalue."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

from .axes import MAP_DECADES, new_axes

if TYPE_CHECKING:
    from .sphere_map import SphereMap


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
        If P is not square, or has more than 400 rows.
    """
    from .sphere_map import sphere_map  # the command imports this module, and starts without SciPy

    found = sphere_map(P, weights, fixed, resolution)
    ax = ax or new_axes()
    degrees, peak = found.angles * 180 / math.pi, found.values.max()
    darkest = min(max(found.values.min(), peak / 10**MAP_DECADES), peak / 10)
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
