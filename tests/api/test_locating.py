"""Where the change falls, against the dense Δ; and what is said of small distances and discarded parts."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from dense_truth import FIELDS, gaussian, skew

import sparse_gears as sg
from scaling_studies.kernel_route import mechanism
from sparse_gears.api.locating import block_shares


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("structure", ["skew", "general"])
@pytest.mark.parametrize("route", [{"method": "newton"}, {"method": "kernel", "max_kernel_degree": 1}])
def test_the_leading_places_are_those_of_the_dense_change(field, structure, route):
    P, weights = gaussian(np.random.default_rng(0), field, 2, 12, 12), np.array([1, 3.0])
    P = 1e200 * (skew(P) if structure == "skew" else P)
    result = sg.distance_to_singularity(
        P, structure=structure, weights=weights, n_starts=1, tol=1e-3, **route
    )
    change = abs(result.polynomial.toarray() - P)
    shares = (change * weights[:, None, None] / result.distance) ** 2

    for places, truth in (
        (result.leading_rows, shares.sum((0, 2))),
        (result.leading_columns, shares.sum((0, 1))),
    ):
        assert [place["share"] for place in places] == pytest.approx(sorted(truth)[:-11:-1])
        assert [place["share"] for place in places] == pytest.approx([truth[p["index"]] for p in places])
    each = 2 * np.triu(shares) if structure == "skew" else shares
    for entry, share in zip(result.leading_entries, np.sort(each, None)[:-11:-1], strict=True):
        at = entry["power"], entry["row"], entry["column"]
        assert (entry["share"], each[at], entry["change"]) == pytest.approx((share, share, change[at]))
    blocks = shares.sum(0).reshape(3, 4, 3, 4).sum((1, 3))
    edges = np.arange(0, 13, 4)
    np.testing.assert_allclose(block_shares(result.perturbation, weights, edges, edges), blocks)
    assert json.loads(json.dumps(result.to_dict()))["leading_entries"] == result.leading_entries


def test_labels_are_named_in_the_summary_and_saved(tmp_path):
    A = pd.DataFrame(np.diag([4.0, 1, 5]), index=["mass", "heat\n", "flow"], columns=["x", "T", "p"])
    sg.distance_to_singularity([A], structure="general").save(tmp_path / "result.mat")
    result = sg.load_result(tmp_path / "result.mat")
    assert result.leading_columns == [{"index": 1, "share": pytest.approx(1), "label": "T"}]
    assert "[heat, T] of power 0 (100%)" in str(result)


def test_a_large_change_is_located_without_forming_it():
    P, keywords = mechanism(5000), {"method": "kernel", "max_kernel_degree": 0}
    result = sg.distance_to_singularity(P, **keywords)
    tracemalloc.start()
    sg.distance_to_singularity(P, **keywords)
    edges = np.array([0, 5000, 10_001])
    shares = block_shares(result.perturbation, np.ones(2), edges, edges)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    entry, unit = result.leading_entries[0], np.zeros(10_001)
    unit[entry["column"]] = 1
    assert abs(result.perturbation.coefficient(entry["power"]) @ unit).max() == pytest.approx(entry["change"])
    assert shares.sum() == pytest.approx(1)
    assert peak < 10_001**2


def test_the_summary_tells_small_units_from_a_fragile_model():
    P = np.random.default_rng(0).normal(size=(2, 4, 4))
    fragile = P.copy()
    fragile[:, 3] = P[:, 2] * (1 + 1e-6 * P[:, 3])
    plain, rescaled, near = (
        sg.distance_to_singularity(model, structure="general", n_starts=1)
        for model in (P, P * [1, 1, 1, 1e-6], fragile)
    )
    assert plain.margin is None
    assert rescaled.margin == pytest.approx(sg.diagnose(P).margin, rel=0.2)
    assert "because of its units" in str(rescaled)
    assert near.margin < 1e-5
    assert "fragile" in str(near)
    assert "its units" not in str(near)


@pytest.mark.parametrize("bound", [sg.lower_bound, sg.bound_details])
@pytest.mark.filterwarnings("error")
def test_a_bound_warns_of_the_part_that_lacks_a_named_structure(bound):
    P = np.random.default_rng(0).normal(size=(2, 4, 4))
    with pytest.warns(sg.InputWarning, match='not symmetric.*structure="general"') as caught:
        bound(P, 3, structure="symmetric")
    assert caught[0].filename == __file__
    bound(P, 3, structure="skew")
    bound(P, 3)
    bound(skew(P), 2)
