"""Newton's method at nodes: descend along the singular polynomials, held as zeros of det S at a few points.

    minimize ‖D‖²    subject to    σ_min(S(φⱼ)) = 0 at each node φⱼ,    where S = X + c·D (`scaled.py`).

`method.py` sets the problem up, and `search.py` makes a run from each start. A run has three stages:

    restoration.py    Newton steps lead from the start to the singular polynomials.
    descent.py        L-BFGS moves along them, with a Newton step back after each move.
    polishing.py      S is made singular to rounding error, and checked at other points.

All three ask `singular_set.py` for a `linearization.py` at the `nodes.py`, which takes the
`singular_vectors.py` of S there. `factors.py` is no part of a run: it writes a skew answer as U∧V.
"""
