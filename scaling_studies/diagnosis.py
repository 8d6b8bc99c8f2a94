"""The time of `diagnose` against one sparse factorization and against QZ, and its memory."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sparse_gears as sg

from .harness import Row, Study, in_fresh_process, require, run_study, timed

_LARGEST_FOR_QZ = 2000  # rows; it takes up to a minute there, and grows with their cube


def chain(masses: int) -> list:
    """A − λE for damped masses on springs, the first and last held together: a regular DAE of index 3."""
    springs = sp.diags_array([1.0, -3, 1], offsets=[-1, 0, 1], shape=(masses, masses))
    bar = sp.csr_array(([1.0, -1], ([0, 0], [0, masses - 1])), shape=(1, masses))
    A = [[None, sp.eye_array(masses), None], [2 * springs, 5 * springs, -bar.T], [bar, None, None]]
    E = np.repeat([1.0, 100, 0], [masses, masses, 1])
    return [sp.block_array(A, format="csr"), sp.diags_array(-E, format="csr")]


def flow(side: int, held: int = 1) -> list:
    """Darcy flow in a closed box, with inertia. It is singular unless one pressure is `held`."""
    difference, one = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(side - 1, side)), sp.eye_array(side)
    gradient = sp.vstack([sp.kron(one, difference), sp.kron(difference, one)], format="csr")[:, held:]
    faces, cells = gradient.shape
    drag = sp.diags_array(np.random.default_rng(0).uniform(1, 10, faces))
    inertia = sp.diags_array(np.repeat([1.0, 0], [faces, cells]), format="csr")
    return [sp.block_array([[drag, gradient], [gradient.T, None]], format="csr"), inertia]


MODELS = {
    "chain": (chain, [500, 500_000]),
    "flow": (flow, [19, 100]),
    "floating flow": (lambda side: flow(side, held=0), [19, 100]),
}


def _measured(name: str, parameter: int) -> Row:
    make, lost = MODELS[name][0], int(name == "floating flow")
    sg.diagnose(chain(150))  # compiles
    P, regular = make(parameter), flow(parameter) if lost else make(parameter)
    m, at_a_point = P[0].shape[0], sp.csc_array(regular[0] + 0.7 * regular[1])
    repeats = 3 if m < 200_000 and not lost else 1
    factorization = timed(lambda: splu(at_a_point).nnz, 3)[0]
    del regular
    verdict = timed(lambda: sg.diagnose(P, margin=False), repeats)[0]
    found = sg.diagnose(P)
    require(found.rank == m - lost, f"the rank of the {name} is m − {lost}")
    row = {"model": name, "m": m, "lu_seconds": factorization, "verdict_seconds": verdict}
    return row | {"ratio": verdict / factorization, "all_seconds": found.seconds, "margin": found.margin}


def models(study: Study) -> None:
    """The verdict of a singular model includes its rank and blame. The factorization is SciPy's default."""

    def rows() -> Iterator[Row]:
        for name, (make, parameters) in MODELS.items():
            for parameter in [10] if study.quick else parameters:
                row, peak = in_fresh_process(_measured, name, parameter)
                row["peak_gb"] = peak / 1e9
                if row["m"] <= _LARGEST_FOR_QZ:
                    A, B = (coefficient.toarray() for coefficient in make(parameter))
                    row["qz_seconds"] = timed(lambda A=A, B=B: scipy.linalg.eigvals(A, -B))[0]
                yield row

    study.write("diagnosis", rows())


if __name__ == "__main__":
    run_study(__doc__, {"models": models})
