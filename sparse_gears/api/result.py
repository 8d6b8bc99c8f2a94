"""The result of a solve, and its file."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..core.changes import Changes, Entries
from ..core.step import Step, history_from, history_table
from ..io.records import Record, is_matlab_path, read_record, write_record
from ..polynomials.intake import as_coefficients
from ..polynomials.polynomial import (
    CorrectedPolynomial,
    DensePolynomial,
    GeneralPolynomial,
    PatchedPolynomial,
    Polynomial,
    WedgePolynomial,
)
from ..polynomials.views import structured_part
from ..runtime.errors import InputError
from ..runtime.memory import MemoryLimit
from ..runtime.types import Array, FilePath, Matrix
from ..verification.perturbation import held_perturbation
from .summary import summary

_BULKY = {"bulky": True}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An S of bounded rank near P. `print(result)` gives a summary.

    K is the nearest polynomial of the structure: (P − Pᵀ)/2 for a skew-symmetric S, and P for a general one.

    Attributes
    ----------
    distance, skew_distance : float
        ‖P − S‖ and ‖K − S‖, with any weights.
    distance_error : float
        An estimate of their error, as distances to this S.
    skew_norm, symmetric_norm : float
        ‖K‖ and ‖P − K‖.
    upper_bound : bool
        Whether a nearer S may exist. False only on proof: a rigorous lower bound, or the verdict that P is
        singular.
    size, degree, rank : int
        m, d, and what the rank of S does not exceed.
    structure : str
        As in `distance_to_singularity`.
    changes, allowed
        "pattern", "entrywise" or "basis" if Δ is sparse, else None; and any mask or basis, kept for `verify`.
    weights : list or None
        The wₖ, with 0 for a fixed coefficient. None if all are 1.
    method : str
        The route that gave S: "gears", "gears-svd", "newton", "kernel" or "exact".
    converged : bool
        Whether the solve ended by itself at a minimum.
    stop_reason, stopped_by : str
        Why it ended, in words and for programs: "proof", "tolerance", "effort" (`max_iter` or a budget),
        "time_limit", "callback", "interrupt" or "failure".
    history, iterations : list of Step, int
        The steps of the run that gave S, and their number.
    starts, seconds : int, float
        The starts that the route tried, and the time of the whole call.
    polynomial
        S: `.coefficient(k)` and `(λ)` are LinearOperators, and `.toarray()` is `(d+1, m, m)`. If Δ is
        sparse, `.tosparse()` is a list of SciPy CSR arrays.
    perturbation, perturbation_norms
        Δ = S − K, used like `polynomial`, and each ‖Δₖ‖ without its weight. Δ is None for factors of a rank
        under m − 2.
    leading_rows, leading_columns : list of dict or None
        Up to ten on which most of `perturbation` falls: each has its `index` from 0, its `share` of the
        weighted ‖Δ‖², and any `label`.
    leading_entries : list of dict or None
        The largest in the heaviest rows and columns: `power`, `row`, `column`, `share`, the modulus `change`,
        and any `row_label` and `column_label`. An entry stands for a mirror image in its coefficient too.
    kernel, kernel_degree : array and int, or None
        On the kernel route, the coefficients of null vectors x(λ) of S, side by side in ascending powers, and
        their degree. A constant kernel is orthonormal.
    kernel_side : str or None
        "right" if Sx = 0, as always for a mirrored S, and "left" if xᵀS = 0.
    margin : float or None
        That of `diagnose`, if P is regular, the distance is under 1% of ‖P‖, and the margin is cheap.
    """

    distance: float
    skew_distance: float
    distance_error: float
    skew_norm: float
    upper_bound: bool
    rank: int
    size: int
    degree: int
    method: str
    kernel_degree: int | None
    converged: bool
    stop_reason: str
    iterations: int
    starts: int
    seconds: float
    history: list[Step] = field(metadata=_BULKY)
    polynomial: Polynomial = field(metadata=_BULKY)
    kernel: Array | None = field(metadata=_BULKY)
    structure: str = "skew"
    weights: list[float] | None = None
    symmetric_norm: float = 0.0
    perturbation: Polynomial | None = field(default=None, metadata=_BULKY)
    perturbation_norms: list[float] | None = None
    kernel_side: str | None = None
    stopped_by: str | None = None
    leading_rows: list[dict[str, Any]] | None = None
    leading_columns: list[dict[str, Any]] | None = None
    leading_entries: list[dict[str, Any]] | None = None
    margin: float | None = None
    changes: str | None = None
    allowed: Changes | None = field(default=None, metadata=_BULKY)

    @property
    def parameters(self) -> Array | None:
        """The δ of a `basis`, with S = P + Σ δᵢEᵢ."""
        return self.polynomial.parameters if isinstance(self.polynomial, PatchedPolynomial) else None

    @property
    def U(self) -> Array | None:
        """An array `(n, m, r)` in ascending powers, with S = UVᵀ − VUᵀ. None if S is not held as factors."""
        return self.polynomial.U if isinstance(self.polynomial, WedgePolynomial) else None

    @property
    def V(self) -> Array | None:
        """As `U`."""
        return self.polynomial.V if isinstance(self.polynomial, WedgePolynomial) else None

    def to_dict(self) -> dict[str, Any]:
        """The plain fields, as `--json` prints them."""
        return {item.name: getattr(self, item.name) for item in fields(self) if not item.metadata}

    def save(self, path: FilePath) -> None:
        """Write a .npz or .mat file, whole or not at all. `load_result` reads it."""
        S = self.polynomial
        arrays: dict[str, Matrix] = {"history": history_table(self.history)}
        if isinstance(S, WedgePolynomial):
            arrays |= {"U": S.U, "V": S.V}
        elif isinstance(S, DensePolynomial):
            arrays["S"] = S.array
        elif isinstance(S, CorrectedPolynomial):
            arrays |= {"correction_U": S.correction.U, "correction_V": S.correction.V}
        elif isinstance(S, GeneralPolynomial):
            arrays |= {"correction_left": S.correction.left, "correction_right": S.correction.right}
        elif isinstance(S, PatchedPolynomial):
            arrays |= {f"change{power}": matrix for power, matrix in enumerate(S.change.matrices)}
        if self.parameters is not None:
            arrays["parameters"] = self.parameters
        if self.allowed:
            arrays["allowed"] = np.column_stack([*self.allowed.entries[:3], self.allowed.parameters])
            arrays["allowed_values"] = self.allowed.entries.values
        base = getattr(S, "base", [])
        if not any(isinstance(matrix, LinearOperator) for matrix in base):
            arrays |= {f"{_base_letter(self.structure)}{power}": matrix for power, matrix in enumerate(base)}
        if isinstance(self.perturbation, DensePolynomial):
            arrays["perturbation"] = self.perturbation.array
        if self.kernel is not None:
            arrays["kernel"] = self.kernel
        write_record(path, "result", Record(self.to_dict(), arrays), matlab=is_matlab_path(path))

    def __repr__(self) -> str:
        names = "distance", "skew_distance", "rank", "method", "converged"
        return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    def __str__(self) -> str:
        return summary(self.to_dict())


