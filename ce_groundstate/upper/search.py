"""The search over supercells, from a first ordering at each corner on: the upper bound."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache

import numpy as np

from ..budget import Budget, OutOfTime
from ..exceptions import InputError
from ..minimize.maxsat import maxsat_minimum
from ..minimize.polynomial import MOST_TABLE_BITS, Polynomial, lowest_by_group
from ..minimize.scan import Scan
from ..minimize.tabu import tabu_search
from ..model.basis import by_variable
from ..model.composition import CompositionSpace, Constraint, integer_tallies, kinds
from ..model.correlations import rounding_noise
from ..model.equivalence import cell_operations, cell_permutations
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice, Matrix, as_matrix
from ..model.ordering import Ordering, cell_count
from .fold import fold, on_orbits
from .supercells import random_orbits

SYMMETRY_FROM_BITS = 21  # below this, finding a cell's symmetry costs more than it saves

_MOST_CELLS = 400  # a corner that needs more most likely comes from a rounded decimal


@dataclass
class Findings:
    """The lowest ordering met at each composition, with its energy per active site."""

    best: dict[tuple[int, ...], tuple[float, Ordering]] = field(default_factory=dict)
    complete: bool = False
    noise: float = 0.0  # rounding alone must not displace the ordering found first

    def record(
        self, lattice: Lattice, supercell: Matrix, energies: np.ndarray, configurations: np.ndarray
    ) -> None:
        """Keep the configurations of a supercell that are lower. The energies are totals."""
        counts = species_counts(lattice, configurations)
        counts //= np.gcd.reduce(counts, axis=1, keepdims=True)
        per_site = (energies / configurations.shape[1]).tolist()
        for n, (key, energy) in enumerate(zip(map(tuple, counts.tolist()), per_site, strict=True)):
            known = self.best.get(key)
            if known is None or energy < known[0] - self.noise:
                self.best[key] = energy, Ordering(supercell, configurations[n])


def species_counts(lattice: Lattice, configurations: np.ndarray) -> np.ndarray:
    """How many of each of `Lattice.names` each configuration of a supercell has."""
    names = lattice.name_index[np.arange(configurations.shape[1]) % lattice.size, configurations]
    return (names[:, :, None] == np.arange(len(lattice.names))).sum(axis=1)


def possible_counts(lattice: Lattice, cells: int) -> list[tuple[int, ...]]:
    """Every row that `species_counts` can give in this many cells."""
    found = {(0,) * len(lattice.names)}
    for site in lattice.species * cells:
        indices = [lattice.names.index(name) for name in site]
        found = {(*c[:n], c[n] + 1, *c[n + 1 :]) for c in found for n in indices}
    return sorted(found)


def per_site(lattice: Lattice, by_name: np.ndarray, supercell: Matrix) -> np.ndarray:
    """Values for `Lattice.names` as values [site, species] in a supercell."""
    return np.tile(by_name[lattice.name_index], (cell_count(supercell), 1))


def equation_tallies(lattice: Lattice, equations: Sequence[Constraint], cells: int) -> np.ndarray:
    """tallies[site, species, k] that sum to zero over the orderings that obey the equations."""
    return np.tile(integer_tallies(lattice, [e.walls[0] for e in equations]), (cells, 1, 1))


def tilted(lattice: Lattice, polynomial: Polynomial, potentials: np.ndarray) -> Polynomial:
    """A folded Hamiltonian less the chemical potential of each site's species."""
    cells = polynomial.size // lattice.size
    one = polynomial.one
    means, slopes = by_variable(lattice, -potentials[lattice.name_index])
    points = np.full((one + 1, polynomial.terms.shape[1]), one)
    points[:, 0] = np.arange(one + 1)
    weights = np.concatenate([polynomial.weights, np.tile(slopes, cells), [cells * means.sum()]])
    return Polynomial(polynomial.radices, np.concatenate([polynomial.terms, points]), weights)


def cell_scan(model: Hamiltonian, supercell: Matrix, polynomial: Polynomial) -> Scan:
    """A scan of a supercell, which uses its symmetry where that pays."""
    large = polynomial.bits >= SYMMETRY_FROM_BITS
    return Scan(polynomial, cell_permutations(model, supercell) if large else None)


def _composition_labels(lattice: Lattice, supercell: Matrix) -> np.ndarray:
    """labels[site, species] whose sum, a 64-bit hash, tells compositions apart."""
    codes = np.random.default_rng(0).integers(2**62, size=len(lattice.names))
    return per_site(lattice, codes, supercell)


@lru_cache(maxsize=32)
def composition_groups(lattice: Lattice, cells: int) -> np.ndarray:
    """The number of each configuration's composition, with the last site changing fastest."""
    sums = np.zeros(1, dtype=np.int64)
    labels = _composition_labels(lattice, ((cells, 0, 0), (0, 1, 0), (0, 0, 1)))
    for row, radix in zip(labels, np.tile(lattice.radices, cells), strict=True):
        sums = (sums[:, None] + row[:radix]).ravel()
    return np.unique(sums, return_inverse=True)[1]


