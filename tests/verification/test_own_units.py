"""An S that is small against ‖P‖ in some direction has not yet earned its distance."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import sparse_gears as sg
from sparse_gears.polynomials.polynomial import DensePolynomial, GeneralPolynomial, WedgePolynomial

J = np.array([[0, 1.0], [-1, 0]])


def claimed(P, S, weights=None, **fields):
    """A result for P that is true in all its figures, whatever the rank of S."""
    changes = np.linalg.norm(S.toarray() - P, axis=(1, 2))
    distance = np.linalg.norm(changes * (weights or 1))
    some = sg.distance_to_singularity(np.ones_like(P), structure="general")
    fields = {"kernel": None, "kernel_degree": None, "kernel_side": None} | fields
    return replace(
        some,
        polynomial=S,
        weights=weights,
        distance=distance,
        skew_distance=distance,
        skew_norm=np.linalg.norm(P),
        perturbation=None,
        perturbation_norms=None,
        **fields,
    )


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
@pytest.mark.parametrize("mixing", [np.eye(2), np.array([[1, 2.0], [3, 1]])])
def test_a_dense_s_must_be_singular_in_its_own_units(mixing, scale):
    P = scale * np.array([np.diag([1, 1e-14]), np.diag([1.0, 0])]) @ mixing
    assert sg.verify(P, claimed(P, DensePolynomial(P))).faults == ("the rank of S exceeds 1",)
    cleared = P * [[1], [0]]
    assert sg.verify(P, claimed(P, DensePolynomial(cleared)))


def test_rounding_errors_in_small_rows_do_no_harm_beside_a_larger_change():
    P = np.array([np.diag([1, 1e-6]), np.diag([1.0, 0])])
    S = P * [[1], [0]] + 3e-14 * np.random.default_rng(0).standard_normal(P.shape)
    assert sg.verify(P, claimed(P, DensePolynomial(S)))


@pytest.mark.parametrize("weight", [0.0, 1e20], ids=["fixed", "heavy"])
def test_a_change_elsewhere_does_not_excuse_a_regular_end(weight):
    P = np.array([np.diag([1, 1e-14]), np.eye(2)])
    S = DensePolynomial(np.array([P[0], np.diag([1.0, 0])]))
    assert sg.verify(P, claimed(P, S, [weight, 1.0])).faults == ("the rank of S exceeds 1",)
    assert sg.verify(P, claimed(P, S, [1.0, 1.0]))


def test_a_kernel_must_be_one_of_a_fixed_coefficient_in_its_own_units():
    nothing, kernel = np.zeros((1, 2, 1)), {"kernel_degree": 0, "kernel_side": "right"}
    for small, x, holds in (1e-14, [0, 1.0], False), (0, [0, 1.0], True), (0, [1e-17, 1], True):
        P = np.array([np.diag([1.0, 0]), np.diag([1, small]), np.diag([1.0, 0])])
        S = GeneralPolynomial(list(P), nothing, nothing)
        result = claimed(P, S, [1.0, 0.0, 1.0], kernel=np.array(x)[:, None], **kernel)
        assert sg.verify(P, result).ok == holds


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "newton"}, {"method": "kernel"}, {"pattern": True}, {"structure": "symmetric"}],
    ids=str,
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_fixed_end_that_is_regular_in_its_own_units_is_refused(options, step):
    P = [np.diag([1, 1e-14]), np.diag([1.0, 0])][::step]
    power = 0 if step == 1 else 1
    with pytest.raises(sg.InputError, match=f"coefficient {power} is fixed and has rank 2"):
        sg.distance_to_singularity(P, fixed=[power], **options)


def test_so_is_one_that_is_skew_or_large():
    skew = [scipy.linalg.block_diag(J, 1e-14 * J), scipy.linalg.block_diag(J, 0 * J)]
    chain = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(2000, 2000))
    large = [sp.block_diag([chain, 1e-20 * chain]), sp.block_diag([chain, 0 * chain])]
    for P in skew, large:
        with pytest.raises(sg.InputError, match="coefficient 0 is fixed and has rank"):
            sg.distance_to_singularity(P, fixed=[0])


def test_a_fixed_end_that_is_singular_in_mixed_units_is_not():
    P = [np.outer([1, 1e-14], [1, 3.0]), np.array([[0, 1.0], [0, 0]])]
    result = sg.distance_to_singularity(P, fixed=[0], rng=0)
    assert sg.verify(P, result)


def test_factors_are_trusted_only_for_the_rank_and_degree_of_their_shape():
    P = sg.gallery.random_skew(12, 1)
    result = sg.nearest(P, 4, method="gears-svd", rng=0)
    assert sg.verify(P, result).rank_defect == 0
    assert "the rank of S exceeds 2" in sg.verify(P, replace(result, rank=2)).faults
    cut_off = WedgePolynomial(*np.random.default_rng(0).standard_normal((2, 2, 12, 2)), degree=1)
    assert "the rank of S exceeds 4" in sg.verify(P, replace(result, polynomial=cut_off)).faults
