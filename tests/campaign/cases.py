"""Random models as plain tables, and their energies without the package's help."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import product

import numpy as np
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.core import Species, Structure

import ce_groundstate as cg
from ce_groundstate.model.ewald import COULOMB
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.symmetry import space_group
from tests.models import CELLS, ROOT3, table_energies

TOLERANCE = 1e-6
GEOMETRIES = {
    **CELLS,
    "ladder": ([[3, 0, 0], [0, 90, 0], [0, 0, 90]], [[0, 0, 0], [0, 1 / 30, 0]], 1),
    "honeycomb": (
        [[3, 0, 0], [1.5, 1.5 * ROOT3, 0], [0, 0, 90]],
        [[0, 0, 0], [1 / 3, 1 / 3, 0]],
        2,
    ),
    "stacked": ([[3, 0, 0], [1.5, 1.5 * ROOT3, 0], [1.5, 0.5 * ROOT3, 4]], [[0, 0, 0]], 2),
    "centred": ([[3, 0, 0], [0, 3, 0], [1.5, 1.5, 4]], [[0, 0, 0]], 2),
    "cubic": (3 * np.eye(3), [[0, 0, 0]], 3),
    "rocksalt": (CELLS["fcc"][0], [[0, 0, 0], [0.5, 0.5, 0.5]], 3),
}


@dataclass
class Case:
    """A model as plain tables, which the references read without the package's help."""

    lattice: Lattice
    tables: list
    dimension: int
    ewald: float = 0.0
    charges: dict = field(default_factory=dict)
    symmetric: bool = False  # whether the tables have all the symmetry of the crystal

    @property
    def rounding(self):
        """What the references themselves may be off by."""
        return 1e-13 * sum(np.abs(table).max() for _, table in self.tables) + 1e-8 * self.ewald

    def model(self):
        lattice = self.lattice
        if self.charges:
            lattice = replace(lattice, charges=tuple(self.charges.items()))
        return cg.Model.from_tables(lattice, self.tables, self.ewald)

    def positions(self, supercell):
        """The cells of a supercell, and its active sites in angstrom."""
        cells = np.array(list(product(*(range(supercell[n][n]) for n in range(3)))))
        sites = (cells[:, None] + np.array(self.lattice.positions)).reshape(-1, 3)
        return cells, sites @ self.lattice.cell

    def orderings(self, supercell, configurations=None):
        """The species on each site, as indices of `names`, and the energy per site."""
        lattice = self.lattice
        configurations, energies = table_energies(lattice, self.tables, supercell, configurations)
        count = configurations.shape[1]
        names = lattice.name_index[np.arange(count) % lattice.size, configurations]
        if self.ewald:
            cells, points = self.positions(supercell)
            q = np.array([float(self.charges[name]) for name in lattice.names])[names]
            for name, at in lattice.spectators:
                points = np.vstack([points, (cells + at) @ lattice.cell])
                q = np.hstack([q, np.full((len(q), len(cells)), float(self.charges[name]))])
            units = [Species("H", 1)] * len(points)
            box = Structure(
                np.dot(supercell, lattice.cell), units, points, coords_are_cartesian=True
            )
            total = EwaldSummation(box, acc_factor=14)
            # The matrix leaves out the energy of the background that a charged cell needs.
            background = total.total_energy - total.total_energy_matrix.sum()
            pairs = total.total_energy_matrix + background / len(points) ** 2
            pairs *= COULOMB / total.CONV_FACT  # older SciPy has the constants of 2018
            energies = energies + self.ewald * ((q @ pairs) * q).sum(axis=1) / count
        return names, energies

    def lowest(self, supercells, keep=None):
        """The lowest energy at each composition, among the orderings that `keep` passes."""
        best = {}
        for supercell in supercells:
            names, energies = self.orderings(supercell)
            if keep:
                names, energies = names[keep(names)], energies[keep(names)]
            counts = (names[:, :, None] == np.arange(len(self.lattice.names))).sum(axis=1)
            order = np.argsort(energies)
            for n in order[np.unique(counts[order], axis=0, return_index=True)[1]]:
                x = tuple(Fraction(int(count), names.shape[1]) for count in counts[n])
                best[x] = min(best.get(x, np.inf), energies[n])
        return best

    def amounts(self, x, by_element):
        """A composition by the name of each species, or of each element that has several."""
        names = self.lattice.names
        stems = [re.match("[A-Za-z]+", name)[0] for name in names]
        found = Counter()
        for name, stem, value in zip(names, stems, x, strict=True):
            found[stem if by_element and stems.count(stem) > 1 else name] += value
        return dict(found)

    def is_neutral(self, x):
        active = sum(self.charges[n] * v for n, v in zip(self.lattice.names, x, strict=True))
        fixed = sum(self.charges[name] for name, _ in self.lattice.spectators)
        return active * self.lattice.size + fixed == 0


