"""The loop from calculations to a converged hull."""
