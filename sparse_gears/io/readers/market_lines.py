"""The data lines of a Matrix Market file, a block at a time.

`parse_carefully` defines what is accepted and words every refusal. `parse_quickly` takes the
ordinary lines of large files, and leaves it any block that holds something else.

Blanks, commas or semicolons separate the fields. Blank lines and comments (%, #, !) may stand anywhere, and
so may lines of words without a digit in the coordinate format.
"""

from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...runtime.types import Array
from .input_file import InputFile
from .market_header import Header, is_caption, split_fields, whole_number
from .spelling import decimal_mark, finite_number
from .text import Block, quoted


class Entries(NamedTuple):
    """Zero-based `indices` (2 × n, or 0 × n in the array format) and `values` of one block."""

    block: Block
    indices: Array
    values: Array


def data_lines(header: Header, block: Block, mark: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in block.lines():
        # In the array format, a word may be a value such as NaN.
        if (fields := split_fields(line, mark)) and not (header.index_count and is_caption(fields)):
            yield number, fields


def guess_mark(file: InputFile, header: Header, block: Block) -> str:
    """A comma is the decimal mark only where the lines have all their fields without splitting at it."""
    if b"," not in block.content:
        return "."
    cells = (
        (number, field)
        for number, fields in data_lines(header, block, ",")
        if len(fields) == header.index_count + header.value_count
        for field in fields[header.index_count :]
        if not field.endswith(",")
    )
    return decimal_mark(file, cells, presumed=".") or "."


def parse_quickly(header: Header, block: Block, mark: str) -> Entries | None:
    from .text_numbers import POWERS_OF_FIVE, parse_lines

    indices = np.empty((header.index_count, block.line_count), np.int32)
    bits = np.empty((block.line_count, header.value_count), np.uint64)
    text = np.frombuffer(block.content, np.uint8)
    count = parse_lines(text, ord(mark), header.size, POWERS_OF_FIVE, indices, bits)
    if count < 0:
        return None
    return Entries(block, indices[:, :count], _values(header, bits[:count].view(np.float64).ravel(), count))


def parse_carefully(file: InputFile, header: Header, block: Block, mark: str) -> Entries:
    indices, numbers, count = array("i"), array("d"), 0
    index_count, field_count = header.index_count, header.index_count + header.value_count
    for line, fields in data_lines(header, block, mark):
        if len(fields) != field_count:
            raise file.error(_wrong_field_count(header, fields), line)
        for text in fields[:index_count]:
            index = whole_number(text, mark)
            if index is None or not 0 < index <= header.size:
                raise file.error(_wrong_index(header, text, index), line)
            indices.append(index - 1)
        for text in fields[index_count:]:
            number = finite_number(file, line, text, mark)
            if isinstance(number, complex):
                raise file.error(
                    f"{quoted(text)} is not a real number; Matrix Market writes the real and imaginary "
                    "parts as two numbers, under a 'complex' banner",
                    line,
                )
            numbers.append(number)
        count += 1
    by_entry = np.array(indices, np.int32).reshape(count, index_count)
    return Entries(block, by_entry.T.copy(), _values(header, np.array(numbers), count))


def _values(header: Header, numbers: Array, count: int) -> Array:
    if header.field == "pattern":
        return np.ones(count)
    return numbers.view(np.complex128) if header.field == "complex" else numbers


def _wrong_index(header: Header, text: str, index: int | None) -> str:
    if index is None:
        return f"{quoted(text)} is not a row or column index; a comment must begin with %"
    if index == 0:
        return "an index is 0, but Matrix Market counts from 1; is the file zero-based?"
    return f"index {quoted(text)} is out of range for the declared {header.size}×{header.size} matrix"


def _wrong_field_count(header: Header, fields: list[str]) -> str:
    values = (
        (["value"], ["real part", "imaginary part"])[header.value_count - 1] if header.value_count else []
    )
    expected = ["row", "column"][: header.index_count] + values
    if fields[0][0].isalpha():
        hint = "a comment must begin with %"
    elif len(fields) < len(expected):
        hint = "the line is cut short, or the banner is wrong"
    elif header.value_count == 1 and len(fields) == len(expected) + 1:
        hint = "are the entries complex, or is a comma used in a number?"
    else:
        hint = "each entry needs a line of its own, and the banner must describe it"
    return (
        f"{quoted(' '.join(fields))} has {len(fields)} field{'s' * (len(fields) != 1)}, but the banner's "
        f"'{header.layout} {header.field}' means {len(expected)} ({', '.join(expected)}); {hint}"
    )
