"""Limits that must hold inside a solve: memory, the time limit, Ctrl-C, and resuming on the same path."""

import tracemalloc

import numpy as np
import pytest
from dense_truth import FIELDS, assert_honest, gaussian, low_rank

import sparse_gears as sg
from sparse_gears.core.monitor import Monitor
from sparse_gears.gears import core, race, sweeps
from sparse_gears.gears.effort import als_memory, is_nearly_square
from sparse_gears.gears.quasi_newton import definite_inverse
from sparse_gears.gears.wedge_operator import WedgeOperator
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.polynomials.layout import pairing
from sparse_gears.spectrum import normal

pytestmark = pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")


def peak_of(work):
    pairing.cache_clear()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize(
    ("m", "degree", "rank", "method"),
    [
        (6, 120, 2, "gears"),
        (6, 40, 2, "auto"),
        (30, 40, 4, "gears"),
        (60, 2, 40, "auto"),
        (1500, 16, 2, "gears"),
        (1500, 16, 2, "gears-svd"),
        (3000, 4, 6, "auto"),
        (20_000, 1, 10, "auto"),
    ],
)
def test_the_memory_estimate_holds_at_any_degree(m, degree, rank, method):
    K = as_coefficients(sg.gallery.hub_graph(m, degree) if m > 300 else sg.gallery.random_skew(m, degree))
    estimate = als_memory(K, rank // 2, K.dtype, method, is_nearly_square(K, rank // 2))

    def solve(steps):
        sg.nearest(K, rank, method=method, n_starts=1, max_iter=steps, memory_limit=estimate, threads=1)

    solve(2)  # loads the compiled code
    assert estimate / 5 < peak_of(lambda: solve(8)) < estimate


def test_the_memory_of_a_sparse_solve_grows_like_m():
    peaks = []
    for m in 10_000, 10_000, 40_000:  # the first loads the compiled code
        K = as_coefficients(sg.gallery.hub_graph(m, 1))
        peaks.append(peak_of(lambda K=K: sg.nearest(K, 4, n_starts=1, max_iter=5, threads=1)))
    assert peaks[2] < 4.2 * peaks[1]


@pytest.mark.parametrize("field", FIELDS)
def test_a_gram_matrix_that_rounding_made_indefinite_gets_a_true_inverse(field):
    T = gaussian(np.random.default_rng(0), field, 8, 5)
    gram = T @ T.conj().T - 1e-11 * np.eye(8)
    inverse = definite_inverse(np.triu(gram))
    assert np.linalg.eigvalsh(inverse)[0] > 0
    np.testing.assert_allclose(gram @ inverse @ T, T, atol=1e-4)
    with pytest.raises(np.linalg.LinAlgError):
        definite_inverse(np.triu(gram - np.eye(8)))


class Products:
    """Counts the products of inner solves, and lets each take a second on the monitor's clock."""

    def __init__(self, monkeypatch, interrupt_at=None):
        self.count, times = 0, WedgeOperator.times

        def counted(operator, vector):
            self.count += 1
            if self.count == interrupt_at:
                raise KeyboardInterrupt
            return times(operator, vector)

        monkeypatch.setattr(WedgeOperator, "times", counted)
        monkeypatch.setattr(core, "_FIRST_ROUND_SECONDS", 0)  # as if the problem were large
        monkeypatch.setattr(Monitor, "clock", lambda monitor: (self.count, monitor.time_limit))


LONG_SWEEP = {"method": "gears", "inner_tol": 0, "n_starts": 1}


@pytest.mark.parametrize("solver", ["lsmr", "lsqr"])
def test_the_time_limit_ends_a_long_first_half_step(solver, monkeypatch):
    P, products = sg.gallery.random_skew(24, 2), Products(monkeypatch)
    result = sg.nearest(P, 20, time_limit=12, solver=solver, **LONG_SWEEP)
    assert products.count <= 13
    assert "time limit" in result.stop_reason
    assert not result.converged
    assert result.skew_distance < 0.8 * result.skew_norm
    assert_honest(P, result)


def test_rounds_reach_the_solution_of_an_unbroken_inner_solve(monkeypatch):
    P = sg.gallery.random_skew(12, 2)
    whole = sg.nearest(P, 8, max_iter=1, **LONG_SWEEP)
    Products(monkeypatch)
    assert sg.nearest(P, 8, max_iter=1, **LONG_SWEEP).distance == pytest.approx(whole.distance, rel=1e-9)


@pytest.mark.parametrize("where", ["the first half-step", "between the half-steps"])
def test_ctrl_c_in_the_first_sweep_gives_an_answer(where, monkeypatch):
    P = sg.gallery.random_skew(24, 2)
    if where == "the first half-step":
        Products(monkeypatch, interrupt_at=12)
    else:
        half_step = sweeps.half_step

        def first_only(target, fixed, previous, sign, *rest):
            if sign > 0:
                raise KeyboardInterrupt
            return half_step(target, fixed, previous, sign, *rest)

        monkeypatch.setattr(sweeps, "half_step", first_only)
    try:
        result = sg.nearest(P, 20, **LONG_SWEEP)
    except KeyboardInterrupt:
        pytest.fail("the work was lost")
    assert result.stop_reason.startswith("interrupted")
    assert (result.iterations, result.converged) == (1, False)
    assert result.skew_distance < 0.8 * result.skew_norm
    assert_honest(P, result)


def test_the_time_limit_ends_a_leap_and_is_not_taken_for_convergence(monkeypatch):
    P, products = sg.gallery.convection(40), []
    leap = max(sg.nearest(P, 6).history, key=lambda step: step.passes)
    recur_rows = normal.recur_rows
    monkeypatch.setattr(normal, "recur_rows", lambda *given: products.append(recur_rows(*given)))
    monkeypatch.setattr(Monitor, "clock", lambda monitor: (len(products), monitor.time_limit))
    result = sg.nearest(P, 6, time_limit=6)
    assert (result.iterations, result.converged) == (leap.iteration, False)
    assert result.history[-1].passes < leap.passes / 2
    assert_honest(P, result)


@pytest.mark.parametrize("gain", [0, 1e-12])
def test_a_step_that_was_cut_short_does_not_end_its_run(gain, tmp_path, monkeypatch):
    P, sweep, made = sg.gallery.random_skew(12, 2), sweeps.Sweeper.sweep, []
    options = {"method": "gears", "accelerate": False, "stopping": "paper", "checkpoint": tmp_path / "state"}

    def second_is_cut(sweeper, factors, momentum, deadline):
        made.append(made[0] if made else sweep(sweeper, factors, momentum, deadline))
        deadline.was_met = len(made) > 1
        misfit = made[0].misfit
        return made[0]._replace(misfit=misfit._replace(value=misfit.value - gain * deadline.was_met))

    with monkeypatch.context() as patched:
        patched.setattr(sweeps.Sweeper, "sweep", second_is_cut)
        patched.setattr(Monitor, "clock", lambda monitor: (len(made), monitor.time_limit))
        cut = sg.nearest(P, 8, time_limit=2, **options)
    assert (cut.iterations, cut.converged) == (2, False)
    assert sg.nearest(P, 8, **options).distance < 0.99 * cut.distance


def graded():
    rng = np.random.default_rng(2)
    P = sum(10.0**-j * low_rank(rng, "real", 10, (low,), 2) for j, low in enumerate((0, 1)))
    return P + 1e-3 * np.array(sg.gallery.random_skew(10, 2))


SEARCHES = {
    "poles and several starts": (lambda: sg.gallery.random_skew(14, 2), 10, {"n_starts": 3}),
    "complex": (lambda: sg.gallery.random_skew(8, 3, field="complex"), 4, {"n_starts": 2}),
    "grown and lowered starts": (graded, 4, {"n_starts": 3}),
    "tall": (lambda: sg.gallery.hub_graph(400, 2), 4, {"n_starts": 1}),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_a_solve_that_is_stopped_again_and_again_takes_the_steps_of_an_unbroken_one(name, tmp_path):
    make, rank, options = SEARCHES[name]
    P, steps = make(), []
    whole = sg.nearest(P, rank, callback=steps.append, **options)
    for stop in [*range(1, len(steps), len(steps) // 17), None]:
        last = stop and (steps[stop].run, steps[stop].iteration)
        resumed = sg.nearest(
            P,
            rank,
            checkpoint=tmp_path / "state",
            callback=lambda step, last=last: (step.run, step.iteration) == last,
            **options,
        )
    assert [step[:3] for step in resumed.history] == [step[:3] for step in whole.history]
    assert (resumed.starts, resumed.converged) == (whole.starts, True)


@pytest.mark.parametrize("change", ["other options", "damaged"])
def test_progress_that_does_not_fit_is_left_aside(change, tmp_path, monkeypatch):
    P, options = sg.gallery.random_skew(10, 2), {"n_starts": 1, "checkpoint": tmp_path / "state"}
    if change == "damaged":
        progress = race.Race.progress
        monkeypatch.setattr(race.Race, "progress", lambda self: progress(self) | {"heat": []})
    stopped = sg.nearest(P, 6, callback=lambda step: step.iteration == 20, **options)
    resumed = sg.nearest(P, 6, accelerate=change == "damaged", max_iter=30, **options)
    assert resumed.distance < stopped.distance
    assert (resumed.history[-2].kind == "als") == (change == "other options")
    assert_honest(P, resumed)
