"""Saving, loading, verifying and plotting results."""

import dataclasses
import os
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from dense_truth import FIELDS, assert_honest, dense, sparse_polynomial
from matplotlib.figure import Figure
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from sparse_gears.polynomials.polynomial import CorrectedPolynomial, WedgePolynomial
from sparse_gears.verification import recomputing

SAMPLES = Path(__file__).parent / "samples"
SAMPLE_INPUT = [np.fromfunction(lambda i, j, k=k: (i * i + 3 * j * k + i * j) % 7, (6, 6)) for k in range(3)]
ROUTES = {"factors": (2, "auto"), "kernel": (68, "kernel"), "zero": (0, "auto"), "whole": (70, "auto")}


def solved(route, field="real"):
    P, (rank, method) = sparse_polynomial(np.random.default_rng(0), field, 70, 1, per_row=8), ROUTES[route]
    return P, sg.nearest(P, rank, method=method, max_kernel_degree=1, n_starts=1, structure="skew")


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["out.npz", "out.MAT"])
def test_round_trip(field, route, name, tmp_path):
    P, result = solved(route, field)
    result.save(tmp_path / name)
    loaded = sg.load_result(tmp_path / name)
    assert os.listdir(tmp_path) == [name]
    assert (loaded.to_dict(), loaded.history) == (result.to_dict(), result.history)
    for part in "U", "V", "kernel":
        np.testing.assert_array_equal(getattr(loaded, part), getattr(result, part))
    np.testing.assert_allclose(loaded.polynomial.toarray(), result.polynomial.toarray(), atol=1e-15)
    assert sg.verify(P, loaded)


def test_matlab_users_get_plain_variables_with_the_power_last(tmp_path):
    result = solved("factors")[1]
    result.save(tmp_path / "out.mat")
    variables = scipy.io.loadmat(tmp_path / "out.mat")
    np.testing.assert_array_equal(variables["V"][:, :, 1], result.V[1])
    assert (variables["distance"].item(), variables["stop_reason"].item()) == (
        result.distance,
        result.stop_reason,
    )


def test_a_mat_file_hides_no_function_and_no_stiffness_matrix(tmp_path):
    result = solved("kernel")[1]
    result.save(tmp_path / "out.mat")
    variables = scipy.io.loadmat(tmp_path / "out.mat")
    assert not {"size", "rank", "seconds", "history", "K0"} & variables.keys()
    assert (variables["matrix_size"].item(), variables["max_rank"].item()) == (70, 68)
    assert abs(variables["base1"] - result.polynomial.base[1]).max() == 0


@pytest.mark.parametrize("name", ["out.npz", "out.mat"])
def test_a_figure_that_was_changed_where_other_programs_read_it_is_refused(name, tmp_path):
    solved("factors")[1].save(path := tmp_path / name)
    variables = dict(np.load(path)) if name == "out.npz" else scipy.io.loadmat(path)
    variables = {key: value for key, value in variables.items() if not key.startswith("__")}
    for factor in 1, 0.5:
        changed = variables | {"distance": factor * variables["distance"]}
        np.savez(path, **changed) if name == "out.npz" else scipy.io.savemat(path, changed)
        with pytest.raises(sg.InputError, match="its variable distance is") if factor < 1 else nullcontext():
            sg.load_result(path)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("route", ["factors", "nearly exact", "kernel", "general kernel"])
def test_verify_recomputes_large_results_without_their_entries(field, route, monkeypatch):
    monkeypatch.setattr(recomputing, "_ALL_ENTRIES", 0)
    P, result = solved("kernel" if "kernel" in route else "factors", field)
    if route == "nearly exact":
        P = result.polynomial.toarray() + 1e-9 * dense(P)
        result = sg.nearest(P, 2, start=result, structure="skew")
    elif route == "general kernel":
        result = sg.distance_to_singularity(P, structure="general", method="kernel", weights=[1, 3])
    found, weights = sg.verify(P, result), np.reshape(result.weights or [1, 1], (2, 1, 1))
    assert found.faults == ()
    assert found.distance == pytest.approx(
        np.linalg.norm(weights * (dense(P) - result.polynomial.toarray())), 1e-6
    )
    assert not sg.verify(P, dataclasses.replace(result, distance=1.01 * result.distance))
    assert not sg.verify([c.T for c in P], result)


@pytest.mark.parametrize("ending", ["npz", "mat"])
@pytest.mark.parametrize(
    "name", ["factors_v1", "kernel_v1", "factors_v2", "kernel_v2", "factors_v3", "factors_v4"]
)
def test_stored_results_still_open(name, ending):
    result = sg.load_result(SAMPLES / f"{name}.{ending}")
    assert len(result.history) == result.iterations > 0
    assert result.kernel_side == ("right" if "kernel" in name else None)
    assert_honest(SAMPLE_INPUT, result)
    assert sg.verify(SAMPLE_INPUT, result)