def solve_cells(
    model: Hamiltonian,
    supercells: Iterable[Matrix],
    budget: Budget,
    *,
    potentials: np.ndarray | None = None,
    ceiling: float = math.inf,
    engine: str = "scan",
) -> Findings:
    """Solve each supercell exactly: at every composition, or at the given chemical potentials.

    In the second case, only orderings whose E - mu.x is below `ceiling` need be found.
    """
    lattice = model.lattice
    findings = Findings(noise=rounding_noise([model], tolerance=0))
    with suppress(OutOfTime):
        for supercell in map(as_matrix, supercells):
            budget.check()
            polynomial = fold(model, supercell)
            if potentials is not None:
                goal = tilted(lattice, polynomial, potentials)
                if engine == "maxsat":
                    found = maxsat_minimum(goal, budget=budget)[None]
                else:
                    limit = min(ceiling * goal.size, 1e300)
                    scan = cell_scan(model, supercell, goal)
                    _, found = scan.lowest(goal.weights, 1, limit, budget)
                energies = polynomial(found)
            elif engine == "maxsat":
                found = np.array(list(maxsat_by_composition(lattice, polynomial, budget)))
                energies = polynomial(found)
            elif polynomial.bits <= MOST_TABLE_BITS:
                groups = composition_groups(lattice, cell_count(supercell))
                energies, found = lowest_by_group(polynomial, groups)
            else:
                scan = cell_scan(model, supercell, polynomial)
                labels = _composition_labels(lattice, supercell)
                energies, found = scan.by_label(polynomial.weights, labels, budget)
            findings.record(lattice, supercell, energies, found)
        findings.complete = True
    return findings


def maxsat_by_composition(
    lattice: Lattice, polynomial: Polynomial, budget: Budget, constraints: Sequence[Constraint] = ()
) -> Iterator[np.ndarray]:
    """The lowest configuration of a folded Hamiltonian at each composition that is allowed."""
    cells = polynomial.size // lattice.size
    names = np.tile(lattice.name_index, (cells, 1))
    for counts in possible_counts(lattice, cells):
        x = tuple(Fraction(count, polynomial.size) for count in counts)
        if all(constraint.holds(x) for constraint in constraints):
            yield maxsat_minimum(polynomial, names, np.array(counts), budget)


def explore_cells(
    model: Hamiltonian,
    supercells: Iterable[Matrix],
    budget: Budget,
    *,
    potentials: np.ndarray,
    equations: Sequence[Constraint],
    sweeps: int,
    seed: int,
    orbits: Sequence[int] = (),
    start: Ordering | None = None,
) -> Findings:
    """Tabu search in each supercell at each row of chemical potentials, `sweeps` moves a site.

    Parameters
    ----------
    orbits
        For each of these numbers, only the orderings with a random space group are searched, which
        leaves about so many orbits of sites. Most ground states are symmetric, and a hundred sites
        are then no harder than twenty.
    start
        Where the walks begin, in place of random configurations. It must fit the supercells.
    """
    lattice = model.lattice
    findings = Findings(noise=rounding_noise([model], tolerance=0))
    generator = np.random.default_rng(seed)
    slopes = by_variable(lattice, -potentials[:, lattice.name_index])[1]
    with suppress(OutOfTime):
        for supercell in map(as_matrix, supercells):
            budget.check()
            whole, cells = fold(model, supercell), cell_count(supercell)
            fields, tallies = np.tile(slopes, cells), equation_tallies(lattice, equations, cells)
            operations = cell_operations(model, supercell) if orbits else np.zeros(0)
            drawn = (random_orbits(operations, supercell, most, generator) for most in orbits)
            for orbit_of in {each.tobytes(): each for each in drawn}.values() or [
                np.arange(whole.size)
            ]:
                budget.check()
                _, members, sizes = np.unique(orbit_of, return_index=True, return_counts=True)
                polynomial = whole if len(members) == whole.size else on_orbits(whole, orbit_of)
                variables = np.flatnonzero(np.isin(whole.site_of, members))
                starts = polynomial.random(len(slopes), generator)
                if start is not None:
                    starts[:] = np.array(start.on(supercell).occupation)[members]
                _, found = tabu_search(
                    polynomial,
                    starts,
                    sweeps * polynomial.size,
                    int(generator.integers(2**31)),
                    fields=fields[:, variables] * sizes[polynomial.site_of[:-1]],
                    tallies=tallies[members] * sizes[:, None, None] if equations else None,
                )
                findings.record(lattice, supercell, polynomial(found), found[:, orbit_of])
        findings.complete = True
    return findings


def corner_orderings(model: Hamiltonian, space: CompositionSpace) -> list[Ordering]:
    """An ordering, in as few cells as can be, at each of the space's corners."""
    lattice = model.lattice
    orderings = []
    for x, shares in space.corners.items():
        slots = [(kind, s) for kind in kinds(lattice) for s in range(len(kind))]
        per_cell: list[Fraction] = [
            share * kinds(lattice)[kind] for share, (kind, _) in zip(shares, slots, strict=True)
        ]
        cells = math.lcm(*(count.denominator for count in per_cell))
        if cells > _MOST_CELLS:
            described = ", ".join(f"x({n}) = {v}" for n, v in zip(lattice.names, x, strict=True))
            raise InputError(
                f"The constraints call for an ordering with {described}, which takes {cells} "
                "cells. Give them as simple fractions, such as 1/3 for 0.333."
            )
        occupation = np.zeros((cells, lattice.size), dtype=int)
        for kind in kinds(lattice):
            counts = [
                int(n * cells) for n, slot in zip(per_cell, slots, strict=True) if slot[0] == kind
            ]
            columns = [p for p, names in enumerate(lattice.species) if names == kind]
            occupation[:, columns] = np.repeat(np.arange(len(kind)), counts).reshape(cells, -1)
        diagonal = [1, 1, 1]
        diagonal[model.axes.index(True)] = cells
        orderings.append(Ordering(tuple(np.diag(diagonal)), tuple(occupation.ravel())))
    return orderings
