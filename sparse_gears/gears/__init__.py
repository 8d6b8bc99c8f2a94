"""GEARS: alternating least squares on S = U∧V, and what speeds it up."""
