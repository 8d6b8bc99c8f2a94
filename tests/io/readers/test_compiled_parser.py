"""The compiled parser against Python's correctly rounded `float`, bit for bit."""

from decimal import Decimal, localcontext

import numpy as np
import pytest

from sparse_gears.io.readers.text_numbers import POWERS_OF_FIVE, parse_lines


def parse(text):
    """The parsed number, or None where the kernel leaves it to its caller."""
    cells = np.empty((1, 1))
    count = parse_lines(np.frombuffer(f"{text}\n".encode(), np.uint8), ord("."), POWERS_OF_FIVE, cells)
    return cells.item() if count == 1 else None


def random_doubles(count):
    return np.random.default_rng(0).integers(1 << 52, 2045 << 52, count).view(float).tolist()


@pytest.mark.parametrize("style", ["{!r}", "{:.16e}", "-{:.6E}", "{:.18e}", "+{:.30e}", "{:.400f}"])
def test_printed_doubles(style):
    for text in map(style.format, random_doubles(3000)):
        assert parse(text) == float(text), text


@pytest.mark.parametrize("digits", [17, 18, 19, 20, 40])
def test_numbers_next_to_a_tie_are_right_or_left_undecided(digits):
    with localcontext(prec=800):
        ties = [(Decimal(x) + Decimal(np.nextafter(x, np.inf))) / 2 for x in random_doubles(2000)]
    for text in (f"{tie:.{digits - 1}e}" for tie in ties):
        assert parse(text) in ([float(text)] if digits <= 19 else [float(text), None]), text


def test_exact_ties_round_to_even():
    for odd in (2 * np.random.default_rng(1).integers(1 << 52, 1 << 53, 500) + 1).tolist():
        for text in (str(odd), str(512 * odd), f"{5 * odd}e-1", f"{125 * odd}e-3"):
            assert parse(text) == float(text), text


@pytest.mark.parametrize(
    "text",
    [
        "0",
        "-0.0",
        "0e999",
        "1e23",
        "0.99999999999999999",
        "2.2250738585072014e-308",
        "2.2250738585072011e-308",
        "5e-324",
        "1e-400",
        "1.7976931348623157e308",
        "9" * 30,
    ],
)
def test_edges(text):
    value = parse(text)
    if value is None:
        assert not 2.3e-308 < float(text) < 8e307
    else:
        assert value.hex() == float(text).hex()


@pytest.mark.parametrize(
    "text", ["1.8e308", "1e99999999999999999999", "1e", "e1", "--1", "1.2.3", "1 2", "1f", "+"]
)
def test_anything_else_is_left_to_the_caller(text):
    assert parse(text) is None
