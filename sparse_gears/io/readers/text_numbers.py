"""Parsing lines of decimal numbers, correctly rounded.

The conversion is Eisel and Lemire's: D. Lemire, Number parsing at a gigabyte per second,
Software: Practice and Experience 51 (2021). Whatever it cannot settle is left to the caller.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...linalg.jit import jit, jit_helper
from ...runtime.types import Array

# Numba makes a float of a signed and an unsigned integer, and checks signed indices for wrapping.
_u = np.uint64
_ZERO, _ONE, _TEN = _u(0), _u(1), _u(10)
_UNDECIDED = _u(2**64 - 1)
_NINETEEN_DIGITS = _u(10**18)
_EXACT_INTEGERS = _u(2**53)
_LOWEST_POWER, _HIGHEST_POWER = -342, 308
_TAB, _LINE_FEED, _SPACE, _PERCENT, _PLUS, _MINUS, _LOWER_D, _LOWER_E = b"\t\n %+-de"
_DIGIT_ZERO = _u(ord("0"))
_LOWER_CASE = 0x20


def _leading_128_bits(power: int) -> tuple[int, int]:
    if power >= 0:
        value = 5**power << 128
    else:
        bits = (5**-power).bit_length()
        value = (1 << (bits + 127 if power >= -27 else 2 * bits + 128)) // 5**-power + 1
    return divmod(value >> (value.bit_length() - 128), 1 << 64)


POWERS_OF_FIVE = np.array(
    [_leading_128_bits(power) for power in range(_LOWEST_POWER, _HIGHEST_POWER + 1)], _u
)


@intrinsic
def _high_product(typing_context: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@intrinsic
def _leading_zeros(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


@jit_helper
def _nearest_double(digits: Any, power: int, five_high: Any, five_low: Any) -> Any:
    """The bits of the double nearest to digits·10^power, if that is a normal number."""
    zeros = _leading_zeros(digits)
    digits <<= _u(zeros)
    high, low = _high_product(digits, five_high), digits * five_high
    if high & _u(0x1FF) == _u(0x1FF):
        carry = _high_product(digits, five_low)
        low += carry
        high += _u(carry > low)
    top = high >> _u(63)
    mantissa = high >> (top + _u(9))
    exponent = (217706 * power >> 16) + 1086 + np.int64(top) - zeros  # 217706 / 2^16 is log2(10)
    if not 0 < exponent < 2046:
        return _UNDECIDED
    is_tie = low <= _ONE and -4 <= power <= 23 and mantissa << (top + _u(9)) == high
    if is_tie and mantissa & _u(3) == _ONE:
        mantissa -= _ONE
    # The mantissa's leading bit, and any carry out of it, add to the exponent.
    return (_u(exponent - 1) << _u(52)) + ((mantissa + _ONE) >> _ONE)


@jit_helper
def _digit(byte: Any) -> Any:
    """A digit's value; ten or more for any other byte."""
    return _u(byte) - _DIGIT_ZERO


@jit
def parse_lines(text: Array, mark: int, fives: Array, cells: Array) -> int:
    """Fill `cells[:, n]` from the n-th line of numbers.

    `text` ends in a line feed, and `cells` has room for every line. Returns the number of such lines, or −1
    on anything but blank lines, % comments and lines with a number for each row of `cells`.
    """
    bits = cells.view(np.uint64)
    at, count, field = _ZERO, 0, 0
    while at < _u(len(text)):
        byte = text[at]
        if byte == _SPACE or byte == _TAB:  # noqa: SIM109  (a tuple compiles to a loop)
            at += _ONE
            continue
        if byte == _LINE_FEED or byte == _PERCENT:  # noqa: SIM109
            while text[at] != _LINE_FEED:
                at += _ONE
            if field == len(cells):
                count += 1
            elif field > 0:
                return -1
            at, field = at + _ONE, 0
            continue
        if field == len(cells):
            return -1

        # The number is ±digits·10^power, but for digits past the nineteenth, which are dropped.
        sign = _u(byte == _MINUS)  # no branch, since the signs of entries are unpredictable
        at += sign | _u(byte == _PLUS)
        start, digits, power, dropped = at, _ZERO, 0, _ZERO
        while _digit(text[at]) < _TEN:
            if digits < _NINETEEN_DIGITS:
                digits = _TEN * digits + _digit(text[at])
            else:
                power, dropped = power + 1, dropped | _digit(text[at])
            at += _ONE
        if text[at] <= _SPACE and byte >= _DIGIT_ZERO and digits < _EXACT_INTEGERS:  # an index, mostly
            cells[_u(field), _u(count)] = np.int64(digits)
            field += 1
            continue
        if text[at] == mark:
            start, at = start + _ONE, at + _ONE
            while _digit(text[at]) < _TEN:
                if digits < _NINETEEN_DIGITS:
                    digits, power = _TEN * digits + _digit(text[at]), power - 1
                else:
                    dropped |= _digit(text[at])
                at += _ONE
        if at == start:
            return -1
        if _LOWER_D <= text[at] | _LOWER_CASE <= _LOWER_E:
            byte = text[at + _ONE]
            at += _ONE + _u((byte == _MINUS) | (byte == _PLUS))
            start = at
            exponent: Any = 0
            while _digit(text[at]) < _TEN:
                exponent, at = 10 * exponent + np.int64(_digit(text[at])), at + _ONE
            if not _ZERO < at - start < _TEN:
                return -1
            power += -exponent if byte == _MINUS else exponent
        if text[at] > _SPACE:
            return -1

        value = _ZERO
        if digits != _ZERO:
            if not _LOWEST_POWER <= power <= _HIGHEST_POWER:
                return -1
            high, low = fives[_u(power - _LOWEST_POWER), 0], fives[_u(power - _LOWEST_POWER), 1]
            value = _nearest_double(digits, power, high, low)
            if value == _UNDECIDED:
                return -1
            # The dropped digits do not matter if rounding them up gives the same double.
            if dropped != _ZERO and value != _nearest_double(digits + _ONE, power, high, low):
                return -1
        bits[_u(field), _u(count)] = value | sign << _u(63)
        field += 1
    return count
