"""What each heuristic of ALS buys: the same solves with it and without it.

    python -m scaling_studies.heuristics

A heuristic is switched off by replacing the one function or number that turns it on. Work is counted in
passes over K, of all runs, so that part needs no quiet machine. The two that only save time are timed.
"""

import math
import statistics
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import sparse_gears as sg

from .clustered import alternating_quartic, transmission_lines
from .harness import Row, Study, require, run_study, sweep_seconds

ALS = "sparse_gears.solvers.als."
EXACT = 1e-11
"""A distance below this share of ‖K‖ counts as zero."""
SAME = 1e-6
"""Distances within this share of each other count as equal."""


class Trial(NamedTuple):
    heuristic: str
    switch: dict[str, Any]
    """What to replace, and by what."""
    inputs: str
    problems: list[tuple[Any, int]]
    options: dict[str, Any]


def _nothing(*_: Any) -> None:
    return None


def _of_split(m: int, degree: int, split: tuple[int, ...], seed: int, grading: float = 1) -> np.ndarray:
    """U∧V with random columns, U's of the degrees in `split`, each `grading` times lighter than the last."""
    rng, S = np.random.default_rng(seed), np.zeros((degree + 1, m, m))
    for column, low in enumerate(split):
        u, v = rng.standard_normal((low + 1, m)), rng.standard_normal((degree - low + 1, m))
        for i, j in np.ndindex(len(u), len(v)):
            S[i + j] += (np.outer(u[i], v[j]) - np.outer(v[j], u[i])) / grading**column
    return S


def _trials(quick: bool) -> Iterator[Trial]:
    seeds, m = range(1 if quick else 8), 12 if quick else 40
    one = {"n_starts": 1}
    dense = [(sg.gallery.random_skew(m, 2, rng=seed), m - 4) for seed in seeds]
    yield Trial("pole jumps", {ALS + "descent.has_poles": _nothing}, "random, rank m − 4", dense, one)
    mixed = [(_of_split(14, 4, (2, 0, 1), seed), 6) for seed in seeds]
    yield Trial("lowering a split", {ALS + "race.lowered": _nothing}, "exact, mixed splits", mixed, one)
    graded = [(_of_split(14, 2, (0, 1, 1), seed, grading=100), 6) for seed in seeds]
    yield Trial("grown starts", {ALS + "search._GRADED": 0}, "exact, graded columns", graded, {})
    grids = [
        (alternating_quartic(side), rank) for side in ([4] if quick else [4, 5, 6, 8]) for rank in (4, 10)
    ]
    yield Trial("shaking the start", {ALS + "starts._SHAKE": 0}, "small symmetric grids", grids, one)
    tall = [
        (_of_split(320, 2, (1, 1), seed) + sg.gallery.random_skew(320, 2, rng=seed), 8) for seed in seeds[:3]
    ]
    no_refinement = {ALS + "run.is_worth_refining": _nothing}
    yield Trial("refinement in the span", no_refinement, "tall, signal and noise", tall, one)
    no_leap = {ALS + "leap.Leaper.pays": _nothing}
    chains = [(transmission_lines(100 if quick else 700), 10)]
    yield Trial("the leap", no_leap, "transmission lines", chains, one)
    no_shift = {"sparse_gears.solvers.spectrum.subspace._TELLING_DEGREE": math.inf}
    yield Trial(
        "shift and invert", no_shift, "longer lines", [(transmission_lines(100 if quick else 2800), 10)], one
    )


@contextmanager
def _switched(switch: dict[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, replacement in switch.items():
            stack.enter_context(patch(name, replacement))
        yield


def _solve_all(trial: Trial) -> tuple[np.ndarray, int, int]:
    """The distances against ‖K‖, and the steps and passes of all runs."""
    steps: list[sg.Step] = []
    options = {"max_iter": 5000, "callback": steps.append, "threads": 1} | trial.options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sg.ConvergenceWarning)
        results = [sg.nearest(P, rank, **options) for P, rank in trial.problems]
    distances = np.array([max(result.skew_distance / result.skew_norm, EXACT) for result in results])
    return distances, len(steps), sum(step.passes for step in steps)


def _counted(trial: Trial) -> Row:
    distances, steps, passes = _solve_all(trial)
    with _switched(trial.switch):
        distances_without, steps_without, passes_without = _solve_all(trial)
    ratios = distances_without / distances
    return {
        "heuristic": trial.heuristic,
        "inputs": trial.inputs,
        "count": len(ratios),
        "farther_without": int(np.sum(ratios > 1 + SAME)),
        "nearer_without": int(np.sum(ratios < 1 - SAME)),
        "worst_ratio": float(ratios.max()),
        "steps": steps,
        "steps_without": steps_without,
        "passes": passes,
        "passes_without": passes_without,
    }


def counts(study: Study) -> None:
    study.write("heuristics_counts", map(_counted, _trials(study.quick)))


def _timed(heuristic: str, switch: dict[str, Any], P: Any, rank: int, **options: Any) -> Row:
    """The time of a step without it, against with it: the median of three pairs of solves."""
    ratios = []
    for _ in range(3):
        result = sg.nearest(P, rank, n_starts=1, **options)
        with _switched(switch):
            without = sg.nearest(P, rank, n_starts=1, **options)
        require(math.isclose(result.distance, without.distance, rel_tol=1e-2), "only the time changes")
        ratios.append(sweep_seconds(without.history) / sweep_seconds(result.history))
    return {"heuristic": heuristic, "time_without": statistics.median(ratios)}


def times(study: Study) -> None:
    warnings.simplefilter("ignore", sg.ConvergenceWarning)
    m = 20 if study.quick else 200
    hub, dense = sg.gallery.hub_graph(3000 if study.quick else 10**6, 1), sg.gallery.random_skew(m, 2)
    no_recycling = {"sparse_gears.runtime.recycling._LEAST_BYTES": math.inf}
    all_double = {ALS + "quasi_newton._CACHED_LENGTH": math.inf}
    rows = [
        _timed("recycling blocks", no_recycling, hub, 10, max_iter=6),
        _timed("single-precision memory", all_double, dense, m // 2, method="gears", max_iter=200),
    ]
    study.write("heuristics_times", rows)


if __name__ == "__main__":
    run_study(__doc__, {"counts": counts, "times": times})
