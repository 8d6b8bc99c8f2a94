"""Files as PETSc and R write them, by their documented layouts."""

from fractions import Fraction

import numpy as np


def quadruple(number):
    """IEEE's binary128, big-endian, in exact arithmetic. The mantissa is cut off after 112 bits."""
    if not (size := abs(Fraction(number))):
        return bytes(16)
    exponent = size.numerator.bit_length() - size.denominator.bit_length()
    exponent -= size < Fraction(2) ** exponent
    mantissa = int((size / Fraction(2) ** exponent - 1) * 2**112)
    return (int(number < 0) << 127 | exponent + 16383 << 112 | mantissa).to_bytes(16, "big")


def petsc_values(values, scalar=None):
    """`scalar` is a NumPy type, or "quadruple"."""
    if scalar == "quadruple":
        return b"".join(
            map(quadruple, values.ravel().view(float) if np.iscomplexobj(values) else values.flat)
        )
    return values.astype(scalar or (">c16" if np.iscomplexobj(values) else ">f8")).tobytes()


def petsc_matrix(A, integer=">i4", scalar=None, dense=False):
    rows, columns = np.nonzero(A)
    if dense:
        integers, values = [1211216, *A.shape, -1], A
    else:
        integers = [1211216, *A.shape, len(rows), *np.count_nonzero(A, axis=1), *columns]
        values = A[rows, columns]
    return np.array(integers, integer).tobytes() + petsc_values(values, scalar)


def petsc_vector(x, integer=">i4", scalar=None):
    return np.array([1211214, len(x)], integer).tobytes() + petsc_values(x, scalar)


def petsc_script(A):
    """The view `ascii_matlab`, which adds a zero in the last corner if there is no entry."""
    positions = np.argwhere(A).tolist() + [[len(A) - 1] * 2] * int(A[-1, -1] == 0)
    parts = [A.real, A.imag] if np.iscomplexobj(A) else [A]
    lines = [f"{i + 1} {j + 1}  " + " ".join(f"{part[i, j]:18.16e}" for part in parts) for i, j in positions]
    return "\n".join(
        [
            "%Mat Object: K 1 MPI process",
            "%  type: seqaij",
            f"% Size = {A.shape[0]} {A.shape[1]} ",
            f"% Nonzeros = {np.count_nonzero(A)} ",
            f"zzz = zeros({len(lines)},{2 + len(parts)});",
            "zzz = [",
            *lines,
            "];",
            " K = spconvert(zzz);\n",
        ]
    )


def r_summary(A, symmetric=False):
    """What `summary` of a sparse matrix prints."""
    positions = np.argwhere((np.triu(A) if symmetric else A).T)
    lines = [f"{n:<3} {i + 1:3} {j + 1:3} {A[i, j]}\n" for n, (j, i) in enumerate(positions, 1)]
    title = f'{A.shape[0]} x {A.shape[1]} sparse Matrix of class "d{"s" if symmetric else "g"}CMatrix"'
    return f"{title}, with {len(lines)} entries \n      i   j x\n" + "".join(lines)
