"""Files as PETSc and R write them, by their documented layouts."""

import numpy as np


def petsc_matrix(A, integer=">i4", scalar=None, dense=False):
    scalar = scalar or (">c16" if np.iscomplexobj(A) else ">f8")
    rows, columns = np.nonzero(A)
    if dense:
        integers, values = [1211216, *A.shape, -1], A
    else:
        integers = [1211216, *A.shape, len(rows), *np.count_nonzero(A, axis=1), *columns]
        values = A[rows, columns]
    return np.array(integers, integer).tobytes() + values.astype(scalar).tobytes()


def petsc_vector(x, integer=">i4"):
    scalar = ">c16" if np.iscomplexobj(x) else ">f8"
    return np.array([1211214, len(x)], integer).tobytes() + x.astype(scalar).tobytes()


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
