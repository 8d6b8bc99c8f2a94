"""The workbench against the paper's explicit Kronecker matrix, and against SciPy's solvers themselves."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, assert_honest, gaussian, skew, sparse_polynomial, wedge
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsmr, lsqr

import sparse_gears as sg
from scaling_studies.baselines import kronecker_matrix

PLAIN = {"method": "gears", "accelerate": False, "start": "random"}


def entries(operator):
    return operator @ np.eye(operator.shape[1])


def dense_solve(A, b):
    return np.linalg.lstsq(entries(A), b, rcond=1e-11)[0]


def dense_factor(step):
    return step.solution(dense_solve(step.operator, step.rhs))


def sweeps(P, count, **keywords):
    return sg.nearest(P, 4, callback=lambda step: step.iteration == count, **PLAIN, **keywords)


def assert_is_the_half_step(P, W, X):
    M = kronecker_matrix(W, len(P) - len(W))
    fitted = M @ np.linalg.lstsq(M, skew(P).transpose(0, 2, 1).ravel(), rcond=1e-11)[0]
    np.testing.assert_allclose(wedge(X, W).transpose(0, 2, 1).ravel(), fitted, atol=1e-9)


@pytest.mark.parametrize("P_field", FIELDS)
@pytest.mark.parametrize("W_field", FIELDS)
@pytest.mark.parametrize(("d", "t"), [(0, 0), (1, 0), (1, 1), (2, 1), (3, 1), (3, 2)])
@pytest.mark.parametrize(("m", "r"), [(11, 2), (5, 3)])
def test_a_dense_solve_is_the_half_step_on_the_kronecker_matrix(P_field, W_field, d, t, m, r):
    rng = np.random.default_rng([d, t, m])
    P, W = gaussian(rng, P_field, d + 1, m, m), gaussian(rng, W_field, t + 1, m, r) * [30, 1, 0.2][:r]
    step = sg.half_step_problem(P, W)
    A, b, F = step.operator, step.rhs, step.preconditioner
    assert_is_the_half_step(P, W, dense_factor(step))
    assert_is_the_half_step(P, W, step.solution(F @ dense_solve(A @ F, b)))
    assert np.linalg.norm(entries(A @ F), 2) <= 2 + 1e-9
    np.testing.assert_allclose(entries(F.H), entries(F).conj().T, atol=1e-12)

    def remainder(x):
        return np.linalg.norm(skew(P) - wedge(step.solution(x), W)) ** 2 - np.linalg.norm(A @ x - b) ** 2

    assert remainder(gaussian(rng, "real", A.shape[1])) == pytest.approx(
        remainder(np.zeros(A.shape[1])), abs=1e-8
    )


@pytest.mark.parametrize("flaw", ["repeated", "zero"])
def test_dependent_columns_narrow_the_preconditioner(flaw):
    rng = np.random.default_rng(1)
    P, W = gaussian(rng, "complex", 3, 9, 9), gaussian(rng, "complex", 2, 9, 2)
    W[:, :, 1] = 2 * W[:, :, 0] if flaw == "repeated" else 0
    step = sg.half_step_problem(P, W)
    F = step.preconditioner
    assert F.shape[0] == 2 * F.shape[1]
    assert_is_the_half_step(P, W, step.solution(F @ dense_solve(step.operator @ F, step.rhs)))


@pytest.mark.parametrize(("P_scale", "W_scale"), [(1e200, 1e200), (1e-200, 1e-200), (0, 1)])
def test_the_scales_of_both_inputs_do_not_matter(P_scale, W_scale):
    rng = np.random.default_rng(2)
    P, W = gaussian(rng, "real", 2, 7, 7), gaussian(rng, "real", 1, 7, 2)
    X = dense_factor(sg.half_step_problem(P_scale * P, W_scale * W[0]))
    assert_is_the_half_step(P_scale / W_scale * P, W, X)


@pytest.mark.parametrize("back_end", ["sparse", "operator", "disk", "mapped", "dask", "cluster"])
def test_every_back_end_meets_the_normal_equations(back_end, tmp_path, request):
    rng, m = np.random.default_rng(3), 520  # tall enough for Q to come from Gram matrices
    P, W = sparse_polynomial(rng, "complex", m, 2), gaussian(rng, "complex", 2, m, 2)
    given, keywords = P, {}
    if back_end == "operator":
        given = [aslinearoperator(matrix) for matrix in P]
    elif back_end == "disk":
        given = sg.to_disk(P, tmp_path / "store")
    elif back_end == "mapped":
        np.save(tmp_path / "P.npy", [matrix.toarray() for matrix in P])
        given = np.load(tmp_path / "P.npy", mmap_mode="r")
    elif back_end == "dask":
        import dask.array

        given = [dask.array.from_array(matrix.toarray(), chunks=300) for matrix in P]
    elif back_end == "cluster":
        keywords["client"] = request.getfixturevalue("client")
    step = sg.half_step_problem(given, W, **keywords)
    assert step.operator.shape == (3 * 4**2, 4 * 4)
    residual = skew(P) - wedge(dense_factor(step), W)
    gradient = [residual[j] @ W[0].conj() + residual[j + 1] @ W[1].conj() for j in range(2)]
    assert np.linalg.norm(gradient) < 1e-12 * np.linalg.norm(skew(P)) * np.linalg.norm(W)


def test_it_is_the_problem_that_a_solver_gets():
    P, U, seen = sg.gallery.random_skew(30, 2), gaussian(np.random.default_rng(4), "real", 2, 30, 1), []

    def solver(A, b):
        seen.append((entries(A), b))
        return lsmr(A, b)

    options = PLAIN | {"start": U, "precondition": False, "warm_start": False}
    sg.nearest(P, 2, solver=solver, callback=lambda step: True, **options)
    step, (A, b) = sg.half_step_problem(P, U), seen[0]
    np.testing.assert_allclose(-A, entries(step.operator), atol=1e-12)  # it solves for V, which is −X
    np.testing.assert_allclose(b, step.rhs / np.linalg.norm(step.rhs), atol=1e-12)


def test_bad_arguments_are_named():
    P = sg.gallery.random_skew(6, 1)
    for W in np.ones((5, 2)), np.ones((3, 6, 2)):
        with pytest.raises(sg.InputError, match=r"shape \(t \+ 1, 6, r\) with t at most 1"):
            sg.half_step_problem(P, W)
    with pytest.raises(sg.InputError, match="W is zero"):
        sg.half_step_problem(P, np.zeros((6, 1)))
    with pytest.raises(sg.MemoryLimitError, match="fewer columns"):
        sg.half_step_problem(P, np.ones((6, 2000)), memory_limit="1MB")
    step = sg.half_step_problem(P, np.eye(6, 2))
    for x, message in (np.ones(7), "8 numbers"), (np.ones(8, complex), "type"), (np.full(8, np.nan), "NaN"):
        with pytest.raises(sg.InputError, match=message):
            step.solution(x)
    with pytest.raises(sg.InputError, match="2×4 matrix Y"):
        step.operator @ np.ones(7)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("scale", [1, 1e-8])
def test_a_perfect_preconditioner_solves_each_half_step_in_one_iteration(field, scale):
    P = sg.gallery.random_skew(10, 2, field=field)
    result = sweeps(P, 3, precondition=lambda A: scale * np.linalg.pinv(entries(A), rtol=1e-10))
    assert [step.inner_iterations for step in result.history] == [2] * 3
    exact = sweeps(P, 3, precondition=False, solver=dense_solve)
    assert result.distance == pytest.approx(exact.distance, rel=1e-9)
    assert_honest(P, result)


def test_a_preconditioner_with_a_wrong_adjoint_cannot_spoil_the_iterate():
    def wrong(A):
        return LinearOperator((A.shape[1],) * 2, lambda z: -z, lambda x: x, dtype=A.dtype)

    P = sg.gallery.random_skew(6, 2)
    start = sweeps(P, 2)
    with pytest.warns(sg.ConvergenceWarning, match="stalled"):
        result = sg.nearest(P, 4, precondition=wrong, **PLAIN | {"start": start})
    assert result.distance <= start.distance


@pytest.mark.parametrize(
    ("precondition", "message"),
    [
        ("jacobi", "True or False, or a function"),
        (aslinearoperator(np.eye(2)), "for each new A"),
        (lambda A: None, "not NoneType"),
        (lambda A: np.ones(A.shape[1]), r"matrix of \d+ rows"),
        (lambda A: 1j * sp.eye_array(A.shape[1]), "type complex128"),
        (lambda A: np.nan * np.eye(A.shape[1]), "NaN"),
        (lambda A: LinearOperator((A.shape[1],) * 2, lambda z: z), "no adjoint"),
    ],
)
def test_a_bad_preconditioner_is_refused(precondition, message):
    with pytest.raises(sg.InputError, match=message):
        sweeps(sg.gallery.random_skew(10, 2), 1, precondition=precondition)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("solver", "limit"), [(lsmr, "maxiter"), (lsqr, "iter_lim")])
def test_the_iterates_and_their_residuals_are_those_of_scipy(field, solver, limit):
    P, true_norms = sg.gallery.random_skew(8, 2, field=field), []

    def five_iterations(A, b):
        iterates = [solver(A, b, atol=0, btol=0, conlim=0, **{limit: k})[0] for k in range(1, 6)]
        residuals = [b, *(b - A @ x for x in iterates)]
        true_norms.append([(np.linalg.norm(r), np.linalg.norm(A.H @ r)) for r in residuals])
        return iterates[-1]

    theirs = sweeps(P, 2, solver=five_iterations, precondition=False)
    exact = {"inner_tol": 0, "inner_residuals": True, "precondition": False}
    ours = sweeps(P, 2, solver=solver.__name__, inner_max_iter=5, **exact)
    recorded = [norms for step in ours.history for norms in step.inner_residuals]
    np.testing.assert_allclose(recorded, true_norms, rtol=1e-8)
    np.testing.assert_allclose(ours.polynomial.toarray(), theirs.polynomial.toarray(), atol=1e-10)


@pytest.mark.parametrize("solver", ["lsmr", "lsqr"])
@pytest.mark.parametrize("is_consistent", [False, True])
@pytest.mark.parametrize("inner_tol", [0.1, 1e-5])
def test_inner_tol_is_the_fall_of_the_gradient(solver, is_consistent, inner_tol):
    U, V = np.random.default_rng(1).normal(size=(2, 2, 10, 2))
    P = wedge(U, V) if is_consistent else sg.gallery.random_skew(10, 2)
    keywords = {"solver": solver, "inner_tol": inner_tol, "inner_residuals": True, "precondition": False}
    result = sg.nearest(P, 4, callback=lambda step: True, **PLAIN | {"start": U}, **keywords)
    gradients = result.history[0].inner_residuals[0][:, 1]
    assert gradients[-1] <= inner_tol * gradients[0] < gradients[:-1].min()


@pytest.mark.parametrize(
    "keyword", [{"inner_tol": 0}, {"inner_max_iter": 3}, {"inner_residuals": True}], ids=str
)
def test_a_keyword_that_cannot_reach_the_users_solver_is_refused(keyword):
    with pytest.raises(sg.InputError, match=f"{next(iter(keyword))} needs solver='lsmr' or 'lsqr'"):
        sweeps(sg.gallery.random_skew(8, 2), 1, solver=dense_solve, **keyword)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("m", "d", "r"), [(10, 2, 4), (24, 2, 2), (20, 3, 2), (9, 1, 2), (18, 4, 1)])
def test_the_papers_method_is_least_norm_solves_with_the_kronecker_matrix(field, m, d, r):
    rng = np.random.default_rng([m, d])
    P, W = (
        skew(gaussian(rng, field, d + 1, m, m)),
        gaussian(rng, field, d // 2 + 1, m, r) * 3.0 ** np.arange(r),
    )
    result = sg.nearest(P, 2 * r, method="paper", start=W, tol=0, callback=lambda step: step.iteration == 3)

    b, distances = P.transpose(0, 2, 1).ravel(), []
    for _ in range(6):
        M = kronecker_matrix(W, len(P) - len(W))
        x = np.linalg.lstsq(M, b, rcond=1e-11)[0]
        W = x.reshape(-1, r, m).transpose(0, 2, 1)
        distances.append(np.linalg.norm(b - M @ x))
    np.testing.assert_allclose([step.distance for step in result.history], distances[1::2], rtol=1e-9)


def test_the_papers_method_has_its_start_and_its_stopping_rule():
    P = sg.gallery.random_skew(10, 2)
    first, second = (sg.nearest(P, 4, method="paper", rng=seed) for seed in (0, 1))
    gains = -np.diff([step.distance for step in first.history]) / np.linalg.norm(P)
    assert gains[-1] < 1e-3 <= gains[:-1].min()
    assert first.history[0].distance != second.history[0].distance


def test_a_step_with_residuals_keeps_them_in_a_pickle_but_not_in_a_file(tmp_path):
    P = sg.gallery.random_skew(8, 2)
    result, without = sweeps(P, 2, inner_residuals=True), sweeps(P, 2)
    step = result.history[0]
    distance, inner_iterations = step.distance, step.inner_iterations
    assert (distance, inner_iterations) == (without.history[0].distance, without.history[0].inner_iterations)
    assert sum(len(norms) - 1 for norms in step.inner_residuals) == inner_iterations
    assert without.history[0].inner_residuals == ()
    assert len(pickle.loads(pickle.dumps(step)).inner_residuals) == 2
    result.save(tmp_path / "result.npz")
    assert sg.load_result(tmp_path / "result.npz").history[0] == step._replace(inner_residuals=())
