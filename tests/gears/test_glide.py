import numpy as np
import pytest

import sparse_gears as sg
from sparse_gears.gallery import random_skew
from sparse_gears.gears import glide, settings


@pytest.fixture(autouse=True)
def precisions(monkeypatch):
    """Small pencils glide too. The list gets the precision of each step."""
    monkeypatch.setattr(settings, "gains_from_blas_threads", lambda *_: True)
    seen, step = [], glide.Glide._has_stepped
    monkeypatch.setattr(glide.Glide, "_has_stepped", lambda self: seen.append(self.is_rough) or step(self))
    return seen


def true_distance(P, result):
    return np.linalg.norm(np.array(P) - result.polynomial.toarray())


@pytest.mark.parametrize("field", ["real", "complex"])
def test_ends_where_sweeps_gain_nothing_more(field, precisions):
    P = random_skew(40, 1, field=field, rng=0)

    result = sg.nearest(P, 16, n_starts=1, tol=1e-12)

    assert precisions[0]
    assert not precisions[-1]
    assert result.distance == pytest.approx(true_distance(P, result), rel=1e-12)
    assert np.all(np.diff([step.distance for step in result.history]) <= 1e-13 * result.distance)
    further = sg.nearest(P, 16, method="gears", start=result, tol=1e-14)
    assert further.distance == pytest.approx(result.distance, rel=1e-9)


@pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")
def test_a_run_cut_off_in_single_precision_reports_all_digits(precisions):
    P = random_skew(40, 1, field="complex", rng=1)

    result = sg.nearest(P, 16, max_iter=3)

    assert precisions == 3 * [True]
    assert result.distance == pytest.approx(true_distance(P, result), rel=1e-13)
    assert result.history[-1].distance == pytest.approx(result.distance, rel=1e-13)


@pytest.mark.parametrize("noise", [1e-3, 1e-6, 1e-10, 0])
@pytest.mark.parametrize("spread", [1, 1e4])
def test_a_misfit_that_cancellation_hides_is_still_reached(noise, spread):
    rng = np.random.default_rng(2)
    U, V = rng.standard_normal((40, 6)) * np.geomspace(1, 1 / spread, 6), rng.standard_normal((2, 40, 6))
    planted = U @ V.transpose(0, 2, 1) - V @ U.T
    change = noise * np.array(random_skew(40, 1, rng=3)) / spread

    result = sg.nearest(planted + change, 12)  # with graded columns, one start in five stalls

    assert true_distance(planted + change, result) <= np.linalg.norm(change) + 1e-13 * np.linalg.norm(planted)


@pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")
@pytest.mark.parametrize("steps", [5, 55])
def test_resumes_on_the_same_path(steps, tmp_path):
    P, options = random_skew(40, 1, rng=4), {"n_starts": 1, "tol": 1e-12}
    whole, path = sg.nearest(P, 16, **options), tmp_path / "glide.npz"

    sg.nearest(P, 16, checkpoint=path, callback=lambda step: step.iteration == steps, **options)
    resumed = sg.nearest(P, 16, checkpoint=path, **options)

    assert len(whole.history) > steps
    assert [step.distance for step in resumed.history] == [step.distance for step in whole.history]


def test_one_who_asks_for_an_inner_solver_sees_it_work(precisions):
    result = sg.nearest(random_skew(40, 1, rng=5), 16, solver="lsqr", n_starts=1)

    assert result.history[0].inner_iterations
    assert not precisions
