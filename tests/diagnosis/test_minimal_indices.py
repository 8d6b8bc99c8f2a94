"""Planted Kronecker blocks are found under any equivalence and in any units."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense_truth import FIELDS, gaussian
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg


def kronecker(rng, right, left, jordan_sizes=()):
    """The pencil with those minimal indices, and Jordan blocks at 0, at ∞ and at a random point in turn."""
    blocks = [(np.eye(e, e + 1), np.eye(e, e + 1, 1)) for e in right]
    blocks += [(np.eye(e + 1, e), np.eye(e + 1, e, -1)) for e in left]
    for number, size in enumerate(jordan_sizes):
        one, shift = np.eye(size), np.eye(size, k=1)
        blocks.append([(shift, one), (one, shift), (shift + rng.normal() * one, one)][number % 3])
    return np.array([scipy.linalg.block_diag(*coefficient) for coefficient in zip(*blocks, strict=True)])


def disguised(rng, field, P, decades):
    """Under a strict equivalence, and with its rows, its columns and λ rescaled."""
    grades, p, q = P.shape
    E, F = (np.linalg.qr(gaussian(rng, field, n, n))[0] * rng.uniform(1, 3, n) for n in (p, q))
    scales = [10 ** rng.uniform(-decades, decades, shape) for shape in ((p, 1), q, ())]
    return scales[0] * (E @ P @ F.T) * scales[1] * scales[2] ** np.arange(grades)[:, None, None]


@pytest.mark.filterwarnings("ignore:P loses rank without")  # Such units can look like rounding residue.
@pytest.mark.parametrize("seed", range(24))
def test_planted_blocks_are_found(seed):
    rng = np.random.default_rng(seed)
    right, left = (sorted(rng.integers(0, 6, rng.integers(0, 4)).tolist()) for _ in range(2))
    P = kronecker(rng, right, left, rng.integers(1, 4, rng.integers(1, 4)))
    assert sg.minimal_indices(P) == (right, left)
    found = sg.minimal_indices(disguised(rng, FIELDS[seed % 2], P, decades=12 * (seed % 3)))
    assert (found.right, found.left) == (right, left)


@pytest.mark.filterwarnings("ignore:P loses rank without")
@pytest.mark.parametrize("far", [1e3, 1e4, 3e4, 1e5])
def test_a_far_eigenvalue_that_misleads_the_unit_of_lambda_lowers_no_index(far):
    rng = np.random.default_rng(0)
    A, B = kronecker(rng, [7], [2], [2, 2])
    P = np.array([scipy.linalg.block_diag(A, far), scipy.linalg.block_diag(B, 1)])
    assert sg.minimal_indices(disguised(rng, "real", P, decades=5)) == ([7], [2])


def test_a_power_of_lambda_multiplies_the_indices():
    rng = np.random.default_rng(0)
    A, B = disguised(rng, "real", kronecker(rng, [0, 2], [1], [2]), decades=5)
    assert sg.minimal_indices([0 * A, A, 0 * A, 0 * A, B, 0 * A]) == ([0, 6], [3])


@pytest.mark.parametrize(("m", "degree", "field", "rank"), [(7, 3, "real", 4), (6, 2, "complex", 4)])
def test_an_answer_has_the_generic_indices(m, degree, field, rank):
    least, more = divmod(rank // 2 * degree, m - rank)
    generic = [least] * (m - rank - more) + [least + 1] * more
    S = sg.nearest(sg.gallery.random_skew(m, degree, field=field), rank, n_starts=1).polynomial
    assert sg.minimal_indices(S) == (generic, generic)


def test_every_form_of_input_is_taken(tmp_path):
    rng = np.random.default_rng(1)
    P = disguised(rng, "real", kronecker(rng, [2], [1], [1]), decades=0)
    stored = sg.to_disk(list(P), tmp_path / "store")
    for form in map(sp.coo_array, P), [*map(aslinearoperator, P)], P.astype(np.float32), stored:
        assert sg.minimal_indices(form) == ([2], [1])
    assert sg.minimal_indices(np.zeros((2, 1, 3))) == ([0, 0, 0], [0])
    assert sg.minimal_indices(np.eye(3)) == ([], [])


def test_an_inexact_export_needs_its_precision():
    rng = np.random.default_rng(2)
    P = disguised(rng, "real", kronecker(rng, [2], [1], [1]), decades=0)
    written = np.char.mod("%.7e", P).astype(float)
    with pytest.raises(sg.InputError, match="precision=1e-07"):
        sg.minimal_indices(written)
    assert sg.minimal_indices(written, precision=1e-7) == ([2], [1])


def test_without_a_clear_gap_nothing_is_guessed():
    def row(gap):  # [1 + λ, 1 + (1 + gap)λ] has the index 1, and without the gap 0.
        return [[[1, 1]], [[1, 1 + gap]]]

    assert sg.minimal_indices(row(0)).right == [0]
    assert sg.minimal_indices(row(np.pi * 1e-4)).right == [1]
    with pytest.raises(sg.InputError, match="right indices have no clear gap"):
        sg.minimal_indices(row(np.pi * 1e-11))


def test_a_small_coefficient_is_not_taken_for_zero():
    with pytest.raises(sg.InputError, match="no clear gap"):
        sg.minimal_indices([[[1, 1]], [[1e-20, 2e-20]], [[1, 1]]])  # The index is 2, and not 0.


def test_what_does_not_fit_is_refused():
    with pytest.raises(sg.MemoryLimitError, match="diagnose gives the rank"):
        sg.minimal_indices(sp.eye_array(10**6))
    with pytest.raises(sg.MemoryLimitError, match="test for minimal indices of"):
        sg.minimal_indices(kronecker(None, [30], []), memory_limit="1MB")
    with pytest.raises(sg.InputError, match="no time is left"):
        sg.minimal_indices(kronecker(None, [30], []), time_limit=0)
