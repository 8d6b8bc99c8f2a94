"""The kernel route: its speed against SciPy's eigensolvers, its brackets, and its degrees against ALS."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh, lobpcg, splu

import sparse_gears as sg
from sparse_gears.gallery import convection, random_skew

from .harness import Row, Study, in_fresh_process, require, run_study, timed

ACCURACY = 1e-6  # every solver's distance is within this of the least, relatively


def by_kernel_route(P: list) -> float:
    return sg.distance_to_singularity(P, method="kernel", max_kernel_degree=0).distance


def by_plain_lobpcg(P: list, tol: float) -> float:
    normal = _normal_matrix(P).tocsr()
    start = np.random.default_rng(0).standard_normal((normal.shape[0], 1))
    with warnings.catch_warnings(action="ignore"):  # it warns at a residual a hair above `tol`
        return _distance(P, lobpcg(normal, start, largest=False, tol=tol, maxiter=10**5)[1])


def by_shift_invert(P: list) -> float:
    """As it is usually called."""
    normal = _normal_matrix(P).tocsc()
    return _distance(P, eigsh(normal, 1, sigma=0, tol=1e-4, v0=_lanczos_start(P))[1])


def by_tuned_shift_invert(P: list) -> float:
    """With SuperLU told that the matrix is positive definite, which lowers the fill."""
    normal = _normal_matrix(P).tocsc()
    factors = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    inverse = LinearOperator(normal.shape, factors.solve, dtype=float)
    return _distance(P, eigsh(normal, 1, sigma=0, OPinv=inverse, tol=1e-4, v0=_lanczos_start(P))[1])


def _normal_matrix(P: list) -> sp.sparray:
    return sum(matrix.T @ matrix for matrix in P)


def _lanczos_start(P: list) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(P[0].shape[0])


def _distance(P: list, vector: np.ndarray) -> float:
    return float(2**0.5 * np.linalg.norm([matrix @ vector for matrix in P]) / np.linalg.norm(vector))


def measure(solver, side: int, *arguments) -> tuple[float, float]:
    solver(convection(20), *arguments)  # imports and compiles
    P = convection(side)
    return timed(lambda: solver(P, *arguments), 3 if side < 200 else 1)


def speed(study: Study) -> None:
    """The constant kernel of the convection pencil, each solver in a process of its own."""
    plain = "LOBPCG, no preconditioner"
    tolerances = (3e-4,) if study.quick else (3e-2, 1e-2, 3e-3, 1e-3, 3e-4)
    solvers = {
        "kernel route": by_kernel_route,
        "shift-invert eigsh": by_shift_invert,
        "shift-invert eigsh, tuned": by_tuned_shift_invert,
    }

    def rows() -> Iterator[Row]:
        for side in (18,) if study.quick else (100, 316, 1000):
            runs = {name: in_fresh_process(measure, solver, side) for name, solver in solvers.items()}
            least = min(distance for (_, distance), _ in runs.values())
            # Plain LOBPCG gets the loosest tolerance that reaches ACCURACY, and is spared the largest size.
            for tol in tolerances if side < 1000 else ():
                runs[plain] = in_fresh_process(measure, by_plain_lobpcg, side, tol / side**2)
                if runs[plain][0][1] <= (1 + ACCURACY) * least:
                    break
            for name, ((seconds, distance), peak) in runs.items():
                require(distance <= (1 + ACCURACY) * least, f"{name} reaches the least distance")
                yield {
                    "m": side**2,
                    "solver": name,
                    "seconds": seconds,
                    "times_the_kernel_route": seconds / runs["kernel route"][0][0],
                    "peak_mb": peak / 1e6,
                    "distance": distance,
                    "excess": distance / least - 1,
                }

    study.write("kernel_speed", rows())
    table = study.read("kernel_speed")
    with study.figure("kernel_speed", 2) as panels:
        for panel, column, label in zip(panels, ("seconds", "peak_mb"), ("seconds", "peak MB"), strict=True):
            for solver in dict.fromkeys(row["solver"] for row in table):
                points = [(row["m"], row[column]) for row in table if row["solver"] == solver]
                panel.loglog(*zip(*points, strict=True), "o-", label=solver)
            panel.set(xlabel="m", ylabel=label, title="Constant kernel of the convection pencil")


def convection_diffusion(side: int) -> list:
    """−Δ + 5·(convection) + λ, times h²: unsymmetric, and of second order, so that PᵀP is of fourth."""
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return [
        sp.csr_array(sp.kronsum(line, line)) + 5 / side * sum(convection(side)),
        sp.eye_array(side**2) / side**2,
    ]


def circuit(side: int) -> list:
    """The nodal equations of a grid of resistors over six decades, with picofarads at half of its nodes.

    Its least singular values are far under 10⁻⁷ of the largest. A few controlled sources make it unsymmetric.
    """
    rng, size = np.random.default_rng(0), side**2
    step = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(side - 1, side))
    branches = sp.vstack([sp.kron(step, sp.eye_array(side)), sp.kron(sp.eye_array(side), step)])
    conductances = branches.T @ sp.diags_array(10 ** rng.uniform(-3, 3, branches.shape[0])) @ branches
    leaks = sp.diags_array(10 ** rng.uniform(-8, -6, size))
    sources = sp.diags_array(1e-7 * (rng.random(size - 1) < 0.01), offsets=1)
    return [sp.csr_array(conductances + leaks + sources), sp.diags_array(1e-12 * (rng.random(size) < 0.5))]


def solve_and_bound(make, side: int, structure: str) -> Row:
    sg.distance_to_singularity(
        make(20), structure=structure, method="kernel", max_kernel_degree=0
    )  # compiles
    P = make(side)
    seconds, result = timed(lambda: sg.distance_to_singularity(P, structure=structure))
    bound_seconds, bound = timed(lambda: sg.lower_bound(P, result.rank, structure=structure))
    require(0 < bound <= result.distance, "the lower bound is positive, and below the distance found")
    return {
        "problem": make.__name__,
        "structure": structure,
        "m": side**2,
        "distance": result.distance,
        "kernel_degree": result.kernel_degree,
        "converged": result.converged,
        "seconds": seconds,
        "lower_bound": bound,
        "bound_seconds": bound_seconds,
        "gap": 1 - bound / result.distance,
    }


def _brackets(cases: list[tuple]) -> Iterator[Row]:
    for case in cases:
        row, peak = in_fresh_process(solve_and_bound, *case)
        yield {**row, "peak_mb": peak / 1e6}


def bracket(study: Study) -> None:
    """Both ends of the bracket on the skew convection pencil."""
    sides = (4,) if study.quick else (100, 1000)
    study.write("kernel_bracket", _brackets([(convection, side, "skew") for side in sides]))


def general(study: Study) -> None:
    """The same for any singular polynomial, on a circuit and on an unsymmetric mesh pencil."""
    cases = [(circuit, 4)] if study.quick else [(circuit, 110), (convection_diffusion, 1000)]
    study.write("kernel_general", _brackets([(make, side, "general") for make, side in cases]))


def mechanism(masses: int) -> list:
    """A damped chain of masses with its ends tied together, after Stykel: a pencil of index 3."""
    one, springs = sp.eye_array(masses), sp.diags_array([1.0, -3, 1], offsets=[-1, 0, 1], shape=(masses,) * 2)
    tie = sp.csr_array(([1.0, -1], ([0, 0], [0, masses - 1])), (1, masses))
    A = sp.block_array([[None, one, None], [2 * springs, 5 * springs, -tie.T], [tie, None, None]])
    return [sp.csr_array(A), -sp.diags_array(np.repeat([1.0, 100, 0], [masses, masses, 1]), format="csr")]


def solve_mechanism(masses: int, fixed: int | None) -> Row:
    """The minimum is local to the tie, so Newton's method on a short chain is a reference for a long one."""
    posed = {"structure": "general", "fixed": fixed}
    reference = sg.distance_to_singularity(mechanism(16), method="newton", n_starts=4, **posed)
    sg.distance_to_singularity(mechanism(160), max_kernel_degree=1, tol=0.01, **posed)  # compiles
    P = mechanism(masses)
    constant = sg.distance_to_singularity(P, max_kernel_degree=0, **posed)
    result = sg.distance_to_singularity(P, **posed)
    bound = sg.lower_bound(P, result.rank, **posed)
    require(bool(sg.verify(P, result)), "the result verifies")
    require(bound <= result.distance <= constant.distance, "it lies between the bound and a constant kernel")
    return {
        "m": 2 * masses + 1,
        "fixed": "" if fixed is None else fixed,
        "constant_distance": constant.distance,
        "constant_seconds": constant.seconds,
        "distance": result.distance,
        "kernel_degree": result.kernel_degree,
        "converged": result.converged,
        "seconds": result.seconds,
        "short_chain_distance": reference.distance,
        "lower_bound": bound,
    }


