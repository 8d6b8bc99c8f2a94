"""Exports that are not exact: each gets its doubt, and the option that it names finds the fault."""

import numpy as np
import pytest
import scipy.sparse as sp
from planted_models import disguised, grid_laplacian, truss

import sparse_gears as sg

FREE = truss(4, np.random.default_rng(0))
SUPPORTED = FREE[8:, 8:]


def written(matrix, layout):
    return np.vectorize(lambda entry: float(layout % entry))(matrix)


@pytest.mark.parametrize(
    ("export", "precision"),
    [
        (lambda K: written(K, "%.5g"), 1e-4),
        (lambda K: written(K, "%g"), 1e-5),
        (lambda K: written(K, "%.10e"), 1e-10),
        (lambda K: written(K, "%g") + 1j * written(K / 7, "%g"), 1e-5),
        (lambda K: K.astype(np.float32).astype(float), 1e-6),
    ],
    ids=["5 digits", "6 digits", "11 digits", "complex", "single precision"],
)
def test_few_digits(export, precision):
    found = sg.diagnose(export(FREE))
    assert (found.singular, found.rank, list(found.doubts)) == (None, None, ["digits"])
    assert str(found).startswith("DOUBT")
    assert f"precision={precision:g}" in found.doubts["digits"]
    assert sg.diagnose(export(FREE), precision=precision).rank == 29
    assert sg.diagnose(export(FREE), precision=0, margin=False).singular is False
    sound = sg.diagnose(export(SUPPORTED), margin=False)
    assert (sound.singular, sound.doubts) == (False, {})


def test_a_fixed_number_of_decimals():
    assert list(sg.diagnose(written(FREE / 1e8, "%.6f")).doubts) == ["digits"]


def test_equal_entries_err_alike_even_if_that_makes_the_diagonal_dominant():
    K = grid_laplacian(40, 2) * 0.9
    K.data = written(K.data * 1.2345649 / 0.9, "%g")
    assert (K.sum(axis=1) > 0).sum() > 1400
    assert sg.diagnose(K).singular is None
    assert sg.diagnose(K, precision=1e-5).rank == 1599


def test_single_precision_is_known_by_its_type_and_whole_numbers_are_exact():
    assert sg.diagnose(FREE.astype(np.float32)).rank == 29
    assert sg.diagnose(SUPPORTED.astype(np.float32), margin=False).singular is False
    line = grid_laplacian(5000, 1)[1:, 1:]
    for P in line.astype(np.float32), 12321 * line:
        found = sg.diagnose(P, margin=False)
        assert (found.singular, found.doubts) == (False, {})


def test_a_fault_that_the_digits_hide_beside_an_exact_one():
    found = sg.diagnose(sp.block_diag([written(FREE, "%g"), np.zeros((1, 1))]))
    assert (found.singular, found.rank, list(found.doubts)) == (True, 32, ["digits"])


def test_residue():
    K = sp.block_diag([SUPPORTED, [[3e-9]]], format="lil")
    K[0, -1] = K[-1, 0] = -1e-9
    found = sg.diagnose(K, margin=False)
    assert (found.singular, list(found.doubts)) == (False, ["residue"])
    mended = sg.diagnose(K, zero_below=1e-14)
    assert (mended.variable_groups, mended.doubts) == ([[24]], {})
    assert K[-1, -1] == 3e-9


def test_penalties_mixed_units_and_harmless_residue_are_no_cause_for_doubt():
    rng = np.random.default_rng(0)
    penalties = FREE + np.diag(1e30 * (np.arange(32) < 8))
    for P in penalties, disguised([SUPPORTED], rng, decades=5)[0], SUPPORTED + 1e-9 * rng.random((24, 24)):
        found = sg.diagnose(P, margin=False)
        assert (found.singular, found.doubts) == (False, {})


@pytest.mark.parametrize("triangle", [np.triu, np.tril])
def test_one_triangle(triangle):
    for K in FREE, written(FREE, "%g"):
        found = sg.diagnose(triangle(K), margin=False)
        assert (found.singular, list(found.doubts)) == (False, ["triangle"])
    assert not sg.diagnose(triangle(SUPPORTED), margin=False).doubts
    assert not sg.diagnose(np.diag([1, 0])).doubts
    saddle = sg.diagnose(triangle([[1, 1], [1, 0]]))
    assert (saddle.singular, list(saddle.doubts)) == (True, ["triangle"])


@pytest.mark.parametrize("option", [{"precision": 6}, {"precision": "6"}, {"zero_below": -1}, {"index": 2}])
def test_bad_options(option):
    with pytest.raises(sg.InputError, match=next(iter(option))):
        sg.diagnose(SUPPORTED, **option)
