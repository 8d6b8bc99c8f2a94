"""The leading invariant subspace of A = Σ KₖᴴKₖ/‖K‖², also where its eigenvalues are clustered."""
