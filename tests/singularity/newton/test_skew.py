"""Newton's method for the skew structure: its answers, and when "auto" takes it."""

import numpy as np
import pytest
from dense_truth import FIELDS, assert_honest, gaussian, low_rank, skew, with_singular_pairs
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from sparse_gears.singularity.newton.cost import CostModel


def random(m, degree, field="real", seed=0):
    return np.array(sg.gallery.random_skew(m, degree, field=field, rng=seed))


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(
    ("m", "degree", "rank"), [(6, 1, 4), (8, 2, 6), (6, 3, 4), (4, 5, 2), (10, 2, 6), (9, 1, 6), (10, 1, 4)]
)
def test_it_finds_the_minimum_that_als_finds(field, m, degree, rank):
    P = gaussian(np.random.default_rng(m), field, degree + 1, m, m)
    result, by_als = (
        sg.nearest(P, rank, structure="skew", method=method, n_starts=8) for method in ("newton", "gears")
    )
    assert (result.method, result.converged) == ("newton", True)
    assert result.skew_distance == pytest.approx(by_als.skew_distance, rel=1e-5)
    assert_honest(P, result)
    assert sg.verify(P, result)


@pytest.mark.parametrize("field", FIELDS)
def test_one_hessenberg_form_gives_the_answer_of_many_lus(field, monkeypatch):
    P, distances = random(24, 2, field), []
    for by_hessenberg in False, True:
        monkeypatch.setattr(CostModel, "prefers_hessenberg", lambda *_, answer=by_hessenberg: answer)
        result = sg.distance_to_singularity(P, n_starts=3)
        assert_honest(P, result)
        distances.append(result.distance)
    assert distances[0] == pytest.approx(distances[1], rel=1e-6)


def test_a_scalar_polynomial_times_a_matrix_loses_its_least_pair():
    K = with_singular_pairs(np.random.default_rng(0), "complex", 14, [7, 6, 5, 4, 3, 2, 0.5])
    for P, norm in ([K], 1), ([K, -2 * K, 2 * K], 3):
        result = sg.distance_to_singularity(P, method="newton")
        assert result.distance == pytest.approx(norm * 0.5 * 2**0.5, rel=1e-4)
        assert_honest(P, result)


def awkward_inputs():
    rows, plain = np.logspace(0, -3, 14), random(14, 2)
    yield "no leading", plain * np.reshape([1, 1, 0], (3, 1, 1))
    yield "no trailing", random(14, 3, "complex") * np.reshape([0, 1, 1, 1], (4, 1, 1))
    yield "odd powers only", random(12, 4) * np.reshape([0, 1, 0, 1, 0], (5, 1, 1))
    yield "even powers only", plain * np.reshape([1, 0, 1], (3, 1, 1))
    yield "singular leading", np.array([plain[0], plain[1], np.pad(plain[2, :6, :6], (0, 8))])
    yield "graded rows", plain * rows * rows[:, None]
    yield "uneven scales", plain * np.reshape([1, 1e4, 1], (3, 1, 1))
    yield "tiny", plain * 1e-200
    yield "huge", plain * 1e200
    yield "mesh", sg.gallery.convection(4)
    rng = np.random.default_rng(0)
    yield "near an uneven split", low_rank(rng, "real", 14, (0,) * 6, 2) + 1e-3 * plain


@pytest.mark.parametrize(("name", "P"), [pytest.param(*case, id=case[0]) for case in awkward_inputs()])
@pytest.mark.filterwarnings("error")
def test_awkward_inputs_are_no_worse_than_with_als(name, P):
    result, steps = sg.distance_to_singularity(P), []
    by_als = sg.distance_to_singularity(
        P, solver="lsmr", callback=lambda s: steps.append(s) or len(steps) > 1500
    )
    assert result.converged
    assert sg.lower_bound(P, result.rank) <= result.distance <= by_als.distance * (1 + 1e-5)
    assert_honest(P, result)
    assert sg.verify(P, result)


@pytest.mark.parametrize("split", [(1,) * 6, (0, 0, 1, 1, 1, 1), (1, 1)])
def test_a_singular_input_gives_zero(split):
    P = low_rank(np.random.default_rng(0), "real", 14, split, 2)
    result = sg.distance_to_singularity(P)
    assert result.distance < 1e-11 * result.skew_norm
    assert_honest(P, result)


