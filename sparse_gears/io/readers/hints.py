"""Values of `variables` to suggest for an ambiguous file. Only orders that mean something are offered."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from .variables import Variable, arrays_in

# The letters that must name matrices of one size, and their usual meanings. Of the rows that begin with
# the same letter, the first that fits is taken.
_CONVENTIONS = {
    "KEM": ["K,E,M"],  # Mx″ + Ex′ + Kx = Bu. Beside E, a square C or D belongs to the output.
    "KCM": ["K,C,M"],
    "KDM": ["K,D,M"],
    "KGM": ["K,G,M"],  # gyroscopic
    "KM": ["K,-M"],
    "KC": ["K,C", "K,C,I"],  # heat conduction, or vibration with unit masses
    "KD": ["K,D", "K,D,I"],
    "GC": ["G,C"],  # a circuit's conductances and capacitances
    "AE": ["A,-E"],
    "AM": ["A,-M"],
    "ABC": ["A,-I", "A,B,C", "C,B,A"],  # a state-space model with square B and C, or a quadratic
    "AB": ["A,-B"],
    "A": ["A,-I"],
}


def hints(variables: Sequence[Variable]) -> list[str]:
    """For the largest matrices first."""
    by_size = defaultdict(list)
    for array in arrays_in(variables):
        if array.is_square:
            by_size[array.shape[1]].append(array)
    found: list[str] = []
    for size in sorted(by_size.keys() - {1}, reverse=True):
        matrices = [array for array in by_size[size] if len(array.shape) == 2]
        found += _by_number(matrices) or _by_letter(matrices)
        found += [array.name for array in by_size[size] if len(array.shape) == 3]
    return found + list(_whole_cells(variables))


def _by_letter(matrices: Sequence[Variable]) -> Iterator[str]:
    """The letters may share a prefix or a suffix, as in `sys.A, sys.E`, `sK, sM` or `Ar, Er`."""
    families: dict[tuple[str, str, str], dict[str, str]] = defaultdict(dict)
    for matrix in matrices:
        struct, _, name = matrix.name.rpartition(".")
        families[struct, "", name[1:]][name[:1].upper()] = matrix.name
        families[struct, name[:-1], ""][name[-1:].upper()] = matrix.name
    for (_, prefix, suffix), names in families.items():
        fitting = [letters for letters in _CONVENTIONS if set(letters) <= names.keys()]
        if prefix or suffix:  # one letter alone would be found in any word
            fitting = [letters for letters in fitting if len(letters) > 1]
        for letters in sorted({letters[0]: letters for letters in reversed(fitting)}.values()):
            if letters == "A" and any(re.match("[EM]", other.short_name) for other in matrices):
                continue  # that may be the mass matrix, under a name of its own
            for order in _CONVENTIONS[letters]:
                yield order.translate({ord(letter): names[letter] for letter in letters})


def _by_number(matrices: Sequence[Variable]) -> list[str]:
    """A0, A1, … without a gap. Beside a mass matrix they are the terms of a parametric model instead."""
    if any(re.fullmatch(r"E\d*|M", matrix.short_name) for matrix in matrices):
        return []
    names = [matrix.name for matrix in matrices]
    orders = []
    for stem in (name[:-1] for name in names if name.endswith("0")):
        family = {name for name in names if re.fullmatch(re.escape(stem) + r"\d+", name)}
        powers = [f"{stem}{power}" for power in range(len(family))]
        if len(family) > 1 and family == set(powers):
            orders.append(",".join(powers))
    return orders


def _whole_cells(variables: Sequence[Variable]) -> Iterator[str]:
    for variable in variables:
        if variable.kind == "cell" and max(variable.shape) == len(members := variable.members()):
            is_one_size = len({member.shape for member in members}) == 1
            if is_one_size and all(member.is_square and len(member.shape) == 2 for member in members):
                yield variable.name
