"""Factors that are far longer than their product leave its distance fewer digits."""

from dataclasses import replace

import numpy as np
import pytest
from dense_truth import wedge

import sparse_gears as sg


@pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_error_of_the_distance_counts_the_cancellation_in_the_factors(seed):
    """u∧v, for a constant u and a cubic v, is only a limit of the paper's factors of degrees 1 and 2."""
    u, *v = np.random.default_rng(seed).normal(size=(5, 12, 1))
    P = wedge(np.array([u]), np.array(v))
    near_the_limit = np.array([u, 1e-6 * v[3]]), np.array([v[0], v[1], v[2] - 1e6 * u])

    result = sg.nearest(P, 2, method="gears", start=near_the_limit, max_iter=3)

    assert np.linalg.norm(result.U) * np.linalg.norm(result.V) > 1e5 * result.skew_norm
    true = np.linalg.norm(P - wedge(result.U.astype(np.longdouble), result.V.astype(np.longdouble)))
    assert abs(result.distance - true) <= result.distance_error < 0.1 * true
    assert sg.verify(P, result)
    assert not sg.verify(P, replace(result, distance=1.2 * result.distance, distance_error=1.0))
