"""The nearest skew-symmetric matrix polynomial of bounded rank, for large sparse input.

>>> import sparse_gears as sg
>>> result = sg.nearest(sg.gallery.hub_graph(1000, 1), rank=4)
>>> result.converged, result.U.shape, result.V.shape
(True, (1, 1000, 2), (2, 1000, 2))
"""

# Dask and ALS use it, and it cannot be imported any more by a thread that has outlived the main script.
import concurrent.futures.thread  # noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import gallery as gallery
    from . import plots as plots
    from .api.bounds import bound_details as bound_details
    from .api.bounds import lower_bound as lower_bound
    from .api.curve import distance_curve as distance_curve
    from .api.nearest import distance_to_singularity as distance_to_singularity
    from .api.nearest import nearest as nearest
    from .api.result import Result as Result
    from .api.result import load_result as load_result
    from .api.verification import verify as verify
    from .api.wedge import wedge_operator as wedge_operator
    from .files.loading import load as load
    from .files.store.building import convert as convert
    from .files.store.building import to_disk as to_disk
    from .runtime.errors import ConvergenceWarning as ConvergenceWarning
    from .runtime.errors import InputError as InputError
    from .runtime.errors import InputWarning as InputWarning
    from .runtime.errors import MemoryLimitError as MemoryLimitError
    from .solvers.monitor import Step as Step

# Names are imported on first use, so that the command starts without waiting for SciPy and Numba.
_SUBMODULES = ["gallery", "plots"]
_NAMES = {
    "api.bounds": ["bound_details", "lower_bound"],
    "api.curve": ["distance_curve"],
    "api.nearest": ["distance_to_singularity", "nearest"],
    "api.result": ["Result", "load_result"],
    "api.verification": ["verify"],
    "api.wedge": ["wedge_operator"],
    "files.loading": ["load"],
    "files.store.building": ["convert", "to_disk"],
    "runtime.errors": ["ConvergenceWarning", "InputError", "InputWarning", "MemoryLimitError"],
    "solvers.monitor": ["Step"],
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
