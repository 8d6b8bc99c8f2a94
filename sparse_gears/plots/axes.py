"""The axes that every plot draws on, and the scales that they share."""

from typing import Any

from ..runtime.errors import MissingExtraError

WIDE = 100  # the ratio of distances from which their axis is logarithmic
MAP_DECADES = 4  # of colour under a map's peak; the wells at eigenvalues have no bottom


def new_axes() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise MissingExtraError("plotting", "Matplotlib", "plot") from None
    return pyplot.figure(layout="constrained").subplots()
