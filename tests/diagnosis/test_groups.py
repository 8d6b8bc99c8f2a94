"""A group for each lost direction, against exact rational arithmetic and planted faults."""

import json

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from dense_truth import FIELDS
from planted_models import (
    combined,
    disguised,
    exact_groups,
    exact_value,
    grid_laplacian,
    kronecker,
    reduced,
)

import sparse_gears as sg
from sparse_gears.core.budget import Budget
from sparse_gears.diagnosis.verdict import verdict
from sparse_gears.linalg import sparse_lu


def planted(rng):
    """Singular and nilpotent Kronecker blocks among others. One in three is rectangular."""
    kinds = [*"LT" * rng.integers(3), *(["N", 0, 1, -2][i] for i in rng.integers(4, size=rng.integers(1, 4)))]
    kinds += [[], [], [], [], ["L"], ["T", "T"]][rng.integers(6)]
    P = kronecker(*((kind, rng.integers(0 if kind in ("L", "T") else 1, 4)) for kind in kinds))
    return combined(P, rng, rng.integers(2 * P[0].shape[0]))


def scattered(rng):
    m, degree = rng.integers(1, 9), rng.integers(4)
    shape = degree + 1, m, m + rng.choice([0, 0, 2])
    return rng.choice([-1.0, 1], shape) * (rng.random(shape) < 2.5 / m / (degree + 1))


def check_against_exact_arithmetic(make, seed):
    P = make(rng := np.random.default_rng(seed))
    A = exact_value(P)
    rank = len(reduced(A)[1])
    Q, rows, columns = disguised(P, rng, decades=[0, 8, 30][seed % 3], field=FIELDS[seed % 2])

    found = sg.diagnose(Q, margin=False)

    assert (found.singular, found.rank) == (rank < min(A.shape), rank), seed
    for groups, members, order, matrix in [
        (found.equation_groups, found.equations, rows, A.T),
        (found.variable_groups, found.variables, columns, A),
    ]:
        firsts = [order[group[0]] for group in groups]
        assert [set(order[group]) for group in groups] == exact_groups(matrix, firsts), seed
        assert sorted(members) == sorted({member for group in groups for member in group}), seed
    if A.shape[0] == A.shape[1]:
        assert verdict([c.toarray() for c in Q], rng, Budget(10**9)).singular == found.singular, seed
    return min(A.shape) - rank


@pytest.mark.parametrize("make", [planted, scattered])
def test_rank_and_groups_are_those_of_exact_arithmetic(make):
    assert {check_against_exact_arithmetic(make, seed) for seed in range(40)} >= {0, 1, 2}


def two_faults(rng):
    """A floating network, and a constraint that is there twice and ties three potentials."""
    G, C = grid_laplacian(7, 3, rng), 1e-9 * grid_laplacian(7, 3, rng)
    tie = sp.csr_array(np.outer([1, 2.5], np.bincount([5, 90, 200], [1, -2, 1], 343)))
    return [sp.block_array([[G, tie.T], [tie, None]]), sp.block_diag([C, sp.csr_array((2, 2))])]


@pytest.mark.parametrize("field", FIELDS)
def test_two_faults_of_one_component_fall_apart_after_one_factorization(field, monkeypatch):
    calls, splu = [], sparse_lu.splu
    monkeypatch.setattr(sparse_lu, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k))
    rng = np.random.default_rng(0)
    P, rows, columns = disguised(two_faults(rng), rng, decades=3, field=field)

    found = sg.diagnose(P)

    assert len(calls) == 1
    assert [sorted(rows[group]) for group in found.equation_groups] == [[343, 344], list(range(343))]
    assert [sorted(columns[group]) for group in found.variable_groups] == [[343, 344], list(range(343))]
    assert "343 unknowns, 1 direction" in str(found)
    assert f"remove {found.equation_groups[0][0]}\n" in str(found)


