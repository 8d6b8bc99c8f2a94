"""Iterations and bounds. They reach K through `Coefficients` alone."""
