"""The record of a race: a `Step` for each step, and the state for a checkpoint.

A checkpoint holds the counts of the starts, and the factors and history of each run that may still win.
"""

from dataclasses import asdict, dataclass

from ..core.budget import Budget
from ..core.misfit import Misfit
from ..core.starts import StartCounts
from ..core.state import State
from ..core.step import history_from, history_table
from ..runtime.rounding import PRODUCT_ROUNDING
from .factors import Factor, Factors, Iterate
from .race import Race, Run
from .target import Target
from .variant import Variant


@dataclass
class Recorder:
    race: Race
    target: Target
    variant: Variant
    counts: StartCounts
    budget: Budget

    @property
    def has_answer(self) -> bool:
        return any(run.history for run in self.race.runs)

    def record(self, run: Run, kind: str) -> None:
        """Add a step with all the work since the last one, and show it to the budget's observers."""
        solver, target = self.race.settings.solver, self.target
        iteration = len(run.history) + 1
        step = self.budget.step(iteration, run.misfit, solver.iterations, target.passes, kind, run.number)
        run.history.append(step._replace(inner_residuals=tuple(solver.residuals)))
        solver.iterations, solver.residuals, target.passes = 0, [], 0

        passes_per_step = 1 if self.variant.is_dense else 2
        self.counts.seconds += self.variant.step_seconds * step.passes / passes_per_step
        target.check = self.budget.check  # There is an S now, so any work may be cut off.
        self.budget.report(run.history[-1], self.state)

    def state(self) -> State:
        arrays, splits = {}, []
        for index, run in enumerate(run for run in self.race.runs if run.history):
            factors = self.variant.extended(run.iterate().factors)
            splits.append(factors.split)
            arrays[f"U{index}"] = factors.U.block
            arrays[f"V{index}"] = factors.V.block
            arrays[f"history{index}"] = history_table(run.history)
        return State({"tally": asdict(self.counts), "splits": splits}, arrays)

    def resume(self, state: State) -> None:
        """Enter the saved runs into the race."""
        K = self.variant.K
        with state.reading():
            for index, split in enumerate(state.fields["splits"]):
                U = Factor(state.arrays[f"U{index}"], tuple(split))
                V = Factor(state.arrays[f"V{index}"], tuple(K.degree - low for low in split))
                p, q = self.variant.input_shape
                if (U.block.shape, V.block.shape) != ((p, U.layout.width), (q, V.layout.width)):
                    raise ValueError("its factors do not fit its size")
                history = history_from(state.arrays[f"history{index}"])
                if not history:  # Earlier releases also saved runs that had not begun.
                    continue
                misfits = [(step.skew_distance / K.norm) ** 2 for step in history]
                factors = self.variant.restricted(Factors(U, V))
                run = self.race.enter(Iterate(factors, Misfit(misfits[-1], PRODUCT_ROUNDING)))
                run.number, run.history, run.misfits = history[0].run, history, misfits
                self.race.entered = max(self.race.entered, run.number + 1)


def saved_counts(state: State) -> StartCounts:
    with state.reading():
        saved = state.fields["tally"]
        return StartCounts(saved["seed"], saved["starts"], saved["repeats"], saved["seconds"])
