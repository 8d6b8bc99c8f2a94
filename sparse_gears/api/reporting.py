"""From the driver's conclusion to the result that the user gets."""

import math
from collections.abc import Callable
from typing import Any

from ..core.budget import Stop
from ..core.changes import Changes, pattern_changes
from ..core.problem import Problem
from ..driver.conclusion import Conclusion
from ..polynomials.polynomial import FactoredPolynomial
from ..polynomials.sketch import sketch
from ..verification.factor_rounding import factor_rounding
from ..verification.perturbation import coefficient_norms, perturbation
from .allowed import given_mask
from .locating import leading_places
from .result import Result


def result_from(
    problem: Problem, conclusion: Conclusion, clock: Callable[[], float], pattern: Any = None
) -> Result:
    solution, changes = conclusion.solution, problem.changes
    misfit, norm = max(solution.misfit.value, 0.0), problem.norm
    skew_distance = norm * math.sqrt(misfit)
    misfit_error = norm * (math.sqrt(misfit + solution.misfit.error) - math.sqrt(misfit))
    rounding = math.hypot(*problem.free_weights * factor_rounding(solution.polynomial))
    change = perturbation(problem, solution.polynomial)
    # Such an S is saved without the input that it is a correction of.
    needs_input = problem.K.matrices() is None and not isinstance(solution.polynomial, FactoredPolynomial)
    return Result(
        distance=math.hypot(skew_distance, problem.symmetric_norm),
        skew_distance=skew_distance,
        distance_error=misfit_error + rounding,
        skew_norm=problem.K.norm,
        upper_bound=not conclusion.is_global,
        rank=problem.rank,
        size=problem.size,
        column_count=problem.shape[1],
        degree=problem.degree,
        method=solution.method,
        kernel_degree=solution.kernel_degree,
        converged=conclusion.stop in (Stop.PROOF, Stop.TOLERANCE),
        stop_reason=conclusion.reason,
        stopped_by=conclusion.stop.value,
        iterations=len(solution.history),
        starts=solution.starts,
        history=solution.history,
        polynomial=solution.polynomial,
        kernel=solution.kernel,
        kernel_side=solution.kernel_side,
        structure=problem.structure,
        weights=problem.reported_weights,
        symmetric_norm=problem.outside_norm,
        perturbation=change,
        perturbation_norms=None if change is None else coefficient_norms(change),
        margin=conclusion.margin,
        sketch=sketch(problem.K) if needs_input else None,
        changes=changes.kind if changes else None,
        allowed=changes if changes and changes.kind == "basis" else _mask_as_changes(problem, pattern),
        **({} if change is None else leading_places(problem, solution.polynomial, change)),
        seconds=clock(),
    )


def _mask_as_changes(problem: Problem, pattern: Any) -> Changes | None:
    grades, size = problem.degree + 1, problem.size
    if (mask := given_mask(pattern, grades, size)) is None:
        return None
    return pattern_changes("pattern", mask._replace(values=abs(mask.values) ** 0.0), None, grades, size)
