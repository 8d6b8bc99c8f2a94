import numpy as np
import pytest

from sparse_gears.core.starts import StartCounts
from sparse_gears.singularity.newton.scaled import ScaledProblem
from sparse_gears.singularity.newton.starts import effort_after
from sparse_gears.singularity.newton.structures import Structure


def starts_made(size, ends):
    """By a search on a general quadratic whose runs end at these misfits, and take no time."""
    scaled = ScaledProblem(np.zeros((3, size, size)), np.ones(3), np.ones(3), Structure(None), 1.0)
    tallies = (StartCounts(0, count, seconds=0.5 * count * (size > 50)) for count in range(1, len(ends) + 1))
    return next(t.starts for t in tallies if not t.allows_another(effort_after(scaled, ends[: t.starts])))


def test_cheap_runs_go_on_though_they_are_alike():
    assert starts_made(6, 200 * [1.0]) == 24


@pytest.mark.parametrize(("spread", "starts"), [(0.005, 3), (0.05, 6)])
def test_dear_runs_end_once_three_are_alike(spread, starts):
    assert starts_made(100, [1 + spread * number for number in range(20)]) == starts