def one_sided(study: Study) -> None:
    """What a kernel of higher degree gains for the general structure, with E free and with E fixed."""
    cases = [(8, 1)] if study.quick else [(n, fixed) for n in (6000, 500_000) for fixed in (None, 1)]

    def rows() -> Iterator[Row]:
        for case in cases:
            row, peak = in_fresh_process(solve_mechanism, *case)
            yield {**row, "peak_mb": peak / 1e6}

    study.write("kernel_one_sided", rows())


def degrees(study: Study) -> None:
    """Each degree starts from the answer of the one before. ALS may be cut off; the table says so."""
    problems = {"convection 16": convection(4), "random 10": random_skew(10, 1)}
    if not study.quick:
        problems = {f"convection {side**2}": convection(side) for side in (4, 14)}
        problems |= {f"random {m}": random_skew(m, 1) for m in (20, 50)}
        problems["random 20, degree 2, complex"] = random_skew(20, 2, field="complex")

    def rows() -> Iterator[Row]:
        for name, P in problems.items():
            rank, found, seconds = P[0].shape[0] - 2, None, 0.0
            sg.nearest([matrix[:8, :8] for matrix in P], 6, method="gears")  # compiles
            als = sg.nearest(P, rank, method="gears", rng=0, time_limit=10)
            bound = sg.lower_bound(P, rank)
            for degree in (0, 1) if study.quick else (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32):
                if 4 * degree > (len(P) - 1) * rank or (degree > 4 and name.startswith("convection")):
                    break
                began = time.perf_counter()
                found = sg.nearest(P, rank, method="kernel", max_kernel_degree=degree, start=found, tol=1e-5)
                seconds += time.perf_counter() - began
                require(bound <= min(found.distance, als.distance), "the lower bound is below both distances")
                yield {
                    "problem": name,
                    "max_kernel_degree": degree,
                    "kernel_degree": found.kernel_degree,
                    "distance": found.distance,
                    "converged": found.converged,
                    "seconds_so_far": seconds,
                    "als_distance": als.distance,
                    "als_converged": als.converged,
                    "als_seconds": als.seconds,
                    "lower_bound": bound,
                }

    with warnings.catch_warnings(action="ignore", category=sg.ConvergenceWarning):
        study.write("kernel_degrees", rows())
    table = study.read("kernel_degrees")
    with study.figure("kernel_degrees", 2) as panels:
        for name in problems:
            own = [row for row in table if row["problem"] == name]
            ratios = [(row["max_kernel_degree"], row["distance"] / row["als_distance"]) for row in own]
            label = name + ("" if own[0]["als_converged"] == "True" else " (ALS cut off)")
            panels[name.startswith("random")].plot(*zip(*ratios, strict=True), "o-", label=label)
        for panel, title in zip(panels, ("Convection pencils", "Random polynomials"), strict=True):
            panel.axhline(1, color="black", linewidth=0.8)
            panel.set(xlabel="highest kernel degree", ylabel="distance / distance of ALS", title=title)
            panel.locator_params(axis="x", integer=True)


if __name__ == "__main__":
    run_study(__doc__, {part.__name__: part for part in (speed, bracket, general, one_sided, degrees)})
