"""The polynomial S = L(λ)R(λ)ᵀ that is nearest to a p×q K, for L and R of r columns.

The polynomials of grade d and rank at most r form rd + 1 families, one for each *split* a = 0, …, rd. In a
generic member the degrees of L's columns add up to a and differ by at most 1, and each partner in R has the
rest of d. So ALS runs in the families, and they race. The sweeps, the race and the loop over starts are those
of GEARS, whose `Factors` hold L as U and R as V. To follow a solve, read in this order:

    method.py         the solve; `memory.py` has what it needs
    target.py         K with its weights
    splits.py         the race of the splits, from the starts of `starts.py` and `neighbours.py`
    half_step.py      one least-squares problem: a product with K, and a small solve
    descent.py        for a small K or a high rank: L-BFGS once sweeps are slow
    tall.py           for a large K at low rank: the splits race on a projection, and the winner is refined
    leading.py        the vectors that this projection is built on
"""
