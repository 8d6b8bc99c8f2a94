"""The nearest skew-symmetric matrix polynomial of bounded rank, for large sparse input."""

__version__ = "0.1.0"
