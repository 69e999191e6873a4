"""The upper bound: periodic orderings, from supercells and from tiling."""
