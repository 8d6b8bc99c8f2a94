"""MAT-files of level 4, which `save -v4` writes. SciPy reads them, in Python, so damage only raises."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import scipy.sparse as sp

from ...runtime.types import Matrix
from .allowance import Allowance
from .input_file import InputFile
from .variables import Variable, as_floating, working_bytes

# The format has no signature. It begins with five 32-bit integers: a code, which is under 53 in little-endian
# files and 1000 more in big-endian ones; rows; columns; 1 if complex; and the length of the name.
_HEADER = re.compile(
    rb"[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0.[\0-\x10]\0\0|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0[\0-\x10].", re.DOTALL
)
_COPIES = 2  # SciPy holds a variable as bytes and as an array.


def is_matlab4(head: bytes) -> bool:
    return bool(_HEADER.match(head)) and any(head[16:20])


@contextmanager
def open_matlab4(file: InputFile, allowance: Allowance) -> Iterator[list[Variable]]:
    from scipy.io import loadmat, whosmat

    with file.open() as stream:
        # A damaged header can make SciPy ask for any length, but it gets no more than the file holds.
        allowance.require(_COPIES * stream.seek(0, io.SEEK_END), f"{file.name}: reading it")
        try:
            with np.errstate(all="ignore"):
                arrays = loadmat(stream, spmatrix=False, chars_as_strings=False)
                listed = whosmat(stream, chars_as_strings=False)  # with any name that is there twice
        except MemoryError:
            raise ValueError("a size is absurd") from None
        allowance.require_listing(len(listed), file.name)

        def read(name: str) -> Matrix:
            """A new array each time, since the caller may negate it in place."""
            array = arrays[name]
            needed = working_bytes([array.size], array.dtype.kind == "c")
            if sp.issparse(array):
                needed = 2 * needed + 8 * array.shape[0]
            allowance.require(needed, f"{file.name}: reading {name}")
            return as_floating(sp.csr_array(array)) if sp.issparse(array) else as_floating(array, copy=True)

        yield [
            Variable(name, "other", arrays[name].shape, "text")
            if kind == "char"
            else Variable(name, "numeric", arrays[name].shape, read=partial(read, name))
            for name, _, kind in listed
        ]
