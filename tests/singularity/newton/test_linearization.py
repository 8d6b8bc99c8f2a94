"""The parts of the Newton route, against dense decompositions and the explicit Jacobian."""

import numpy as np
import pytest
import scipy.linalg
from dense_truth import FIELDS, MIRRORED, gaussian, low_rank, mirror_image, skew

from sparse_gears.api.posing import opened, pose
from sparse_gears.singularity.newton.cost import CostModel
from sparse_gears.singularity.newton.factors import wedge_factors
from sparse_gears.singularity.newton.linearization import Linearization
from sparse_gears.singularity.newton.nodes import eigenvalues, guards_for, nodes_for
from sparse_gears.singularity.newton.polishing import _alternating_step, largest_gap, polished
from sparse_gears.singularity.newton.scaled import scaled_problem
from sparse_gears.singularity.newton.singular_set import SingularSet
from sparse_gears.singularity.newton.singular_vectors import forms, iterated, random_vectors

SETS = [("general", 1), ("skew", 2), ("skew", 4)]


def problem_for(P, structure, nullity, **keywords):
    with opened(P, structure=structure, **keywords) as K:
        return scaled_problem(pose(K, P.shape[1] - nullity, structure=structure, **keywords), 0.1)


def singular(rng, field, structure, nullity, m=8, degree=2):
    if structure == "skew":
        return low_rank(rng, field, m, (degree // 2,) * ((m - nullity) // 2), degree)
    left, right = gaussian(rng, field, 2, m, m - 1), gaussian(rng, field, degree, m - 1, m)
    return np.array(
        [sum(left[i] @ right[k - i] for i in (0, 1) if 0 <= k - i < degree) for k in range(degree + 1)]
    )


@pytest.mark.parametrize("way", ["inverses", "lu", "hessenberg"])
@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("structure", "nullity"), SETS)
@pytest.mark.parametrize("case", ["regular", "singular", "no leading coefficient", "graded"])
def test_each_way_finds_the_least_singular_vectors(way, field, structure, nullity, case, monkeypatch):
    monkeypatch.setattr(CostModel, "prefers_hessenberg", lambda *_: way == "hessenberg")
    rng, m = np.random.default_rng(0), 8 if way == "inverses" else 10
    P = singular(rng, field, structure, nullity, m) if case == "singular" else gaussian(rng, field, 3, m, m)
    P[-1] *= case != "no leading coefficient"
    P *= np.outer(*2 * [np.logspace(0, -3 * (case == "graded"), m)])
    scaled = problem_for(P, structure, nullity)
    nodes = random_vectors(scaled, nodes_for(scaled, 0 * scaled.X, rng), rng)
    nodes = iterated(scaled, scaled.X, nodes, rng, rounds=60)
    found = np.linalg.norm(forms(scaled, scaled.X, nodes.vectors, nodes.powers), axis=0)
    least = np.linalg.svdvals(np.tensordot(nodes.powers, scaled.X, 1))[
        :, -nullity :: scaled.structure.multiplicity
    ]
    np.testing.assert_allclose(found, np.linalg.norm(least, axis=1), rtol=1e-3, atol=1e-14)


@pytest.mark.parametrize("size", [2, 8, 9, 10, 11, 12, 23])
@pytest.mark.parametrize("zero_rows", [0, 1])
def test_null_vectors_are_found_whatever_the_last_panel_holds(size, zero_rows):
    rng = np.random.default_rng(size)
    P = (
        singular(rng, "complex", "general", 1, size)
        if not zero_rows
        else gaussian(rng, "real", 3, size, size)
    )
    P[:, :zero_rows] = 0  # an exact zero pivot
    scaled = problem_for(P, "general", 1)
    nodes = iterated(scaled, scaled.X, random_vectors(scaled, guards_for(scaled, scaled.X, 9), rng), rng)
    for S, u, v in zip(np.tensordot(nodes.powers, scaled.X, 1), *nodes.vectors.mT, strict=True):
        assert np.linalg.norm([u, v], axis=1) == pytest.approx(1)
        assert np.linalg.norm([u @ S, S @ v]) < 1e-14


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(
    ("structure", "nullity", "weights"),
    [(*kind, weights) for kind in SETS for weights in (None, [1, 3, 0.5])]
    + [(*kind, "entrywise") for kind in SETS[:2]],
)
def test_the_tangent_space_is_where_the_rank_stays_low_to_first_order(field, structure, nullity, weights):
    """The truth is the explicit Jacobian at forty other points, from their SVDs."""
    rng = np.random.default_rng(1)
    scaled = problem_for(singular(rng, field, structure, nullity), structure, nullity, weights=weights)
    at = SingularSet(scaled, rng, lambda: None, 0.0).at_new_nodes(0 * scaled.X)
    rows = []
    for point in gaussian(rng, "complex", 40):
        powers = point ** np.arange(3)
        left, _, right = np.linalg.svd(np.tensordot(powers, scaled.X, 1))
        for u, v in ((u, v) for u in left.T[-nullity:].conj() for v in right[-nullity:].conj()):
            term = np.outer(u, v) - (structure == "skew") * np.outer(v, u)
            rows.append((np.multiply.outer(powers, term) * scaled.unit_changes).ravel())
    J = np.array(rows) if field == "complex" else np.vstack([np.real(rows), np.imag(rows)])
    normals = scipy.linalg.orth(J.conj().T, 1e-10)
    assert normals.shape[1] == scaled.codimension
    E = scaled.random_change(rng, 1.0)
    normal_part = (normals @ (normals.conj().T @ E.ravel())).reshape(E.shape)
    np.testing.assert_allclose(at.tangent_part(E), E - normal_part, atol=1e-9)

    S = scaled.polynomial(1e-7 * E)
    step = Linearization(scaled, S, iterated(scaled, S, at.nodes, rng)).newton_step()
    assert np.linalg.norm(step + 1e-7 * normal_part) < 1e-11


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("structure", MIRRORED)
def test_a_mirrored_pattern_gives_an_orthogonal_projection_within_it(field, structure):
    rng = np.random.default_rng(0)
    P = gaussian(rng, field, 3, 6, 6) * (rng.random((3, 6, 6)) < 0.6)
    P += mirror_image(P, structure)
    scaled = problem_for(P, structure, 1, weights="entrywise")
    E = scaled.random_change(rng, 1.0)
    part = SingularSet(scaled, rng, lambda: None, 0.0).at_new_nodes(0.1 * E).tangent_part(E)

    assert not part[P == 0].any()
    np.testing.assert_allclose(part, mirror_image(part, structure), atol=1e-14)
    assert abs(np.vdot(part, E - part).real) < 1e-6 < np.linalg.norm(E - part)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("nullity", [2, 4])
@pytest.mark.parametrize("has_eigenvalues", [False, True])
def test_factors_multiply_out(field, degree, nullity, has_eigenvalues):
    rng = np.random.default_rng(degree)
    S = singular(rng, field, "skew", nullity, 10 - 4 * has_eigenvalues, degree)
    if has_eigenvalues:
        regular, turn = skew(gaussian(rng, field, degree + 1, 4, 4)), gaussian(rng, field, 10, 10)
        S = turn @ np.array(list(map(scipy.linalg.block_diag, S, regular))) @ turn.T
    scaled = problem_for(S, "skew", nullity)
    product = wedge_factors(scaled, scaled.X, rng, equilibrate=True)
    assert product.U.shape == (degree // 2 + 1, 10, 5 - nullity // 2)
    assert product.V.shape == (degree - degree // 2 + 1, 10, 5 - nullity // 2)
    assert product.dtype == S.dtype
    assert np.linalg.norm(product.toarray() - scaled.X) < 1e-6  # a sweep of ALS would do the rest


@pytest.mark.parametrize("parity", [0, 1])
def test_an_alternating_step_is_a_newton_step_in_those_coefficients(parity):
    rng = np.random.default_rng(0)
    scaled = problem_for(singular(rng, "real", "general", 1, degree=3), "general", 1)
    D = scaled.random_change(rng, 1e-8)
    step = _alternating_step(scaled, D, SingularSet(scaled, rng, lambda: None, 0.0).at_new_nodes(D), parity)
    before, after = (np.linalg.svdvals(scaled.polynomial(E).sum(axis=0))[-1] for E in (D, D + step))
    assert after < 1e-3 * before
    assert np.linalg.norm(step[1 - parity :: 2]) < 0.2 * np.linalg.norm(step[parity::2])


@pytest.mark.parametrize("structure", ["general", "skew"])
def test_vanishing_at_the_nodes_alone_is_not_accepted(structure):
    """A regular polynomial is singular at its eigenvalues, so Newton's method has nothing to do at those."""
    rng = np.random.default_rng(0)
    scaled = problem_for(gaussian(rng, "complex", 3, 6, 6), structure, 1 + (structure == "skew"))
    singular_set, D = SingularSet(scaled, rng, lambda: None, 0.0), scaled.random_change(rng, 0.05)
    S = scaled.polynomial(D)
    at = Linearization(
        scaled, S, iterated(scaled, S, random_vectors(scaled, eigenvalues(scaled, S, rng), rng), rng)
    )
    assert np.linalg.norm(at.newton_step()) < 1e-13
    assert largest_gap(scaled, D, rng)[0] > 1e-3
    mended = polished(singular_set, D, at)
    assert np.linalg.svdvals(scaled.polynomial(mended).sum(axis=0))[-1] < 1e-14
