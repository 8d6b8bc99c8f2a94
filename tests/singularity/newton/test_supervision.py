"""What the Newton route owes like any other: steps, limits, signals, checkpoints and files."""

import dataclasses

import numpy as np
import pytest
from dense_truth import gaussian

import sparse_gears as sg
from sparse_gears.polynomials.polynomial import DensePolynomial
from sparse_gears.singularity.newton import surface

pytestmark = pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")

P = gaussian(np.random.default_rng(0), "real", 3, 14, 14)


@pytest.fixture(params=["skew", "general"])
def solve(request):
    def run(scaled=P, **keywords):
        result = sg.distance_to_singularity(scaled, **{"structure": request.param, "n_starts": 3, **keywords})
        assert sg.verify(scaled, result)
        return result

    return run


def test_the_callback_sees_every_step_and_the_history_is_the_winners(solve, capsys):
    steps = []
    result = solve(callback=steps.append, progress=True)
    assert {step.kind for step in steps} == {"newton"}
    assert {step.run for step in steps} == {0, 1, 2}
    assert result.history == [step for step in steps if step.run == result.history[0].run]
    assert [step.iteration for step in result.history] == list(range(1, result.iterations + 1))
    assert result.history[-1].distance == pytest.approx(result.distance, rel=1e-6)
    assert result.iterations < 60
    assert "steps" in capsys.readouterr().err


@pytest.mark.parametrize("stop", ["callback", "max_iter", "Ctrl-C"])
def test_a_run_that_is_cut_off_returns_a_singular_polynomial(solve, stop):
    def callback(step):
        if step.iteration == 4 and stop == "Ctrl-C":
            raise KeyboardInterrupt
        return step.iteration == 4 and stop == "callback"

    result = solve(callback=callback, max_iter=4 if stop == "max_iter" else None)
    assert (result.method, result.iterations, result.converged) == ("newton", 4, False)
    assert stop in result.stop_reason
    assert result.distance == pytest.approx(result.history[-1].distance, rel=1e-2)
    assert (result.U is None) == (result.structure == "general")


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_before_the_first_step_a_constant_kernel_is_the_answer(solve, method):
    with pytest.warns(sg.ConvergenceWarning, match="time limit"):
        result = solve(time_limit=0, method=method)
    assert (result.method, result.converged) == ("kernel", False)


def test_without_a_rival_the_time_limit_waits_for_one_step():
    result = sg.distance_to_singularity(P, structure="general", fixed=[1], method="newton", time_limit=0)
    assert (result.method, result.iterations, result.converged) == ("newton", 1, False)
    assert sg.verify(P, result)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, np.linalg.LinAlgError])
@pytest.mark.parametrize("at", [2, 12, 25])
def test_a_failure_inside_a_linearization_loses_nothing(solve, error, at, monkeypatch):
    calls, original, steps = [], surface.iterated, []

    def failing(*arguments):
        calls.append(None)
        if len(calls) == at:
            raise error
        return original(*arguments)

    monkeypatch.setattr(surface, "iterated", failing)
    result = solve(callback=steps.append, n_starts=4)
    assert len(calls) >= at
    assert result.converged == (error is np.linalg.LinAlgError)  # that costs only its own start
    if steps and not result.converged:
        assert result.distance < 1.01 * min(step.distance for step in steps)


@pytest.mark.parametrize("stop_at", [1, 5, 24, 10**9])
def test_a_checkpoint_resumes_from_anywhere(solve, stop_at, tmp_path):
    before, after, path = [], [], tmp_path / "state"
    solve(checkpoint=path, callback=lambda step: before.append(step) or len(before) == stop_at)
    resumed, whole = solve(checkpoint=path, callback=after.append), solve()
    assert (resumed.distance, resumed.starts) == (pytest.approx(whole.distance, rel=1e-6), 3)
    assert resumed.converged
    assert not after or (after[0].run, after[0].iteration) > (before[-1].run, before[-1].iteration)


