"""Reading polynomials; writing and reading results, checkpoints and disk stores."""
