"""What every method promises for every structure: limits, callbacks, Ctrl-C, resuming and `n_starts`."""

from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np
import pytest
from dense_truth import dense, mirror_image

import sparse_gears as sg

pytestmark = pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")


class Case(NamedTuple):
    method: str
    structure: str
    kind: str = "dense"
    """Or "sparse" at a low rank, or "pattern"."""

    @property
    def P(self):
        if self.kind == "sparse":
            return sg.gallery.hub_graph(400, 2)
        size = {"skew": 12, "general": 6}.get(self.structure, 5) if self.kind == "dense" else 3
        P = np.random.default_rng(1).normal(size=(3, size, size))
        return (P + mirror_image(P, self.structure)) / 2

    def solve(self, **keywords):
        """The result, after its S has been held against dense arithmetic."""
        P, keywords = self.P, {"method": self.method, "n_starts": 1, **keywords}
        if self.method == "kernel" or self.kind == "pattern":
            keywords["max_kernel_degree"] = 2
        if self.kind == "sparse":
            result = sg.nearest(P, 4, **keywords)
        else:
            pattern = self.kind == "pattern"
            result = sg.distance_to_singularity(P, structure=self.structure, pattern=pattern, **keywords)
        S = result.polynomial.toarray()
        assert np.linalg.norm(S - mirror_image(S, self.structure)) < 1e-12 * np.linalg.norm(S)
        assert result.distance == pytest.approx(np.linalg.norm(dense(P) - S), rel=1e-8)
        value = np.tensordot(np.exp(0.9j * np.arange(len(S))), S, 1)
        assert np.linalg.svdvals(value)[result.rank] < 1e-10 * np.linalg.norm(S)
        return result


CASES = [
    *(
        Case(method, "skew", kind)
        for method in ("gears", "gears-svd", "auto")
        for kind in ("dense", "sparse")
    ),
    *(Case(method, structure) for method in ("newton", "kernel") for structure in ("skew", "general")),
    Case("auto", "general"),
    Case("auto", "even"),
    Case("newton", "symmetric"),
    Case("newton", "palindromic"),
    Case("kernel", "symmetric"),
    Case("auto", "general", "pattern"),
]
each_case = pytest.mark.parametrize("case", CASES, ids="-".join)


@cache
def unbroken(case):
    """The result of a solve that nothing stops, and its steps."""
    steps = []
    return case.solve(callback=steps.append), steps


def halfway(case):
    return max(1, len(unbroken(case)[1]) // 2)


def at_step(number, action):
    """A callback that returns `action()` at that step, counted over all runs, and fails at a later one."""
    numbers = count(1)

    def callback(step):
        seen = next(numbers)
        assert seen <= number
        return action() if seen == number else None

    return callback


def raising(error):
    def action():
        raise error

    return action


@pytest.fixture
def step_clock(monkeypatch):
    """A list whose length the solve takes for its seconds. Its `append` is a callback."""
    steps = []
    monkeypatch.setattr("sparse_gears.api.nearest.stopwatch", lambda: lambda: float(len(steps)))
    return steps


@each_case
def test_the_callback_sees_the_steps_of_the_history(case):
    result, steps = unbroken(case)
    assert (result.converged, result.stopped_by) == (True, "tolerance")
    assert [step.iteration for step in result.history] == list(range(1, result.iterations + 1))
    assert {step.seconds for step in result.history} <= {step.seconds for step in steps}
    assert np.all(np.diff([step.seconds for step in steps]) >= 0)


@each_case
def test_rng_fixes_the_answer_however_slow_the_clock(case, step_clock):
    assert case.solve(callback=step_clock.append).distance == unbroken(case)[0].distance


@each_case
@pytest.mark.parametrize("action", [lambda: True, raising(StopIteration)], ids=["True", "StopIteration"])
def test_the_callback_stops_the_solve(case, action):
    result = case.solve(callback=at_step(halfway(case), action))
    assert (result.converged, result.stopped_by) == (False, "callback")


@each_case
@pytest.mark.parametrize("kind", [np.linalg.LinAlgError, MemoryError, KeyError])
def test_an_error_of_the_callback_reaches_the_caller(case, kind):
    with pytest.raises(kind, match="the caller's own"):
        case.solve(callback=at_step(halfway(case), raising(kind("the caller's own"))))


@each_case
def test_ctrl_c_keeps_an_answer_no_further_than_the_first(case):
    with pytest.warns(sg.ConvergenceWarning, match="Ctrl-C"):
        result = case.solve(callback=at_step(halfway(case), raising(KeyboardInterrupt)))
    assert (result.converged, result.stopped_by) == (False, "interrupt")
    assert result.distance <= unbroken(case)[1][0].distance * (1 + 1e-6)


@each_case
@pytest.mark.parametrize("share", [0, 1])
def test_the_time_limit_ends_the_solve_with_an_answer(case, share, step_clock):
    limit = share * halfway(case)
    with pytest.warns(sg.ConvergenceWarning, match="time limit"):
        result = case.solve(time_limit=limit, callback=step_clock.append)
    assert (result.converged, result.stopped_by) == (False, "time_limit")
    assert len(step_clock) <= limit + 1


@each_case
def test_a_stopped_solve_goes_on_from_its_checkpoint(case, tmp_path):
    path, steps = tmp_path / "state.npz", []
    stopped = case.solve(checkpoint=path, callback=at_step(halfway(case), lambda: True))
    assert case.solve(checkpoint=path, time_limit=0).distance <= stopped.distance * (1 + 1e-6)
    resumed = case.solve(checkpoint=path, callback=steps.append)
    assert resumed.converged
    assert resumed.distance <= stopped.distance * (1 + 1e-6)
    assert steps[0].iteration > 1
    assert [step.iteration for step in resumed.history] == list(range(1, resumed.iterations + 1))
    assert np.all(np.diff([step.seconds for step in resumed.history]) >= 0)


@each_case
def test_a_finished_solve_is_never_lost_from_its_checkpoint(case, tmp_path):
    path = tmp_path / "state.npz"
    saved = case.solve(checkpoint=path).distance
    for keywords in {"time_limit": 0}, {"max_iter": 1}, {"callback": lambda step: True}, {"rng": 7}:
        assert case.solve(checkpoint=path, **keywords).distance <= saved * (1 + 1e-6), keywords


@each_case
def test_n_starts_is_honoured_and_loses_nothing(case):
    one, three = unbroken(case)[0], case.solve(n_starts=3)
    assert (one.starts, three.starts) == (1, 3)
    assert three.distance <= one.distance * (1 + 1e-6)
