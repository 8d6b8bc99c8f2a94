"""The index against the longest planted nilpotent block, and its variables against exact inverses."""

import numpy as np
import pytest
from dense_truth import FIELDS
from planted_models import combined, disguised, exact_value, kronecker, reduced

import sparse_gears as sg


def exact_growth(P):
    """The power of λ with which each row of P(λ)⁻¹ grows."""
    m, point = len(P[0]), 10**30
    inverse = reduced(np.hstack([exact_value(P, point), np.eye(m, dtype=int).astype(object)]))[0][:, m:]
    return np.round(np.log10(abs(inverse).max(axis=1).astype(float)) / 30)


def check_planted_blocks(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, 5, rng.integers(4))
    finite = [(rng.integers(-2, 3), rng.integers(1, 3)) for _ in range(rng.integers(1, 4))]
    P = kronecker(*finite, *(("N", length) for length in lengths))
    P = combined(P, rng, rng.integers(P[0].shape[0] + 1))
    Q, _, columns = disguised(P, rng, decades=[0, 8][seed // 2 % 2], field=FIELDS[seed % 2])

    found = sg.diagnose(Q, margin=False, index=True)

    index = max(lengths, default=0)
    raising = np.flatnonzero(exact_growth(P) == index - 1).tolist() if index > 1 else []
    assert (found.index, sorted(columns[found.index_variables])) == (index, raising), seed
    return index


def test_the_index_is_the_longest_nilpotent_block():
    assert {check_planted_blocks(seed) for seed in range(25)} == {0, 1, 2, 3, 4}


@pytest.mark.parametrize("mass", [1, 1e-12])
def test_a_constraint_on_positions_has_index_3_and_a_tiny_mass_is_a_mass(mass):
    K, M = np.array([[2, -1, 1], [-1, 2, -1], [1, -1, 0]]), np.diag([1, mass, 0])
    found = sg.diagnose([K, 0 * K, M], index=True)
    assert (found.index, found.index_variables) == (3, [2])
    assert "3, raised over 1 by 2" in str(found)
    assert sg.diagnose([K[:2, :2], 0 * K[:2, :2], M[:2, :2]], index=True).index == 0
    assert sg.diagnose([K, 0 * K, M]).index is None


def test_an_index_that_rounding_hides_is_undecided_and_costs_nothing_else():
    left, right = np.random.default_rng(0).normal(size=(2, 14, 14))
    found = sg.diagnose([left @ c @ right for c in kronecker(("N", 13), (1, 1))], index=True)
    assert (found.singular, found.index) == (False, None)
    assert "no index" in found.reason
    assert found.margin > 0
