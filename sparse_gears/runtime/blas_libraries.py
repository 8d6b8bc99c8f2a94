"""The BLAS libraries in this process, and how the threads of each are limited."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class ThreadLimit:
    """A library whose limit belongs to the calling thread: MKL, or OpenBLAS on OpenMP.

    It is set directly, since threadpoolctl sets it for the process or for the thread, by its version.
    """

    def __init__(self, library: Any) -> None:
        self.filepath, self._is_mkl, symbols = library.filepath, library.internal_api == "mkl", library.dynlib
        self.get_num_threads = symbols.MKL_Get_Max_Threads if self._is_mkl else symbols.omp_get_max_threads
        self._set = symbols.MKL_Set_Num_Threads_Local if self._is_mkl else symbols.omp_set_num_threads

    def set_num_threads(self, count: int) -> None:
        # Follow the process again where that gives `count`, so that the user's next limit holds.
        if self._is_mkl:
            self._set(0)
        if self.get_num_threads() != count:
            self._set(count)


@cache
def blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)

    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return [ThreadLimit(library) if _is_limited_by_thread(library) else library for library in libraries]


def _is_limited_by_thread(library: Any) -> bool:
    if library.internal_api == "openblas" and library.threading_layer == "openmp":
        # Not on Windows, where the process has the limit.
        return hasattr(library.dynlib, "omp_set_num_threads")
    return library.internal_api == "mkl" and hasattr(library.dynlib, "MKL_Set_Num_Threads_Local")
