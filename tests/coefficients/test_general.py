"""The embedding E = [[0, P], [−Pᵀ, 0]] of a general P, and the views of a back end."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from sparse_gears.coefficients.intake import as_coefficients
from sparse_gears.coefficients.views import general_part, weighted
from tests.coefficients.truth import assert_represents, embedding, random_polynomial

KINDS = {
    "dense": lambda P, folder: (P + 1, P + 1, {}),
    "sparse": lambda P, folder: (P, [sp.coo_array(A) for A in P], {}),
}


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", KINDS)
def test_every_back_end_embeds_a_general_polynomial(kind, dtype, tmp_path):
    P, given, options = KINDS[kind](random_polynomial(70, 2, dtype, fill=0.1), tmp_path)
    E = as_coefficients(given, structure="general", **options)
    assert E.structure == "general"
    assert_represents(E, embedding(P))
    for part, expected in zip(map(aslinearoperator, general_part(E)), P, strict=True):
        np.testing.assert_allclose(part @ np.eye(70), expected, atol=1e-13)
        np.testing.assert_allclose(part.H @ np.eye(70), expected.conj().T, atol=1e-13)


@pytest.mark.parametrize("structure", ["skew", "general"])
@pytest.mark.parametrize("kind", KINDS)
def test_weights_scale_each_coefficient(kind, structure, tmp_path):
    P, given, options = KINDS[kind](random_polynomial(70, 2, fill=0.1), tmp_path)
    K = as_coefficients(given, structure=structure, **options)
    scaled, expected = weighted(K, [3, 0, 0.5]), P * np.reshape([3, 0, 0.5], (3, 1, 1))
    assert (scaled.structure, scaled.matrices() is None) == (structure, K.matrices() is None)
    assert_represents(scaled, embedding(expected) if structure == "general" else expected)


@pytest.mark.parametrize("weights", [[1], [1, -1], [1, np.inf], [np.nan, 1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(sg.InputError, match="2 finite numbers"):
        weighted(as_coefficients(random_polynomial(4)), weights)


def test_prepared_coefficients_keep_their_structure():
    E = as_coefficients(random_polynomial(4), structure="general")
    assert as_coefficients(E) is as_coefficients(E, structure="general") is E
    with pytest.raises(sg.InputError, match="prepared for the structure 'general'"):
        as_coefficients(E, structure="skew")
    with pytest.raises(sg.InputError, match="'skew' or 'general'"):
        as_coefficients(np.eye(2), structure="symmetric")
    with pytest.raises(sg.InputError, match="only the skew part"):
        general_part(as_coefficients(np.eye(2)))
