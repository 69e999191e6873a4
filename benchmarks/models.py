"""The models that the benchmarks make for themselves."""

from itertools import product

import numpy as np

import ce_groundstate as cg
from ce_groundstate.model.lattice import Lattice


def random_pairs(dimension, pairs, seed):
    """The paper's Figure 2: a point term and the shortest pairs, each uniform in [-1, 1].

    The variables are 0/1, on a chain, a square or a cubic lattice.
    """
    generator = np.random.default_rng([dimension, pairs, seed])
    reach = range(-(28, 6, 4)[dimension - 1], (28, 6, 4)[dimension - 1] + 1)
    vectors = [v for v in product(reach, repeat=dimension) if v > (0,) * dimension]
    vectors = sorted(vectors, key=lambda v: np.dot(v, v))[:pairs]
    origin, padding = (0, 0, 0, 0), (0,) * (4 - dimension)
    tables = [([origin], [0, generator.uniform(-1, 1)])]
    tables += [([origin, v + padding], [[0, 0], [0, generator.uniform(-1, 1)]]) for v in vectors]
    return cg.Model.from_tables(Lattice([("A", "B")], 3 * np.eye(3), [[0, 0, 0]]), tables)


def kagome():
    """J1, J2, J3 = 1, 0.2, 0.15, whose ground state has 24 sites."""
    from pymatgen.core import Structure

    cell, positions = (
        [[6, 0, 0], [3, 3 * 3**0.5, 0], [0, 0, 40]],
        [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]],
    )
    return cg.from_structure(
        Structure(cell, [{"Cu": 0.5, "Au": 0.5}] * 3, positions), {1: 1, 2: 0.2, 3: 0.15}
    )


def copper_silver_gold(training_sites=5):
    """An icet fit to EMT energies at Vegard's volumes: pairs to the second shell, one triplet."""
    from ase.build import bulk
    from ase.calculators.emt import EMT
    from icet import ClusterExpansion, ClusterSpace
    from icet.tools import enumerate_structures

    constants, host = {"Cu": 3.59, "Ag": 4.06, "Au": 4.06}, bulk("Au", a=4.0)
    space, vectors, energies = ClusterSpace(host, [4.2, 3.0], list(constants)), [], []
    for atoms in enumerate_structures(host, range(1, training_sites + 1), list(constants)):
        vectors.append(space.get_cluster_vector(atoms))
        stretch = np.mean([constants[symbol] for symbol in atoms.symbols]) / 4.0
        atoms.set_cell(atoms.cell * stretch, scale_atoms=True)
        atoms.calc = EMT()
        energies.append(atoms.get_potential_energy() / len(atoms))
    return ClusterExpansion(space, np.linalg.lstsq(vectors, energies)[0])
