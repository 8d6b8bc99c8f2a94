"""The values in PETSc's binary files, and telling their precision where their length does not.

A real double is as long as a complex single, and a complex double as long as a real quadruple. Read in the
wrong way, the second half of each value is the tail of a mantissa taken for a number, or the reverse. Tails
are random bits, so their exponents are spread over the whole range; those of imaginary parts are not.
"""

import numpy as np

from ...runtime.types import Array
from .variables import as_floating

SINGLE, DOUBLE, QUADRUPLE = 4, 8, 16
"""The bytes of a real number."""
PRECISIONS = {SINGLE: "single", DOUBLE: "double", QUADRUPLE: "quadruple"}

# Evidence is in bits: doubles would give n or more by chance in at most one file of 2ⁿ.
DOUBTFUL, CERTAIN = 10, 24
_BLOCK = 1 << 12  # quadruples converted at a time, so that the work takes next to no memory


def decoded(content: Array, precision: int) -> Array:
    """Big-endian real numbers, from their bytes. Quadruples are rounded to doubles."""
    if precision != QUADRUPLE:
        return as_floating(content.view(f">f{precision}"), copy=True)
    words = content.view(">u8").reshape(-1, 2)
    numbers = np.empty(len(words))
    for first in range(0, len(words), _BLOCK):
        numbers[first : first + _BLOCK] = _rounded_quadruples(*words[first : first + _BLOCK].T)
    return numbers


def _rounded_quadruples(high: Array, low: Array) -> Array:
    """IEEE's binary128: a sign, 15 bits of exponent, and 112 of mantissa. NaN becomes infinity."""
    # The leading 64 bits, of which the last tells whether any follow, round as all 113 would.
    mantissas = (1 << 63) | (high << 16 >> 1) | (low >> 49) | (low << 15 != 0)
    exponents = (high << 1 >> 49).astype(np.int32) - 16383 - 63
    with np.errstate(over="ignore", under="ignore"):
        return np.where(high >> 63, -1.0, 1.0) * np.ldexp(mantissas.astype(float), exponents)


def evidence_for(precision: int, content: Array) -> float:
    """How strongly these bytes speak for complex singles, or for real quadruples, and against doubles."""
    with np.errstate(all="ignore"):
        return _for_singles(content) if precision == SINGLE else _for_quadruples(content)


def are_halves_of_doubles(content: Array) -> bool:
    """Whether every second one of these singles is the tail of a double: zero, or of any magnitude."""
    heads, tails = abs(content[: len(content) // 8 * 8].view(">f4")).reshape(-1, 2).T
    with np.errstate(all="ignore"):
        is_tail = (tails == 0) | ~(abs(np.log2(tails) - np.log2(heads)) < 32)
    return bool(2 * np.count_nonzero(is_tail & (heads != 0)) > np.count_nonzero(heads))


def _for_singles(content: Array) -> float:
    words = np.unique(content.view(">u8")).astype(">u8")
    doubles, (real, imaginary) = words.view(">f8"), words.view(">f4").astype(float).reshape(-1, 2).T
    is_short = _is_short(real) & _is_short(imaginary)
    is_plain = _is_short(doubles) | ((doubles % 1 == 0) & (abs(doubles) < 2**31))
    # Real numbers from a complex build look like doubles with short mantissas. They are suspected if a
    # mantissa ends just where that of a single would, within four bits, or if only the singles are round.
    ends_as_single = (imaginary == 0) & (words >> 32 & 15 != 0) & ~is_plain
    if not imaginary.any():
        return DOUBTFUL * bool(ends_as_single.any() or (is_short.all() and not is_plain.all()))
    # Nearly all imaginary parts lie between a double's rounding error of the real part and 2²⁴ times it,
    # and a third of all tails. Three digits are left to both parts by one double in 2¹⁶ at most.
    ratio = abs(imaginary / real)
    is_near = (real == 0) | ((ratio > 2**-56) & (ratio < 2**24))
    bits = np.where(is_near, np.where(is_short, 16, np.log2(0.95 / 0.32)), np.log2(0.05 / 0.68))
    tails, firsts = np.unique(abs(imaginary), return_index=True)  # repeats are no new evidence
    return float(bits[firsts[tails > 0]].sum() + DOUBTFUL * (ends_as_single.mean() > 0.5))


def _for_quadruples(content: Array) -> float:
    real, imaginary = abs(content.view(">f8").astype(float)).reshape(-1, 2).T
    real, imaginary = real[real != 0], imaginary[imaginary != 0]
    # The four more bits of exponent squeeze quadruples from 10⁻⁷⁷ to 10⁷⁷ into doubles from 2⁻¹⁶ to 2¹⁷,
    # and those from 10⁻⁴ to 10⁵ into (1, 4).
    if not (real.size and np.all((real >= 2**-16) & (real < 2**17))):
        return 0
    if not imaginary.size:
        end_early = not content[7::16].any()  # as the mantissas of quadruples without tails do
        return DOUBTFUL * bool(end_early and np.all((real > 1) & (real < 4)) and not _is_short(real).all())
    # Two tails of five are huge, and as many are tiny. But so is the step of complex-step differentiation.
    if np.any((imaginary > 1e60) & (imaginary < np.inf)):
        return CERTAIN
    return DOUBTFUL * bool(not _is_short(imaginary[imaginary < 1e-60]).all())


def _is_short(numbers: Array) -> Array:
    """Which have three significant digits at most, to the rounding of a single."""
    digits = abs(numbers) * 10 ** (2 - np.floor(np.log10(abs(numbers))))
    return (numbers == 0) | (abs(digits - np.rint(digits)) <= 2**-24 * digits)