def test_a_constant_null_vector_is_named_in_full_beside_one_that_decays():
    upwind = sp.diags_array([-np.ones(59), np.r_[0, np.ones(59)]], offsets=[-1, 0])
    found = sg.diagnose(sp.kronsum(grid_laplacian(60, 1) + 30 * upwind, grid_laplacian(5, 1)))
    assert (found.rank, len(found.variables)) == (299, 300)


def test_more_lost_directions_than_one_block_holds():
    rng = np.random.default_rng(0)
    found = sg.diagnose(rng.normal(size=(300, 30)) @ rng.normal(size=(30, 290)))
    assert (found.rank, len(found.equation_groups), len(found.variable_groups)) == (30, 270, 260)
    assert {len(group) for group in found.equation_groups + found.variable_groups} == {31}
    assert "290 unknowns, 260 directions" in str(found)


def test_many_loose_parts_among_sound_ones():
    pairs = [conductance * np.array([[1, -1], [-1, 1]]) for conductance in np.linspace(1, 2, 40)]
    found = sg.diagnose(sp.block_diag([*pairs, sp.eye_array(5000)]))
    assert sorted(map(sorted, found.variable_groups)) == np.arange(80).reshape(-1, 2).tolist()
    assert "and 32 more faults" in str(found)


def test_a_small_fault_is_reported_when_the_rest_does_not_fit():
    P = sp.block_diag([grid_laplacian(14, 3), grid_laplacian(2, 2)], format="csr")
    found = sg.diagnose(P, memory_limit="8MB")
    assert (found.singular, found.rank) == (True, None)
    assert [sorted(group) for group in found.variable_groups] == [list(range(2744, 2748))]
    assert "a factorization would not fit" in found.reason


def test_a_circuit_without_an_operating_point():
    pandas = pytest.importorskip("pandas")
    names = ["in", "left", "right"]
    G, C = [[1, 0, 0], [0, 2, -2], [0, -2, 2]], [[1, -1, 0], [-1, 1, 0], [0, 0, 1]]

    found = sg.diagnose([pandas.DataFrame(part, names, names) for part in (G, C)])

    assert (found.singular, found.at_zero.singular, found.at_zero.rank) == (False, True, 2)
    assert [set(group) for group in found.at_zero.variable_group_labels] == [{"left", "right"}]
    assert "no unique steady state" in str(found)
    assert json.loads(json.dumps(found.to_dict()))["at_zero"]["rank"] == 2
    assert sg.diagnose([np.array(G) + np.eye(3), C]).at_zero is None


A, B, C, E = (np.random.default_rng(0).normal(size=shape) for shape in ((4, 4), (4, 2), (1, 4), (4, 4)))


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_the_system_pencil_shows_equal_outputs(form):
    outputs, D = np.vstack([C, 2 * C]), np.array([[1, 2], [2, 4]])
    P = sg.system_pencil(form(A), B, outputs, D, E.T)
    expected = np.block([[A - 3 * E.T, B], [outputs, D]])
    np.testing.assert_allclose(sp.csr_array(P[0] + 3 * P[1]).toarray(), expected)
    assert sp.issparse(P[0]) == (form is sp.csr_array)
    assert [sorted(group) for group in sg.diagnose(P).equation_groups] == [[4, 5]]


def test_the_system_pencil_of_vectors_and_of_a_model():
    model = scipy.signal.StateSpace(A, B, C, np.zeros((1, 2)))
    np.testing.assert_array_equal(sg.system_pencil(model), sg.system_pencil(A, B, C[0], 0))
    assert sg.system_pencil(A, B[:, 0], C[0], 5)[0][4, 4] == 5
    assert "system_pencil" in str(sg.diagnose(model))
    assert not sg.diagnose(sg.system_pencil(model)).notes
    for arguments, cause in [
        ((A, B), "needs A, B and C"),
        ((model, B), "pass it alone"),
        ((A, B.T, C), "B is 2×4, and must be 4×4"),
        ((A, B, C, 1), "D is 1×1, and must be 1×2"),
        ((A, "B.mtx", C), "B is no matrix of numbers"),
    ]:
        with pytest.raises(sg.InputError, match=cause):
            sg.system_pencil(*arguments)
