"""Small crystals and orderings that several adapter tests share."""

import numpy as np
from pymatgen.core import Lattice, Species, Structure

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


SKEW = [[4.1, 0, 0], [0.4, 4.5, 0], [0.3, -0.5, 5.2]]


def rock_salt(cations):
    return Structure(2.1 * (1 - np.eye(3)), [cations, "O2-"], [[0, 0, 0], [0.5, 0.5, 0.5]])


def two_sites():
    """Lithium on two sites with different occupancies."""
    species = [{"Li+": 0.25}, {"Li+": 0.75}, "Cl-"]
    return Structure(SKEW, species, [[0, 0, 0], [0.4, 0.5, 0.1], [0.6, 0.1, 0.55]])


def two_lithium_sites(labels):
    """P4/mmm, with Li at 0.5 on two sites that no symmetry relates."""
    places = [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0, 0], [0, 0.5, 0]]
    species = [{"Li+": 0.5}] * 2 + [Species("Cl", -0.5)] * 2
    return Structure(Lattice.tetragonal(4, 5), species, places, labels=labels)
