"""The result of a solve, and its file."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..coefficients.intake import as_coefficients
from ..coefficients.views import skew_part
from ..files.records import Record, is_matlab_path, read_record, write_record
from ..operators.polynomial import CorrectedPolynomial, Polynomial, WedgePolynomial
from ..runtime.errors import InputError
from ..runtime.memory import MemoryLimit
from ..runtime.types import Array, FilePath, Matrix
from ..solvers.history import history_from, history_table
from ..solvers.monitor import Step

_ROUTES = {
    "gears": "GEARS",
    "gears-svd": "GEARS-SVD",
    "kernel": "prescribed kernel",
    "exact": "none needed",
}
_BULKY = {"bulky": True}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A skew-symmetric S of bounded rank near P. `print(result)` gives a summary."""

    distance: float
    """‖P − S‖."""
    skew_distance: float
    """‖K − S‖, for K = (P − Pᵀ)/2."""
    distance_error: float
    """An estimate of the error in these two figures, as distances to this S."""
    skew_norm: float
    """‖K‖."""
    upper_bound: bool
    """Whether a nearer S may exist. False only where no iteration was needed."""
    rank: int
    """The even number that the rank of S does not exceed."""
    size: int
    degree: int
    method: str
    """The route that gave S: "gears", "gears-svd", "kernel" or "exact"."""
    kernel_degree: int | None
    converged: bool
    stop_reason: str
    iterations: int
    """Steps of the run that gave S."""
    starts: int
    seconds: float
    history: list[Step] = field(metadata=_BULKY)
    polynomial: Polynomial = field(metadata=_BULKY)
    """S: `.coefficient(k)` and `(λ)` are LinearOperators, and `.toarray()` is `(d+1, m, m)`."""
    kernel: Array | None = field(metadata=_BULKY)
    """On the kernel route, the coefficients of x(λ) with S(λ)x(λ) = 0, side by side."""

    @property
    def U(self) -> Array | None:
        """An array `(n, m, r)` in ascending powers, with S = UVᵀ − VUᵀ. None if S is K less a correction."""
        return self.polynomial.U if isinstance(self.polynomial, WedgePolynomial) else None

    @property
    def V(self) -> Array | None:
        """As `U`."""
        return self.polynomial.V if isinstance(self.polynomial, WedgePolynomial) else None

    def to_dict(self) -> dict[str, Any]:
        """The scalar fields, as `--json` prints them."""
        return {item.name: getattr(self, item.name) for item in fields(self) if not item.metadata}

    def save(self, path: FilePath) -> None:
        """Write a .npz or .mat file, whole or not at all. `load_result` reads it."""
        S = self.polynomial
        arrays: dict[str, Matrix] = {"history": history_table(self.history)}
        if isinstance(S, WedgePolynomial):
            arrays |= {"U": S.U, "V": S.V}
        elif isinstance(S, CorrectedPolynomial):
            arrays |= {"correction_U": S.correction.U, "correction_V": S.correction.V}
            if not any(isinstance(matrix, LinearOperator) for matrix in S.base):
                arrays |= {f"K{power}": matrix for power, matrix in enumerate(S.base)}
        if self.kernel is not None:
            arrays["kernel"] = self.kernel
        write_record(path, "result", Record(self.to_dict(), arrays), matlab=is_matlab_path(path))

    def __repr__(self) -> str:
        names = "distance", "skew_distance", "rank", "method", "converged"
        return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    def __str__(self) -> str:
        is_rough = self.distance_error > 1e-7 * self.skew_distance > 0
        error = f" ± {self.distance_error:.1g}" if is_rough else ""
        share = (
            f"  ({100 * self.skew_distance / self.skew_norm:.4g}% of the skew part)" if self.skew_norm else ""
        )
        route = _ROUTES.get(self.method, self.method)
        if self.kernel_degree is not None:
            route += f" of degree {self.kernel_degree}"
        status = "an upper bound on the least distance" if self.upper_bound else "the least distance"
        if self.method.startswith("gears"):
            status += ", from local descent"
        starts = f", best of {self.starts} starts" if self.starts > 1 else ""
        rows = {
            "problem": f"{self.size}x{self.size}, degree {self.degree}, rank at most {self.rank}",
            "distance": f"{self.distance:.6g}",
            "skew distance": f"{self.skew_distance:.6g}{error}{share}",
            "this is": status,
            "route": route,
            "converged" if self.converged else "NOT converged": self.stop_reason,
            "work": f"{self.iterations} step{'s' * (self.iterations != 1)}{starts}, {self.seconds:.3g} s",
        }
        return "\n".join(f"{name:<15}{text}" for name, text in rows.items())


def load_result(
    path: FilePath, P: Any = None, *, memory_limit: MemoryLimit = None, norm: Any = None
) -> Result:
    """Read what `Result.save` wrote.

    On the kernel route S is K less a correction. If K was on disk or an operator, the file holds the
    correction alone, and `result.polynomial` can be applied only if the input is passed again as `P`,
    with its `norm` as in `nearest`.
    """
    with read_record(path, "result", memory_limit) as (scalars, arrays):
        size, degree = scalars["size"], scalars["degree"]
        polynomial: Polynomial
        if "U" in arrays:
            polynomial = _wedge(arrays["U"], arrays["V"], size, degree)
        else:
            if "K0" in arrays:
                base = [arrays[f"K{power}"].reshape(size, size) for power in range(degree + 1)]
            else:
                base = _base_from(P, scalars, memory_limit, norm)
            polynomial = CorrectedPolynomial(
                base, _wedge(arrays["correction_U"], arrays["correction_V"], size, degree)
            )
        history = history_from(arrays["history"])
        return Result(**scalars, history=history, polynomial=polynomial, kernel=arrays.get("kernel"))


def _wedge(U: Array, V: Array, size: int, degree: int) -> WedgePolynomial:
    if U.ndim != 3 or U.shape[1:] != V.shape[1:] or U.shape[1] != size:
        raise ValueError(f"its factors have shapes {U.shape} and {V.shape}")
    return WedgePolynomial(U, V, degree)


def _base_from(P: Any, scalars: dict[str, Any], memory_limit: MemoryLimit, norm: Any) -> list[Matrix]:
    size, degree = scalars["size"], scalars["degree"]
    if P is None:
        return [LinearOperator((size, size), _refuse, matmat=_refuse, dtype=float)] * (degree + 1)
    K = as_coefficients(P, memory_limit=memory_limit, norm=norm)
    if (K.size, K.degree) != (size, degree) or not np.isclose(
        K.norm, scalars["skew_norm"], rtol=1e-9, atol=0
    ):
        raise InputError("P is not the input that this result was computed for")
    return skew_part(K)


def _refuse(_: Array) -> Array:
    raise InputError(
        "this S is the input less a correction, and the input was not saved; use load_result(path, P)"
    )
