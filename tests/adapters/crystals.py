"""Small crystals and orderings that several adapter tests share."""

import numpy as np
from pymatgen.core import Lattice, Structure

from ce_groundstate.model.ordering import Ordering, cell_count, hermite_normal_form

FCC = 2.0 * (1 - np.eye(3))
BCC = 1.5 * (1 - 2 * np.eye(3))
SQUARE = np.diag([3.0, 3.0, 20.0])
TRIANGULAR = np.array([[3.0, 0, 0], [1.5, 1.5 * np.sqrt(3), 0], [0, 0, 20]])
CU_AU = {"Cu": 0.5, "Au": 0.5}


def crystal(cell, *sites, pbc=(True, True, True)):
    """A structure from (species, position) pairs; by default Cu/Au at the origin."""
    species, positions = zip(*(sites or [(CU_AU, (0, 0, 0))]), strict=True)
    return Structure(Lattice(cell, pbc=pbc), species, positions)


def random_ordering(model, supercell, rng):
    supercell = hermite_normal_form(supercell)
    radices = np.tile(model.lattice.radices, cell_count(supercell))
    return Ordering(supercell, tuple(rng.integers(radices)))


def energy(model, periods, occupation):
    """The energy of an occupation of a diagonal supercell, without any structure mapping."""
    return float(model.energy_of(Ordering(np.diag(periods), tuple(occupation))))
