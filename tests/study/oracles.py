"""Hosts, hidden energies, and hulls by brute force."""

from functools import cache
from itertools import product

import numpy as np
from pymatgen.core import Lattice, Structure
from scipy.optimize import linprog

import ce_groundstate as cg
from ce_groundstate.model.equivalence import canonical
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.results.state import State
from ce_groundstate.upper.supercells import supercells

CUTOFFS = [5.0, 3.0]  # short ones keep the tests quick


def fcc(species=None, a=3.8):
    cell = Lattice(a / 2 * (1 - np.eye(3)))
    return Structure(cell, [species or {"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])


def cathode():
    """Two Li sites for each Mn, which has three valences."""
    species = [{"Li+": 0.5}, {"Li+": 0.5}, {"Mn2+": 0.3, "Mn3+": 0.4, "Mn4+": 0.3}, "O2-", "O2-"]
    places = [[1 / 3, 2 / 3, 0.38], [2 / 3, 1 / 3, 0.62], [0, 0, 0], [1 / 3, 2 / 3, 0.8]]
    return Structure(Lattice.hexagonal(3.1, 5.3), species, [*places, [2 / 3, 1 / 3, 0.2]])


def pair_energy(atoms, shells=((2.69, 0.04), (3.8, -0.006), (4.65, 0.004))):
    """The total energy of an Ising model on fcc, from a neighbour list and with large zeros."""
    from ase.neighborlist import neighbor_list

    spins = np.where(atoms.symbols == "Au", 1.0, -1.0)
    i, j, distances = neighbor_list("ijd", atoms, 5.0)
    total = sum(J * (spins[i] * spins[j])[abs(distances - r) < 0.05].sum() / 2 for r, J in shells)
    return float(total - 310.5 * len(atoms) + 77.7 * spins.sum())


@cache
def every_state(model, cells):
    """Each distinct ordering of up to so many cells."""
    found = {
        canonical(model, Ordering(supercell, occupation))
        for n in range(1, cells + 1)
        for supercell in supercells(model, n)
        for occupation in product(*map(range, model.lattice.radices.tolist() * n))
    }
    ordered = sorted(found, key=lambda o: (len(o.occupation), o.supercell, o.occupation))
    return [State(model, ordering, 0.0, np.inf, False) for ordering in ordered]


def fcc_states(cells):
    return every_state(cg.from_structure(fcc(), {}), cells)


def deepest_fall(states, others, energies):
    """How far the lowest of the others lies below the hull of the states, by linear programs."""
    x = np.array([list(state.fractions.values()) for state in states]).T
    own = [state.energy for state in states]
    heights = [linprog(own, A_eq=x, b_eq=list(s.fractions.values())).fun for s in others]
    return max(np.subtract(heights, energies))
