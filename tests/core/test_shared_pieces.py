"""What the routes share: the L-BFGS memory, the window, the test of separability, block-Toeplitz matrices."""

import numpy as np
import pytest

from sparse_gears.core.separable import dominant_combination
from sparse_gears.linalg.lbfgs import Memory
from sparse_gears.linalg.stagnation import Window
from sparse_gears.polynomials.dense import DenseCoefficients
from sparse_gears.polynomials.toeplitz import block_toeplitz


def draw(rng, dtype, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] if dtype is complex else rng.standard_normal(shape)


def reals(array):
    return np.ascontiguousarray(array).ravel().view(float)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("scale", [None, 0.3])
def test_the_direction_is_that_of_the_explicit_bfgs_matrix(dtype, scale):
    rng, memory, pairs = np.random.default_rng(0), Memory(3), []
    for _ in range(8):
        step = draw(rng, dtype, 4, 3).T
        change = step * rng.uniform(1, 5, step.shape)
        assert memory.remember(step, change) == pytest.approx(np.vdot(step, change).real)
        assert memory.remember(step, -change) == 0
        pairs = [*pairs[-2:], (reals(step), reals(change))]
        s, y = pairs[-1]
        identity = np.eye(len(s))
        H = (scale or s @ y / (y @ y)) * identity
        for s, y in pairs:
            left = identity - np.outer(s, y) / (s @ y)
            H = left @ H @ left.T + np.outer(s, s) / (s @ y)
        gradient = draw(rng, dtype, 3, 4)
        direction = memory.direction(gradient, scale and (lambda q: scale * q))
        assert len(memory) == len(pairs)
        assert direction.shape == gradient.shape
        np.testing.assert_allclose(reals(direction), -H @ reals(gradient), atol=1e-13)
    memory.clear()
    np.testing.assert_array_equal(memory.direction(gradient), -gradient)


def test_the_window_grows_with_the_run_within_its_limits():
    window = Window(3, one_in=10, most=20)
    gains = [window.gain(range(steps, 0, -1)) for steps in (3, 4, 100, 1000)]
    assert gains == [np.inf, 3, 10, 20]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("noise", [0, 1e-12])
def test_a_scalar_polynomial_times_a_matrix_is_recognised(dtype, noise):
    rng = np.random.default_rng(1)
    p = draw(rng, dtype, 4)
    stack = p[:, None, None] * draw(rng, dtype, 9, 9) + noise * draw(rng, dtype, 4, 9, 9)
    K = DenseCoefficients(list(stack - stack.transpose(0, 2, 1)), np.dtype(dtype))
    weights, is_separable = dominant_combination(K, rng, K.dtype)
    assert is_separable == (noise == 0)
    assert abs(weights @ p) == pytest.approx(np.linalg.norm(p))


def test_the_block_toeplitz_matrix_multiplies_polynomials():
    rng = np.random.default_rng(2)
    X, C = draw(rng, complex, 4, 5, 2), draw(rng, complex, 3, 2, 6)
    product = np.hstack(list(X)) @ block_toeplitz(C, 4).reshape(8, -1)
    value = np.polynomial.polynomial.polyval
    np.testing.assert_allclose(value(0.7, np.array(np.hsplit(product, 6))), value(0.7, X) @ value(0.7, C))
