"""Jitted arithmetic."""
