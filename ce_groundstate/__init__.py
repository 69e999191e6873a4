"""Find and prove the ground states of cluster expansions on the infinite lattice."""
