"""The layout of a list of entries, completed by a pass over it.

Such a file rarely states its size, or whether it counts from 0 or 1. A list that can be taken in two ways is
refused, with the keyword or the edit that decides it.
"""

from dataclasses import replace

import numpy as np

from ...runtime.types import Array
from .allowance import Allowance
from .entry_file import EntryFile, FileLayout
from .input_file import InputFile
from .list_header import ADD_A_HEADER, ListHeader
from .options import IF_RECTANGULAR, ReadOptions

IN_PIECES = "convert() or `sparse-gears convert` reads it in pieces"
_BYTES_PER_ENTRY = 28  # the least that `load` takes for an entry


class _Survey:
    """What one pass shows. The indices are as written, unless the file declares that they count from 1."""

    def __init__(self) -> None:
        self.count = self.last_row = self.last_column = 0
        self.first_entry: tuple[int, int, complex] = 0, 0, 0
        self.has_index_zero = self.has_lower = self.has_upper = self.is_complex = False
        self.has_imaginary_parts = False
        self.real_parts_count = self.imaginary_parts_count = True

    def add(self, rows: Array, columns: Array, values: Array) -> None:
        if self.count == 0:
            self.first_entry = int(rows[0]), int(columns[0]), complex(values[0])
        self.count += len(values)
        self.last_row = max(self.last_row, int(rows.max()))
        self.last_column = max(self.last_column, int(columns.max()))
        self.has_index_zero |= not (rows.all() and columns.all())
        self.has_lower |= bool(np.any(rows > columns))
        self.has_upper |= bool(np.any(rows < columns))
        if np.iscomplexobj(values):
            self.is_complex = True
            self.has_imaginary_parts |= bool(values.imag.any())
            self.real_parts_count &= _are_natural_numbers(values.real)
            self.imaginary_parts_count &= _are_natural_numbers(values.imag)


def surveyed_layout(
    file: InputFile, header: ListHeader, options: ReadOptions, chunk_bytes: int, allowance: Allowance | None
) -> FileLayout:
    """With an `allowance`, the pass stops at a list too long to be loaded."""
    layout, survey = header.layout, _Survey()
    for block, (rows, columns), values in EntryFile(file, layout, chunk_bytes).entries():
        survey.add(rows, columns, values)
        if allowance:
            purpose = f"{file.place(block.last_line)}: reading the list up to here"
            allowance.require(_BYTES_PER_ENTRY * survey.count, purpose, IN_PIECES)
    if not header.is_named:
        _refuse_other_meanings(file, layout, survey)

    is_triangle = survey.has_lower != survey.has_upper
    is_rectangular = options.rectangular and survey.last_row != survey.last_column
    if is_triangle and not (options.symmetry or header.declares_symmetry or is_rectangular):
        raise file.error(
            f"it lists only the {'lower' if survey.has_lower else 'upper'} triangle; pass mirror=True "
            "(--mirror) for a symmetric matrix, mirror='skew' (--mirror skew) for a skew-symmetric one, or "
            "mirror=False (--mirror false) for a triangular one"
        )
    if layout.count is not None:
        return replace(layout, is_complex=survey.is_complex)

    first_index = 0 if survey.has_index_zero else 1
    shape = survey.last_row + 1 - first_index, survey.last_column + 1 - first_index
    if options.mirrors or (is_triangle and not options.rectangular):
        shape = max(shape), max(shape)
    if (noted := header.noted_shape) and noted[0] == noted[1] > max(shape):
        raise file.error(
            f"a comment above it seems a header of sizes, {noted[0]}×{noted[1]}, but its entries span "
            f"{shape[0]}×{shape[1]}; add a zero entry in the last corner, or remove the comment"
        )
    if shape[0] != shape[1] and not options.rectangular:
        last = max(survey.last_row, survey.last_column)
        raise file.error(
            f"its rows end at {survey.last_row} and its columns at {survey.last_column}, not square; "
            f"{IF_RECTANGULAR}, and otherwise add a zero entry at row {last}, column {last}"
        )
    return replace(
        layout, is_complex=survey.is_complex, shape=shape, first_index=first_index, count=survey.count
    )


def _refuse_other_meanings(file: InputFile, layout: FileLayout, survey: _Survey) -> None:
    """For a list without a header that names its cells."""
    row, column, value = survey.first_entry
    spans_the_rest = survey.count > 1 and (row, column) == (survey.last_row, survey.last_column)
    # In a list that counts from 1, a line of sizes that ends in 0 does no harm as an entry.
    may_be_a_count = _are_natural_numbers(np.array(value.real)) and (value != 0 or survey.has_index_zero)
    if spans_the_rest and may_be_a_count:
        raise file.error(
            "the line can be an entry or a size line; for a size line put a banner such as '%%MatrixMarket "
            f"matrix coordinate real general' above it, or remove it, and for an entry {ADD_A_HEADER}",
            layout.first_line,
        )
    if survey.first_entry in [(0, 1, 2), (0, 1, 2 + 3j)]:
        raise file.error(
            f"the line can be an entry or pandas's labels of unnamed columns; {ADD_A_HEADER}, "
            "in place of the labels or above the entry",
            layout.first_line,
        )
    may_be_an_index = survey.real_parts_count or (survey.has_imaginary_parts and survey.imaginary_parts_count)
    if len(layout.value_cells) == 2 and may_be_an_index:
        raise file.error(
            "its last two columns can be real and imaginary parts, or a value and a power; for complex "
            "entries add the header 'row column real imag', and otherwise give each power a file of its own"
        )


def _are_natural_numbers(values: Array) -> bool:
    return bool(np.all(values == np.abs(np.trunc(values))))
