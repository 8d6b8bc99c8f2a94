"""Choosing the methods for a problem, running them, and keeping the best answer."""