def ionic_case(generator):
    """Cations on one or two sites and a spectator anion: layered, or with an Ewald term."""
    choose = generator.choice
    kinds = [("Li+", "Al3+"), ("Li+", "Vac"), ("Li+", "Mg2+", "Al3+"), ("Mg2+", "Vac")]
    species = [kinds[choose(len(kinds))]] * int(1 + choose(2))
    size = len(species)
    cell = np.diag([3.0 * size, 3.0, choose([3.0, 6.0])])
    cell += choose([0, 1e-3, 0.3]) * generator.normal(size=(3, 3))
    positions = np.outer(np.arange(size) / size, [1, 0, 0])
    anions = positions + [0.5 / size, 0.5, choose([0.5, 0.25])]
    positions += choose([0, 1e-7, 5e-4, 0.03]) * generator.normal(size=positions.shape)

    charges = {"Li+": Fraction(1), "Mg2+": Fraction(2), "Al3+": Fraction(3), "Vac": Fraction(0)}
    charges = {name: charges[name] for name in species[0]}
    balance = -sum(charges[str(name)] for name in [*species[0], *choose(species[0], choose(2))])
    balance /= choose([n for n in (2, 3, 4) if min(charges.values()) < -balance / n])
    balance = max(balance, -max(charges.values()))
    anion = f"O{float(-balance):.2g}-"
    lattice = Lattice(species, cell, positions, [(anion, at) for at in anions])

    ewald = choose([0.0, 0.02, 0.2])
    dimension = 3 if ewald else int(1 + choose(2))
    radix, tables = len(species[0]), []
    for axis in range(dimension):
        table = 0.1 * generator.normal(size=(radix, radix))
        for p in range(size):
            cells, q = divmod(p + 1, size) if axis == 0 else (1, p)
            tables.append(([(0, 0, 0, p), (*cells * np.eye(3, dtype=int)[axis], q)], table))
    return Case(lattice, tables, dimension, ewald, charges | {anion: balance})


def redox_case(generator):
    """A metal with three valences, on a site of its own or on the ion's, and spectator oxygen."""
    choose = generator.choice
    metal = ("Mn2+", "Mn3+", "Mn4+")
    species, oxygen = [
        ([("Li+", "Vac"), metal], 2),
        ([("Li+", "Mg2+", "Vac"), metal], 2),
        ([("Li+", *metal)], 1),
        ([("Li+", "Vac", *metal)], 1),
    ][choose(4)]
    size = len(species)
    anions = [("O2-", at) for at in ([0.5, 0, 0.5], [0, 0.5, 0.5])[:oxygen]]
    lattice = Lattice(species, np.diag([3, 3.5, 4]), [[0, 0, 0], [0.5, 0.5, 0]][:size], anions)
    ewald = choose([0.0, 0.0, 0.05])
    dimension = 3 if ewald else int(1 + choose(2))
    bonds = [((0, 0, 0, 0), (0, 0, 0, 1))] if size == 2 else []
    for axis, p in product(np.eye(3, dtype=int)[:dimension], range(size)):
        bonds.append(((0, 0, 0, p), (*axis, int(choose(size)))))
    tables = []
    for bond in bonds:
        table = 0.1 * generator.normal(size=[len(species[site[3]]) for site in bond])
        if bond[0][3] == bond[1][3]:  # like charges repel, or the hull would be of charged domains
            table += 0.2 * np.eye(len(table))
        tables.append((list(bond), table))
    valence = {"Vac": 0, "Li+": 1, "Mg2+": 2, "Mn2+": 2, "Mn3+": 3, "Mn4+": 4, "O2-": -2}
    charges = {name: Fraction(valence[name]) for name in (*lattice.names, "O2-")}
    return Case(lattice, tables, dimension, ewald, charges)


