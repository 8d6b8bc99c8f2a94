"""What `diagnose` returns, and what printing it shows."""

import copy
from dataclasses import dataclass, field
from typing import Any

from ..runtime.errors import printable
from .summary import FRAGILE, entry_name

_SHOWN = 8  # equations or variables, which fill a line
_SHOWN_ENTRIES = 4


@dataclass
class Diagnosis:
    """Whether P is singular. Rows and columns are counted from 0, and what is not known is None or empty.

    Attributes
    ----------
    size, degree : int
    singular : bool or None
        To the rounding of the entries. None if a limit left it undecided, or P is an operator.
    reason : str
        For the verdict, and for anything undecided.
    rank : int
        The normal rank: that of P(λ) at almost all λ.
    equations, variables : list of int
        Of a singular P, the rows that depend on each other and the columns left undetermined, the most
        involved first.
    equation_labels, variable_labels : list of str
        The same by label, for DataFrames and labelled tables.
    margin : float
        If each entry p changes to (1 + δ)p, P stays regular while the 2-norm of all δ is under this.
    rigorous : bool
        Whether the margin is a bound, up to rounding, or an estimate of one.
    entries : list of dict
        Up to ten that the margin rests on most: `power`, `row`, `column`, `share` (of 1), and any `row_label`
        and `column_label`.
    seconds : float
    """

    size: int
    degree: int
    singular: bool | None = None
    reason: str = ""
    rank: int | None = None
    equations: list[int] = field(default_factory=list)
    variables: list[int] = field(default_factory=list)
    equation_labels: list[str] | None = None
    variable_labels: list[str] | None = None
    margin: float | None = None
    rigorous: bool = False
    entries: list[dict[str, Any]] = field(default_factory=list)
    seconds: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        """The fields, as `--json` prints them."""
        return {name: copy.copy(value) for name, value in vars(self).items()}

    def __str__(self) -> str:
        verdict = {True: "SINGULAR", False: "regular", None: "undecided"}[self.singular]
        rows = [("problem", f"{self.size}x{self.size}, degree {self.degree}"), (verdict, self.reason)]
        if self.singular and self.rank is not None:
            rows.append(("normal rank", f"{self.rank}, which is {self.size - self.rank} short"))
        for name, indices, labels in (
            ("equations", self.equations, self.equation_labels),
            ("variables", self.variables, self.variable_labels),
        ):
            if indices:
                more = f" and {len(indices) - _SHOWN:,} more" if len(indices) > _SHOWN else ""
                note = "most involved first" + ("" if labels else ", counted from 0")
                rows.append((name, f"{', '.join(map(str, (labels or indices)[:_SHOWN]))}{more}  ({note})"))
        if self.margin:
            trust = "rigorous" if self.rigorous else "estimated"
            meaning = "no smaller relative change of the entries makes P singular"
            rows.append(("margin", f"{self.margin:.3g}  ({trust}): {meaning}"))
            if self.margin < FRAGILE:
                leading = [entry for entry in self.entries[:_SHOWN_ENTRIES] if round(100 * entry["share"])]
                lines = [_entry_in_words(entry) for entry in leading] or ["many entries, each under 1%"]
                rows += [("" if at else "it rests on", line) for at, line in enumerate(lines)]
        return "\n".join(f"{name:<15}{printable(text)}" for name, text in rows)


def _entry_in_words(entry: dict[str, Any]) -> str:
    return f"entry {entry_name(entry)}  ({entry['share']:.0%})"
