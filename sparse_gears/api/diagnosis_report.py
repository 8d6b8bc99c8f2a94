"""What `diagnose` returns, and what printing it shows."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..diagnosis.doubts import RESIDUE
from ..runtime.errors import printable
from .summary import FRAGILE, entry_name

_SHOWN = 8  # names in a line, or faults of a kind
_SHOWN_ENTRIES = 4

STATE_SPACE_NOTE = (
    "this tested A − λE; for the inputs and outputs too, test system_pencil(A, B, C, D), or pass --system"
)
FEW_DIGITS = "P is regular as written, but its entries have too few digits to be sure of the model"
RESIDUE_DOUBT = (
    f"P loses rank without its entries under {RESIDUE:g} of their coefficient's largest; if those are "
    f"rounding residue, pass zero_below={RESIDUE:g} (--zero-below)"
)


def digits_doubt(error: float) -> str:
    precision = 10.0 ** math.ceil(math.log10(error))
    return (
        "the entries seem cut to a few digits or to single precision, and P loses rank within that; "
        f"pass precision={precision:g} (--precision) to find the faults, or precision=0 if they are exact"
    )


def triangle_doubt(is_singular: bool) -> str:
    consequence = "so the faults may be those of half a matrix" if is_singular else "and singular if mirrored"
    return (
        f"P is triangular, {consequence}; if it is one triangle of a symmetric matrix, "
        "load it with mirror=True (--mirror)"
    )


def verdict_in_words(is_singular: bool, is_inexact: bool) -> str:
    errors = "the precision of the entries" if is_inexact else "rounding error"
    return (
        f"P(λ) loses rank for every λ, to {errors}" if is_singular else f"P(λ) has full rank, beyond {errors}"
    )


@dataclass
class Diagnosis:
    """Whether P is singular. Rows and columns are counted from 0, and what is not known is None or empty.

    Attributes
    ----------
    shape : tuple of int
    degree : int
    singular : bool or None
        To the precision of the entries. None if they have too few digits to tell, if a limit left it
        undecided, or if P is an operator.
    reason : str
        For the verdict, and for anything undecided.
    doubts : dict
        A sentence for each way in which P may not be what its writer meant: "residue", "digits", "triangle".
    notes : list of str
    rank : int
        The normal rank: that of P(λ) at almost all λ.
    equation_groups, variable_groups : list of list of int
        For each lost direction, the rows that depend on each other, or the columns that are undetermined
        together. Without the first of each group P is regular. The shortest groups come first.
    equations, variables : list of int
        All members of those groups, the most involved first.
    at_zero : Diagnosis
        That of P₀, if P is regular and P₀ is not: the model has no unique steady state.
    index : int
        With `index=True`, of a regular P: ν if P(λ)⁻¹ grows like λ^(ν−1), and 0 if it decays.
    index_variables : list of int
        If the index is over 1, those that grow that fast.
    equation_labels, variable_labels, equation_group_labels, variable_group_labels, index_variable_labels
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

    shape: tuple[int, int]
    degree: int
    singular: bool | None = None
    reason: str = ""
    doubts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    rank: int | None = None
    equation_groups: list[list[int]] = field(default_factory=list)
    variable_groups: list[list[int]] = field(default_factory=list)
    equations: list[int] = field(default_factory=list)
    variables: list[int] = field(default_factory=list)
    at_zero: "Diagnosis | None" = None
    index: int | None = None
    index_variables: list[int] = field(default_factory=list)
    equation_labels: list[str] | None = None
    variable_labels: list[str] | None = None
    equation_group_labels: list[list[str]] | None = None
    variable_group_labels: list[list[str]] | None = None
    index_variable_labels: list[str] | None = None
    margin: float | None = None
    rigorous: bool = False
    entries: list[dict[str, Any]] = field(default_factory=list)
    seconds: float = 0.0

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.shape[0]

    def to_dict(self) -> dict[str, Any]:
        """The fields and `size`, as `--json` prints them."""
        at_zero = self.at_zero.to_dict() if self.at_zero else None
        fields = {name: copy.copy(value) for name, value in vars(self).items()}
        return {"size": self.size, **fields, "shape": list(self.shape), "at_zero": at_zero}

    def __str__(self) -> str:
        verdict = {True: "SINGULAR", False: "regular", None: "undecided"}[self.singular]
        rows = [("DOUBT", sentence) for sentence in self.doubts.values()]
        rows += [
            ("problem", f"{self.shape[0]}x{self.shape[1]}, degree {self.degree}"),
            (verdict, self.reason),
        ]
        rows += _fault_rows(self)
        if self.index is not None:
            raising = _names(self.index_variable_labels or self.index_variables)
            rows.append(
                ("index", f"{self.index}, raised over 1 by {raising}" if raising else f"{self.index}")
            )
        if self.margin:
            trust = "rigorous" if self.rigorous else "estimated"
            meaning = "no smaller relative change of the entries makes P singular"
            rows.append(("margin", f"{self.margin:.3g}  ({trust}): {meaning}"))
            if self.margin < FRAGILE:
                leading = [entry for entry in self.entries[:_SHOWN_ENTRIES] if round(100 * entry["share"])]
                rows += _under(
                    "it rests on", [*map(_entry_in_words, leading)] or ["many entries, each under 1%"]
                )
        if self.at_zero:
            lines = ["P(0) is singular, so there is no unique steady state"] if self.at_zero.singular else []
            lines += [self.at_zero.reason] if self.at_zero.rank is None else []
            lines += self.at_zero.doubts.values()
            rows += _under(
                "at zero", lines + [f"{name:<13}{text}" for name, text in _fault_rows(self.at_zero)]
            )
        rows += [("note", note) for note in self.notes]
        return "\n".join(f"{name:<15}{printable(text)}" for name, text in rows)


