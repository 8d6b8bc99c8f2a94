"""The leading and the least eigenvectors of A = Σ KₖᴴKₖ."""
