"""The choices that shape an ALS solve."""

from dataclasses import dataclass

from .core import CoreSolver
from .stopping import PaperRule, WindowRule

DEFAULT_MAX_ITER = 50_000


@dataclass(frozen=True)
class Settings:
    method: str
    """"auto", "gears" or "gears-svd"."""
    core_solver: CoreSolver
    accelerate: bool
    rule: WindowRule | PaperRule
    max_iter: int
    n_starts: int | None
    """None: as many as are cheap."""
