"""Linear algebra that knows nothing of matrix polynomials, with its jitted loops."""
