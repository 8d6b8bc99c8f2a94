"""Plots of results and of inputs. They need Matplotlib, which the extra `plot` installs."""

from .change import perturbation
from .curve import distance_curve
from .runs import convergence
from .sphere import least_singular_value

__all__ = ["convergence", "distance_curve", "least_singular_value", "perturbation"]
