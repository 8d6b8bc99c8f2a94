"""The layout of a Matrix Market file, from its banner and its size line."""

import re
from collections.abc import Iterator
from itertools import islice

from .dialect import SAMPLE_LINES, Dialect
from .entry_file import LONGEST_LINE, FileLayout, require_shape
from .input_file import HEAD_BYTES, InputFile
from .options import ReadOptions
from .spelling import whole_number
from .text import head_text, quoted, read_blocks, refuse_endless_filler

_BANNER = re.compile(r"^[ \t\xa0\"']*%+[ \t]*matrix[ _]?market(?=[\s,;]+(?:matrix|vector)\b)", re.I | re.M)
_COMMENT = re.compile(r'(?:^"?|\s)[%#!]')
_KIND = re.compile(
    r"matrix (coordinate|array(?! pattern)) (real|double|complex|(?:unsigned)?integer|pattern) "
    r"(?:(general|symmetric|hermitian)|skew ?symmetric|skew|antisymmetric)"
)
_EXPECTED = (
    "the file must begin with '%%MatrixMarket matrix', then coordinate or array; real, complex, integer or "
    "(for coordinates) pattern; and general, symmetric, skew-symmetric or hermitian"
)


def has_banner(file: InputFile) -> bool:
    """Also a misspelt one, which `market_layout` will name."""
    text = head_text(file)
    return bool(_BANNER.search(text) or re.match(r"(?i)\s*%%\s*matrixm", text))


def market_layout(file: InputFile, options: ReadOptions) -> FileLayout:
    lines = _lines_without_comments(file)
    form, field, symmetry = _read_banner(file, lines)
    # Column titles may stand above the size line.
    size_line, text = next(((line, text) for line, text in lines if re.search(r"\d", text)), (0, ""))
    if not size_line:
        raise file.error("the file ends before its size line; it is cut short")
    rows, columns, *declared = _read_sizes(file, size_line, text, form)
    require_shape(file, (rows, columns), options.rectangular, size_line)
    if rows != columns and symmetry != "general":
        raise file.error(f"a {rows}×{columns} matrix cannot be {symmetry}", size_line)
    if declared:
        (count,) = declared
    elif symmetry == "general":
        count = rows * columns
    else:
        count = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2

    index_count = 2 if form == "coordinate" else 0
    width = index_count + {"pattern": 0, "complex": 2}.get(field, 1)
    # Each cell takes a character and a separator at least.
    if count >= 2**63 or (2 * width * count > file.stored_bytes and not file.is_packed):
        raise file.error(
            f"a file of {file.stored_bytes} bytes cannot hold the {count:.15g} entries that its size line "
            "declares, so that line is wrong or the file is cut short",
            size_line,
        )
    dialect = Dialect(file, list(islice(lines, SAMPLE_LINES)), options.decimal, width)
    dialect.settle_mark()
    return FileLayout(
        dialect,
        first_line=size_line + 1,
        width=width,
        index_cells=tuple(range(index_count)),
        value_cells=tuple(range(index_count, width)),
        is_complex=field == "complex",
        shape=(rows, columns),
        first_index=1,
        count=count,
        symmetry=symmetry,
        is_market=True,
    )


def _lines_without_comments(file: InputFile) -> Iterator[tuple[int, str]]:
    bytes_read = 0
    for block in read_blocks(file, HEAD_BYTES, LONGEST_LINE):
        yield from ((line, text) for line, text in block.lines() if _BANNER.match(text) or _words(text))
        bytes_read += len(block.content)
        refuse_endless_filler(file, bytes_read, 0, block.first_line)


def _words(text: str) -> list[str]:
    return re.findall(r'[^\s,;"|]+', _COMMENT.split(text, 1)[0])


def _read_banner(file: InputFile, lines: Iterator[tuple[int, str]]) -> tuple[str, str, str]:
    """The format, the field and the symmetry. A title may stand above them, but no entry."""
    for line, text in lines:
        if banner := _BANNER.match(text):
            words = _words(re.sub(r"[-_\u2013\u2212']", "", text[banner.end() :].lower()))
            if kind := _KIND.fullmatch(" ".join(words)):
                return kind[1], kind[2], kind[3] or "skew-symmetric"
            raise file.error(f"the banner says {quoted(text[banner.end() :])}; {_EXPECTED}", line)
        if all(whole_number(word) is not None for word in _words(text)[:2]):
            break
    raise file.error(f"the banner is missing or misspelt; {_EXPECTED}", line=1)


def _read_sizes(file: InputFile, line: int, text: str, form: str) -> list[int]:
    expected = ["rows", "columns", "entries"] if form == "coordinate" else ["rows", "columns"]
    words = _words(text)
    sizes = [size for size in map(whole_number, words) if size is not None and size >= 0]
    if not len(sizes) == len(words) == len(expected):
        raise file.error(
            f"the size line of the {form} format is '{' '.join(expected)}', not {quoted(text)}", line
        )
    return sizes
