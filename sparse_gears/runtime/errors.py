"""The errors and warnings that the package raises on purpose."""


class InputError(ValueError):
    """A coefficient, file or option that cannot be used. The message names it and the cause."""


class InputTypeError(InputError, TypeError):
    """An argument of the wrong type."""


class MemoryLimitError(InputError, MemoryError):
    """The work would need more memory than `memory_limit` allows. Nothing was allocated for it."""


class InputWarning(UserWarning):
    """The input was used, but may not be what was meant."""


class ConvergenceWarning(UserWarning):
    """A run was cut off. Its result is valid, but a nearer polynomial may exist."""
