"""What the package is measured against. Nothing here uses its solver."""

import time
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.sparse.linalg import lsmr

import sparse_gears as sg


@dataclass(frozen=True)
class Baseline:
    distance: float
    trace: list[tuple[float, float]]
    """The time and distance after each sweep."""
    seconds: float
    S: NDArray
    is_cut_off: bool


def kronecker_matrix(W: NDArray, degree: int) -> NDArray:
    """The paper's M(W), entry by entry: block (i + j, j) is Wᵢ⊗I − (I⊗Wᵢ)N, where N transposes."""
    grades, m, r = W.shape
    transposed = np.arange(m * r).reshape(m, r).T.ravel()
    M = np.zeros((grades + degree, m * m, degree + 1, m * r), W.dtype)
    for i, coefficient in enumerate(W):
        block = np.kron(coefficient, np.eye(m)) - np.kron(np.eye(m), coefficient)[:, transposed]
        for j in range(degree + 1):
            M[i + j, :, j] = block
    return M.reshape((grades + degree) * m * m, -1)


def paper_gears(
    P: list[NDArray],
    rank: int,
    half_step: str = "qr",
    tol: float | None = None,
    seed: int = 0,
    time_limit: float = np.inf,
) -> Baseline:
    """The paper's iteration from a random U, with its stopping rule and by default its tolerances.

    `half_step` is "qr" for LAPACK's pivoted QR on the explicit M(W), as MATLAB's backslash does; "svd" for
    GEARS-SVD, which solves for V through the full SVD of a constant U; or "lsmr" for plain LSMR on the
    uncompressed M(W), from zero and without a preconditioner.
    """
    began, target = time.perf_counter(), np.array(P)
    degree, m, r = len(target) - 1, target.shape[1], rank // 2
    is_complex = np.iscomplexobj(target)
    tol = tol or (1e-4 if is_complex else 1e-3)
    low = 0 if half_step == "svd" else degree // 2
    parts = np.random.default_rng(seed).standard_normal((2, low + 1, m, r))
    U = parts[0] + 1j * parts[1] if is_complex else parts[0]
    right_side = target.transpose(0, 2, 1).ravel()

    def solve(W: NDArray, unknown_degree: int) -> NDArray:
        if half_step == "lsmr":
            x = lsmr(sg.wedge_operator(W, unknown_degree), right_side, conlim=0)[0]
        else:
            M = kronecker_matrix(W, unknown_degree)
            cutoff = max(M.shape) * np.finfo(float).eps
            x = scipy.linalg.lstsq(M, right_side, cutoff, True, check_finite=False, lapack_driver="gelsy")[0]
        return x.reshape(-1, r, m).transpose(0, 2, 1)

    distances, times = [np.inf], []
    while True:
        V = _through_svd(target, U[0]) if half_step == "svd" else -solve(U, degree - low)
        U = solve(V, low)
        S = np.zeros_like(target)
        for i, j in np.ndindex(len(U), len(V)):
            S[i + j] += U[i] @ V[j].T - V[j] @ U[i].T
        distances.append(float(np.linalg.norm(target - S)))
        seconds = time.perf_counter() - began
        times.append(seconds)
        goes_on = distances[-2] - distances[-1] >= tol * np.linalg.norm(target)
        if not goes_on or seconds > time_limit:
            trace = list(zip(times, distances[1:], strict=True))
            return Baseline(distances[-1], trace, seconds, S, bool(goes_on))


def _through_svd(target: NDArray, U: NDArray) -> NDArray:
    R, s, Th = np.linalg.svd(U)
    E = R.conj().T @ target @ R.conj()
    divisors = np.vstack([np.add.outer(s, s), np.tile(s, (len(U) - len(s), 1))])
    return R @ (E[:, : len(s)].transpose(0, 2, 1) / divisors) @ Th.conj()