@pytest.mark.parametrize("ending", ["npz", "mat"])
@pytest.mark.parametrize(
    ("name", "method"),
    [("general_v2", "newton"), ("general_kernel_v2", "kernel"), ("general_kernel_v3", "kernel")],
)
def test_stored_general_results_still_open(name, method, ending):
    result = sg.load_result(SAMPLES / f"{name}.{ending}")
    change = result.polynomial.toarray() - SAMPLE_INPUT
    assert (result.method, result.structure, result.weights) == (method, "general", [1, 2, 3])
    assert result.distance == pytest.approx(np.linalg.norm(change * np.reshape([1, 2, 3], (3, 1, 1))))
    np.testing.assert_allclose(result.perturbation.toarray(), change, atol=1e-14)
    assert (result.kernel_side is None) == (method == "newton")  # `verify` holds it to that side
    assert (result.leading_rows is None) == (result.stopped_by is None) == name.endswith("2")
    assert sg.verify(SAMPLE_INPUT, result)


@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_a_stored_sparse_change_still_opens(ending):
    result = sg.load_result(SAMPLES / f"basis_v3.{ending}")
    assert result.changes == "basis"
    assert result.distance == pytest.approx(np.linalg.norm(result.parameters))
    np.testing.assert_allclose(
        dense(result.polynomial.tosparse()), SAMPLE_INPUT + result.perturbation.toarray()
    )
    assert sg.verify(SAMPLE_INPUT, result)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("als_checkpoint_v1.npz", "auto"),
        ("kernel_checkpoint_v1.npz", "kernel"),
        ("als_checkpoint_v2.npz", "auto"),
        ("kernel_checkpoint_v2.npz", "kernel"),
        ("newton_checkpoint_v2.npz", "newton"),
        ("als_checkpoint_v3.npz", "auto"),
        ("kernel_checkpoint_v3.npz", "kernel"),
        ("newton_checkpoint_v3.npz", "newton"),
    ],
)
def test_stored_checkpoints_still_resume(name, method, tmp_path):
    (path := tmp_path / name).write_bytes((SAMPLES / name).read_bytes())
    steps = []
    result = sg.nearest(
        SAMPLE_INPUT, 4, method=method, checkpoint=path, callback=steps.append, structure="skew"
    )
    # The search for a kernel, which is cheap, may come before the method that wrote the file.
    resumed = [step for step in steps if (step.kind == "kernel") == (method == "kernel")]
    assert resumed[0].iteration > 1
    assert result.distance == pytest.approx(
        sg.nearest(SAMPLE_INPUT, 4, method=method, structure="skew").distance, rel=1e-5
    )


@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_a_stored_product_and_its_checkpoint_still_open(ending, tmp_path):
    P, result = np.array(SAMPLE_INPUT)[:, :, :5], sg.load_result(SAMPLES / f"product_v4.{ending}")
    assert (result.shape, result.L.shape[1:], result.R.shape[1:]) == ((6, 5), (6, 2), (5, 2))
    assert result.distance == pytest.approx(np.linalg.norm(P - result.polynomial.toarray()))

    (path := tmp_path / "state.npz").write_bytes((SAMPLES / "product_checkpoint_v3.npz").read_bytes())
    steps = []
    resumed = sg.nearest(P, 2, checkpoint=path, callback=steps.append)
    assert steps[0].iteration == 3
    assert resumed.distance == pytest.approx(result.distance, rel=1e-6)


def test_a_kernel_result_of_a_store_is_reunited_with_it(tmp_path):
    P = solved("zero")[0]
    store = sg.to_disk(P, tmp_path / "store")
    sg.distance_to_singularity(store, structure="skew", method="kernel", max_kernel_degree=0).save(
        tmp_path / "out.npz"
    )
    assert_honest(P, sg.load_result(tmp_path / "out.npz", store))
    with pytest.raises(ValueError, match=r"load_result\(path, P\)"):
        sg.load_result(tmp_path / "out.npz").polynomial.toarray()
    with pytest.raises(ValueError, match="not the input"):
        sg.load_result(tmp_path / "out.npz", [2 * c for c in P])


def inputs_of_the_same_norm(P):
    P = np.array(P)
    one_sign = P.copy()
    one_sign[0, 1, 2], one_sign[0, 2, 1] = -P[0, 1, 2], -P[0, 2, 1]
    return [P[::-1], P.mT, -P, np.roll(P, 1, axis=(1, 2)), one_sign]


def assert_takes_only(P, path):
    result = sg.load_result(path, P)
    assert sg.verify(P, result)
    for other in inputs_of_the_same_norm(P):
        with pytest.raises(sg.InputError, match="not the input"):
            sg.load_result(path, other)


