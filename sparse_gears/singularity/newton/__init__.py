"""The Newton route: descend along the singular polynomials, held as the zeros of det S at a few nodes.

A run takes a start through three stages, in the variables of `scaled.py`:

    landing.py      Newton steps, pulled towards P, lead near the set.
    descent.py      L-BFGS moves along it, with a Newton step back after each move.
    finishing.py    S is made singular to rounding error, and checked at other points.

All three ask `surface.py` for a `linearization.py` at the `nodes.py`, which takes the `singular_vectors.py`
of S there. `starts.py` decides which runs are made, `search.py` how far they go, and `factored.py` writes a
skew answer as U∧V.
"""
