"""Small models, and slow but obvious answers to compare with."""

import math
from fractions import Fraction
from functools import cache
from itertools import product

import numpy as np

from ce_groundstate import Model
from ce_groundstate.model.composition import neutrality
from ce_groundstate.model.geometry import cartesian, sites_within
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.ordering import Ordering, cell_count

ROOT3 = 3**0.5
CELLS = {
    "chain": ([[3, 0, 0], [0, 90, 0], [0, 0, 90]], [[0, 0, 0]], 1),
    "square": ([[3, 0, 0], [0, 3, 0], [0, 0, 90]], [[0, 0, 0]], 2),
    "triangular": ([[3, 0, 0], [1.5, 1.5 * ROOT3, 0], [0, 0, 90]], [[0, 0, 0]], 2),
    "kagome": (
        [[6, 0, 0], [3, 3 * ROOT3, 0], [0, 0, 90]],
        [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]],
        2,
    ),
    "fcc": ([[0, 2, 2], [2, 0, 2], [2, 2, 0]], [[0, 0, 0]], 3),
    "bcc": ([[-1.5, 1.5, 1.5], [1.5, -1.5, 1.5], [1.5, 1.5, -1.5]], [[0, 0, 0]], 3),
}
SPINS = np.array([[1.0, -1.0], [-1.0, 1.0]])

# Edges (right, top, left, bottom), from Jeandel and Rao, arXiv:1506.06492.
WANG_TILES = [
    (2, 4, 2, 1), (2, 2, 2, 0), (1, 1, 3, 1), (1, 2, 3, 2), (3, 1, 3, 3), (0, 1, 3, 1),
    (0, 0, 0, 1), (3, 1, 0, 2), (0, 2, 1, 2), (1, 2, 1, 4), (3, 3, 1, 2),
]  # fmt: skip


def shell_model(name, tables, species=("Cu", "Au"), points=None):
    """The energy table (or, for a number J, J s s) on every bond of each neighbour shell."""
    cell, positions, dimension = CELLS[name]
    lattice = Lattice([species] * len(positions), cell, positions)
    axes = tuple(n < dimension for n in range(3))
    clusters = []
    for p in range(lattice.size):
        home = np.array([0, 0, 0, p])
        sites, distances = sites_within(lattice, cartesian(lattice, home), 15, axes)
        for shell, table in zip(np.unique(distances.round(3))[1:], tables, strict=False):
            table = np.asarray(table) if np.ndim(table) else table * SPINS
            clusters += [([home, s], table / 2) for s in sites[distances.round(3) == shell]]
        clusters += [] if points is None else [([home], np.array(points))]
    return Model.from_tables(lattice, clusters)


def kagome():
    return shell_model("kagome", [1, 0.2, 0.15])


def jeandel_rao():
    right, top, left, bottom = np.transpose(WANG_TILES)
    lattice = Lattice([tuple(f"T{n}" for n in range(11))])
    tables = [
        ([(0, 0, 0, 0), (1, 0, 0, 0)], 1.0 * (right[:, None] != left)),
        ([(0, 0, 0, 0), (0, 1, 0, 0)], 1.0 * (top[:, None] != bottom)),
    ]
    return Model.from_tables(lattice, tables)


def random_clusters(seed, dimension, radices, count=4, reach=2):
    """A lattice with no geometry and random tables, as arguments for `Model.from_tables`."""
    generator = np.random.default_rng(seed)
    names = iter("ABCDEFGHIJ")
    lattice = Lattice([tuple(next(names) for _ in range(radix)) for radix in radices])
    ranges = [range(reach if n < dimension else 1) for n in range(3)]
    sites = list(product(*ranges, range(len(radices))))
    tables = []
    for n in range(count):
        order = min(len(sites), 2 + n % 2)
        cluster = [sites[k] for k in generator.choice(len(sites), order, replace=False)]
        tables.append((cluster, generator.normal(size=[radices[site[3]] for site in cluster])))
    return lattice, tables


def all_supercells(dimension, most):
    """Every Hermite normal form of up to `most` cells, with no use of symmetry."""
    sizes = [range(1, most + 1 if n < dimension else 2) for n in range(3)]
    for a, c, f in product(*sizes):
        if a * c * f <= most:
            skews = range(a if dimension > 1 else 1), range(a if dimension > 2 else 1)
            for b, d, e in product(*skews, range(c if dimension > 2 else 1)):
                yield ((a, 0, 0), (b, c, 0), (d, e, f))


def table_energies(lattice, tables, supercell, configurations=None):
    """A supercell's configurations (all, by default) and their energies per site."""
    cells = list(product(*(range(supercell[n][n]) for n in range(3))))
    adjugate = np.rint(np.linalg.inv(supercell) * len(cells)).astype(int)

    def wrapped(cells):
        return np.dot(cells, adjugate) % count @ count ** np.arange(3)

    count = len(cells)
    keys = wrapped(cells)
    by_key = np.argsort(keys)
    radices = [len(names) for names in lattice.species] * len(cells)
    if configurations is None:
        configurations = np.indices(radices).reshape(len(radices), -1).T
    configurations = np.array(configurations)
    energies = np.zeros(len(configurations))
    for sites, table in tables:
        sites = np.array(sites)
        found = np.searchsorted(keys[by_key], wrapped(np.array(cells)[:, None] + sites[:, :3]))
        species = configurations.T[(by_key[found] * lattice.size + sites[:, 3]).T]
        energies += np.asarray(table)[tuple(species)].sum(axis=0)
    return configurations, energies / len(radices)


def brute_force(lattice, tables, dimension=3, most=1, only=None):
    """The lowest energy at each composition in all supercells of up to `most` cells, or one."""
    best = {}
    for supercell in all_supercells(dimension, most) if only is None else [only]:
        configurations, energies = table_energies(lattice, tables, supercell)
        sites = configurations.shape[1]
        names = lattice.name_index[np.arange(sites) % lattice.size, configurations]
        counts = (names[:, :, None] == np.arange(len(lattice.names))).sum(axis=1)
        order = np.argsort(energies)
        for n in order[np.unique(counts[order], axis=0, return_index=True)[1]]:
            x = tuple(Fraction(int(count), sites) for count in counts[n])
            best[x] = min(best.get(x, np.inf), energies[n])
    return best


def hull_energy(hull, x):
    """A hull's energy at the fractions x."""
    phases = hull.at(dict(zip(hull.model.lattice.names, x, strict=True)))
    return sum(amount * state.energy for state, amount in phases)


def lower_bound(result, x):
    """The highest certified plane at the fractions x."""
    x = np.array(x, dtype=float)
    return max(c.bound + x @ c.chemical_potentials for c in result.certificates)


def assert_nothing_neutral_is_lower(hull, cells):
    model, lowest, seen = hull.model, {}, 0
    is_neutral = cache(neutrality(model.lattice).holds)
    for supercell in all_supercells(3, cells):
        for occupation in np.ndindex(*list(model.lattice.radices) * cell_count(supercell)):
            ordering = Ordering(supercell, occupation)
            if is_neutral(x := ordering.fractions(model.lattice)):
                lowest[x] = min(lowest.get(x, math.inf), float(model.energy_of(ordering)))
                seen += 1
    assert seen > 10
    for x, energy in lowest.items():
        assert energy >= hull_energy(hull, x) - 1e-7  # coordinates are not quite symmetric
        assert energy >= lower_bound(hull, x) - 1e-12
