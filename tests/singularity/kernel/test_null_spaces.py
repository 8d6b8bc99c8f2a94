"""Fixed coefficients of inputs too large for an SVD, against dense null spaces."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense_truth import dense
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg

SIZE = 330


def free_chains(count):
    """The stiffness of that many chains that are tied to nothing: a null vector each, and no empty column."""
    stretch = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(SIZE // count - 1, SIZE // count))
    return sp.block_diag([stretch.T @ stretch] * count, format="csr")


def other_coefficient():
    rng = np.random.default_rng(0)
    return sp.diags_array([rng.uniform(1, 2, SIZE), rng.normal(size=SIZE - 1)], offsets=[0, 1], format="csr")


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("storage", [sp.csr_array, sp.csr_array.toarray])
def test_a_null_space_that_the_pattern_does_not_show_is_found(count, storage):
    P = [free_chains(count), other_coefficient()]
    null = scipy.linalg.null_space(P[0].toarray())
    expected = min(np.linalg.svdvals(side @ null)[-1] for side in (P[1], P[1].T))

    result = sg.distance_to_singularity(
        list(map(storage, P)), structure="general", fixed=0, max_kernel_degree=0
    )

    assert result.distance == pytest.approx(expected, rel=1e-8)
    np.testing.assert_array_equal(result.polynomial.toarray()[0], dense(P)[0])
    assert sg.verify(P, result)


@pytest.mark.parametrize("power", [0, 1])
@pytest.mark.parametrize("back_end", ["sparse", "operator", "disk"])
def test_a_regular_first_or_last_coefficient_is_said_to_allow_nothing(power, back_end, tmp_path):
    masses = sp.diags_array(np.r_[0.25, np.linspace(1, 2, SIZE - 1)], format="csr")
    P = [masses, other_coefficient()][:: 1 - 2 * power]
    given = {
        "operator": lambda: list(map(aslinearoperator, P)),
        "disk": lambda: sg.to_disk(P, tmp_path / "store"),
    }.get(back_end, lambda: P)()

    cause = (
        f"coefficient {power} is fixed" if back_end == "sparse" else rf"with fixed=\[{power}\] it found no"
    )
    with pytest.raises(sg.InputError, match=cause):
        sg.distance_to_singularity(given, structure="general", fixed=power, method="kernel")


def test_a_regular_middle_coefficient_allows_a_general_kernel_and_no_skew_one():
    turn = sp.kron(sp.eye_array(SIZE // 2), [[0, 1], [-1, 0]], "csr")
    P = [other_coefficient(), turn, sp.eye_array(SIZE, format="csr")]
    keywords = {"fixed": 1, "method": "kernel", "tol": 1e-3}

    result = sg.distance_to_singularity(P, structure="general", max_kernel_degree=1, **keywords)

    assert result.kernel_degree == 1
    assert sg.verify(P, result)
    with pytest.raises(sg.InputError, match=r"kernel route cannot answer this: with fixed=\[1\]"):
        sg.distance_to_singularity(P, structure="skew", **keywords)