@pytest.mark.parametrize("weak", [1e-2, 1e-6])
def test_a_weak_block_of_its_own_is_removed(weak):
    P = np.pad(random(14, 2), [(0, 0), (2, 0), (2, 0)])
    P[0, 0, 1], P[0, 1, 0] = weak, -weak
    result = sg.distance_to_singularity(P)
    assert result.distance == pytest.approx(2**0.5 * weak, rel=1e-6)
    assert_honest(P, result)
    if weak == 1e-2:  # the bracket closes on the constant kernel
        assert (result.method, result.upper_bound) == ("kernel", False)
        assert abs(result.polynomial(0.3) @ result.kernel).max() < 1e-9


@pytest.mark.parametrize(
    "keywords",
    [
        {"solver": "lsmr"},
        {"accelerate": True},
        {"warm_start": False},
        {"precondition": True},
        {"inner_tol": 0.1},
        {"stopping": "paper"},
        {"start": np.ones((14, 6))},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
@pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")
def test_a_keyword_of_als_asks_for_als(keywords):
    P = random(14, 1)
    assert sg.distance_to_singularity(P, max_iter=3).method == "newton"
    steps = []
    sg.distance_to_singularity(P, max_iter=3, callback=steps.append, **keywords)
    assert steps[-1].kind in ("als", "momentum", "quasi-newton")
    with pytest.raises(sg.InputError, match=r"method='newton' cannot answer this: .*(ALS|factors)"):
        sg.distance_to_singularity(P, method="newton", **keywords)


def test_it_refuses_a_low_rank_and_too_little_memory():
    with pytest.raises(sg.InputError, match="ranks from m − 6"):
        sg.nearest(random(20, 1), 4, method="newton")
    with pytest.raises(sg.MemoryLimitError, match="method='kernel' would fit"):
        sg.distance_to_singularity(sg.gallery.convection(30), method="newton", memory_limit="50MB")


def test_auto_skips_newton_where_a_bound_leaves_it_little_to_gain():
    steps, P = [], sg.gallery.convection(18)
    result = sg.distance_to_singularity(P, callback=steps.append)
    assert "newton" not in {step.kind for step in steps}
    assert result.distance < 1.02 * sg.lower_bound(P, result.rank)
    assert_honest(P, result)


def test_a_long_run_ends_once_it_stagnates_unless_tol_is_given():
    P, posed = sg.gallery.convection(12), {"method": "newton", "n_starts": 1}
    results = ((seed, sg.distance_to_singularity(P, rng=seed, **posed)) for seed in range(8))
    seed, early = next(pair for pair in results if "last half of the work" in pair[1].stop_reason)
    late = sg.distance_to_singularity(P, rng=seed, tol=1e-7, **posed)
    assert early.converged
    assert early.iterations < late.iterations
    assert late.distance < early.distance < 1.002 * late.distance


def test_every_back_end_gives_the_same_answer(tmp_path):
    P = random(14, 2)
    expected = sg.distance_to_singularity(P).distance
    for given in [aslinearoperator(c) for c in P], sg.to_disk(P, tmp_path / "store"):
        result = sg.distance_to_singularity(given)
        assert (result.method, result.distance) == ("newton", pytest.approx(expected, rel=1e-6))


@pytest.mark.parametrize("field", FIELDS)
def test_weights_on_a_pencil_are_a_scaling_of_its_coefficients(field):
    P, weights = gaussian(np.random.default_rng(0), field, 2, 8, 8), np.array([0.5, 3])
    result = sg.distance_to_singularity(P, structure="skew", weights=weights)
    scaled = sg.nearest(P * weights[:, None, None], 6, structure="skew", method="gears", n_starts=10)
    assert (result.distance, result.skew_distance) == pytest.approx(
        (scaled.distance, scaled.skew_distance), 1e-6
    )
    assert sg.verify(P, result)


def test_a_fixed_coefficient_stays_and_must_allow_a_singular_skew_polynomial():
    P = random(8, 2)
    result = sg.distance_to_singularity(P, fixed=1)
    S = result.polynomial.toarray()
    assert np.array_equal(S[1], P[1])
    assert np.array_equal(S, skew(S))
    assert result.distance > sg.distance_to_singularity(P).distance
    assert_honest(P, result)
    with pytest.raises(sg.InputError, match="no singular polynomial can be reached: coefficient 2"):
        sg.distance_to_singularity(P, fixed=[2])
    with pytest.raises(sg.InputError, match="fixed and not skew"):
        sg.distance_to_singularity(P + np.eye(8), structure="skew", fixed=[1])
    with pytest.raises(sg.InputError, match=r"method='gears' cannot answer this: .*weights"):
        sg.distance_to_singularity(P, fixed=[1], method="gears")
