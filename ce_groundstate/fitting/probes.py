"""The cells whose energies a code is asked for, and why they may be no cluster expansion.

Each function after `differ` tests one cause with a few more calls, and returns it with its remedy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from ..checks import quote
from ..crystal.structures import ideal_atoms
from ..exceptions import InputError
from ..model.geometry import cartesian, sites_within
from ..model.lattice import Lattice, Matrix, as_matrix
from ..model.ordering import Ordering, cell_count, hermite_normal_form, site_index
from ..model.symmetry import Operation

AGREEMENT = 1e-9
"""eV per active site: a thousandth of a proof's default tolerance."""

ROUNDING = 1e-12
"""Of an energy: what a sum over a large cell can lose in double precision."""

MOST_ATOMS = 50_000
"""In a probe cell. Pairs to 15 A on fcc need under 5,000."""

_FEWEST_SITES = 25  # in a smaller cell, random probes could all lack some species
_TEST_GROWTH = ((1, 2, 1), (2, 1, 3))  # further repeats of each test cell, in two unlike shapes
_TESTS_PER_CELL = 5
_SHELLS = 12  # beyond the cutoffs, that are tested for an interaction
_SYMMETRY_TESTS = 4  # in one small cell, two directions can have as many bonds by chance
_FEW_DIGITS = 1e-6  # of the energy: a mismatch that single precision, or printing, explains
_SAME_DISTANCE = 3  # decimals, in angstrom
_LARGEST_GROUP = 7  # sites that are tested for a joint interaction, which takes 2^7 calls
_NO_EXPANSION = (
    "A many-body potential such as EMT, or a code that relaxes the atoms, is no cluster expansion. "
    "Fit one to its energies instead."
)


class Prober:
    """Asks a code for the energies of orderings on its host.

    Parameters
    ----------
    lattice, periodic
        The host, and the vectors along which it repeats.
    energy
        An ASE calculator, or a function of ``Atoms``.
    reach
        The longest distance within a cluster, in angstrom.
    """

    def __init__(
        self, lattice: Lattice, periodic: tuple[bool, ...], energy: Any, reach: float
    ) -> None:
        self.lattice = lattice
        self.periodic = periodic
        self.reach = reach
        self._energy = energy
        self._rng = np.random.default_rng(0)

        # In a cell over twice as wide as any cluster, no two clusters have the same sites. A code
        # that takes only the nearest image of each atom is then right as well.
        spacings = 1 / np.linalg.norm(np.linalg.inv(np.array(lattice.cell)), axis=0)
        repeats = np.floor(2 * reach / spacings).astype(int) + 1
        while cell_count(self._supercell(repeats)) * lattice.size < _FEWEST_SITES:
            repeats += 1
        self.probe_cell = self._supercell(repeats)
        self.test_cells = [self._supercell(repeats + growth) for growth in _TEST_GROWTH]
        atoms = cell_count(self.probe_cell) * (lattice.size + len(lattice.spectators))
        if atoms > MOST_ATOMS:
            raise InputError(
                f"These cutoffs need cells of {atoms:,} sites, over the limit of {MOST_ATOMS:,}. "
                "Check that they are in angstrom, and give the host in a compact primitive cell."
            )

    def _supercell(self, repeats: np.ndarray) -> Matrix:
        return as_matrix(np.diag(np.where(self.periodic, repeats, 1)))

    def random(self, supercell: Matrix) -> Ordering:
        """An ordering in which every species is as likely as any other."""
        radices = np.tile(self.lattice.radices, cell_count(supercell))
        return Ordering(supercell, tuple(self._rng.integers(radices)))

    def tests(self) -> list[Ordering]:
        """Orderings unlike the probes: in larger cells, and at any composition."""
        orderings = []
        for supercell in self.test_cells:
            cells = cell_count(supercell)
            for _ in range(_TESTS_PER_CELL):
                columns = [
                    self._rng.choice(radix, cells, p=self._rng.dirichlet(np.ones(radix)))
                    for radix in self.lattice.radices
                ]
                orderings.append(Ordering(supercell, tuple(np.transpose(columns).ravel())))
        # Each species also fills its sites, since special cases in a code hide at the ends.
        for code in range(self.lattice.radices.max()):
            pure = np.minimum(code, self.lattice.radices - 1)
            orderings.append(Ordering(supercell, tuple(np.tile(pure, cells))))
        return orderings

    def total(self, ordering: Ordering) -> float:
        """The code's energy of the whole cell."""
        atoms = ideal_atoms(self.lattice, ordering, self.periodic)
        formula = atoms.get_chemical_formula()
        try:
            if hasattr(self._energy, "get_potential_energy"):
                atoms.calc = self._energy
                value = atoms.get_potential_energy()
            else:
                value = self._energy(atoms)
        except Exception as error:
            raise InputError(
                f"energy failed on a cell of {formula} ({type(error).__name__}: {error}). It must "
                "take any supercell of the host, with its sites in any order and X for a vacancy. "
                "If a calculator is tied to one cell, give a function that makes one for each."
            ) from error
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(
                f"energy returned {quote(value)} for a cell of {formula}. It must return the "
                "cell's energy as one finite number, in eV."
            )
        return float(value)

    def per_site(self, ordering: Ordering) -> float:
        """The code's energy in eV per active site."""
        return self.total(ordering) / len(ordering.occupation)


def differ(first: float, second: float) -> bool:
    """Whether two energies per active site are further apart than rounding explains."""
    return abs(first - second) > AGREEMENT + ROUNDING * abs(first)


