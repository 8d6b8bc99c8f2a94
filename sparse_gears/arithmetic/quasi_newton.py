"""The misfit f = ‖K − U∧V‖² for a dense K, its gradient, and a line search on it.

A *point* is a matrix whose rows are the columns of the factors' coefficients: first U's `count` columns, each
with its powers in a run, and then V's. So its two parts, reshaped to `count` rows, are Uᵀ = [U₀ᵀ U₁ᵀ …] and
Vᵀ = [V₀ᵀ V₁ᵀ …]. With the residual Rₖ = Σᵢ₊ⱼ₌ₖ (UᵢVⱼᵀ − VⱼUᵢᵀ) − Kₖ, a quarter of the gradient is

    gUᵢ = Σⱼ Rᵢ₊ⱼ conj(Vⱼ),    gVⱼ = Σᵢ Rᵢ₊ⱼᵀ conj(Uᵢ).

Each is one product with the block-Hankel matrix H, whose block (i, j) is conj(Rᵢ₊ⱼ). The array `hankel` is
room for H, and its shape tells the degrees. All products are SciPy's BLAS, which Numba calls.
"""

from functools import partial

import numpy as np

from ..runtime.types import Array
from .jit import jit_helper, jit_reordered

_TILE = 16  # columns at a time, so that the transposed reads stay in the cache
_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
_SHORTEST_CUT, _LONGEST_CUT = 0.1, 0.5  # a rejected length is multiplied by a factor between these
_TRIES = 20  # after these the step is a millionth of the first or less: the direction is rounding error

_helper = partial(jit_helper, reordered=True)


@jit_reordered
def misfit_and_gradient(K: Array, point: Array, count: int, hankel: Array, gradient: Array) -> float:
    """f at `point`. A quarter of its gradient is written to `gradient`."""
    size = K.shape[1]
    U_grades, V_grades = hankel.shape[0] // size, hankel.shape[1] // size
    border = count * U_grades
    UT, VT = point[:border].reshape(count, -1), point[border:].reshape(count, -1)
    np.dot(UT.T, VT, hankel)  # block (i, j) is UᵢVⱼᵀ
    misfit = 0.0
    for power in range(len(K)):
        # Sum the blocks with i + j = power in the first of them, form conj(R) there, and copy it back.
        first, last = max(0, power - V_grades + 1), min(power, U_grades - 1)
        top, left = first * size, (power - first) * size
        for i in range(first + 1, last + 1):
            for row in range(size):
                total, term = hankel[top + row, left:], hankel[i * size + row, (power - i) * size :]
                for column in range(size):
                    total[column] += term[column]
        misfit += _form_residual(K[power], hankel, top, left)
        for i in range(first + 1, last + 1):
            for row in range(size):
                total, term = hankel[top + row, left:], hankel[i * size + row, (power - i) * size :]
                for column in range(size):
                    term[column] = total[column]
    np.dot(VT, hankel.T, gradient[:border].reshape(count, -1))
    np.dot(UT, hankel, gradient[border:].reshape(count, -1))
    if np.iscomplexobj(gradient):
        np.conjugate(gradient, gradient)
    return misfit


@_helper
def _form_residual(K: Array, hankel: Array, top: int, left: int) -> float:
    """Replace the block B at (top, left) by conj(B − Bᵀ − K), and return its squared norm."""
    size, total = len(K), 0.0
    for tile in range(0, size, _TILE):
        for row in range(tile, size):
            lower, data = hankel[top + row, left + tile :], K[row, tile:]
            for column in range(min(_TILE, row - tile + 1)):
                mirrored = np.uint64(top + tile + column), np.uint64(left + row)  # unsigned: no wrap-around
                entry = (lower[column] - hankel[mirrored] - data[column]).conjugate()
                total += entry.real * entry.real + entry.imag * entry.imag
                lower[column] = entry
                hankel[mirrored] = -entry
    return 2 * total


@jit_reordered
def line_search(
    K: Array, count: int, hankel: Array, here: Array, misfit: float, direction: Array, there: Array
) -> tuple[float, float, int]:
    """Backtrack along `direction` from length 1 until f has fallen enough below `misfit`.

    `here[0]` is the point and `here[1]` its quarter gradient. `there` receives the same for the new point,
    and then their differences, the pair (s, y) of L-BFGS. Returns the new f, which is `misfit` if the search
    failed; the length that minimizes the parabola with the slopes at both points; and the evaluations.
    """
    x, g, d = here[0].ravel(), here[1].ravel(), direction.ravel()
    new_x, new_g, s, y = there[0].ravel(), there[1].ravel(), there[2].ravel(), there[3].ravel()
    descent = -4 * _inner(g, d)  # −df/dlength
    length, evaluations = 1.0, 0
    while descent > 0 and evaluations < _TRIES:
        for i in range(len(x)):
            new_x[i] = x[i] + length * d[i]
        value = misfit_and_gradient(K, there[0], count, hankel, there[1])
        evaluations += 1
        if value < misfit - _SUFFICIENT_DECREASE * length * descent:
            for i in range(len(x)):
                s[i] = new_x[i] - x[i]
            for i in range(len(x)):
                y[i] = new_g[i] - g[i]
            return value, length * descent / (4 * _inner(y, d)), evaluations
        cut = 0.5 * length * descent / (value - misfit + length * descent)  # to the minimum of a parabola
        length *= min(cut, _LONGEST_CUT) if cut > _SHORTEST_CUT else _SHORTEST_CUT  # the latter also for NaN
    return misfit, 0.0, evaluations


@_helper
def _inner(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i].real * right[i].real + left[i].imag * right[i].imag
    return total
