"""What a method writes to a checkpoint, and resumes from."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..runtime.errors import InputError
from ..runtime.types import Array


class State(NamedTuple):
    """A method's iterates and their histories. The name of each history's array contains "history"."""

    fields: dict[str, Any]
    """Whatever JSON can hold."""
    arrays: dict[str, Array]
    path: str = ""
    """Of the file that it was read from."""

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Within this block, a part that is missing or ill-formed is reported as damage to the file."""
        try:
            yield
        except InputError:
            raise
        except (LookupError, TypeError, ValueError) as error:
            cause = f"{type(error).__name__}: {error}"
            raise InputError(f"cannot read {self.path}: the checkpoint is damaged ({cause})") from None
