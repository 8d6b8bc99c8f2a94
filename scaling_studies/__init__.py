"""Measurements of speed, memory and accuracy. Run one with `python -m scaling_studies.NAME`."""
