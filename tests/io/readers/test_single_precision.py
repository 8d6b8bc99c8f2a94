"""The command answers for a file in single precision as the functions do for its array."""

import json

import numpy as np
import pytest
import scipy.io

import sparse_gears as sg
from sparse_gears.cli import main

WRITERS = {
    "P.npy": np.save,
    "P.npz": np.savez,
    "P.mat": lambda path, P: scipy.io.savemat(path, {"P": P}),
}


@pytest.fixture(params=WRITERS)
def answer(request, tmp_path, capsys):
    def answer(command, P):
        WRITERS[request.param](path := tmp_path / request.param, P)
        main([command, str(path), "--json"])
        return json.loads(capsys.readouterr().out)

    return answer


@pytest.mark.parametrize("unit", [0, 1j])
def test_singular_to_single_precision(answer, unit):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 2, 6, 5))
    left, right = real + unit * imaginary
    P = (left @ right.T).astype(np.complex64 if unit else np.float32)
    assert answer("check", P)["singular"] is sg.diagnose([P]).singular is True
    assert answer("check", P.astype(left.dtype))["singular"] is not True


def test_skew_to_single_precision(answer):
    Q, *K = np.random.default_rng(0).normal(size=(3, 4, 4)).astype(np.float32)
    P = np.array([Q @ (A - A.T) @ Q.T for A in K])
    assert answer("singular", P)["structure"] == sg.distance_to_singularity(P).structure == "skew"
    assert answer("singular", P.astype(float))["structure"] == "general"
