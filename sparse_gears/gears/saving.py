"""GEARS's part of a checkpoint: the factors and the history of each run that may still win."""

from dataclasses import asdict
from typing import NamedTuple

from ..core.misfit import Misfit
from ..core.problem import Problem
from ..core.starts import StartCounts
from ..core.state import State
from ..core.step import Step, history_from, history_table
from ..runtime.rounding import PRODUCT_ROUNDING
from .factors import Factor, Factors, Iterate


class SavedRun(NamedTuple):
    iterate: Iterate
    history: list[Step]
    misfits: list[float]


def state_of(counts: StartCounts, runs: list[tuple[Factors, list[Step]]]) -> State:
    arrays = {}
    for index, (factors, history) in enumerate(runs):
        arrays[f"U{index}"] = factors.U.block
        arrays[f"V{index}"] = factors.V.block
        arrays[f"history{index}"] = history_table(history)
    return State({"tally": asdict(counts), "splits": [factors.split for factors, _ in runs]}, arrays)


def read_state(state: State, problem: Problem) -> tuple[StartCounts, list[SavedRun]]:
    """Files of earlier releases hold more, which is not needed to go on."""
    with state.reading():
        saved = state.fields["tally"]
        counts = StartCounts(saved["seed"], saved["starts"], saved["repeats"], saved["seconds"])
        runs = []
        for index, split in enumerate(state.fields["splits"]):
            U = Factor(state.arrays[f"U{index}"], tuple(split))
            V = Factor(state.arrays[f"V{index}"], tuple(problem.degree - low for low in split))
            if any(factor.block.shape != (problem.size, factor.layout.width) for factor in (U, V)):
                raise ValueError("its factors do not fit its size")
            history = history_from(state.arrays[f"history{index}"])
            misfits = [(step.skew_distance / problem.norm) ** 2 for step in history]
            if history:
                iterate = Iterate(Factors(U, V), Misfit(misfits[-1], PRODUCT_ROUNDING))
                runs.append(SavedRun(iterate, history, misfits))
        return counts, runs
