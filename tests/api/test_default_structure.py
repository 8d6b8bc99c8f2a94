"""With no structure named, S is skew if P is, and general otherwise."""

import numpy as np
import pytest
import scipy.linalg

import sparse_gears as sg

pytestmark = pytest.mark.filterwarnings("error")

SINGULAR = np.array([[[1, 2, 0], [0, 1, 1], [1, 3, 1.0]], [[-1, 0, 0], [0, -1, 0], [-1, -1, 0]]])
SKEW = np.array(sg.gallery.random_skew(6, 1))
GENERAL = np.random.default_rng(0).normal(size=(2, 4, 4))


@pytest.mark.parametrize("keywords", [{}, {"pattern": True}, {"weights": "entrywise"}, {"weights": [1, 2]}])
def test_a_singular_model_gets_the_distance_zero(keywords):
    result = sg.distance_to_singularity(SINGULAR, **keywords)
    assert (result.structure, result.distance) == ("general", 0)
    assert sg.lower_bound(SINGULAR, 2, **keywords) < 1e-12


@pytest.mark.parametrize("keywords", [{}, {"pattern": True, "max_kernel_degree": 0}])
def test_a_polynomial_that_is_skew_to_rounding_stays_skew(keywords):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    assert sg.distance_to_singularity(Q @ SKEW @ Q.T, n_starts=1, **keywords).structure == "skew"


def test_a_small_block_counts_beside_a_large_skew_one():
    P = [scipy.linalg.block_diag([[0, 1e20], [-1e20, 0]], np.ones((2, 2)))]
    result = sg.distance_to_singularity(P)
    assert (result.structure, result.distance) == ("general", 0)


@pytest.mark.parametrize(
    "keywords",
    [
        {"structure": "skew"},
        {"method": "gears"},
        {"method": "gears-svd"},
        {"solver": "lsqr"},
        {"start": np.ones((4, 1))},
    ],
)
def test_what_exists_only_for_a_skew_s_names_that_structure(keywords):
    result = sg.distance_to_singularity(GENERAL, **keywords)
    assert result.structure == "skew"
    assert result.symmetric_norm == pytest.approx(np.linalg.norm(GENERAL + GENERAL.mT) / 2)


@pytest.mark.parametrize(("P", "structure", "ranks"), [(SKEW, "skew", [0, 2]), (GENERAL, "general", [1, 2])])
def test_nearest_and_its_curve_follow_the_same_rule(P, structure, ranks):
    curve = sg.distance_curve(P, [1, 2], n_starts=1)
    assert [result.rank for result in curve] == ranks
    assert sg.nearest(P, 2, n_starts=1).structure == curve[1].structure == structure
    assert sg.distance_curve(P, [2], method="gears", n_starts=1)[0].structure == "skew"


def test_what_both_structures_have_leaves_the_choice_to_p():
    first = sg.nearest(GENERAL, 2, n_starts=1)
    for keywords in {"start": (first.L, first.R)}, {"accelerate": True, "start": first}:
        again = sg.nearest(GENERAL, 2, **keywords)
        assert again.structure == "general"
        assert again.distance == pytest.approx(first.distance, rel=1e-6)


def test_weights_at_a_low_skew_rank_are_refused_with_what_to_use():
    with pytest.raises(sg.InputError, match="structure='general' takes them"):
        sg.nearest(sg.gallery.random_skew(12, 1), 2, weights=[1, 2])


def test_other_structures_are_served_at_the_singular_rank_alone():
    for call in (
        lambda: sg.nearest(GENERAL, 2, structure="even"),
        lambda: sg.distance_curve(GENERAL, [2], structure="even"),
    ):
        with pytest.raises(sg.InputError, match="distance_to_singularity"):
            call()
