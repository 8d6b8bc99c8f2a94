"""Lower bounds on the distance from K to the polynomials of bounded rank.

`bound.py` states the inequalities, and `best.py` chooses among the ways to evaluate them:

- `dense.py`, by dense decompositions, which is rigorous;
- `estimates.py`, for a large K and a rank near m, from a few least singular values;
- `low_rank.py`, for a large K and a low rank, from a few largest ones.

The first two weigh the points of the sphere (`points.py`, `packing.py`) that `point_search.py` finds.
"""
