"""The paper's experiments, on random polynomials of its kinds, beside its algorithm as printed."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

import sparse_gears as sg

from .baselines import paper_gears
from .harness import Row, Study, require, run_study

FIELDS = "real", "complex"
_BASELINE_SECONDS = 20  # the paper's algorithm is cut off after the sweep that passes this, and marked so
_PENCIL_SECONDS = 60  # the same for pencils, where it lets every run finish
_LARGEST_BASELINE = 50  # rows, as in the paper; one complex sweep there takes longer than the limit
_SAME = 1e-9  # distances that agree this well are drawn as equal


def small(study: Study) -> None:
    """Distance to singularity for 72 small polynomials; the baseline runs to a tolerance of 1e-7."""

    def rows() -> Iterator[Row]:
        cases = (
            product([4], [1, 2], FIELDS, [0])
            if study.quick
            else product([4, 6, 8], [1, 2, 3], FIELDS, range(4))
        )
        for seed, (m, degree, field, _) in enumerate(cases):
            P = sg.gallery.random_skew(m, degree, field=field, rng=seed)
            result, paper = sg.distance_to_singularity(P), paper_gears(P, m - 2, tol=1e-7, seed=1000 + seed)
            require(
                result.distance <= paper.distance * (1 + 1e-6), "the default is no worse than the baseline"
            )
            sigma, relative = _largest_sigma_min(result.polynomial.toarray())
            paper_sigma, paper_relative = _largest_sigma_min(paper.S)
            yield {
                "m": m,
                "degree": degree,
                "field": field,
                "distance": result.distance,
                "paper_distance": paper.distance,
                "seconds": result.seconds,
                "paper_seconds": paper.seconds,
                "sigma_min": sigma,
                "paper_sigma_min": paper_sigma,
                "relative_sigma_min": relative,
                "paper_relative_sigma_min": paper_relative,
            }

    _compile()
    study.write("paper_small", rows())
    draw_small(study)


def draw_small(study: Study) -> None:
    table = study.read("paper_small")
    with study.figure("paper_small", columns=3) as (gaps, times, sigmas):
        gaps.semilogy([max(row["paper_distance"] / row["distance"] - 1, _SAME) for row in table], "C1.")
        gaps.set_ylabel("the paper's distance / ours − 1, at least 10⁻⁹")
        for prefix, label in ("", "sparse_gears"), ("paper_", "the paper's algorithm"):
            times.semilogy([row[prefix + "seconds"] for row in table], ".", label=label)
            sigmas.semilogy([row[prefix + "relative_sigma_min"] for row in table], ".", label=label)
        times.set_ylabel("seconds")
        sigmas.axhline(np.finfo(float).eps, color="k", linestyle=":", label="machine precision")
        sigmas.set_ylabel("largest σ_min(S(λ)) / ‖S(λ)‖₂ on the grid")
        sigmas.set_ylim(min(sigmas.get_ylim()[0], 1e-17), max(sigmas.get_ylim()[1], 1e-13))
        for panel in gaps, times, sigmas:
            panel.set_xlabel("case, by size, degree and field")


def degree_two(study: Study) -> None:
    """Distance to singularity at degree 2, from the paper's sizes on."""

    def rows() -> Iterator[Row]:
        for field, m in product(FIELDS, [6, 8] if study.quick else [20, 30, 40, 50, 100, 200]):
            P = sg.gallery.random_skew(m, 2, field=field, rng=m)
            result = sg.distance_to_singularity(P)
            require(result.converged and sg.verify(P, result), "the result converges and verifies")
            row = {"m": m, "field": field, "distance": result.distance, "seconds": result.seconds}
            row |= {"route": result.method, "steps": result.iterations}
            if m <= _LARGEST_BASELINE:
                paper = paper_gears(P, m - 2, time_limit=_BASELINE_SECONDS)
                row |= {"paper_distance": paper.distance, "paper_seconds": paper.seconds}
                row |= {"paper_sweeps": len(paper.trace), "paper_cut_off": paper.is_cut_off}
            yield row

    _compile()
    study.write("paper_degree_two", rows())
    draw_degree_two(study)