@pytest.mark.parametrize("spare", [0, 4])
def test_a_run_cut_off_by_max_iter_goes_on_from_its_checkpoint(solve, spare, tmp_path):
    solve(checkpoint=tmp_path / "state", max_iter=solve(n_starts=1).iterations - spare, n_starts=1)
    resumed = solve(checkpoint=tmp_path / "state", n_starts=1)
    assert resumed.converged
    assert resumed.distance == pytest.approx(solve(n_starts=1).distance, rel=1e-6)


def test_a_checkpoint_belongs_to_its_structure_and_weights(solve, tmp_path):
    path = tmp_path / "state"
    first = solve(checkpoint=path, weights=[1, 2, 3], max_iter=2)
    other = "skew" if first.structure == "general" else "general"
    for keywords, cause in ({"structure": other, "weights": [1, 2, 3]}, "structure"), ({}, "weighting"):
        with pytest.raises(sg.InputError, match=f"another solve: its {cause}"):
            solve(checkpoint=path, **keywords)


def test_a_checkpoint_of_als_is_resumed_by_als(tmp_path):
    sg.nearest(P, 12, method="gears", max_iter=5, checkpoint=tmp_path / "state")
    resumed = sg.nearest(P, 12, max_iter=5, checkpoint=tmp_path / "state")
    assert (resumed.method, resumed.iterations) == ("gears", 10)


def test_an_earlier_result_is_a_start(solve):
    rough = solve(max_iter=4, n_starts=1)
    result = solve(start=rough, n_starts=None)
    assert result.history[0].distance == pytest.approx(rough.distance, rel=1e-6)
    assert (result.starts, result.converged) == (1, True)
    assert solve(start="random").distance == pytest.approx(result.distance, rel=0.1)


def test_the_same_rng_gives_the_same_answer_on_any_threads(solve):
    large = gaussian(np.random.default_rng(0), "complex", 2, 56, 56)
    first, second = (solve(large, threads=threads, n_starts=1, rng=4) for threads in (1, 2))
    np.testing.assert_array_equal(first.polynomial.toarray(), second.polynomial.toarray())


@pytest.mark.parametrize("name", ["out.npz", "out.mat"])
@pytest.mark.parametrize(
    "keywords", [{}, {"weights": "relative"}, {"method": "kernel", "max_kernel_degree": 0}]
)
def test_results_round_trip(solve, name, keywords, tmp_path):
    result = solve(**keywords)
    result.save(tmp_path / name)
    loaded = sg.load_result(tmp_path / name)
    assert (loaded.to_dict(), loaded.history, str(loaded)) == (result.to_dict(), result.history, str(result))
    for part in "polynomial", "perturbation":
        np.testing.assert_allclose(
            getattr(loaded, part).toarray(), getattr(result, part).toarray(), atol=1e-14
        )
    assert sg.verify(P, loaded)


def test_verify_catches_each_kind_of_lie(solve):
    result = (
        solve(fixed=[1], weights=[1, 1, 2])
        if solve(n_starts=1).structure == "general"
        else solve(weights=[1, 1, 2])
    )
    S, change = result.polynomial.toarray(), result.perturbation.toarray()

    def faults(**changes):
        return " ".join(sg.verify(P, dataclasses.replace(result, **changes)).faults)

    assert "rank of S exceeds" in faults(polynomial=DensePolynomial(S - 1e-6 * change))
    assert "distance is reported" in faults(weights=[1, 1, 1])
    assert "coefficient 0 is fixed, and has moved" in faults(weights=[0, 1, 2])
    assert "perturbation is not" in faults(perturbation=DensePolynomial(-change))
    assert "change in power 0" in faults(perturbation_norms=result.perturbation_norms[::-1])
    assert "norm of" in faults(skew_norm=100 * result.skew_norm)
    assert "symmetric part" in faults(symmetric_norm=result.symmetric_norm + 1)


def test_verify_does_not_pass_a_nearly_singular_input_as_singular():
    A = np.diag([1, 1, 1e-11])
    result = sg.distance_to_singularity([A], structure="general")
    unmoved = dataclasses.replace(result, polynomial=DensePolynomial(A[None]))
    assert sg.verify([A], result)
    assert "rank of S exceeds" in " ".join(sg.verify([A], unmoved).faults)
