"""What `print(result)` shows."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .result import Result

_ROUTES = {
    "gears": "GEARS",
    "gears-svd": "GEARS-SVD",
    "newton": "Newton's method at nodes",
    "kernel": "prescribed kernel",
    "exact": "none needed",
}
_SHOWN_ERROR = 1e-7  # of the distance; a smaller one is beyond the digits that are printed


def summary(result: "Result") -> str:
    is_skew = result.structure == "skew"
    rows = {
        "problem": f"{result.size}x{result.size}, degree {result.degree}, rank at most {result.rank}",
        "structure": "S is skew-symmetric" if is_skew else "S is any singular polynomial",
    }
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
    else:
        rows["distance"] = _figure(result, "P")
    if shares := _shares(result):
        rows["change"] = shares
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
    return "\n".join(f"{name:<15}{text}" for name, text in rows.items())


def percent(share: float, digits: int = 3) -> str:
    """Rounded to that many digits, but never with an exponent for 100."""
    return f"{float(f'{100 * share:.{digits}g}'):g}%"


def _figure(result: "Result", whole: str) -> str:
    text = f"{result.skew_distance:.6g}"
    if result.distance_error > _SHOWN_ERROR * result.skew_distance > 0:
        text += f" ± {result.distance_error:.1g}"
    if result.skew_norm and result.weights is None:
        text += f"  ({percent(result.skew_distance / result.skew_norm, 4)} of {whole})"
    return text


def _shares(result: "Result") -> str:
    """How much of Δ falls on each coefficient."""
    if not result.perturbation_norms or not any(result.perturbation_norms):
        return ""
    return ", ".join(f"{norm:.3g} in power {power}" for power, norm in enumerate(result.perturbation_norms))