def draw_degree_two(study: Study) -> None:
    table = study.read("paper_degree_two")
    with study.figure("paper_degree_two", columns=2) as panels:
        for (panel, name), (index, field) in product(
            zip(panels, ["distance", "seconds"], strict=True), enumerate(FIELDS)
        ):
            ours = [row for row in table if row["field"] == field]
            theirs = [row for row in ours if row["paper_" + name] != ""]
            panel.loglog([row["m"] for row in ours], [row[name] for row in ours], f"C{index}o-", label=field)
            points = [(row["m"], row["paper_" + name]) for row in theirs]
            panel.loglog(*zip(*points, strict=True), f"C{index}s:", label=f"{field}, the paper's algorithm")
            _cross_out(panel, [(row["m"], row["paper_" + name]) for row in theirs if _is_cut_off(row)])
            panel.set(xlabel="m", ylabel=name)
            panel.set_xticks([row["m"] for row in table], [f"{row['m']:g}" for row in table])
            panel.yaxis.set_major_formatter("{x:g}")
            panel.tick_params(which="minor", labelbottom=False, labelleft=False)
            if name == "distance":
                panel.set_yticks([1, 2, 5, 10, 20])


def pencils(study: Study) -> None:
    """GEARS against GEARS-SVD on complex pencils, as printed and as built here."""

    def rows() -> Iterator[Row]:
        for m in [8] if study.quick else [6, 12, 18, 24, 30]:
            P = sg.gallery.random_skew(m, 1, field="complex", rng=m)
            for ranks, rank in ("m − 2", m - 2), ("m/4", m // 8 * 2):
                if not rank:
                    continue
                case = {"m": m, "ranks": ranks, "rank": rank}
                for name, half_step in ("gears", "qr"), ("gears-svd", "svd"):
                    paper = paper_gears(P, rank, half_step, time_limit=_PENCIL_SECONDS)
                    result = sg.nearest(P, rank, method=name)
                    require(
                        result.distance <= paper.distance * (1 + 1e-6), "ours is no worse than the baseline"
                    )
                    yield case | {"program": name, "distance": result.distance, "seconds": result.seconds}
                    row = {
                        "program": f"{name} as printed",
                        "distance": paper.distance,
                        "seconds": paper.seconds,
                    }
                    yield case | row | {"cut_off": paper.is_cut_off}

    _compile()
    study.write("paper_pencils", rows())
    draw_pencils(study)


def draw_pencils(study: Study) -> None:
    table = study.read("paper_pencils")
    with study.figure("paper_pencils", columns=2, rows=2) as panels:
        for panel, (name, ranks) in zip(
            panels, product(["distance", "seconds"], ["m − 2", "m/4"]), strict=True
        ):
            for program, style in zip(
                dict.fromkeys(row["program"] for row in table), ["C0o-", "C0s:", "C1.-", "C1^:"], strict=True
            ):
                points = [
                    (row["m"], row[name])
                    for row in table
                    if (row["program"], row["ranks"]) == (program, ranks)
                ]
                panel.plot(*zip(*points, strict=True), style, label=program)
            _cross_out(
                panel, [(row["m"], row[name]) for row in table if row["ranks"] == ranks and _is_cut_off(row)]
            )
            panel.set(
                xlabel="m",
                xticks=sorted({row["m"] for row in table if row["ranks"] == ranks}),
                ylabel=name,
                title=f"rank {ranks}",
                yscale="log" if name == "seconds" else "linear",
            )


def _is_cut_off(row: Row) -> bool:
    return "True" in (row.get("cut_off"), row.get("paper_cut_off"))


def _cross_out(panel: Any, points: list[tuple[float, float]]) -> None:
    if points:
        label = "cut off before it converged"
        is_named = label in panel.get_legend_handles_labels()[1]
        panel.plot(*zip(*points, strict=True), "kx", markersize=10, label=None if is_named else label)


def _compile() -> None:
    for field, m in product(FIELDS, [8, 20]):  # one size for ALS, and one for Newton's method
        sg.distance_to_singularity(sg.gallery.random_skew(m, 2, field=field), n_starts=1)


def _largest_sigma_min(S: NDArray) -> tuple[float, float]:
    """Over the paper's grid, −1000:40:1000 in both parts of λ: as it is, and divided by ‖S(λ)‖₂.

    The paper reports the first. It grows as |λ|ᵈ, which is 3·10⁹ in the grid's corners at degree 3, so
    rounding errors alone make it 10⁻⁶. Only the second says whether S is singular.
    """
    axis = np.arange(-1000, 1001, 40)
    powers = np.add.outer(axis, 1j * axis).reshape(-1, 1) ** np.arange(len(S))
    values = np.linalg.svdvals(np.tensordot(powers, S, 1))
    return float(values[:, -1].max()), float((values[:, -1] / values[:, 0]).max())


if __name__ == "__main__":
    run_study(__doc__, {"small": small, "degree-two": degree_two, "pencils": pencils})
