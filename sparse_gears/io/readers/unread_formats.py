"""Formats that are not read. A refusal names them, and says what to export instead."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from ...runtime.errors import InputError
from .input_file import InputFile
from .text import head_text

SAVE_AS_V7 = "save it again with save('-v7', ...)"
_NASTRAN_ADVICE = "load the matrix with pyNastran or pyYeti, and save it with scipy.io.mmwrite"

# These are looked for first, since some of them would pass for a table.
_BY_SIGNATURE = {
    rb"(# Created by .*\n+)?# name: .*\n# type: ": f"Octave's text format is not read; {SAVE_AS_V7}",
    rb"Octave-1-[LB]": f"Octave's binary format is not read; {SAVE_AS_V7}",
    rb"MATLAB \d\.\d MAT-file": "the MAT-file's header is damaged or cut short",
    # HDF5 may begin after a header of the writer's own, which is a multiple of 512 bytes long.
    rb"(?s)(.{512})*\x89HDF": "an HDF5 file, but not a MATLAB v7.3 one; save the matrices as .mat or .npz",
    rb"\x80[\x02-\x05]": "a Python pickle, never loaded because it could run code; save it with np.savez",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet or office document; save the sheet as CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|\x1f\x9d": "only gzip, bzip2, xz and zip are read; unpack it",
    rb"\x1f\x8b|BZh\d|\xfd7zXZ": "the file is compressed twice; unpack it once",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run `git lfs pull`",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML document, not a matrix; did a download fail?",
    rb".*\n[ \d]+\r?\n(?i:[rcpiq][suhzr][ae]) +\d+ +\d+": (
        "Harwell-Boeing and Rutherford-Boeing files are not read; use the Matrix Market or MATLAB version"
    ),
    # A first Fortran record of 24 bytes, in either byte order: four integers and a name.
    rb"(?s)(\x18\0\0\0|\0\0\0\x18).{16}[ -~]{8}\1": f"Nastran's OUTPUT4 is not read; {_NASTRAN_ADVICE}",
}

# These have no sure signature, so they only explain a file that could not be read.
_BY_LAYOUT = {
    r"(?i)\A\s*(-?\d+ *, *\d+ *, *){2}[-+]?\d*\.\d+[ed][-+]\d+ *$|^\*(matrix|user element)\b": (
        "Abaqus's matrix input format (node, degree of freedom, node, degree of freedom, value) is not read; "
        "export with *MATRIX OUTPUT, FORMAT=COORDINATE"
    ),
    r"(?i)\A\s*(-?\d+ +){3}\d[ -~]{1,9} *1P,\d[ED]\d|^DMIG?[*, ]": (
        f"Nastran's OUTPUT4 and DMIG formats are not read; {_NASTRAN_ADVICE}"
    ),
    r"^ *row \d+:( +\(\d+, | *$)": (
        "PETSc's text view rounds the entries and is not read; write the matrix with -mat_view binary:FILE "
        "or -mat_view :FILE:ascii_matlab"
    ),
}
_NASTRAN_SUFFIXES = {".op4", ".op2", ".pch", ".bdf"}


def refuse_by_signature(file: InputFile) -> None:
    text = head_text(file).encode()
    for pattern, cause in _BY_SIGNATURE.items():
        if re.match(pattern, file.head) or re.match(pattern, text):
            raise file.error(cause)


@contextmanager
def naming_unread_layouts(file: InputFile) -> Iterator[None]:
    """A refusal in this block names the format instead, if the file resembles one that is not read."""
    try:
        yield
    except InputError:
        text = head_text(file)
        for pattern, cause in _BY_LAYOUT.items():
            if re.search(pattern, text, re.MULTILINE):
                raise file.error(cause) from None
        if file.suffixes & _NASTRAN_SUFFIXES:
            raise file.error(f"Nastran's files are not read; {_NASTRAN_ADVICE}") from None
        raise
