"""What rounding leaves of zero, against the size of the numbers that went in.

Each level says what a computation can resolve. None says that a model is singular: its parts may differ in
size by more than any of them.
"""

import sys

EPSILON = sys.float_info.epsilon
STEP_ROUNDING = 1e-15
"""After a few operations: a residual, or a gain in a line search."""
PRODUCT_ROUNDING = 1e-14
"""After sums of a few dozen products, as in assembling a matrix; or after writing it with 15 digits."""
FACTOR_ROUNDING = 1e-13
"""After a factorization with modest growth, or a long sum."""
SOLVE_ROUNDING = 1e-12
"""After a whole solve, on any route."""

# Levels of the misfit, which is a squared distance over ‖K‖²:
SOLVED = SOLVE_ROUNDING**2
"""No other start could usefully improve on this."""
KERNEL_ROUNDING = 1e-27
"""(150ε)², the rounding error of a computed kernel's residual. No further work on the kernel lowers it."""
WEDGE_ROUNDING = 1e-29
"""(15ε)², the rounding error of a product of computed factors. No further sweep lowers it."""
