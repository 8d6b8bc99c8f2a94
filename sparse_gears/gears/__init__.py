"""GEARS: the skew polynomial S = U∧V = UVᵀ − VUᵀ that is nearest to K, for U and V of r columns.

K is scaled to norm 1, and the *misfit* is ‖K − U∧V‖². To follow a solve, read in this order:

    method.py, running.py      the solve
    search.py                  the starts that it tries
    race.py, resplit.py        runs from several starts compete
    sweeps.py                  alternating least squares (ALS), with momentum
    half_step.py               one least-squares problem, compressed to a size that is free of m
    inner_solver.py, wedge.py  LSMR or LSQR on that, with the paper's matrix M(W)
    dense.py                   for a small K or a high rank: L-BFGS once sweeps are slow
    tall.py                    for a large K at low rank: restarts from small projected problems
    heavy_rows.py, starts.py   where the runs begin

`general/` runs the same sweeps and race on S = LRᵀ, for a P of any shape and no structure.
"""
