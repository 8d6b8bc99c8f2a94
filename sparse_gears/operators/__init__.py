"""Linear operators: M(W), and skew polynomials that take no m×m storage."""
