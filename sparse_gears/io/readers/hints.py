"""Values of `variables` to suggest for an ambiguous file. Only orders that mean something are offered."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from .variables import Variable, arrays_in

_MOST_GROUPS = 4  # so that the message stays short
# The letters that must name matrices of one size, and their usual meanings. The first that fits is taken.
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


def hints(variables: Sequence[Variable]) -> Iterator[str]:
    """For each set of square matrices of one size in one struct, the largest first."""
    groups: dict[tuple[int, str], dict[str, str]] = defaultdict(dict)
    for array in arrays_in(variables):
        if array.is_square and len(array.shape) == 2 and array.shape[0] > 1:
            struct = array.name.rpartition(".")[0]
            groups[array.shape[0], struct][array.short_name.upper()] = array.name
    for key in sorted(groups, reverse=True)[:_MOST_GROUPS]:
        names = groups[key]
        letters = next((letters for letters in _CONVENTIONS if set(letters) <= names.keys()), "")
        may_have_a_mass = letters == "A" and any(re.match("[EM]", name) for name in names)
        if letters and not may_have_a_mass:
            for order in _CONVENTIONS[letters]:
                yield order.translate({ord(letter): names[letter] for letter in letters})
