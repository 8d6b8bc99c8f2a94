"""The tutorial's MATLAB code rebuilds S from every kind of saved result. It is run in Octave."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from dense_truth import FIELDS, gaussian, sparse_polynomial

import sparse_gears as sg

pytestmark = pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")

TUTORIAL = (Path(__file__).parents[1] / "docs/tutorial.md").read_text(encoding="utf-8")
FUNCTION, USE = re.findall(r"^```matlab\n(.*?)^```", TUTORIAL, re.DOTALL | re.MULTILINE)
REBUILD_ALL = """
for file = dir('saved*.mat')'
  r = load(file.name);
  S = [];
  for k = 0:r.degree
    S(:, :, k + 1) = times_S(r, k, eye(r.column_count));
  end
  shadowed = sum(cellfun(@(name) any(exist(name) == [2 3 5]), fieldnames(r)));
  save('-v7', ['rebuilt_' file.name], 'S', 'shadowed');
end
"""


def octave(script, folder):
    (folder / "times_S.m").write_text(FUNCTION, encoding="utf-8")
    command = ["octave-cli", "--norc", "--no-history", "--eval", script]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def results_of_every_kind(field):
    rng = np.random.default_rng(0)
    dense, sparse = gaussian(rng, field, 3, 6, 6), sparse_polynomial(rng, field, 70, 1)
    yield from (sg.nearest(dense, rank, structure="skew", n_starts=1) for rank in (0, 2, 6))
    yield from (sg.nearest(dense[:, :, :4], rank, n_starts=1) for rank in (0, 1, 3, 4))
    yield sg.nearest(dense, 4, structure="skew", method="kernel", max_kernel_degree=1)
    yield sg.nearest(sparse, 68, structure="skew", method="kernel", max_kernel_degree=0)
    yield sg.distance_to_singularity(dense, structure="general", method="newton", n_starts=1)
    yield sg.distance_to_singularity(dense, structure="general", pattern=True, max_kernel_degree=0)
    for P in dense, dense.mT, sparse:  # a kernel on either side
        yield sg.distance_to_singularity(P, structure="general", method="kernel")


def test_octave_rebuilds_every_kind_of_result(tmp_path):
    results = [result for field in FIELDS for result in results_of_every_kind(field)]
    for index, result in enumerate(results):
        result.save(tmp_path / f"saved{index}.mat")
    names = {name for path in tmp_path.glob("*.mat") for name, *_ in scipy.io.whosmat(path)}
    assert {"S", "L", "U", "correction_U", "correction_left", "change0"} <= names
    octave(REBUILD_ALL, tmp_path)
    for index, result in enumerate(results):
        rebuilt = scipy.io.loadmat(tmp_path / f"rebuilt_saved{index}.mat")
        np.testing.assert_allclose(np.moveaxis(rebuilt["S"], -1, 0), result.polynomial.toarray(), atol=1e-12)
        assert rebuilt["shadowed"] == 0


def test_the_rebuilt_polynomial_is_singular(tmp_path):
    P = gaussian(np.random.default_rng(1), "real", 3, 6, 6)
    sg.distance_to_singularity(P, structure="general", n_starts=1).save(tmp_path / "result.mat")
    assert octave(USE, tmp_path).split() == ["ans", "=", "5"]
