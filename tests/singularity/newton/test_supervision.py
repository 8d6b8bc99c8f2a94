"""Newton's method beyond the contract of all methods: failures, resumed runs, starts and files."""

import dataclasses

import numpy as np
import pytest
from dense_truth import gaussian

import sparse_gears as sg
from sparse_gears.polynomials.polynomial import DensePolynomial
from sparse_gears.singularity.newton import singular_set

pytestmark = pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")

P = gaussian(np.random.default_rng(0), "real", 3, 14, 14)


@pytest.fixture(params=["skew", "general"])
def solve(request):
    def run(scaled=P, **keywords):
        result = sg.distance_to_singularity(scaled, **{"structure": request.param, "n_starts": 3, **keywords})
        assert sg.verify(scaled, result)
        return result

    return run


def test_a_run_that_max_iter_cuts_off_returns_a_singular_polynomial(solve):
    result = solve(max_iter=4)
    assert (result.method, result.iterations, result.converged) == ("newton", 4, False)
    assert result.distance == pytest.approx(result.history[-1].distance, rel=1e-2)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_before_the_first_step_a_constant_kernel_is_the_answer(solve, method):
    with pytest.warns(sg.ConvergenceWarning, match="time limit"):
        result = solve(time_limit=0, method=method)
    assert (result.method, result.converged) == ("kernel", False)


def test_without_another_answer_the_time_limit_waits_for_one():
    result = sg.distance_to_singularity(P, structure="general", fixed=[1], method="newton", time_limit=0)
    assert (result.method, result.stopped_by) == ("newton", "time_limit")
    assert sg.verify(P, result)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, np.linalg.LinAlgError])
@pytest.mark.parametrize("at", [2, 12, 25])
def test_a_failure_inside_a_linearization_loses_nothing(solve, error, at, monkeypatch):
    calls, original, steps = [], singular_set.iterated, []

    def failing(*arguments):
        calls.append(None)
        if len(calls) == at:
            raise error
        return original(*arguments)

    monkeypatch.setattr(singular_set, "iterated", failing)
    result = solve(callback=steps.append, n_starts=4)
    assert len(calls) >= at
    assert result.converged == (error is np.linalg.LinAlgError)  # that costs only its own start
    steps = [step for step in steps if step.kind == "newton"]
    if steps and not result.converged:
        assert result.distance < 1.01 * min(step.distance for step in steps)


@pytest.mark.parametrize("structure", ["general", "symmetric"])
def test_a_killed_run_is_polished_when_it_resumes_with_no_time(structure, tmp_path):
    """The checkpoint holds an iterate that is far nearer than the kernel, and no singular S yet."""
    path, copy, saved = tmp_path / "state", tmp_path / "copy", []

    def copy_the_sixth(step):
        if (step.kind, step.iteration) == ("newton", 6):
            copy.write_bytes(path.read_bytes())
            saved.append(step.distance)

    symmetric, posed = P + P.mT, {"structure": structure, "method": "newton", "n_starts": 1}
    sg.distance_to_singularity(
        symmetric, **posed, checkpoint=path, checkpoint_interval=0, callback=copy_the_sixth
    )
    resumed = sg.distance_to_singularity(symmetric, **posed, checkpoint=copy, time_limit=0)
    assert resumed.distance == pytest.approx(saved[0], rel=1e-2)
    assert sg.verify(symmetric, resumed)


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
