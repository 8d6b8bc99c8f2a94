"""The result of a solve, and its file."""

import math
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
    ProductPolynomial,
    WedgePolynomial,
)
from ..polynomials.protocol import Coefficients
from ..polynomials.sketch import sketch, sketches_agree
from ..polynomials.views import structured_part
from ..runtime.errors import InputError
from ..runtime.memory import MemoryLimit
from ..runtime.types import Array, FilePath, Matrix
from ..verification.acceptance import Claim, rank_defect, rank_tolerance
from ..verification.perturbation import coefficient_norms, held_perturbation
from .summary import summary

_BULKY = {"bulky": True}  # marks the fields that `to_dict` leaves out
_NORM_AGREEMENT = 1e-9  # relative; back ends round a norm differently, by far less than this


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
    size, column_count, degree, rank : int
        The numbers of rows and of columns, d, and what the rank of S does not exceed.
    structure : str
        As in `distance_to_singularity`.
    changes, allowed
        "pattern", "entrywise" or "basis" if Δ is sparse, else None; and any mask or basis, kept for `verify`.
    weights : list or None
        The wₖ, with 0 for a fixed coefficient. None if all are 1.
    method : str
        The route that gave S: "gears", "gears-svd", "als" (for S = LRᵀ), "newton", "kernel" or "exact".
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
        S: `.coefficient(k)` and `(λ)` are LinearOperators, and `.toarray()` is `(d+1, p, q)`.
        `.block(rows, columns)` gives some entries. If Δ is sparse, `.tosparse()` is a list of CSR arrays.
    perturbation, perturbation_norms
        Δ = S − K, used like `polynomial`, and each ‖Δₖ‖ without its weight. Δ is None for factors, except at
        the rank of `distance_to_singularity`.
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
    sketch : array or None
        If P was not in memory, a few of its products with fixed vectors, by which `load_result` knows it.
    """

    distance: float
    skew_distance: float
    distance_error: float
    skew_norm: float
    upper_bound: bool
    rank: int
    size: int
    column_count: int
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
    sketch: Array | None = field(default=None, metadata=_BULKY)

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

    @property
    def L(self) -> Array | None:
        """An array `(n, p, rank)` in ascending powers, with S = LRᵀ. None if S is not held in that form."""
        return self.polynomial.L if isinstance(self.polynomial, ProductPolynomial) else None

    @property
    def R(self) -> Array | None:
        """As `L`, with q rows."""
        return self.polynomial.R if isinstance(self.polynomial, ProductPolynomial) else None

    @property
    def shape(self) -> tuple[int, int]:
        """(p, q), that of each coefficient."""
        return self.size, self.column_count

    def to_dict(self) -> dict[str, Any]:
        """The plain fields, as `--json` prints them."""
        return {item.name: getattr(self, item.name) for item in fields(self) if not item.metadata}

    def save(self, path: FilePath) -> None:
        """Write a .npz or .mat file, whole or not at all. `load_result` reads it."""
        arrays = {
            "history": history_table(self.history),
            **_polynomial_arrays(self.polynomial, self.structure),
        }
        if isinstance(self.perturbation, DensePolynomial):
            arrays["perturbation"] = self.perturbation.array
        for name, array in ("parameters", self.parameters), ("kernel", self.kernel), ("sketch", self.sketch):
            if array is not None:
                arrays[name] = array
        if self.allowed:
            powers, rows, columns, values = self.allowed.entries
            arrays["allowed"] = np.column_stack([powers, rows, columns, self.allowed.parameters])
            arrays["allowed_values"] = values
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
        Another input is then refused.
    memory_limit, norm : optional
        As for `nearest`.

    Returns
    -------
    Result
    """
    with read_record(path, "result", memory_limit) as (scalars, arrays):
        _complete_older_fields(scalars, has_kernel="kernel" in arrays)
        shape, grades = (scalars["size"], scalars["column_count"]), scalars["degree"] + 1
        base_names = _base_names(scalars["structure"], grades)
        is_saved_whole = any(name in arrays for name in ("U", "L", "S", base_names[0]))
        K = None
        if is_saved_whole:
            base = [arrays[name].reshape(shape) for name in base_names if name in arrays]
        elif P is None:
            base = [LinearOperator(shape, _refuse, _refuse, _refuse, float, _refuse)] * grades
        else:
            K = as_coefficients(P, structure=scalars["structure"], memory_limit=memory_limit, norm=norm)
            _require_same_input((K.shape, K.degree + 1) == (shape, grades))
            base = structured_part(K)
        S = _polynomial_from(arrays, scalars, base)
        perturbation = held_perturbation(S)
        if "perturbation" in arrays:
            perturbation = DensePolynomial(arrays["perturbation"].reshape(grades, *shape))
        result = Result(
            **scalars,
            history=history_from(arrays["history"]),
            polynomial=S,
            kernel=arrays.get("kernel"),
            perturbation=perturbation,
            allowed=_allowed_changes(arrays, scalars["changes"]) if "allowed" in arrays else None,
            sketch=arrays.get("sketch"),
        )
        if K is not None:
            _require_same_input(_was_computed_for(result, K))
        return result


