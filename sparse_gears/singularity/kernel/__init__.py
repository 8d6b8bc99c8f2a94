"""The kernel route: bound the rank of S by prescribing a kernel x(λ), with S(λ)x(λ) = 0.

For a given x the least change Δ = P − S solves a linear problem. So the search is over x alone, which has
few columns if the rank is near m, and a step costs only some products with P.

`method.py` has the order of the work. The best constant x is an eigenvector (`constant.py`), and
`continuation.py` then raises the degree. At each degree a `search.py` descends from a few starts: `dense/`
if any entry may change, and `sparse/` if only some may. Both also look into `windows.py` of a few columns.
"""
