"""The ways that programs and people spell numbers. Python's `float` does the rounding."""

import re
from collections.abc import Iterable

from .input_file import InputFile
from .text import quoted

_MOST_DIGITS = 30  # `int` is slow on very long texts, and then refuses them.
_MINUS_SIGNS = str.maketrans("\u2212\u2013\u2010\u2011", "----")
_NOT_FINITE = r"nan(?:q|s|\(\w*\))?|inf(?:inity)?|1\.#(?:inf|ind|qnan|snan)\d*"


class _Grammar:
    """Numbers with one decimal mark; the other mark, an apostrophe or a space may group thousands."""

    def __init__(self, mark: str, other: str) -> None:
        grouping = f"{other}'\u2019 \xa0\u202f\u2009"
        grouped = rf"[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+(?:[{mark}]\d*)?"
        unsigned = rf"(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[edq][-+]?\d+)?|{grouped})"
        self.to_python = str.maketrans(f"{mark}dq", ".ee", grouping)
        self.real = re.compile(rf"[-+]?{unsigned}", re.ASCII)
        # Fortran drops the letter from an exponent of three digits.
        self.bare_exponent = re.compile(rf"([-+]?\d*[{mark}]\d+)([-+]\d{{3}})", re.ASCII)
        # Older NumPy writes 1+-2j; Excel writes 1+i.
        self.complex = re.compile(
            rf"(?:([-+]?{unsigned}) *(?=[-+]))?(?:\+?(-)|\+)? *(?:({unsigned})\*?|(?<=[-+]))(?:[ij]|im)",
            re.ASCII,
        )
        self.pair = re.compile(rf"\( *([^,; ]+) *{'[,;]' if mark == '.' else ';'} *([^; ]+) *\)")

    def read_real(self, text: str) -> float | None:
        if self.real.fullmatch(text):
            return float(text.translate(self.to_python))
        if match := self.bare_exponent.fullmatch(text):
            return float("e".join(match.groups()).translate(self.to_python))
        return None

    def read(self, text: str) -> float | complex | None:
        if (value := self.read_real(text)) is not None:
            return value
        if match := self.pair.fullmatch(text):
            real, imaginary = map(self.read_real, match.groups())
        elif match := self.complex.fullmatch(text[1:-1].strip() if text[:1] + text[-1:] == "()" else text):
            real, imaginary = (
                self.read_real(match[1] or "0"),
                self.read_real((match[2] or "") + (match[3] or "1")),
            )
        else:
            return None
        return None if real is None or imaginary is None else complex(real, imaginary)


_GRAMMARS = {".": _Grammar(".", ","), ",": _Grammar(",", ".")}
_LONGEST_NOT_FINITE = 100  # the pattern below backtracks for long on longer texts
_NOT_FINITE_NUMBER = re.compile(rf"\(?(?:[-+\d.e ]*[-+] ?)?(?:{_NOT_FINITE})(?:[-+][-+\w.]*)?[ij]?\)?")


def parse_number(text: str, mark: str) -> float | complex | None:
    """The real or complex number that `text` spells with this decimal mark, if any."""
    return _GRAMMARS[mark].read(_plain(text))


def is_number(text: str) -> bool:
    """Whether `text` is meant as a number, with either mark and finite or not."""
    text = _plain(text)
    return any(grammar.read(text) is not None for grammar in _GRAMMARS.values()) or _is_not_finite(text)


def is_spelt_whole(text: str) -> bool:
    """Digits alone, after any sign."""
    return text.lstrip("+-\u2212").isdigit()


def whole_number(text: str) -> int | None:
    """Also 2.0, 2,0 and 2.000e+00, as programs write indices that they hold as floats."""
    if len(text) < _MOST_DIGITS and text.isascii() and text.isdigit():
        return int(text)
    value = parse_number(text.replace(",", "."), ".")
    return int(value) if isinstance(value, float) and value.is_integer() else None


def number_fault(text: str, mark: str | None) -> str:
    """Why `text` is no finite number."""
    if parse_number(text, mark or ".") is not None:
        return "is too large for double precision"
    if _is_not_finite(_plain(text)):
        return "is NaN or infinite; all entries must be finite"
    if is_number(text):
        return (
            f"does not fit the decimal {'comma' if mark == ',' else 'point'} that the file is read with; "
            "use one decimal mark throughout, and name it with the `decimal` option"
        )
    return "is not a number"


def decimal_mark(file: InputFile, cells: Iterable[tuple[int, str]], presumed: str | None) -> str | None:
    """The mark shown by the first of the numbered `cells` that can be read in one way only.

    1,500 and 1.500 can be read in two. With nothing else to go by they are refused, unless their
    mark is the `presumed` one. None means that no cell has a mark.
    """
    found = doubtful = None
    for line, text in cells:
        if "." not in text and "," not in text:
            continue
        readable = [mark for mark in _GRAMMARS if parse_number(text, mark) is not None]
        if len(readable) == 1:
            return readable[0]
        if readable and presumed and presumed in text:
            found = presumed
        elif readable:
            doubtful = doubtful or (line, text)
    if doubtful:
        line, text = doubtful
        raise file.error(
            f"{quoted(text)} is ambiguous: it is {parse_number(text, '.')} with a decimal point and "
            f"{parse_number(text, ',')} with a decimal comma; set the `decimal` option to '.' or ','",
            line,
        )
    return found


def _plain(text: str) -> str:
    return (text if text.isascii() else text.translate(_MINUS_SIGNS)).lower()


def _is_not_finite(text: str) -> bool:
    return len(text) < _LONGEST_NOT_FINITE and bool(_NOT_FINITE_NUMBER.fullmatch(text))
