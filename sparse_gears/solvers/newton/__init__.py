"""The Newton route: descend along the singular polynomials, held as the zeros of det S at a few nodes."""
