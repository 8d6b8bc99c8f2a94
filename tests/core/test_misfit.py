import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, gaussian
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg


def star_and_speck(field, m, speck):
    """A star graph, of rank 2, beside a disjoint edge; the skew distance to rank 2 is exactly √2·speck."""
    rng = np.random.default_rng(0)
    stars = [
        sp.coo_array((gaussian(rng, field, m - 3), ([0] * (m - 3), range(1, m - 2))), (m, m))
        for _ in range(2)
    ]
    stars[0] += sp.coo_array(([speck], ([m - 2], [m - 1])), (m, m))
    return [(star - star.T).tocsr() for star in stars]


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("m", [500, 20_000])
@pytest.mark.parametrize("speck", [1e-3, 1e-8])
def test_a_tiny_distance_keeps_its_digits(field, m, speck):
    result = sg.nearest(star_and_speck(field, m, speck), 2)
    assert result.skew_distance == pytest.approx(2**0.5 * speck, rel=1e-7, abs=0)
    assert result.distance_error < 1e-13 * result.skew_norm


def test_a_large_operator_says_how_rough_a_tiny_distance_is():
    P = star_and_speck("real", 3000, 1e-8)
    norm = np.hypot(*map(sp.linalg.norm, P))
    result = sg.nearest([aslinearoperator(c) for c in P], 2, norm=norm)
    assert abs(result.skew_distance - 2**0.5 * 1e-8) <= result.distance_error < 1e-8
    assert "±" in str(result)
