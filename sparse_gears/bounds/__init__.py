"""Lower bounds on the distance from K to the skew polynomials of bounded rank."""

from .best import best_bound
from .bound import MisfitBound

__all__ = ["MisfitBound", "best_bound"]