def _base_names(structure: str, grades: int) -> list[str]:
    letter = "P" if structure == "general" else "K"
    return [f"{letter}{power}" for power in range(grades)]


def _polynomial_arrays(S: Polynomial, structure: str) -> dict[str, Matrix]:
    """The variables that hold S. An input that is not in memory is left out."""
    if isinstance(S, WedgePolynomial):
        return {"U": S.U, "V": S.V}
    if isinstance(S, ProductPolynomial):
        return {"L": S.L, "R": S.R}
    if isinstance(S, DensePolynomial):
        return {"S": S.array}
    arrays: dict[str, Matrix]
    if isinstance(S, CorrectedPolynomial):
        arrays = {"correction_U": S.correction.U, "correction_V": S.correction.V}
    elif isinstance(S, GeneralPolynomial):
        arrays = {"correction_left": S.correction.left, "correction_right": S.correction.right}
    else:
        assert isinstance(S, PatchedPolynomial)
        arrays = {f"change{power}": matrix for power, matrix in enumerate(S.change.matrices)}
    if not any(isinstance(matrix, LinearOperator) for matrix in S.base):
        arrays.update(zip(_base_names(structure, S.degree + 1), S.base, strict=True))
    return arrays


def _polynomial_from(arrays: dict[str, Matrix], scalars: dict[str, Any], base: list[Matrix]) -> Polynomial:
    """The inverse of `_polynomial_arrays`. `base` is the input, where S is that less a change."""
    shape, degree = (scalars["size"], scalars["column_count"]), scalars["degree"]

    def factors(left_name: str, right_name: str) -> tuple[Array, Array]:
        left, right = arrays[left_name], arrays[right_name]
        if left.ndim != 3 or left.shape[1] != shape[0] or right.shape[1:] != (shape[1], left.shape[2]):
            raise ValueError(f"its factors have shapes {left.shape} and {right.shape}")
        return left, right

    if "U" in arrays:
        return WedgePolynomial(*factors("U", "V"), degree)
    if "L" in arrays:
        return ProductPolynomial(*factors("L", "R"), degree)
    if "S" in arrays:
        return DensePolynomial(arrays["S"].reshape(degree + 1, *shape))
    if len(base) != degree + 1:
        raise ValueError(f"it holds {len(base)} of the input's {degree + 1} coefficients")
    if scalars.get("changes"):
        change = [arrays[f"change{power}"].reshape(shape) for power in range(degree + 1)]
        return PatchedPolynomial(base, change, arrays.get("parameters"))
    if scalars["structure"] == "skew":
        return CorrectedPolynomial(base, WedgePolynomial(*factors("correction_U", "correction_V"), degree))
    return GeneralPolynomial(base, *factors("correction_left", "correction_right"))


def _allowed_changes(arrays: dict[str, Matrix], kind: str) -> Changes:
    powers, rows, columns, parameters = arrays["allowed"].astype(np.int32).T
    entries = Entries(powers, rows, columns, arrays["allowed_values"])
    return Changes(kind, entries, parameters, len(arrays.get("parameters", parameters)))


def _complete_older_fields(scalars: dict[str, Any], has_kernel: bool) -> None:
    """Add what earlier versions of the format lack, where their other fields tell it."""
    scalars.setdefault("structure", "skew")
    scalars.setdefault("column_count", scalars["size"])
    if "symmetric_norm" not in scalars:  # Version 1 has no weights, so its two distances give this.
        ratio = min(1.0, scalars["skew_distance"] / (scalars["distance"] or 1))
        scalars["symmetric_norm"] = scalars["distance"] * math.sqrt(1 - ratio**2)
    if has_kernel and scalars["structure"] == "skew":
        scalars.setdefault("kernel_side", "right")
    for side in "right", "left":
        if has_kernel and f"the kernel is on the {side}" in scalars["stop_reason"]:
            scalars.setdefault("kernel_side", side)


def _was_computed_for(result: Result, K: Coefficients) -> bool:
    """For a result whose S has been rebuilt from K."""
    if not math.isclose(K.norm, result.skew_norm, rel_tol=_NORM_AGREEMENT):
        return False
    if result.sketch is not None:
        return sketches_agree(result.sketch, sketch(K))
    if K.norm == 0:
        return True
    # A file before version 4 has no sketch. But with another input, S would not have its rank or its kernel.
    S = result.polynomial
    assert result.perturbation is not None
    relative_change = math.hypot(*coefficient_norms(result.perturbation)) / K.norm
    claim = Claim(S, result.structure, result.rank, result.kernel, result.kernel_degree, result.kernel_side)
    return rank_defect(claim, np.random.default_rng(0)) / K.norm <= rank_tolerance(S, relative_change)


def _require_same_input(is_same: bool) -> None:
    if not is_same:
        raise InputError("P is not the input that this result was computed for")


def _refuse(_: Array) -> Array:
    raise InputError(
        "this S is the input less a correction, and the input was not saved; use load_result(path, P)"
    )