def add_labels(found: Diagnosis, rows: list[str] | None, columns: list[str] | None) -> None:
    if rows and len(rows) == found.shape[0]:
        found.equation_labels = [rows[row] for row in found.equations]
        found.equation_group_labels = [[rows[row] for row in group] for group in found.equation_groups]
        found.entries = [entry | {"row_label": rows[entry["row"]]} for entry in found.entries]
    if columns and len(columns) == found.shape[1]:
        found.variable_labels = [columns[column] for column in found.variables]
        found.variable_group_labels = [
            [columns[column] for column in group] for group in found.variable_groups
        ]
        found.index_variable_labels = [columns[column] for column in found.index_variables]
        found.entries = [entry | {"column_label": columns[entry["column"]]} for entry in found.entries]
    if found.at_zero:
        add_labels(found.at_zero, rows, columns)


def _fault_rows(found: Diagnosis) -> list[tuple[str, str]]:
    rows = []
    if found.rank is not None and found.rank < max(found.shape):
        short = min(found.shape) - found.rank
        rows.append(("normal rank", f"{found.rank}, which is {f'{short} short' if short else 'full'}"))
    rows += _under(
        "equations", _faults(found.equation_groups, found.equation_group_labels, "equation", "remove")
    )
    rows += _under("variables", _faults(found.variable_groups, found.variable_group_labels, "unknown", "fix"))
    if found.equation_groups or found.variable_groups:
        remedy = "removing those equations and fixing those unknowns"
        remedy += " mends the faults found so far" if found.rank is None else " leaves a regular model"
        has_labels = None not in (found.equation_labels, found.variable_labels)
        rows.append(("remedy", remedy if has_labels else f"{remedy}  (counted from 0)"))
    return rows


def _faults(groups: list[list[int]], labels: list[list[str]] | None, noun: str, verb: str) -> list[str]:
    """A line for each fault: a set of groups that overlap. The smallest come first."""
    if not groups:
        return []
    members, lengths = np.concatenate(groups), [len(group) for group in groups]
    edges = np.repeat(np.arange(len(groups)), lengths), len(groups) + members
    nodes = len(groups) + members.max() + 1
    faults = connected_components(
        sp.coo_array((np.ones(len(members)), edges), (nodes, nodes)), directed=False
    )[1]
    numbers = np.unique(faults[: len(groups)])
    sizes = np.bincount(faults[len(groups) :], minlength=numbers.max() + 1)
    shown: list[list[Any]] = labels or groups
    lines = []
    for number in numbers[np.argsort(sizes[numbers], kind="stable")][:_SHOWN]:
        own = np.flatnonzero(faults[: len(groups)] == number)
        names = {index: name for at in own for index, name in zip(groups[at], shown[at], strict=True)}
        counts = f"{_counted(len(names), noun)}, {_counted(len(own), 'direction')}"
        lines.append(f"{counts}: {_names([*names.values()])}; {verb} {_names([shown[at][0] for at in own])}")
    if len(numbers) > _SHOWN:
        lines.append(f"and {_counted(len(numbers) - _SHOWN, 'more fault')}")
    return lines


def _under(name: str, lines: list[str]) -> list[tuple[str, str]]:
    return [("" if at else name, line) for at, line in enumerate(lines)]


def _names(names: list[Any]) -> str:
    more = f" and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else ""
    return ", ".join(map(str, names[:_SHOWN])) + more


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _entry_in_words(entry: dict[str, Any]) -> str:
    return f"entry {entry_name(entry)}  ({entry['share']:.0%})"
