"""The nearest matrix polynomial of bounded rank, and whether, how nearly and where one is singular.

Everything public is an attribute of `sparse_gears`, or of its modules `plots` and `gallery`. The other
modules are internal.

>>> import sparse_gears as sg
>>> result = sg.nearest(sg.gallery.hub_graph(1000, 1), rank=4)
>>> result.converged, result.U.shape, result.V.shape
(True, (1, 1000, 2), (2, 1000, 2))

Notation
--------
P(λ) = P₀ + λP₁ + … + λᵈP_d has m×m coefficients. Its *grade* d is the highest power that has a coefficient,
also a zero one; `degree` always means the grade. Norms are Frobenius norms over all coefficients. Where S is
*general*, which means that it has no structure, the coefficients may be p×q.

K = (P − Pᵀ)/2 is the skew part, with a plain transpose also over ℂ. The *wedge* U∧V = U(λ)V(λ)ᵀ − V(λ)U(λ)ᵀ
of two m×r polynomials is skew, of rank at most 2r. GEARS seeks S = U∧V by alternating least squares (ALS).
Each *sweep* has two *half-steps*: for V with U fixed, and then for U.

The input
---------
`P` is a sequence of coefficients in ascending powers, an array `(d+1, m, m)`, one matrix, what `load`
returns, or a model of scipy.signal, python-control, pyMOR or SymPy. Coefficients may be SciPy sparse
matrices, arrays, nested lists, `LinearOperator`s, memory-mapped or Dask arrays, also mixed. The pencil A − λB
is `[A, -B]`. P need not be skew and is never modified. Its norm must lie between 10⁻³⁰⁰ and 10³⁰⁰.

Memory
------
`memory_limit` bounds each stage, beside what you already hold: reading, forming K, and the solve. A route
that does not fit takes a leaner form or is passed over, before anything is allocated.

- ALS needs 5 to 10 times the (d+2)·r·m numbers of U and V, and about 100 times if they are nearly square.
- Newton's method needs about 26(d+1)m² + 14(dm)² numbers.
- A kernel of c columns and degree e needs about (7d+24)·m·c·(e+1), besides its preconditioner.
- `result.polynomial.toarray()` needs (d+3)·m², and takes `memory_limit` too.

Compilation
-----------
The inner loops are compiled on first use, which no time limit interrupts. They are cached beside the package,
in the user's cache folder, or in `NUMBA_CACHE_DIR`. With no writable folder each process compiles anew.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# It reads the thread count from the environment now, before a Dask cluster can write its own there.
from .runtime import threads as _threads  # noqa: F401

__version__ = "0.4.0"

if TYPE_CHECKING:
    from . import gallery as gallery
    from . import plots as plots
    from .api.bounds import Bound as Bound
    from .api.bounds import bound_details as bound_details
    from .api.bounds import lower_bound as lower_bound
    from .api.curve import distance_curve as distance_curve
    from .api.diagnosis import diagnose as diagnose
    from .api.diagnosis_report import Diagnosis as Diagnosis
    from .api.minimal_indices import minimal_indices as minimal_indices
    from .api.nearest import distance_to_singularity as distance_to_singularity
    from .api.nearest import nearest as nearest
    from .api.result import Result as Result
    from .api.result import load_result as load_result
    from .api.system_pencil import system_pencil as system_pencil
    from .api.verification import Verification as Verification
    from .api.verification import verify as verify
    from .api.wedge import wedge_operator as wedge_operator
    from .api.workbench import HalfStepProblem as HalfStepProblem
    from .api.workbench import half_step_problem as half_step_problem
    from .core.step import Step as Step
    from .io.loading import load as load
    from .io.store.building import convert as convert
    from .io.store.building import to_disk as to_disk
    from .runtime.errors import ConvergenceWarning as ConvergenceWarning
    from .runtime.errors import InputError as InputError
    from .runtime.errors import InputWarning as InputWarning
    from .runtime.errors import MemoryLimitError as MemoryLimitError

# Names are imported on first use, so that the command starts without waiting for SciPy and Numba.
_SUBMODULES = ["gallery", "plots"]
_NAMES = {
    "api.bounds": ["Bound", "bound_details", "lower_bound"],
    "api.curve": ["distance_curve"],
    "api.diagnosis": ["diagnose"],
    "api.diagnosis_report": ["Diagnosis"],
    "api.minimal_indices": ["minimal_indices"],
    "api.nearest": ["distance_to_singularity", "nearest"],
    "api.result": ["Result", "load_result"],
    "api.system_pencil": ["system_pencil"],
    "api.verification": ["Verification", "verify"],
    "api.wedge": ["wedge_operator"],
    "api.workbench": ["HalfStepProblem", "half_step_problem"],
    "io.loading": ["load"],
    "io.store.building": ["convert", "to_disk"],
    "runtime.errors": ["ConvergenceWarning", "InputError", "InputWarning", "MemoryLimitError"],
    "core.step": ["Step"],
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

if not TYPE_CHECKING:
    __all__ = sorted([*_SUBMODULES, *_HOMES])

    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return import_module(f".{name}", __name__)
        if name in _HOMES:
            return getattr(import_module(f".{_HOMES[name]}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
