"""Text in any encoding and with any line ends, as blocks of whole lines."""

import codecs
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from ...runtime.memory import format_bytes
from .input_file import HEAD_BYTES, InputFile

# UTF-32 comes first because its little-endian mark begins like UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Invisible characters that copying and joining files leave behind, and the DOS end-of-file mark.
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
# Far more comment and blank space than any writer leaves, and still read in a second.
_FREE_FILLER_BYTES = 1 << 24
_BYTES_PER_ENTRY = 1 << 10
_LONGEST_QUOTE = 60  # so that a message fits a line or two


class Block(NamedTuple):
    """Whole lines in an ASCII-compatible encoding, each ending in a line feed."""

    content: bytes
    first_line: int
    line_count: int

    def lines(self) -> Iterator[tuple[int, str]]:
        """The numbered lines that are not blank."""
        for number, line in enumerate(_decode(self.content).split("\n"), self.first_line):
            if line and not line.isspace():
                yield number, line

    def after(self, line: int) -> "Block":
        dropped = line + 1 - self.first_line
        return Block(self.content.split(b"\n", dropped)[-1], line + 1, self.line_count - dropped)


def head_text(file: InputFile) -> str:
    """The start of the file, decoded, for telling its format."""
    encoding = _wide_encoding(file.head)
    content = file.head.decode(encoding, "replace").encode() if encoding else file.head
    return _decode(_with_line_feeds(content))


def head_lines(file: InputFile) -> list[tuple[int, str]]:
    """The numbered lines at the start of the file that are whole and not blank."""
    lines = head_text(file).split("\n")
    if len(file.head) == HEAD_BYTES:
        del lines[-1]
    return [(number, line) for number, line in enumerate(lines, 1) if line.strip()]


def read_blocks(file: InputFile, block_bytes: int, longest_line: int) -> Iterator[Block]:
    line, rest = 1, b""
    with file.open() as stream:
        for piece in _narrow_pieces(stream, _wide_encoding(file.head), block_bytes):
            # A carriage return at the very end may be the first half of a line end.
            end = max(piece.rfind(b"\n"), piece.rfind(b"\r", 0, -1)) + 1
            if end:
                block = _block(rest + memoryview(piece)[:end], line)
                yield block
                line, rest = line + block.line_count, piece[end:]
            elif len(rest := rest + piece) > longest_line:
                raise file.error(f"the line has not ended after {format_bytes(longest_line)}", line)
    if rest:
        yield _block(rest + b"\n", line)


def refuse_endless_filler(file: InputFile, bytes_read: int, entries: int, line: int) -> None:
    """Stop a file that unpacks to ever more comments or blanks, which no memory limit would."""
    if bytes_read > _FREE_FILLER_BYTES + _BYTES_PER_ENTRY * entries:
        raise file.error(
            f"{format_bytes(bytes_read)} of text hold only {entries} entries, over the limit for comments "
            "and blank space; the file is damaged or unpacks without end",
            line,
        )


def quoted(text: str) -> str:
    """A piece of a file, short and printable enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def _block(content: bytes, first_line: int) -> Block:
    content = _with_line_feeds(content)
    return Block(content, first_line, int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n"))))


def _with_line_feeds(content: bytes) -> bytes:
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def _narrow_pieces(stream: IO[bytes], encoding: str | None, size: int) -> Iterator[bytes]:
    pieces = iter(lambda: stream.read(size), b"")
    if encoding is None:
        return pieces
    return (text.encode() for text in codecs.iterdecode(pieces, encoding, "replace"))


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, told by a byte-order mark or by where the zero bytes of ASCII text fall."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    mostly_zero = tuple(2 * head[offset::4].count(0) > len(head[offset::4]) for offset in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    return patterns.get(mostly_zero)


def _decode(content: bytes) -> str:
    """Numbers are ASCII in every code page, so a wrong guess can only garble titles and comments."""
    try:
        text = content.decode()
    except UnicodeDecodeError:
        text = content.replace(codecs.BOM_UTF8, b"").decode("cp1252", "replace")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text
