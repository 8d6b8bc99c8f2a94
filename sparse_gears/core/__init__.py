"""What every method shares: the problem, the options, the budget and the solution."""
