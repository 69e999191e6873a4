"""The hulls of many fits on one lattice."""
