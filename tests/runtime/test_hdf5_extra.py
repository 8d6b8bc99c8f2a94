"""The `hdf5` extra works by itself. The readers' tests write their files with mat-io, which needs newer
libraries than the lowest that we declare, so they cannot show it there.
"""

import h5py
import numpy as np

import sparse_gears as sg


def test_h5py_reads_a_matlab_file(tmp_path):
    A, path = np.arange(9.0).reshape(3, 3) ** 2, tmp_path / "A.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("A", data=A.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    np.testing.assert_array_equal(sg.load(path), [A])
