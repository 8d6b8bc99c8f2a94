"""The banner and the size line of a Matrix Market file."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from ...polynomials.checks import LARGEST_SIZE
from .input_file import InputFile
from .spelling import parse_number
from .text import Block, quoted, refuse_endless_filler

BANNER = re.compile(r"^[ \t\xa0\"']*%+[ \t]*matrix[ _]?market(?=[\s,;]+(?:matrix|vector)\b)", re.I | re.M)
_MOST_DIGITS = 30  # `int` is slow on very long texts, and then refuses them

_COMMENT = re.compile(r'(?:^"?|\s)[%#!]')  # not the # of 1.#INF
_FORTRAN_COMPLEX = re.compile(r"\(([^(),;]+[,;][^()]+)\)")
_SEPARATORS = {".": str.maketrans(',;"|', "    "), ",": str.maketrans(';"|', "   ")}
_LAYOUTS = {"coordinate": "coordinate", "array": "array"}
_FIELDS = {"real": "real", "double": "real", "complex": "complex", "integer": "integer", "pattern": "pattern"}
_FIELDS["unsignedinteger"] = "integer"
_SYMMETRIES = {name: name for name in ("general", "symmetric", "hermitian")}
_SYMMETRIES |= dict.fromkeys(("skewsymmetric", "skew", "antisymmetric"), "skew-symmetric")


@dataclass(frozen=True)
class Header:
    layout: str
    field: str
    symmetry: str
    size: int
    entries: int
    size_line: int

    @property
    def index_count(self) -> int:
        return 2 if self.layout == "coordinate" else 0

    @property
    def value_count(self) -> int:
        return {"pattern": 0, "complex": 2}.get(self.field, 1)


def split_fields(line: str, mark: str) -> list[str]:
    """What a line holds before any comment. Commas separate unless they are the decimal mark."""
    line = _COMMENT.split(line, 1)[0]
    if "(" in line:
        line = _FORTRAN_COMPLEX.sub(r" \1 ", line)
    return line.translate(_SEPARATORS[mark]).split()


def is_caption(fields: list[str]) -> bool:
    """Words without a digit, such as column titles. Skipping them is safe, as the entries are counted."""
    return fields[0][0].isalpha() and not any(character.isdigit() for field in fields for character in field)


def whole_number(text: str, mark: str = ".") -> int | None:
    """Also 2.0 and 2.000e+00, as programs write indices that they hold as floats."""
    if len(text) < _MOST_DIGITS and text.isascii() and text.isdigit():
        return int(text)
    value = parse_number(text, mark)
    return int(value) if isinstance(value, float) and value.is_integer() else None


def read_header(file: InputFile, blocks: Iterable[Block]) -> Header:
    banner, bytes_read = None, 0
    for block in blocks:
        for number, line in block.lines():
            fields = split_fields(line, ".")
            if banner is None and (match := BANNER.match(line)):
                banner = _read_banner(file, number, line[match.end() :])
            elif fields and banner and not is_caption(fields):
                return _read_size_line(file, number, fields, *banner)
            elif fields and all(whole_number(field) is not None for field in fields[:2]):
                raise _no_banner(file, number)
        bytes_read += len(block.content)
        refuse_endless_filler(file, bytes_read, 0, block.first_line)
    raise file.error("the file ends before its size line; it is cut short") if banner else _no_banner(file, 1)


def _no_banner(file: InputFile, line: int) -> Exception:
    return file.error(
        "the Matrix Market banner is missing or misspelt; the file must begin with a line such as "
        "'%%MatrixMarket matrix coordinate real general'",
        line,
    )


def _read_banner(file: InputFile, line: int, text: str) -> tuple[str, str, str]:
    words = split_fields(re.sub(r"(?<=skew)\s+(?=sym)|[-_\u2013\u2212']", "", text.lower()), ".")
    if len(words) != 4 or words[0] != "matrix":
        raise file.error(
            f"the banner says {quoted(text)}, where words such as 'matrix coordinate real general' belong",
            line,
        )
    meanings = []
    for word, (role, known) in zip(
        words[1:], {"format": _LAYOUTS, "field": _FIELDS, "symmetry": _SYMMETRIES}.items(), strict=True
    ):
        if word not in known:
            choices = ", ".join(dict.fromkeys(known.values()))
            raise file.error(f"the banner's {role} is {quoted(word)}, not one of {choices}", line)
        meanings.append(known[word])
    layout, field, symmetry = meanings
    if (layout, field) == ("array", "pattern"):
        raise file.error("the banner says 'array pattern', but an array file must list values", line)
    return layout, field, symmetry


def _read_size_line(
    file: InputFile, line: int, fields: list[str], layout: str, field: str, symmetry: str
) -> Header:
    expected = ["rows", "columns", "entries"] if layout == "coordinate" else ["rows", "columns"]
    numbers = [number for number in map(whole_number, fields) if number is not None and number >= 0]
    if not len(numbers) == len(fields) == len(expected):
        raise file.error(
            f"the size line of the {layout} format is '{' '.join(expected)}', not {quoted(' '.join(fields))}",
            line,
        )
    size, columns = numbers[:2]
    if size != columns:
        raise file.error(f"the matrix is {size}×{columns}, not square", line)
    if not 0 < size <= LARGEST_SIZE:
        raise file.error(f"the matrix is declared {size}×{size}; the size limit is 1 to {LARGEST_SIZE}", line)
    if layout == "coordinate":
        entries = numbers[2]
    elif symmetry == "general":
        entries = size**2
    else:
        entries = size * (size - 1 if symmetry == "skew-symmetric" else size + 1) // 2
    if entries >= 2**63:
        raise file.error(f"the size line declares {entries:.3g} entries, more than any memory holds", line)
    return Header(layout, field, symmetry, size, entries, line)
