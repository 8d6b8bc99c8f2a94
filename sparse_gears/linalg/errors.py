"""The error of a preconditioner that does not suit its matrix."""


class UnsuitableError(Exception):
    """A preconditioner cannot be built. The message says why, as a clause."""
