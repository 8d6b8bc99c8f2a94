"""The kernel search where any entry of P may change.

For a given x(λ), `least_change.py` and `mirrored_change.py` give the least Δ, its misfit and the gradient of
that. `search.py` minimizes it by L-BFGS, preconditioned by `inverses.py` or `gauss_newton.py`.
"""
