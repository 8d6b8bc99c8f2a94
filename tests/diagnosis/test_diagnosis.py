"""Verdicts, ranks, margins and limits against planted structure and closed forms."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, gaussian
from planted_models import band, disguised, grid_laplacian, kronecker, mixed
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from sparse_gears.core.budget import Budget
from sparse_gears.diagnosis import margin as margins
from sparse_gears.diagnosis.verdict import verdict
from sparse_gears.linalg import sparse_lu


@pytest.mark.parametrize(
    ("blocks", "lost"),
    [
        ([("N", 400)], 0),
        ([("N", 150), (0, 150), (1, 150)], 0),
        ([("L", 150), ("N", 100), (0, 100), ("T", 150)], 1),
        ([("L", 2), (1, 2), ("T", 3), ("N", 3)] * 25, 25),
    ],
    ids=["high index", "long chains at 0, 1 and infinity", "long singular blocks", "many lost directions"],
)
def test_hidden_blocks_at_sparse_sizes(blocks, lost):
    rng = np.random.default_rng(0)
    found = sg.diagnose(disguised(mixed(kronecker(*blocks), rng), rng)[0], margin=False)
    assert (found.singular, found.rank) == (lost > 0, found.size - lost)


@pytest.mark.parametrize(
    ("values", "lowest", "size", "form"),
    [
        ([1, -2, -3], 0, 2000, sp.csr_array),
        ([2, 0.5, 0.1], -1, 2000, sp.csr_array),
        ([1, -6, 1, 2], -2, 3000, sp.csr_array),
        ([1, -6, 1, 2], -2, 300, np.array),
    ],
    ids=["triangular", "convection", "upwind, with an inverse that overflows", "the same, dense"],
)
def test_an_exponentially_small_singular_value_is_not_singularity(values, lowest, size, form):
    A = band(values, lowest, size)
    assert np.linalg.svd(A.tocsr()[:200, :200].toarray())[1][-1] < 1e-12
    A = A.tocsr() if form is sp.csr_array else A.toarray()
    assert verdict([A], np.random.default_rng(0), Budget(10**9)).singular is False


def test_a_regular_block_that_is_ill_conditioned_costs_no_rank():
    A = sp.block_array([[np.ones((2, 2)), np.ones((2, 300))], [None, band([1, -2, -3], 0, 300)]])
    found = sg.diagnose(A)
    assert (found.rank, sorted(found.variables)) == (301, [0, 1])


@pytest.mark.parametrize(("values", "lowest"), [([1, -6, 1, 2], -2), ([1, -2, -3], 0)])
@pytest.mark.parametrize("repeated", [0, 75, 149])
def test_a_singular_value_that_is_merely_small_is_not_counted_as_a_lost_direction(values, lowest, repeated):
    toeplitz = band(values, lowest, 150).tocsr()
    tall = sp.vstack([toeplitz, toeplitz[[repeated]]])
    for found in sg.diagnose(tall), sg.diagnose(tall.T):
        assert (found.singular, found.rank) == (False, 150)


def test_a_very_tall_polynomial_has_a_rank_also_if_its_groups_do_not_fit():
    found = sg.diagnose(np.random.default_rng(0).normal(size=(2, 5000, 3)), memory_limit="10MB")
    assert (found.singular, found.rank) == (False, 3)
    assert "the rest is undecided" in found.reason


def test_entries_of_any_size():
    rng = np.random.default_rng(0)
    for _ in range(3):
        A = sp.csr_array((rng.random((300, 300)) < 4 / 300) + np.eye(300))
        A.data = 10 ** rng.uniform(-150, 150, A.nnz)  # one product outweighs all others in the determinant
        assert sg.diagnose(A, margin=False).singular is False
    assert sg.diagnose([np.array([[1e-300, 1], [1, 1e300]]) * scale for scale in (1, 1e-5)]).rank == 1


def test_a_floating_network_with_a_full_row():
    laplacian = band([-1, 2, -1], -1, 1000).tolil()
    laplacian[0, 0] = laplacian[-1, -1] = 1
    laplacian[0] = (-1.0) ** np.arange(1000)  # its sum is zero, like that of every other row
    found = sg.diagnose(laplacian)
    assert (found.rank, len(found.variables)) == (999, 1000)
    laplacian[0] = np.ones(1000)
    assert sg.diagnose(laplacian, margin=False).singular is False


@pytest.mark.parametrize(("gap", "singular"), [(0, True), (2e-15, True), (1e-11, False)])
def test_the_line_is_drawn_at_rounding(gap, singular):
    for seed in range(10):
        assert sg.diagnose(np.array([[1, 1], [1, 1 + gap]]), margin=False, rng=seed).singular is singular


@pytest.mark.parametrize("small", [1e-12, 1e-14, 1e-30])
def test_a_term_that_the_others_outweigh_at_every_point_still_counts(small):
    rng, ones, K = np.random.default_rng(0), np.ones((2, 2)), grid_laplacian(15, 2)
    for P in [ones, np.diag([small, 0]), ones], [K, small * sp.eye_array(225), K]:
        Q = disguised(P, rng)[0]
        assert sg.diagnose(P, margin=False).singular is False
        assert verdict(Q, rng, Budget(10**9)).singular is False
    assert sg.diagnose([K, small * grid_laplacian(15, 2, rng), K]).rank == 224


def test_chains_that_cover_the_real_axis():
    rng = np.random.default_rng(0)
    P = kronecker(("N", 60), (0, 60), (1, 60), (-1, 60))
    rows, columns = rng.permutation(240), rng.permutation(240)
    assert sg.diagnose(mixed([c[rows][:, columns] for c in P], rng), margin=False).rank == 240


def test_the_most_involved_come_first():
    A = np.diag([1.0, 1, 1, 1]) + 1
    A[3] = 0.01 * A[0] + A[1] + 0.1 * A[2]
    assert sg.diagnose(A * [[1e9], [1], [1e-9], [1]]).equations[2:] == [2, 0]


@pytest.mark.parametrize("field", FIELDS)
def test_the_margin_is_under_a_change_that_makes_p_singular_and_free_of_units(field):
    rng = np.random.default_rng(0)
    S = gaussian(rng, field, 3, 6, 6)
    S[:, 4] = S[:, 2]
    P = S * (1 + 1e-5 * rng.standard_normal(S.shape))
    P[:, 2] = S[:, 2]
    change = np.linalg.norm((S - P) / P) / 2**0.5  # the two rows meet halfway

    found, (Q, rows, _) = sg.diagnose(P), disguised(P, rng)
    other = sg.diagnose(Q)

    assert found.rigorous
    assert change / 30 < found.margin < change
    assert other.margin == pytest.approx(found.margin, rel=0.02)
    assert {e["row"] for e in found.entries} == {rows[e["row"]] for e in other.entries} == {2, 4}
    assert "it rests on" in str(found)


def test_the_margin_is_the_weakest_block_s_and_each_block_takes_its_own_point():
    gap = 1e-3  # the least change of [[1, 1], [1, 1 + gap]] moves each entry by gap/4
    A = np.array([[1, 1, 5], [1, 1 + gap, 5], [0, 0, 1]])
    assert sg.diagnose(A).margin == pytest.approx(gap / 2, rel=gap)
    assert sg.diagnose([np.eye(2), np.diag([1e-3, -1e3])]).margin >= 1
    assert sg.diagnose([[[1]], [[1]]]).margin == pytest.approx(2**0.5, rel=1e-3)


def test_the_estimated_margin_is_marked_and_near_the_rigorous_one(monkeypatch):
    P = mixed(kronecker(("N", 3), (1, 247)), np.random.default_rng(0))
    P = [
        sp.block_array([[c, None], [None, weak]])
        for c, weak in zip(P, [band([-1, 2, -1], -1, 50)] * 2, strict=True)
    ]
    rigorous = sg.diagnose(P)
    monkeypatch.setattr(margins, "_INVERTED", 0)
    estimated = sg.diagnose(P)

    assert (rigorous.rigorous, estimated.rigorous) == (True, False)
    assert 0.5 < estimated.margin / rigorous.margin < 2
    assert "estimated" in str(estimated)


MESH = [
    sp.csr_array(sp.kronsum(*[band([-1, 2, -1], -1, 40)] * 2)),
    sp.diags_array(np.arange(1600) % 2.0).tocsr(),
]


@pytest.mark.parametrize(
    ("P", "limits", "cause"),
    [
        (MESH, {"time_limit": 0}, "no time is left"),
        (MESH, {"memory_limit": "200kB"}, "the list of entries would not fit"),
        (MESH, {"memory_limit": "3MB"}, "a factorization would not fit"),
        (
            [np.eye(200) + np.roll(np.eye(200), 1, 0)],
            {"memory_limit": "500kB"},
            "a dense factorization would not fit",
        ),
        ([MESH[0], aslinearoperator(MESH[1])], {}, "coefficient 1 is an operator"),
    ],
)
def test_undecided_says_why(P, limits, cause):
    found = sg.diagnose(P, **limits)
    assert (found.singular, found.rank, found.margin) == (None, None, None)
    assert cause in found.reason
    assert "undecided" in str(found)


def test_a_dominant_diagonal_at_either_end_needs_no_factorization_and_a_weak_one_proves_nothing():
    for P in [MESH[0], sp.eye_array(1600)], [MESH[0] + sp.eye_array(1600), MESH[1]]:
        found = sg.diagnose(P, memory_limit="3MB")
        assert (found.singular, found.rank, found.margin) == (False, 1600, None)
    links = np.random.default_rng(0).random((30, 30))
    assert all(sg.diagnose(np.diag(rows.sum(axis=1)) - rows).singular for rows in (links, 1e-9 * links.T))


def test_the_banded_order_finds_a_shuffled_chain_and_takes_a_full_row():
    order = np.random.default_rng(0).permutation(1000)
    chain = band([1, 1, 1], -1, 1000).tocsr()[order][:, order]
    found = sparse_lu.banded_order(chain)
    assert abs(np.subtract(*chain[found][:, found].nonzero())).max() == 1
    assert sorted(sparse_lu.banded_order(sp.vstack([np.ones((1, 1000)), chain[1:]]))) == list(range(1000))


def test_the_ordering_of_a_random_graph_is_priced_above_that_of_a_mesh():
    rng, one = np.random.default_rng(0), np.ones((1600, 1))
    bordered = sp.block_array([[MESH[0], one], [one.T, None]], format="csr")
    random, order = sp.csr_array(rng.random((1600, 1600)) < 5 / 1600), rng.permutation(1601)
    assert 5 * sparse_lu.scattering_seconds(bordered[order][:, order]) < sparse_lu.scattering_seconds(random)


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails"), SystemError("invalid arguments")]
)
def test_a_failure_of_superlu_is_no_verdict(error, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(sparse_lu, "splu", fail)
    found = sg.diagnose(MESH)
    assert found.singular is None
    assert "SuperLU failed" in found.reason


def test_a_limit_at_any_step_gives_no_verdict_and_a_sound_model_takes_one_factorization(monkeypatch):
    calls, splu, readings = [], sparse_lu.splu, itertools.count()
    monkeypatch.setattr(sparse_lu, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k))
    assert verdict(MESH, np.random.default_rng(0), Budget(10**9, clock=readings.__next__)).singular is False
    assert len(calls) == 1
    for limit in range(next(readings) - 1):
        for function in verdict, margins.margin:
            budget = Budget(10**9, limit, clock=itertools.count().__next__)
            found = function(MESH, np.random.default_rng(0), budget)
            assert (found and found.singular) is None
            assert budget.stop is None


def test_every_way_of_holding_the_entries(tmp_path):
    A = np.array([[1, 2, 0], [2, 4, 0], [0, 0, 1]])
    stored = sg.to_disk([A], tmp_path / "store")
    cancelling = sp.csr_array(([1.0, -1, 1], [0, 0, 1], [0, 2, 3]))
    for P in A, A.tolist(), iter([A]), [sp.dok_array(A), 0 * A], stored:
        assert sorted(sg.diagnose(P).equations) == [0, 1]
    assert (sg.diagnose(cancelling).equations, cancelling.nnz) == ([0], 3)
    assert sg.diagnose(np.zeros((2, 3, 3))).rank == 0
    with pytest.raises(sg.InputError, match="NaN"):
        sg.diagnose([[1, np.nan], [0, 1]])


def test_narrow_types_and_shared_indices_are_read_as_the_solvers_read_them():
    assert sg.diagnose(np.array([[64, -128], [-32, 64]], np.int8)).singular
    rows, columns = [0, 0, 0, 0, 0, 0, 1, 1, 1], [0, 0, 0, 0, 1, 1, 0, 0, 1]
    assert sg.diagnose(sp.coo_array((np.ones(9, bool), (rows, columns)))).singular  # [[4, 2], [2, 1]]
    indices, starts = np.array([1, 0, 0, 1], np.int32), np.array([0, 2, 4], np.int32)
    P = [sp.csr_array((np.array(entries), indices, starts)) for entries in ([2.0, 1, 3, 6], [4.0, 2, 5, 10])]
    assert sg.diagnose(P).singular
    assert indices.tolist() == [1, 0, 0, 1]


def test_a_dask_array_is_read_in_if_it_fits():
    A = pytest.importorskip("dask.array").ones((100, 100), chunks=50)
    assert sg.diagnose(A).rank == 1
    assert "a copy of coefficient 0 would not fit" in sg.diagnose(A, memory_limit="50kB").reason


def test_labels_of_data_frames():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame([[1, 0, 2], [0, 1, 0], [2, 0, 4]], ["mass", "heat", "a\nb"], ["u", "T", "p"])
    found = sg.diagnose([np.zeros((3, 3)), frame])
    assert (set(found.equation_labels), set(found.variable_labels)) == ({"mass", "a\nb"}, {"u", "p"})
    assert "a\\nb" in str(found)
    frame = frame + np.diag([1e-4, 0, 0])
    assert {entry["column_label"] for entry in sg.diagnose(frame).entries} == {"u", "p"}
    assert sg.diagnose(pandas.DataFrame(np.ones((2, 2)))).equation_labels is None
