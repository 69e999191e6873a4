"""Tasks that are built on whole searches: a refit, and the transformations for pymatgen."""
