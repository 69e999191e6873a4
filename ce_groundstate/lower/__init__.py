"""The lower bound: the Hamiltonian as a sum of parts with known minima (Eq. 12 and 14)."""
