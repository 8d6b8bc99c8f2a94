"""From the driver's conclusion to the result that the user gets."""

import math
import time
from typing import Any

from ..solvers.changes import Changes, pattern_changes
from ..solvers.monitor import Stop
from ..solvers.question import Question
from .allowed import given_mask
from .driver import Conclusion
from .locating import leading_places
from .perturbation import coefficient_norms, perturbation
from .result import Result


def result_from(question: Question, conclusion: Conclusion, began: float, pattern: Any = None) -> Result:
    outcome, changes = conclusion.outcome, question.changes
    misfit, norm = max(outcome.misfit.value, 0.0), question.norm
    skew_distance = norm * math.sqrt(misfit)
    change = perturbation(question, outcome.polynomial)
    weights = question.weights
    return Result(
        distance=math.hypot(skew_distance, question.symmetric_norm),
        skew_distance=skew_distance,
        distance_error=norm * (math.sqrt(misfit + outcome.misfit.error) - math.sqrt(misfit)),
        skew_norm=question.K.input_norm,
        upper_bound=not conclusion.is_global,
        rank=question.rank,
        size=question.size,
        degree=question.degree,
        method=outcome.method,
        kernel_degree=outcome.kernel_degree,
        converged=conclusion.stop in (Stop.PROOF, Stop.TOLERANCE),
        stop_reason=conclusion.reason,
        stopped_by=conclusion.stop.value,
        iterations=len(outcome.history),
        starts=outcome.starts,
        history=outcome.history,
        polynomial=outcome.polynomial,
        kernel=outcome.kernel,
        kernel_side=outcome.kernel_side,
        structure=question.structure,
        weights=None if weights is None else question.free_weights.tolist(),
        symmetric_norm=question.outside_norm,
        perturbation=change,
        perturbation_norms=None if change is None else coefficient_norms(change),
        margin=conclusion.margin,
        changes=changes.kind if changes else None,
        allowed=changes if changes and changes.kind == "basis" else _mask_as_changes(question, pattern),
        **({} if change is None else leading_places(question, outcome.polynomial, change)),
        seconds=time.perf_counter() - began,
    )


def _mask_as_changes(question: Question, pattern: Any) -> Changes | None:
    grades, size = question.degree + 1, question.size
    if (mask := given_mask(pattern, grades, size)) is None:
        return None
    return pattern_changes("pattern", mask._replace(values=abs(mask.values) ** 0.0), None, grades, size)
