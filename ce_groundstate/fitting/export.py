"""A fit as the cluster expansion of icet or of smol.

With the same cutoffs their correlation functions span the same space as ours, in another basis. So
their parameters follow from the energies of random cells, by their own code and with no convention
assumed. The result must then predict cells of a shape that it has not seen.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from ..crystal.species import elements, pymatgen_species, stand_in_elements
from ..crystal.structures import ideal_atoms, occupied_sites
from ..exceptions import InputError
from ..model.lattice import IDENTITY, VACANCY, Lattice, Matrix
from ..model.ordering import Ordering, cell_count, hermite_normal_form
from .space import SLACK, ClusterSpace

_MOST_SHAPES = 40
_SHAPES = 4  # about this many give one cell for each ECI
_CELLS = 30  # of the host in the first shape, if it has one active site. Later ones are larger.
_ROUNDING = 1e-10  # eV per active site, and as much again for each eV


def to_icet(space: ClusterSpace, parameters: np.ndarray) -> Any:
    """See `Fit.to_icet`."""
    lattice = space.lattice
    symbols = elements(lattice) | stand_in_elements(lattice) | {VACANCY: "X"}
    allowed = [[symbols[name] for name in names] for names in _allowed(lattice)]
    if any(len(set(own)) < len(own) for own in allowed):
        raise InputError("icet cannot tell valences or spins of an element apart. Use to_smol.")
    if parameters[space.is_ewald].any():
        raise InputError("icet has no Ewald term. Fit with ewald=False, or use to_smol.")

    with _library("icet") as icet:
        cell = ideal_atoms(lattice, Ordering(IDENTITY, (0,) * lattice.size))
        theirs = icet.ClusterSpace(cell, _cutoffs(space) or [SLACK], allowed)

        def features(cells: Sequence[Ordering]) -> np.ndarray:
            return np.array([theirs.get_cluster_vector(ideal_atoms(lattice, c)) for c in cells])

        per_active_site = _same_energies(space, parameters, features)
        return icet.ClusterExpansion(theirs, per_active_site * lattice.size / len(cell))


def to_smol(space: ClusterSpace, parameters: np.ndarray) -> Any:
    """See `Fit.to_smol`."""
    from pymatgen.core import Structure

    lattice, species = space.lattice, pymatgen_species(space.lattice)
    if len(set(species.values())) < len(species):
        raise InputError("smol cannot tell two species of this fit apart. Give each its own spin.")
    cell = np.array(lattice.cell)
    _, positions = occupied_sites(lattice, Ordering(IDENTITY, (0,) * lattice.size))
    shares = [
        {species[name]: 1 / len(names) for name in names if name != VACANCY}
        for names in _allowed(lattice)
    ]

    with _library("smol", ".cofe") as cofe:
        host = Structure(cell, shares, positions, coords_are_cartesian=True, to_unit_cell=True)
        cutoffs = dict(enumerate(_cutoffs(space), 2)) or {2: SLACK}
        size = "volume" if VACANCY in lattice.names else "num_sites"  # how smol finds a supercell
        theirs = cofe.ClusterSubspace.from_cutoffs(host, cutoffs, supercell_size=size)
        sites = cofe.space.get_allowed_species(host)
        codes = [
            [own.index(species[name]) if name != VACANCY else len(own) - 1 for name in names]
            for own, names in zip(sites, _allowed(lattice), strict=True)
        ]

        def features(cells: Sequence[Ordering]) -> np.ndarray:
            matrix = np.array(cells[0].supercell)
            processor = import_module("smol.moca").ClusterExpansionProcessor(
                theirs, matrix, np.zeros(len(theirs))
            )
            # smol lists all copies of one site of the host, then those of the next.
            p = np.repeat(range(len(host)), processor.size)
            apart = (processor.structure.cart_coords - np.array(positions)[p]) @ np.linalg.inv(cell)
            own = np.column_stack([np.rint(apart).astype(int), p])[p < lattice.size]
            rows = []
            for ordering in cells:
                occupancy = np.zeros(len(p), dtype=np.int32)
                occupancy[: len(own)] = [
                    codes[n][s] for n, s in zip(own[:, 3], ordering.at(own), strict=True)
                ]
                rows.append(processor.compute_feature_vector(occupancy) / len(own))
            return np.array(rows)

        coefs = _same_energies(space, np.where(space.is_ewald, 0, parameters), features)
        if (ewald := parameters[space.is_ewald]).any():
            theirs.add_external_term(import_module("smol.cofe.extern").EwaldTerm())
            coefs = np.append(coefs, ewald)
        return cofe.ClusterExpansion(theirs, coefs)


@contextmanager
def _library(name: str, part: str = "") -> Iterator[Any]:
    try:
        module = import_module(name + part)
    except ImportError:
        raise InputError(
            f'This needs {name}. Install it with: pip install "ce-groundstate[{name}]"'
        ) from None
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            yield module
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{name} cannot hold this fit: {error}") from None


def _allowed(lattice: Lattice) -> list[tuple[str, ...]]:
    return [*lattice.species, *((name,) for name, _ in lattice.spectators)]


def _cutoffs(space: ClusterSpace) -> list[float]:
    """Just beyond the largest cluster of each order."""
    orders = range(2, space.orders.max() + 1)
    return [float(space.diameters[space.orders >= order].max()) + SLACK for order in orders]


def _same_energies(
    space: ClusterSpace,
    parameters: np.ndarray,
    features: Callable[[Sequence[Ordering]], np.ndarray],
) -> np.ndarray:
    """The x for which ``features(cells) @ x`` is the energy per active site.

    All the cells of one call have the same supercell.
    """
    rng, lattice = np.random.default_rng(0), space.lattice
    ours, theirs, solution = [], [], None
    for shape in range(_MOST_SHAPES):
        supercell = _random_supercell(2 + _CELLS // lattice.size + shape, rng)
        radices = np.tile(lattice.radices, cell_count(supercell))
        count = 10 + len(parameters) // _SHAPES
        cells = [Ordering(supercell, tuple(rng.integers(radices))) for _ in range(count)]
        ours.append(space.correlations(cells))
        theirs.append(features(cells))
        energies = ours[-1] @ parameters
        if solution is not None and np.allclose(
            theirs[-1] @ solution, energies, rtol=_ROUNDING, atol=_ROUNDING
        ):
            return solution
        # In a small cell two clusters can coincide, and then its energies do not separate them.
        if np.linalg.matrix_rank(np.vstack(ours)[:, ~space.is_ewald]) == (~space.is_ewald).sum():
            solution = np.linalg.lstsq(np.vstack(theirs), np.vstack(ours) @ parameters)[0]
    raise ValueError(
        "its clusters do not give the same energies. It may find another symmetry in the host, "
        "so give the host's coordinates more exactly."
    )


def _random_supercell(cells: int, rng: np.random.Generator) -> Matrix:
    """One with at least this many cells, and at most twice as many."""
    reach = round(cells ** (1 / 3)) + 1
    while True:
        matrix = rng.integers(-reach, reach + 1, size=(3, 3))
        if cells <= round(abs(np.linalg.det(matrix))) <= 2 * cells:
            return hermite_normal_form(matrix)
