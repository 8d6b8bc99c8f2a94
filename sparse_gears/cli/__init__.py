"""The `sparse-gears` command."""

from .main import main

__all__ = ["main"]