@pytest.mark.parametrize("structure", ["skew", "general"])
@pytest.mark.parametrize("name", ["out.npz", "out.mat"])
def test_another_input_of_the_same_norm_is_refused(structure, name, tmp_path):
    store = sg.to_disk(SAMPLE_INPUT, tmp_path / "store")
    result = sg.distance_to_singularity(store, structure=structure, method="kernel", max_kernel_degree=0)
    shutil.rmtree(store.folder)  # saving does not need the input
    result.save(tmp_path / name)
    sg.load_result(tmp_path / name).save(tmp_path / name)  # and neither does saving it again
    assert sg.load_result(tmp_path / name).sketch is not None
    assert_takes_only(SAMPLE_INPUT, tmp_path / name)


@pytest.mark.parametrize("ending", ["npz", "mat"])
@pytest.mark.parametrize("name", ["operator_v3", "general_operator_v3", "operator_v4", "general_operator_v4"])
def test_a_stored_result_without_its_input_takes_only_that_input(name, ending):
    assert (sg.load_result(SAMPLES / f"{name}.{ending}").sketch is None) == name.endswith("3")
    assert_takes_only(SAMPLE_INPUT, SAMPLES / f"{name}.{ending}")


def test_without_a_sketch_an_input_that_was_singular_must_be_so_still(tmp_path):
    singular, regular = np.array([[[3.0, 0], [4, 0]]]), np.array([[[3.0, 0], [0, 4]]])
    result = sg.distance_to_singularity([aslinearoperator(singular[0])], structure="general")
    dataclasses.replace(result, sketch=None).save(tmp_path / "out.npz")
    np.testing.assert_array_equal(
        sg.load_result(tmp_path / "out.npz", singular).polynomial.toarray(), singular
    )
    with pytest.raises(sg.InputError, match="not the input"):
        sg.load_result(tmp_path / "out.npz", regular)


def test_foreign_and_newer_files_and_bad_paths_are_refused(tmp_path):
    result = solved("zero")[1]
    np.savez(tmp_path / "foreign.npz", A=np.eye(2))
    np.savez(tmp_path / "newer.npz", **{**np.load(SAMPLES / "factors_v1.npz"), "sparse_gears_format": 99})
    for path, cause in [
        (tmp_path / "foreign.npz", "not a result"),
        (tmp_path / "newer.npz", "version 99 is newer"),
        (SAMPLES / "als_checkpoint_v1.npz", "is a checkpoint"),
    ]:
        with pytest.raises(sg.InputError, match=cause):
            sg.load_result(path)
    for name, cause in ("out.txt", "must end in"), ("missing/out.npz", "does not exist"):
        with pytest.raises(sg.InputError, match=cause):
            result.save(tmp_path / name)


@pytest.mark.parametrize("name", ["factors_v1.npz", "kernel_v1.mat"])
def test_damaged_results_give_a_result_or_our_error(name, tmp_path):
    rng, content, refused = np.random.default_rng(0), (SAMPLES / name).read_bytes(), 0
    for trial in range(120):
        damaged, at = bytearray(content), rng.integers(len(content))
        damaged[at] ^= 1 << rng.integers(8)
        (tmp_path / name).write_bytes(damaged if trial % 3 else content[:at])
        try:
            sg.load_result(tmp_path / name)
        except sg.InputError:
            refused += 1
    assert refused >= 35


@pytest.mark.parametrize("route", ["factors", "kernel"])
def test_verify_catches_each_kind_of_lie(route):
    P, result = solved(route, "complex")

    def faults(problem=P, **changes):
        return " ".join(sg.verify(problem, dataclasses.replace(result, **changes)).faults)

    assert faults() == ""
    assert "skew distance is reported" in faults(skew_distance=result.skew_distance * (1 - 1e-6))
    assert "the distance is reported" in faults(distance=result.distance * (1 - 1e-6))
    assert "rank of S exceeds" in faults(rank=result.rank - 2)
    assert "reported" in faults([c.T for c in P])
    S = result.polynomial
    if route == "kernel":
        assert "not skew" in faults(polynomial=CorrectedPolynomial(P, S.correction))
        weakened = WedgePolynomial(S.correction.U, 0.999 * S.correction.V, 1)
        assert "rank of S exceeds" in faults(polynomial=CorrectedPolynomial(S.base, weakened))
        assert "rank of S exceeds" in faults(kernel=0 * result.kernel)


def test_plots_show_the_numbers():
    P = sg.gallery.random_skew(8, 1)
    results = sg.distance_curve(P, [2, 4, 6])
    bounds = [sg.lower_bound(P, rank) for rank in (2, 4, 6)]
    found, bound = sg.plots.distance_curve(results, bounds, ax=Figure().subplots()).lines
    assert (list(found.get_ydata()), list(bound.get_ydata())) == (
        [result.distance for result in results],
        bounds,
    )
    first, *_, last = results[2].history
    line = sg.plots.convergence(results[2], ax=Figure().subplots()).lines[0]
    assert line.get_ydata()[0] == first.skew_distance - last.skew_distance
