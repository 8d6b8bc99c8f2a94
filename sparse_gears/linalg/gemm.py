"""The matrix product of the jitted loops."""

import numpy as np

gemm = np.dot