def faulty_energy(prober: Prober) -> str | None:
    """An energy that is not a property of the infinite crystal, whatever its clusters."""
    ordering = prober.random(prober.probe_cell)
    energy = prober.per_site(ordering)
    prober.total(prober.random(prober.probe_cell))  # or a calculator would answer from memory
    if differ(energy, prober.per_site(ordering)):
        return (
            "The code gives one cell two different energies. Remove its noise, or whatever it "
            "remembers from one call to the next."
        )
    twice = np.array(ordering.supercell)
    twice[prober.periodic.index(True)] *= 2
    doubled = prober.per_site(ordering.on(as_matrix(twice)))
    if math.isclose(energy, 2 * doubled, rel_tol=_FEW_DIGITS) and energy:
        return (
            "A cell and its double have the same energy, so that is probably per atom or per "
            "site. Return the energy of the whole cell."
        )
    return None


def kept_operations(prober: Prober, operations: Sequence[Operation]) -> list[Operation]:
    """Those symmetries of the host that keep the code's energies of some random orderings."""
    orderings = [prober.random(prober.probe_cell) for _ in range(_SYMMETRY_TESTS)]
    energies = [prober.per_site(ordering) for ordering in orderings]

    def keeps(operation: Operation) -> bool:
        images = (_image(ordering, operation) for ordering in orderings)
        return not any(map(differ, energies, map(prober.per_site, images)))

    return [operations[0], *filter(keeps, operations[1:])]


def _image(ordering: Ordering, operation: Operation) -> Ordering:
    supercell = hermite_normal_form(np.dot(ordering.supercell, np.transpose(operation.rotation)))
    occupation = np.empty(len(ordering.occupation), dtype=int)
    moved = site_index(supercell, len(operation.images), operation(ordering.sites))
    occupation[moved] = ordering.occupation
    return Ordering(supercell, tuple(occupation))


def too_few_digits(mismatch: float, energy: float) -> str | None:
    """A mismatch so small that it is likely to be rounding."""
    if mismatch > _FEW_DIGITS * max(abs(energy), 1.0):
        return None
    return (
        "That is small enough to be rounding, as in single precision or a printed number. Return "
        "every digit in double precision. If it does, a weak cluster is beyond the cutoffs."
    )


def many_body(prober: Prober, order: int) -> str | None:
    """An interaction of more than `order` sites, which no longer cutoff can describe."""
    if order >= _LARGEST_GROUP:
        return None
    ordering = prober.random(prober.probe_cell)
    group = list(_nearest_images(prober, ordering, 0))[: order + 1]
    if not _interact(prober, ordering, *group):
        return None
    return (
        f"{order + 1} neighbouring sites interact as a group, so longer cutoffs cannot help. If "
        f"the code is a cluster expansion, add a cutoff for its clusters of more than {order} "
        f"sites. {_NO_EXPANSION}"
    )


def longer_range(prober: Prober) -> str | None:
    """An interaction between sites that are further apart than every cutoff."""
    ordering = prober.random(prober.test_cells[-1])
    beyond = {  # one pair for each distance
        round(distance, _SAME_DISTANCE): (distance, p, other)
        for p in range(prober.lattice.size)
        for other, distance in _nearest_images(prober, ordering, p).items()
        if distance > prober.reach + 10**-_SAME_DISTANCE
    }
    pairs = sorted(beyond.values())
    if pairs and _interact(prober, ordering, *pairs[-1][1:]):
        return (
            f"Even the sites furthest apart in that cell, at {pairs[-1][0]:.1f} A, interact. So "
            "the cutoffs are far too short, or the energy has no finite range, as with an Ewald "
            "sum, strain, or ECIs that depend on the composition. Raise the cutoffs, or leave that "
            "part out."
        )
    for distance, first, second in reversed(pairs[:_SHELLS]):
        if _interact(prober, ordering, first, second):
            return (
                f"Sites {distance:.3f} A apart interact, which is beyond the cutoffs. Raise the "
                f"first to at least {math.ceil(100 * distance) / 100:g}, and perhaps the others."
            )
    return None


def larger_clusters(cutoffs: Sequence[float]) -> str:
    """What remains when every other cause has been ruled out."""
    return (
        "No interaction was found between sites that are further apart than the cutoffs. So the "
        f"likely cause is clusters of more than {len(cutoffs) + 1} sites, or that those of three "
        "or more are longer than their own cutoff. Add a cutoff, or raise the later ones. "
        + _NO_EXPANSION
    )


def _nearest_images(prober: Prober, ordering: Ordering, p: int) -> dict[int, float]:
    """How far each site of a cell is from site p, with the nearest first."""
    lattice = prober.lattice
    radius = np.linalg.norm(np.array(ordering.supercell) @ np.array(lattice.cell), axis=1).max()
    centre = cartesian(lattice, np.array([0, 0, 0, p]))
    sites, distances = sites_within(lattice, centre, radius, prober.periodic)
    indices = site_index(ordering.supercell, lattice.size, sites)
    first = np.sort(np.unique(indices, return_index=True)[1])
    return dict(zip(indices[first].tolist(), distances[first].tolist(), strict=True))


def _interact(prober: Prober, ordering: Ordering, *sites: int) -> bool:
    """Whether changing the species on these sites has a cost that needs all of them at once."""
    terms = []
    for count in range(len(sites) + 1):
        for changed in map(list, combinations(sites, count)):
            occupation = np.array(ordering.occupation)
            occupation[changed] = occupation[changed] == 0
            terms.append(
                (-1) ** count * prober.total(Ordering(ordering.supercell, tuple(occupation)))
            )
    return abs(math.fsum(terms)) > AGREEMENT + ROUNDING * abs(terms[0])
