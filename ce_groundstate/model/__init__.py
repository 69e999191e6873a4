"""The lattice model of the paper's Eq. 1: integers and arrays, no input or output."""
