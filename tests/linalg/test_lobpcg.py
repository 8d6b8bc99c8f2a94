from itertools import islice

import numpy as np
import pytest

from sparse_gears.linalg.gaussian import random_block
from sparse_gears.linalg.lobpcg import has_settled, lobpcg


def last_pairs(values, count, dtype, steps, **options):
    rng = np.random.default_rng(0)
    left, right = (
        np.linalg.qr(random_block(rng, (rows, len(values)), np.dtype(dtype)))[0]
        for rows in (2 * len(values), len(values))
    )
    matrix = left * values @ right.conj().T
    start = random_block(rng, (len(values), count), np.dtype(dtype))
    run = lobpcg(lambda x: matrix @ x, lambda y: matrix.conj().T @ y, np.copy, start, **options)
    *_, pairs = islice(run, steps)
    return matrix, pairs


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize(("size", "count"), [(40, 1), (40, 4), (7, 3)])
def test_finds_extreme_values_with_their_multiplicity(dtype, largest, size, count):
    values = np.repeat(np.linspace(0.2, 1, 20), 2)[:size]

    _, pairs = last_pairs(values, count, dtype, 200, largest=largest)

    np.testing.assert_allclose(pairs.values, (values[::-1] if largest else values)[:count] ** 2, rtol=1e-10)
    np.testing.assert_allclose(pairs.vectors.conj().T @ pairs.vectors, np.eye(count), atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_stays_orthonormal_under_a_preconditioner_that_points_back_into_the_basis(seed):
    rng = np.random.default_rng(seed)
    values = np.linspace(0.2, 1, 60)[:, None]
    start = rng.standard_normal((60, 3))
    vectors = np.linalg.qr(start)[0]

    def precondition(residuals):
        return residuals / np.linalg.norm(residuals, axis=0) + 10 * vectors @ rng.standard_normal((3, 3))

    for pairs in islice(lobpcg(lambda x: values * x, lambda y: values * y, precondition, start), 300):
        vectors = pairs.vectors
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(3), atol=1e-13)


def test_resolves_a_value_that_the_normal_matrix_rounds_away():
    matrix, pairs = last_pairs(np.r_[1e-11, np.linspace(0.3, 1, 30)], 1, float, 150)

    assert np.linalg.norm(matrix @ pairs.vectors) == pytest.approx(1e-11, rel=1e-3)


def test_tells_apart_values_that_the_gram_matrix_of_a_block_rounds_away():
    values = np.r_[1e-13, 1e-12, 1e-11, np.linspace(0.5, 1, 6)]

    _, pairs = last_pairs(values, 3, float, 40)

    np.testing.assert_allclose(pairs.values**0.5, values[:3], rtol=1e-2)


@pytest.mark.parametrize("rate", [0.1, 0.7, 0.99])
def test_a_settled_sequence_is_near_its_limit_however_slow(rate):
    history = [2.0]
    while not has_settled(history, 1e-6):
        history.append(1 + rate ** len(history))

    assert history[-1] - 1 < 1e-6
