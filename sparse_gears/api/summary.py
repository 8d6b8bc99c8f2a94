"""What `print(result)` shows."""

import math
from types import SimpleNamespace
from typing import Any

from ..runtime.errors import printable

_ROUTES = {
    "gears": "GEARS",
    "gears-svd": "GEARS-SVD",
    "als": "alternating least squares",
    "newton": "Newton's method at nodes",
    "kernel": "prescribed kernel",
    "exact": "none needed",
}
_STRUCTURES = {"skew": "S is skew-symmetric", "general": "S is any singular polynomial"}
_CHANGES = {
    "pattern": "keeps the pattern",
    "entrywise": "keeps the zeros, and each entry's change is relative to it",
    "basis": "a combination of the basis; the distance is that of its parameters",
}
FRAGILE = 0.02
"""A margin within the uncertainty that measured data commonly have."""

_UNITS_EXPLAIN = 30  # margin over relative distance; evenly scaled inputs of some hundred rows stay under it
_SHOWN_INDICES, _SHOWN_ENTRIES = 5, 3  # which fill a line
_SHOWN_ERROR = 1e-7  # of the distance; a smaller one is beyond the digits that are printed


def summary(fields: dict[str, Any]) -> str:
    """From the plain fields of a result."""
    result = SimpleNamespace(**fields)
    is_skew = result.structure == "skew"
    rows = {
        "problem": f"{result.size}x{result.column_count}, degree {result.degree}, rank at most {result.rank}",
        "structure": _STRUCTURES.get(result.structure, f"S is {result.structure}"),
    }
    if result.structure == "general" and result.rank != min(result.size, result.column_count) - 1:
        rows["structure"] = "S is any polynomial of that rank"
    if result.changes:
        rows["S - P"] = _CHANGES[result.changes]
    if result.weights is not None:
        rows["weights"] = ", ".join(f"{weight:.3g}" if weight else "fixed" for weight in result.weights)
    if is_skew:
        rows |= {"distance": f"{result.distance:.6g}", "skew distance": _figure(result, "the skew part")}
        whole = math.hypot(result.skew_norm, result.symmetric_norm)
        rows["symmetric part"] = f"{result.symmetric_norm:.6g}"
        if result.symmetric_norm:
            rows["symmetric part"] += (
                f"  ({percent(result.symmetric_norm / whole)} of P), which S cannot match"
            )
    elif result.symmetric_norm:
        rows["distance"] = f"{result.distance:.6g}"
        rows["of which"] = f"{_figure(result, 'that part')} from the {result.structure} part of P"
    else:
        rows["distance"] = _figure(result, "P")
    if shares := _shares(result):
        rows["change"] = shares
    rows |= _places(result)
    if result.margin:
        rows["margin"] = f"{result.margin:.3g} in any units: {_meaning_of_margin(result)}"
    status = "an upper bound on the least distance" if result.upper_bound else "the least distance"
    if result.upper_bound and result.method != "kernel":
        status += ", from local descent"
    route = _ROUTES.get(result.method, result.method)
    if result.kernel_degree is not None:
        route += f" of degree {result.kernel_degree}"
    starts = f", best of {result.starts} starts" if result.starts > 1 else ""
    rows |= {
        "this is": status,
        "route": route,
        "converged" if result.converged else "NOT converged": result.stop_reason,
        "work": f"{result.iterations} step{'s' * (result.iterations != 1)}{starts}, {result.seconds:.3g} s",
    }
    return "\n".join(f"{name:<15}{printable(text)}" for name, text in rows.items())


def entry_name(place: dict[str, Any]) -> str:
    """By its labels, if it has any."""
    row, column = (place.get(f"{axis}_label", place[axis]) for axis in ("row", "column"))
    return f"[{row}, {column}] of power {place['power']}"


def _places(result: SimpleNamespace) -> dict[str, str]:
    def index(place: dict[str, Any]) -> str:
        return str(place.get("label", place["index"]))

    kinds = [
        ("in rows", result.leading_rows, index, _SHOWN_INDICES),
        ("in columns", result.structure == "general" and result.leading_columns, index, _SHOWN_INDICES),
        ("in entries", result.leading_entries, entry_name, _SHOWN_ENTRIES),
    ]
    return {
        title: ", ".join(f"{name(place)} ({percent(place['share'], 2)})" for place in places[:count])
        for title, places, name, count in kinds
        if places
    }


def _meaning_of_margin(result: SimpleNamespace) -> str:
    relative = math.hypot(*result.perturbation_norms or [result.skew_distance]) / result.skew_norm
    if result.margin < FRAGILE:
        return "P may be fragile, and diagnose (sparse-gears check) names the entries"
    if result.margin < _UNITS_EXPLAIN * relative:
        return "no smaller relative change of the entries makes P singular"
    return "P is sound, and the distance is small because of its units or its size"


def percent(share: float, digits: int = 3) -> str:
    """Rounded to that many digits, but never with an exponent for 100."""
    return f"{float(f'{100 * share:.{digits}g}'):g}%"


def _figure(result: SimpleNamespace, whole: str) -> str:
    text = f"{result.skew_distance:.6g}"
    if result.distance_error > _SHOWN_ERROR * result.skew_distance > 0:
        text += f" ± {result.distance_error:.1g}"
    if result.skew_norm and result.weights is None and result.changes in (None, "pattern"):
        text += f"  ({percent(result.skew_distance / result.skew_norm, 4)} of {whole})"
    return text


def _shares(result: SimpleNamespace) -> str:
    """How much of Δ falls on each coefficient."""
    if not result.perturbation_norms or not any(result.perturbation_norms):
        return ""
    return ", ".join(f"{norm:.3g} in power {power}" for power, norm in enumerate(result.perturbation_norms))
