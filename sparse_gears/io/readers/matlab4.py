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
from .variables import BYTES_PER_MEMBER, Variable, in_double_precision, working_bytes

# The format has no signature. It begins with five 32-bit integers: a code, which is under 53 in little-endian
# files and 1000 more in big-endian ones; rows; columns; 1 if complex; and the length of the name.
_HEADER = re.compile(
    rb"[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0.[\0-\x10]\0\0|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0[\0-\x10].", re.DOTALL
)
_COPIES = 3  # of the content while it is read: the bytes, a variable's share of them, and the arrays


def is_matlab4(head: bytes) -> bool:
    return bool(_HEADER.match(head)) and any(head[16:20])


@contextmanager
def open_matlab4(file: InputFile, allowance: Allowance) -> Iterator[list[Variable]]:
    from scipy.io import loadmat, whosmat

    # From memory, since reading a file takes as much memory as a damaged header asks for.
    content = io.BytesIO()
    with file.open() as stream:
        while piece := stream.read(io.DEFAULT_BUFFER_SIZE):
            content.write(piece)
            allowance.require(_COPIES * content.tell(), f"{file.name}: reading it")
    try:
        with np.errstate(all="ignore"):
            arrays = loadmat(content, spmatrix=False, chars_as_strings=False)
            names = [name for name, _, _ in whosmat(content)]  # with any that is there twice
    except Exception as error:  # SciPy raises whatever the damage leads to.
        raise file.error(f"the MAT-file is damaged or cut short ({str(error).partition(';')[0]})") from None
    allowance.require(BYTES_PER_MEMBER * len(names), f"{file.name}: listing its variables")

    def read(name: str) -> Matrix:
        array = arrays[name]
        needed = working_bytes([array.size], array.dtype.kind == "c")
        if sp.issparse(array):
            allowance.require(2 * needed + 8 * array.shape[0], f"{file.name}: reading {name}")
            return in_double_precision(sp.csr_array(array))
        allowance.require(needed, f"{file.name}: reading {name}")
        return in_double_precision(array).copy()  # A coefficient that is named twice may be negated once.

    yield [
        Variable(name, "other", arrays[name].shape, "text")
        if arrays[name].dtype.kind == "U"
        else Variable(name, "numeric", arrays[name].shape, read=partial(read, name))
        for name in names
    ]
