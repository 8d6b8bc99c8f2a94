"""The changes of factors that must keep S, or change it in one known way."""

import numpy as np
import pytest
from dense_truth import FIELDS, gaussian, skew, wedge

from sparse_gears.gears.balance import balanced
from sparse_gears.gears.dense_gradient import misfit_and_gradient
from sparse_gears.gears.factors import factors_from
from sparse_gears.gears.poles import across_poles
from sparse_gears.gears.resplit import lowered


def near_pole(rng, field, m, epsilon):
    """Even factors of c∧v(λ) + ε·λ·v₂∧(v₀ + λv₁), beside two ordinary columns."""
    U, V = gaussian(rng, field, 2, 2, m, 3)
    c, *v = gaussian(rng, field, 4, m)
    U[:, :, 0], V[:, :, 0] = [c, epsilon * v[2]], [v[0], v[1] - c / epsilon]
    return U, V


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(
    ("split", "degree"), [((0, 0, 0), 0), ((0, 0, 0), 1), ((1, 1, 1), 2), ((1, 0, 1), 3)]
)
def test_balancing_keeps_the_product_and_undoes_drift(field, split, degree):
    rng = np.random.default_rng(degree)
    start = factors_from(*gaussian(rng, field, 2, 4, 12, 3), split, degree).polynomial()
    U, V = start.U * [1e4, 1, 1e-5], start.V / [1e4, 1, 1e-5]
    V[: len(U), :, 0] += 1e-5 * U[:, :, 0]
    S = balanced(factors_from(U, V, split, degree)).polynomial()
    np.testing.assert_allclose(S.toarray(), start.toarray(), atol=1e-10)
    np.testing.assert_allclose(np.linalg.norm(S.U, axis=(0, 1)), np.linalg.norm(S.V, axis=(0, 1)), rtol=1e-8)
    assert np.linalg.norm(S.U) * np.linalg.norm(S.V) < 2 * np.linalg.norm(S.toarray())


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("low", "high"), [(1, 1), (1, 3), (2, 3), (3, 3)])
def test_gradient_matches_differences(field, low, high):
    rng, m, r = np.random.default_rng(0), 19, 2
    K = skew(gaussian(rng, field, low + high - 1, m, m))
    point, direction = gaussian(rng, field, 2, r * (low + high), m)

    def misfit(x):
        U, V = (part.reshape(r, -1, m).transpose(1, 2, 0) for part in np.split(x, [r * low]))
        return np.linalg.norm(K - wedge(U, V)) ** 2

    gradient = np.empty_like(point)
    value = misfit_and_gradient(K, point, r, np.empty((low * m, high * m), K.dtype), gradient)
    slope = (misfit(point + 1e-5 * direction) - misfit(point - 1e-5 * direction)) / 2e-5
    assert value == pytest.approx(misfit(point), rel=1e-12)
    assert 4 * np.vdot(gradient, direction).real == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("field", FIELDS)
def test_a_jump_crosses_the_pole_towards_the_target(field):
    here, target = (near_pole(np.random.default_rng(5), field, 30, epsilon) for epsilon in (1e-4, -0.3))
    K = wedge(*target)
    jumped = across_poles(K, factors_from(*here, (1, 1, 1), 2), reach=0.15).polynomial()
    assert np.linalg.norm(K - jumped.toarray()) < 0.98 * np.linalg.norm(K - wedge(*here))
    assert (
        across_poles(K, factors_from(*near_pole(np.random.default_rng(5), field, 30, 1), (1, 1, 1), 2), 0.15)
        is None
    )


@pytest.mark.parametrize("field", FIELDS)
def test_lowering_finds_the_constant_vector(field):
    U, V = near_pole(np.random.default_rng(6), field, 30, 1e-4)
    start = lowered(factors_from(U, V, (1, 1, 1), 2))
    assert start.split == (0, 1, 1)
    assert abs(np.vdot(start.U.padded()[0, :, 0], U[0, :, 0])) == pytest.approx(
        np.linalg.norm(U[0, :, 0]), rel=1e-6
    )
