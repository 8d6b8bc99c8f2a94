"""GEARS, started from a result that has no factors."""

import numpy as np
import pytest
from dense_truth import assert_honest, low_rank

import sparse_gears as sg

pytestmark = pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")


def random(m, degree, field="real"):
    return np.array(sg.gallery.random_skew(m, degree, field=field, rng=0))


def awkward_inputs():
    rows, plain = np.logspace(0, -3, 14), random(14, 2)
    yield "pencil", random(14, 1)
    yield "matrix", random(8, 0)
    yield "odd size", random(13, 2)
    yield "no leading", plain * np.reshape([1, 1, 0], (3, 1, 1))
    yield "no trailing", random(10, 3, "complex") * np.reshape([0, 1, 1, 1], (4, 1, 1))
    yield "odd powers only", random(12, 4) * np.reshape([0, 1, 0, 1, 0], (5, 1, 1))
    yield "graded rows", plain * rows * rows[:, None]
    yield "uneven scales", plain * np.reshape([1, 1e4, 1], (3, 1, 1))
    yield "tiny", plain * 1e-200
    yield "mesh", sg.gallery.convection(4)
    yield "near an uneven split", low_rank(np.random.default_rng(0), "real", 14, (0,) * 6, 2) + 1e-3 * plain
    weak = np.pad(plain, [(0, 0), (2, 0), (2, 0)])
    weak[0, 0, 1], weak[0, 1, 0] = 1e-2, -1e-2
    yield "weak block", weak


@pytest.mark.parametrize("P", [pytest.param(P, id=name) for name, P in awkward_inputs()])
@pytest.mark.parametrize("first", [{"method": "newton"}, {"method": "kernel", "max_kernel_degree": 0}])
def test_a_few_steps_give_factors_at_the_distance_of_the_start(P, first):
    rank = (P[0].shape[0] - 2) // 2 * 2
    earlier = sg.nearest(P, rank, n_starts=1, **first)
    result = sg.nearest(P, rank, method="gears", start=earlier, max_iter=5)
    assert result.U.shape[2] == result.V.shape[2] == rank // 2
    assert result.distance <= (1 + 1e-3) * earlier.distance
    assert_honest(P, result)


@pytest.mark.parametrize("rank", [16, 18])
def test_the_first_step_is_at_that_distance_already(rank):
    P = random(20, 2)
    earlier = sg.nearest(P, rank, method="newton", n_starts=1)
    result = sg.nearest(P, rank, method="gears", start=earlier, max_iter=1)
    assert earlier.U is None
    assert result.distance == pytest.approx(earlier.distance, rel=1e-6)


def test_a_singular_input_is_factored():
    P = low_rank(np.random.default_rng(0), "real", 14, (1,) * 6, 2)
    result = sg.distance_to_singularity(P, method="gears", start=sg.distance_to_singularity(P), max_iter=1)
    assert result.U.shape == (2, 14, 6)
    assert result.distance < 1e-10 * result.skew_norm


def test_a_start_too_large_to_factor_is_passed_over():
    P = sg.gallery.convection(30)
    earlier = sg.distance_to_singularity(P, method="kernel", max_kernel_degree=0)
    results = [
        sg.nearest(P, 2, method="gears", start=start, max_iter=2, memory_limit="50MB")
        for start in (earlier, None)
    ]
    assert results[0].distance == pytest.approx(results[1].distance, rel=1e-3)
