"""The one check of sparse indices, against a loop that follows them as a kernel would."""

import numpy as np
import pytest
import scipy.sparse as sp

from sparse_gears.polynomials.indices import has_sound_indices, is_sound_compressed, pointers_ascend


def can_be_followed(pointers, indices, bound):
    position = 0
    for line, pointer in enumerate(pointers):
        if pointer < position or pointer > len(indices) or (line == 0 and pointer != 0):
            return False
        if not all(0 <= index < bound for index in indices[position:pointer]):
            return False
        position = pointer
    return len(pointers) > 0


@pytest.mark.parametrize("dtype", ["i4", ">i8", "u8"])
def test_random_arrays(dtype):
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(1500):
        pointers = np.cumsum(rng.choice([-1, 0, 0, 0, 1, 2], rng.integers(4))).astype(dtype)
        indices = rng.choice([-1, 0, 0, 1, 1, 2, 2, 3], rng.integers(4)).astype(dtype)
        verdicts.append(is_sound_compressed(pointers, indices, 3))
        assert verdicts[-1] == can_be_followed(pointers.tolist(), indices.tolist(), 3)
    assert 0.1 < np.mean(verdicts) < 0.9


def test_only_vectors_of_integers_are_indices():
    pointers, indices = np.array([0, 1]), np.array([0])
    assert is_sound_compressed(pointers, indices, 1)
    for spoil in (np.float64, np.atleast_2d):
        assert not is_sound_compressed(spoil(pointers), indices, 1)
        assert not is_sound_compressed(pointers, spoil(indices), 1)


def test_a_piece_of_the_pointers():
    piece = np.array([4, 4, 9])
    assert [pointers_ascend(piece, *limits) for limits in [(4, 9), (5, 9), (4, 8)]] == [True, False, False]


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_every_index_array_of_a_matrix_is_looked_at(form):
    sound = sp.coo_array(np.ones((2, 5))).asformat(form)
    assert has_sound_indices(sound)
    for name in ("row", "col") if form == "coo" else ("indptr", "indices"):
        for wild in (-1, getattr(sound, name).max() + 1):
            matrix = sound.copy()
            getattr(matrix, name)[-1] = wild
            assert not has_sound_indices(matrix)
    sound.data = sound.data[:-1]
    assert not has_sound_indices(sound)
