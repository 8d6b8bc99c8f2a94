"""A keyword of ALS that no step used is reported, and one that was used is not."""

import numpy as np
import pytest
from scipy.sparse.linalg import lsmr

import sparse_gears as sg

pytestmark = pytest.mark.filterwarnings("error::sparse_gears.InputWarning")
P = sg.gallery.random_skew(8, 1)


@pytest.mark.parametrize(
    ("problem", "keywords", "message"),
    [
        (P, {"rank": 6, "method": "kernel"}, "solver=, accelerate= had no effect: ALS took no step.*kernel"),
        (P, {"rank": 8}, "solver=, accelerate= had no effect: ALS took no step.*exact"),
        (P[0], {"rank": 2, "method": "gears-svd"}, "^solver= had no effect: no half-step needed"),
    ],
)
def test_a_solver_that_is_never_called_is_reported(problem, keywords, message):
    calls = []
    with pytest.warns(sg.InputWarning, match=message) as caught:
        sg.nearest(problem, solver=lambda A, b: calls.append(b), accelerate=False, **keywords)
    assert not calls
    assert caught[0].filename == __file__


def test_a_solver_that_is_called_is_not_reported_and_the_callback_still_stops():
    calls = []

    def solver(A, b):
        calls.append(np.linalg.norm(b))
        return lsmr(A, b)

    plain = {"method": "gears", "accelerate": False}
    result = sg.nearest(P, 4, solver=solver, callback=lambda step: step.iteration == 3, **plain)
    assert result.iterations == 3
    assert calls == pytest.approx([1] * 6)


def test_a_curve_may_begin_at_rank_zero():
    assert [result.rank for result in sg.distance_curve(P, [0, 2], solver="lsqr")] == [0, 2]


@pytest.mark.parametrize("problem", ["random_skew", "hub_graph"])
def test_the_gallery_refuses_a_negative_degree(problem):
    with pytest.raises(sg.InputError, match="degree must be a whole number"):
        getattr(sg.gallery, problem)(4, -1)
