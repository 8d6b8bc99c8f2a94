"""The errors and warnings that the package raises on purpose."""

import sys
import warnings
from typing import Any

_PACKAGE = __name__.partition(".")[0]

EXTRAS = {"plot": '"matplotlib>=3.9"', "hdf5": '"h5py>=3.11"', "dask": '"dask[array,distributed]>=2025.1"'}
"""What each extra installs. Naming that works for everyone, however sparse_gears itself was installed."""

_IN_ASCII = {
    "λ": "lambda",
    "Δ": "Delta",
    "−": "-",
    "×": "x",
    "‖": "||",
    "±": "+-",
    "∞": "inf",
    "⁻": "^-",
    "ᵀ": "^T",
}


def printable(text: str) -> str:
    """With newlines and escape codes spelt out, so that a name cannot forge a line or steer the terminal.

    So are the characters that standard output cannot encode, as under cp1252, where `print` would raise.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def shown(char: str) -> str:
        if char.isprintable() and char.encode(encoding, errors="ignore"):
            return char
        return _IN_ASCII.get(char, ascii(char)[1:-1])

    return "".join(map(shown, text))


class InputError(ValueError):
    """A coefficient, file or option that cannot be used. The message names it and the cause."""

    def __str__(self) -> str:
        return printable(super().__str__())

    def __reduce__(self) -> tuple[Any, ...]:
        """As the default. Dask replaces that with one that fails on a subclass that is also an OSError."""
        return type(self), self.args, self.__dict__


class InputTypeError(InputError, TypeError):
    """An argument of the wrong type."""


class MemoryLimitError(InputError, MemoryError):
    """The work would need more memory than `memory_limit` allows. Nothing was allocated for it."""


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""

    def __init__(self, purpose: str, package: str, extra: str) -> None:
        super().__init__(f"{purpose} needs {package} (the `{extra}` extra): run pip install {EXTRAS[extra]}")
        self._arguments = purpose, package, extra

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle would call the constructor with the message alone."""
        return type(self), self._arguments, self.__dict__


class InputWarning(UserWarning):
    """The input was used, but may not be what was meant."""


class ConvergenceWarning(UserWarning):
    """A run was cut off. Its result is valid, but a nearer polynomial may exist."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn at the line of the user's code that called into the package."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in (_PACKAGE, "contextlib"):
            break
        level, frame = level + 1, frame.f_back
    warnings.warn(printable(message), category, stacklevel=level)
