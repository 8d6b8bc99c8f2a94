"""Checking that an S has its structure and rank, and lies at its distance."""
