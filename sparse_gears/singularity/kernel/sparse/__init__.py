"""The kernel search where Δ = Σ δₚEₚ is sparse.

In a `window.py`, which may be all of P, S(λ)x(λ) = 0 is a bilinear `constraint.py`. `lagrangian.py` minimizes
‖δ‖ under it, `feasibility.py` meets it to rounding error, and `search.py` decides which windows and starts
are tried.
"""
