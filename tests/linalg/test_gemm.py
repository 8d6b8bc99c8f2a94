import numba
import numpy as np
import pytest
from dense_truth import FIELDS, gaussian

from sparse_gears.linalg.gemm import gemm


@numba.njit
def compiled_gemm(left, right, out):
    gemm(left, right, out)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
def test_gemm_is_the_matrix_product_in_every_layout(field, orders):
    rng = np.random.default_rng(0)
    for rows, inner, columns in (4, 7, 5), (1, 7, 5), (4, 1, 5), (4, 7, 1):
        left = np.array(gaussian(rng, field, rows, inner), order=orders[0])
        right = np.array(gaussian(rng, field, inner, columns), order=orders[1])
        out = np.full((rows, columns), np.nan, left.dtype)
        compiled_gemm(left, right, out)
        np.testing.assert_allclose(out, np.einsum("ik,kj->ij", left, right), atol=1e-13)


@pytest.mark.parametrize(
    "shapes",
    [[(2, 4), (3, 4), (2, 4)], [(2, 3), (3, 4), (3, 4)], [(2, 3), (3, 4), (2, 5)], [(2, 0), (0, 4), (2, 4)]],
)
def test_gemm_refuses_shapes_that_blas_would_misread(shapes):
    with pytest.raises(ValueError, match="do not fit"):
        compiled_gemm(*map(np.ones, shapes))