def load_result(
    path: FilePath, P: Any = None, *, memory_limit: MemoryLimit = None, norm: Any = None
) -> Result:
    """Read what `Result.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path
        A .npz or .mat file.
    P : optional
        The input. `result.polynomial` needs it if S is an operator or an input on disk, less a correction.
    memory_limit, norm : optional
        As for `nearest`.

    Returns
    -------
    Result
    """
    with read_record(path, "result", memory_limit) as (scalars, arrays):
        size, degree, structure = scalars["size"], scalars["degree"], scalars.get("structure", "skew")
        S: Polynomial
        if "U" in arrays:
            S = WedgePolynomial(*_factors(arrays["U"], arrays["V"], size), degree)
        elif "S" in arrays:
            S = DensePolynomial(arrays["S"].reshape(degree + 1, size, size))
        else:
            names = [f"{_base_letter(structure)}{power}" for power in range(degree + 1)]
            if names[0] in arrays:
                base = [arrays[name].reshape(size, size) for name in names]
            else:
                base = _base_from(P, scalars, structure, memory_limit, norm)
            if scalars.get("changes"):
                patches = [arrays[f"change{power}"].reshape(size, size) for power in range(degree + 1)]
                S = PatchedPolynomial(base, patches, arrays.get("parameters"))
            elif structure == "skew":
                U, V = _factors(arrays["correction_U"], arrays["correction_V"], size)
                S = CorrectedPolynomial(base, WedgePolynomial(U, V, degree))
            else:
                S = GeneralPolynomial(
                    base, *_factors(arrays["correction_left"], arrays["correction_right"], size)
                )
        change = held_perturbation(S)
        if "perturbation" in arrays:
            change = DensePolynomial(arrays["perturbation"].reshape(degree + 1, size, size))
        # Format 1 had no weights, so its two distances give the symmetric part.
        ratio = min(1.0, scalars["skew_distance"] / (scalars["distance"] or 1))
        scalars.setdefault("symmetric_norm", scalars["distance"] * (1 - ratio**2) ** 0.5)
        if "kernel" in arrays:
            scalars.setdefault("kernel_side", _side_in_words(scalars["stop_reason"], structure))
        if "allowed" in arrays:
            scalars["allowed"] = _allowed(arrays, scalars["changes"])
        history = history_from(arrays["history"])
        return Result(
            **scalars, history=history, polynomial=S, kernel=arrays.get("kernel"), perturbation=change
        )


def _base_letter(structure: str) -> str:
    return "P" if structure == "general" else "K"


def _allowed(arrays: dict[str, Matrix], kind: str) -> Changes:
    powers, rows, columns, parameters = arrays["allowed"].astype(np.int32).T
    entries = Entries(powers, rows, columns, arrays["allowed_values"])
    return Changes(kind, entries, parameters, len(arrays.get("parameters", parameters)))


def _side_in_words(stop_reason: str, structure: str) -> str | None:
    """Formats 1 and 2 say it nowhere else."""
    sides = [side for side in ("right", "left") if f"the kernel is on the {side}" in stop_reason]
    return "right" if structure == "skew" else next(iter(sides), None)


def _factors(left: Array, right: Array, size: int) -> tuple[Array, Array]:
    if left.ndim != 3 or left.shape[1:] != right.shape[1:] or left.shape[1] != size:
        raise ValueError(f"its factors have shapes {left.shape} and {right.shape}")
    return left, right


def _base_from(
    P: Any, scalars: dict[str, Any], structure: str, memory_limit: MemoryLimit, norm: Any
) -> list[Matrix]:
    size, degree = scalars["size"], scalars["degree"]
    if P is None:
        return [LinearOperator((size, size), _refuse, _refuse, _refuse, float, _refuse)] * (degree + 1)
    K = as_coefficients(P, structure=structure, memory_limit=memory_limit, norm=norm)
    is_same_norm = np.isclose(K.input_norm, scalars["skew_norm"], rtol=1e-9, atol=0)
    if (K.input_size, K.degree) != (size, degree) or not is_same_norm:
        raise InputError("P is not the input that this result was computed for")
    return structured_part(K)


def _refuse(_: Array) -> Array:
    raise InputError(
        "this S is the input less a correction, and the input was not saved; use load_result(path, P)"
    )
