"""The functions that L-BFGS minimizes, and the changes of factors that keep S or change it in a known way."""

import numpy as np
import pytest
from dense_truth import FIELDS, gaussian, skew, wedge

from sparse_gears.gears.balance import balanced
from sparse_gears.gears.both_factors import BothFactors
from sparse_gears.gears.factors import factors_from
from sparse_gears.gears.grassmann import Grassmann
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
    x, direction = gaussian(rng, field, 2, low + high, m, r)

    def misfit(x):
        return np.linalg.norm(K - wedge(x[:low], x[low:])) ** 2

    point = BothFactors(K, (low - 1,) * r).at(x)
    slope = (misfit(x + 1e-5 * direction) - misfit(x - 1e-5 * direction)) / 2e-5
    assert point.value == pytest.approx(misfit(x), rel=1e-12)
    assert np.vdot(point.gradient, direction).real == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("field", FIELDS)
def test_the_misfit_of_a_span_is_what_lies_outside_it(field):
    rng = np.random.default_rng(2)
    K = skew(gaussian(rng, field, 3, 12, 12))
    K /= np.linalg.norm(K)
    X, direction = np.linalg.qr(gaussian(rng, field, 12, 3))[0], gaussian(rng, field, 12, 3)

    def misfit(X):
        outside = np.eye(12) - X.conj() @ np.linalg.pinv(X.conj())
        return np.linalg.norm(outside @ K @ outside.T) ** 2

    f = Grassmann(sum(c.conj().T @ c for c in K), K)
    point = f.at(X)
    slope = (misfit(X + 1e-5 * direction) - misfit(X - 1e-5 * direction)) / 2e-5
    assert point.value == pytest.approx(misfit(X))
    assert np.vdot(point.gradient, direction).real == pytest.approx(slope, rel=1e-6)
    assert f.moved(point, direction).value == pytest.approx(misfit(X + direction))
    assert np.linalg.norm(K - f.iterate(point).factors.polynomial().toarray()) ** 2 == pytest.approx(
        misfit(X)
    )


@pytest.mark.parametrize("field", FIELDS)
def test_a_jump_crosses_the_pole_towards_the_target(field):
    here, target = (near_pole(np.random.default_rng(5), field, 30, epsilon) for epsilon in (1e-4, -0.3))
    K = wedge(*target)
    jumped = across_poles(K, factors_from(*here, (1, 1, 1), 2), radius=0.15).polynomial()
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
