"""The time of `diagnose` against one sparse factorization or one SVD, and its memory."""

from collections.abc import Iterator
from functools import partial, reduce

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import sparse_gears as sg

from .harness import Row, Study, in_fresh_process, require, run_study, timed

_REPEATED_SECONDS = 2  # a run that takes less is timed three times, and such a model also gets its margin


def _gradient(sides: tuple[int, ...]) -> list:
    """The differences between neighbouring cells of a box, along each axis."""

    def along(axis: int) -> sp.csr_array:
        factors = [sp.eye_array(side) for side in sides]
        factors[axis] = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(sides[axis] - 1, sides[axis]))
        return reduce(partial(sp.kron, format="csr"), factors)

    return [along(axis) for axis in range(len(sides))]


def chain(masses: int, is_faulty: bool) -> list:
    """A − λE for damped masses on springs, the first and last held together: a DAE of index 3.

    In the faulty one, that bar is there twice.
    """
    springs = sp.diags_array([1.0, -3, 1], offsets=[-1, 0, 1], shape=(masses, masses))
    bar = sp.csr_array(([1.0, -1], ([0, 0], [0, masses - 1])), shape=(1, masses))
    bars = sp.vstack([bar, 3 * bar]) if is_faulty else bar
    A = [[None, sp.eye_array(masses), None], [2 * springs, 5 * springs, -bars.T], [bars, None, None]]
    E = np.repeat([1.0, 100, 0], [masses, masses, bars.shape[0]])
    return [sp.block_array(A, format="csr"), sp.diags_array(-E, format="csr")]


def stokes(sides: tuple[int, ...], is_faulty: bool) -> list:
    """Viscous flow in a closed box, on a staggered grid, with one velocity held by a multiplier.

    The faulty one has that multiplier twice, and no pressure pinned.
    """
    blocks = []
    for axis in range(len(sides)):
        faces = [side - 1 if other == axis else side for other, side in enumerate(sides)]
        lines = [sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(count, count)) for count in faces]
        blocks.append(reduce(sp.kronsum, lines[::-1]))
    viscous, divergence = sp.block_diag(blocks), sp.vstack(_gradient(sides)).T.tocsr()
    held = sp.eye_array(1, viscous.shape[0], k=viscous.shape[0] // 3)
    constraints = sp.vstack([divergence, held, 3 * held] if is_faulty else [divergence[1:], held])
    mass = np.repeat([1.0, 0], [viscous.shape[0], constraints.shape[0]])
    return [
        sp.block_array([[viscous, constraints.T], [constraints, None]], format="csr"),
        sp.diags_array(mass, format="csr"),
    ]


def network(sides: tuple[int, ...], is_faulty: bool) -> list:
    """G + λC for a grid of resistors and capacitors, and two small ones. The faulty ones lack a ground."""
    rng, parts = np.random.default_rng(0), []
    for own_sides in sides, (2, 2, 2), (3, 2):
        edges = sp.vstack(_gradient(own_sides))
        if not is_faulty:
            edges = sp.vstack([edges, sp.eye_array(1, edges.shape[1])])
        weights = rng.uniform(1, 3, (2, edges.shape[0])) * [[1e-3], [1e-12]]
        parts.append([edges.T @ sp.diags_array(part) @ edges for part in weights])
    return [sp.block_diag(blocks, format="csr") for blocks in zip(*parts, strict=True)]


# The model, its parameter in a quick and in a full run, and the directions that the faulty one has lost.
MODELS = {
    "chain": (chain, 150, 500_000, 1),
    "2-D flow": (stokes, (10, 10), (100, 100), 2),
    "3-D flow": (stokes, (4, 4, 4), (11, 11, 11), 2),
    "3-D network": (network, (6, 6, 6), (22, 22, 22), 3),
    "long 3-D network": (network, (3, 3, 30), (20, 20, 250), 3),
}


def _seconds(work: partial) -> tuple[float, object]:
    seconds, value = timed(work)
    return (min(seconds, timed(work, 2)[0]) if seconds < _REPEATED_SECONDS else seconds), value


def _lu_entries(matrix: sp.csc_array) -> int:
    return splu(matrix).nnz


def _measured(name: str, quick: bool) -> Row:
    make, small, large, lost = MODELS[name]
    sg.diagnose(chain(150, False), margin=False)  # compiles
    sound, faulty = (make(small if quick else large, is_faulty) for is_faulty in (False, True))
    with threadpool_limits(1):  # as `diagnose` does; SuperLU is no faster with more
        lu_seconds = _seconds(partial(_lu_entries, sp.csc_array(sound[0] + 0.7 * sound[1])))[0]
    row = {"model": name, "m": faulty[0].shape[0], "lu_seconds": lu_seconds}
    for kind, P, short in ("sound", sound, 0), ("faulty", faulty, lost):
        seconds, found = _seconds(partial(sg.diagnose, P, margin=False))
        require(found.rank == found.size - short, f"the {kind} {name} has lost {short} directions")
        require(len(found.variable_groups) == short, "each has its group")
        row[f"{kind}_ratio"] = seconds / lu_seconds
    if lu_seconds < _REPEATED_SECONDS:
        row["with_margin_seconds"] = sg.diagnose(sound).seconds
    return row


def models(study: Study) -> None:
    """Without the margin, against SciPy's `splu` of the sound model at one point."""

    def rows() -> Iterator[Row]:
        for name in MODELS:
            if study.quick:
                yield _measured(name, True)
            else:
                row, peak = in_fresh_process(_measured, name, False)
                yield row | {"peak_gb": peak / 1e9}

    study.write("diagnosis", rows())


def dense(study: Study) -> None:
    """Random pencils, some of whose equations repeat others, against NumPy's SVD at one point."""

    def rows() -> Iterator[Row]:
        for m in [20] if study.quick else [100, 300, 1000]:
            P = np.random.default_rng(0).normal(size=(2, m, m))
            with threadpool_limits(1):
                row = {"m": m, "svd_seconds": _seconds(partial(np.linalg.svd, P[0] + 0.7 * P[1]))[0]}
            for kind, short in ("sound", 0), ("faulty", 3):
                P[:, :short] = 2 * P[:, m - short :]
                seconds, found = _seconds(partial(sg.diagnose, P, margin=False))
                require(found.rank == m - short, f"the rank is m − {short}")
                row[f"{kind}_ratio"] = seconds / row["svd_seconds"]
            yield row

    study.write("diagnosis_dense", rows())


if __name__ == "__main__":
    run_study(__doc__, {"models": models, "dense": dense})