def random_case(generator):
    choose = generator.choice
    cell, positions, dimension = GEOMETRIES[choose([*GEOMETRIES, "chain", "chain", "ladder"])]
    kinds = [("A", "B"), ("A", "B"), ("A", "B"), ("A", "B", "C"), ("C", "D"), ("B", "C")]
    kinds += [("A", "B", "C", "D")] * (len(positions) == 1)
    species = [kinds[choose(len(kinds))] for _ in positions]
    if len(positions) > 2 or choose(2):
        species = [species[0][: 2 if len(positions) > 2 else None]] * len(positions)
    lattice = Lattice(species, cell, positions)

    reach = 2 + (dimension == 1) * int(choose(4 if np.prod(lattice.radices) < 3 else 2))
    sites = list(
        product(*(range(reach if n < dimension else 1) for n in range(3)), range(lattice.size))
    )
    symmetry, values = choose(["none", "exact", "approximate"]), choose(["real", "ties", "mixed"])
    operations = [
        op.restricted(tuple(n < dimension for n in range(3))) for op in space_group(lattice)
    ]
    operations = list(dict.fromkeys(filter(None, operations)))[: 1 if symmetry == "none" else None]
    scale, tables = (
        10.0 ** (generator.uniform(-9, 6) if choose(2) else generator.uniform(-2, 1)),
        [],
    )
    for order in [1, *choose([2, 2, 2, 3, 3, 4, 5], 1 + choose(4))]:
        cluster = np.array(sites)[choose(len(sites), min(order, len(sites)), replace=False)]
        shape = lattice.radices[cluster[:, 3]]
        table = generator.normal(size=shape)
        if values == "ties":
            table = np.rint(table) + choose([0, 1e-7, 2e-6]) / scale * generator.normal(size=shape)
        table *= scale * (10.0 ** generator.uniform(-6, 0) if values == "mixed" else 1)
        noise = 10.0 ** generator.uniform(-13, -3) * (symmetry == "approximate")
        for operation in operations:
            copy = table * (1 + noise * generator.normal(size=shape)) / len(operations)
            tables.append((operation(cluster).tolist(), copy))

    if symmetry == "approximate":
        lattice = Lattice(species, cell + 1e-3 * generator.normal(size=(3, 3)), positions)
    lattice = Lattice(species) if choose(5) == 0 else lattice
    return Case(lattice, tables, dimension, symmetric=symmetry == "exact")


def minimum_mean_cycle(case, potentials):
    """The exact least E - mu.x of a chain, by Karp's algorithm on its de Bruijn graph."""
    lattice = case.lattice
    clusters = [
        (np.array(sites) - [min(s[0] for s in sites), 0, 0, 0], t) for sites, t in case.tables
    ]
    cells = max(2, *(sites[:, 0].max() + 1 for sites, _ in clusters))
    windows = np.indices(list(lattice.radices) * cells).reshape(lattice.size * cells, -1)
    weights = sum(table[tuple(windows[s[:, 0] * lattice.size + s[:, 3]])] for s, table in clusters)
    for p in range(lattice.size):
        weights = weights - np.array(potentials)[lattice.name_index[p, windows[p]]]
    letters = int(np.prod(lattice.radices))
    edges, nodes = np.arange(len(weights)), len(weights) // letters
    walks = [np.zeros(nodes, dtype=np.longdouble)]
    for _ in range(nodes):
        walks.append((walks[-1][edges // letters] + weights).reshape(letters, nodes).min(axis=0))
    means = (walks[-1] - np.array(walks[:-1])) / np.arange(nodes, 0, -1)[:, None]
    return float(means.max(axis=0).min()) / lattice.size
