"""The lowest orderings of one supercell found so far, and the searches that lower them.

Constraints are held as a table tallies[site, species, k], from `Question.tallies`. A configuration
is allowed if, for every k, the sum over its sites is not positive.
"""

from __future__ import annotations

import time
from collections.abc import Iterable
from functools import cached_property
from itertools import islice

import numpy as np

from ...budget import UNLIMITED, Budget
from ...checks import MOST_ORDERINGS, MOST_RANKED
from ...exceptions import InputError
from ...minimize.anneal import Annealer
from ...minimize.polynomial import Polynomial
from ...minimize.tabu import tabu_search
from ...model.composition import CompositionSpace
from ...model.correlations import rounding_noise
from ...model.equivalence import cell_classes
from ...model.hamiltonian import Hamiltonian
from ...model.lattice import Lattice, Matrix
from ...model.ordering import MOST_VARIABLES, Ordering, cell_count, occupations_on
from ...model.question import Question
from ...proof.cell_energy import CellEnergy, cell_energy
from ...proof.counting import Configurations, barred_pairs, holds_pair
from ...proof.tree import equations_among, flatten
from ...upper.enumeration import Shortlist
from ...upper.fold import fold
from ...upper.search import per_site, species_counts, tilted

_LARGE_CELL = 1000  # variables, from which a list of all its pairs takes seconds and gigabytes

_MOST_ENTRIES = 2 * 10**7  # sites in all the orderings of a list, which take about 2 GB to save
_MOST_KEPT = 32  # by one walk of the annealer, which compares each new energy with them all

# One round of tabu search.
_STARTS = 4
_STARTS_NEAR_BEST = 2  # of them; the others are random
_CHANGED_ONE_IN = 3  # sites of the best state, at most, to make such a start
_MOVES_PER_SITE = 30
_MOST_WORK = 2e7  # operations, so that a round ends soon enough to see a signal
_WORK_PER_TERM = 10  # to update one term after a move, relative to looking at one site


class BestOrderings:
    """A supercell's `count` lowest orderings, or as many as are ranked, distinct by symmetry.

    Attributes
    ----------
    sweeps_per_second
        Of the last annealing run.
    """

    def __init__(self, model: Hamiltonian, question: Question, count: int = 1) -> None:
        assert question.supercell is not None and question.potentials is not None
        self.model = model
        self.question = question
        self.supercell = question.supercell
        self.potentials = question.potentials
        self.count = question.ranked or count
        lattice = model.lattice
        cells = cell_count(self.supercell)
        _check_size(lattice, cells)
        self.tallies = question.tallies(lattice, self.supercell)
        self.size = cells * lattice.size
        self.bits = cells * float(np.log2(lattice.radices).sum())
        self.sweeps_per_second = 0.0
        self.is_large = cells * (lattice.radices - 1).sum() > _LARGE_CELL
        noise = rounding_noise([model], question.tolerance) * self.size
        self._list: Shortlist[np.ndarray] = Shortlist(self.count, noise, len)
        self._barred: Shortlist[np.ndarray] = Shortlist(1, noise, len)
        self._pairs = barred_pairs(lattice, self.supercell, question.barred)
        self._degeneracies: dict[bytes, int] = {}
        self._generator = np.random.default_rng(0)
        self._start = _feasible(lattice, question, self.tallies)
        self._looked_beside: set[bytes] = set()
        self._as_orderings: tuple[object, list[Ordering]] = None, []

    @property
    def found(self) -> list[tuple[float, np.ndarray]]:
        """Their energies, as E - mu.x of the whole cell, and their configurations, lowest first.

        Until one is found that keeps split sites apart, it has the lowest that does not.
        """
        if not self._rows:  # not before, since the first energy of a large cell takes long
            self.offer(self._start[None])
        return self._rows

    @property
    def is_barred(self) -> bool:
        """Whether all that was found fills split sites together, so that no bound covers it."""
        return self.found is self._barred.rows

    @property
    def _rows(self) -> list[tuple[float, np.ndarray]]:
        return self._list.rows or self._barred.rows

    @cached_property
    def configurations(self) -> int | None:
        """How many the question allows, if they can be counted."""
        return Configurations(self.model.lattice, self.question).total

    @cached_property
    def polynomial(self) -> Polynomial:
        """E - mu.x of the whole cell, for tabu search and the scan."""
        folded = fold(self.model, self.supercell)
        return tilted(self.model.lattice, folded, np.array(self.potentials))

    def _energies(self, configurations: np.ndarray) -> np.ndarray:
        if "_annealer" in vars(self):
            return self._annealer.energies(configurations)
        if "polynomial" in vars(self):
            return self.polynomial(configurations)
        # Those two are far quicker for each, but in a large cell they take seconds to set up.
        species = np.resize(self.model.lattice.name_index, self.tallies.shape[:2])
        tilts = np.take(self.potentials, species[np.arange(self.size), configurations]).sum(axis=1)
        energies = self.model.energies_of(self.supercell, configurations)
        return self.size * np.array(energies, dtype=float) - tilts

    @property
    def orderings(self) -> list[Ordering]:
        """Those of `found` so far, or else any that is allowed."""
        rows = self._rows or [(0.0, self._start)]
        made_from, orderings = self._as_orderings
        if made_from is not rows:
            orderings = [Ordering(self.supercell, row.tolist()) for _, row in rows]
            self._as_orderings = rows, orderings
        return orderings

    @property
    def lowest(self) -> Ordering:
        """The first of them."""
        return Ordering(self.supercell, tuple(self.found[0][1]))

    @property
    def energy(self) -> CellEnergy:
        """The cell's energy as the checker writes it."""
        return cell_energy(self.model, self.supercell, self.potentials)

    def offer(self, configurations: np.ndarray) -> bool:
        """Take in those that obey the constraints and belong on the list. Say if any did."""
        net = np.zeros((len(configurations), self.tallies.shape[2]), dtype=np.int64)
        for species in range(self.tallies.shape[1]):
            net += (configurations == species) @ self.tallies[:, species]
        allowed = configurations[(net <= 0).all(axis=1)].astype(np.int8)
        shortlist, apart = self._list, ~holds_pair(allowed, self._pairs)
        if apart.any() or shortlist.rows:
            allowed = allowed[apart]
        else:
            shortlist = self._barred
        if not len(allowed):
            return False
        energies = self._energies(allowed)
        ascending = np.argsort(energies)[: np.count_nonzero(energies < shortlist.ceiling())]
        rows = allowed[ascending]
        names, sizes = [b""] * len(rows), None  # a list of one has no need to tell them apart
        if shortlist.count > 1:
            names, sizes = cell_classes(self.model, self.supercell).of(rows)
        joined = shortlist.offer(zip(energies[ascending].tolist(), names, rows, strict=True))
        # A list that has them all is full, and no tree need go through the barred ones above it.
        if sizes and len(self._pairs) and len(shortlist.rows) < self.count:
            self._degeneracies.update(zip(names, sizes, strict=True))
            if sum(self._degeneracies.values()) == self.configurations:
                self.count = len(shortlist.rows)
        return joined

    def offer_orderings(self, orderings: Iterable[Ordering]) -> None:
        """`offer` those that fit the cell."""
        if fitting := [ordering for ordering in orderings if ordering.fits(self.supercell)]:
            self.offer(occupations_on(self.supercell, fitting))

    def quench(self) -> None:
        """Relax the best ordering, which takes a moment and so needs no time limit."""
        self.offer(self._annealer.quench(self.found[0][1], UNLIMITED))

    def anneal(self, sweeps: int, budget: Budget) -> None:
        """One run on each worker."""
        annealer = self._annealer
        start = time.perf_counter()
        found = annealer.anneal(self.found[0][1], sweeps, min(self.count, _MOST_KEPT), budget)
        self.sweeps_per_second = sweeps / (time.perf_counter() - start)
        self.offer(found)

    def look_beside(self, budget: Budget) -> None:
        """Try every move from each listed ordering, since the next lowest is often one of those.

        A call that runs out of time leaves the rest to the next.
        """
        seen, keep = self._looked_beside, min(self.count, _MOST_KEPT)
        while self.count > 1:
            new = (row for _, row in self.found if row.tobytes() not in seen)
            found = []
            # Each offer sorts the list, so a long one gets many at a time.
            for row in islice(new, 1 + len(self.found) // _MOST_KEPT):
                seen.add(row.tobytes())
                found.append(self._annealer.neighbours(row, keep))
                if not budget.remaining:
                    break
            if not found:
                seen.clear()  # the far partners will be others next time
                return
            self.offer(np.concatenate(found))
            if not budget.remaining:
                return

    @cached_property
    def _annealer(self) -> Annealer:
        energy = self.energy
        size = len(energy.radices)
        lattice = self.model.lattice
        unit = float(energy.unit)
        form = energy.form(energy.pairs, np.arange(size))
        *indices, table_energies = flatten(energy.tables)
        lists = np.resize([lattice.species.index(names) for names in lattice.species], size)
        looks = np.column_stack([lists, self.tallies.reshape(size, -1)])
        equations = equations_among(self.tallies)
        # One site can change alone only between two species that no equation tells apart.
        alike = (equations[:, :, None] == equations[:, None]).all(axis=3)
        exists = np.arange(alike.shape[1]) < energy.radices[:, None]
        return Annealer(
            energy.radices,
            float(energy.constant + form.constant * energy.unit),
            unit * form.linear.astype(float),
            unit * form.matrix,
            (*indices, unit * table_energies),
            np.ascontiguousarray(self.tallies),
            np.unique(looks, axis=0, return_inverse=True)[1].ravel(),
            bool(np.tril(alike & exists[:, :, None], -1).any()),
        )

    def tabu(self, rounds: int, budget: Budget) -> None:
        """Tabu search: freely, and at the best state's composition so that inequalities hold.

        Unlike annealing, it finds its way between compositions that an equation separates.
        """
        space = CompositionSpace(self.model.lattice, self.question.constraints)
        if self.is_large and (len(space.window) == 1 or not space.constraints):
            return
        polynomial = self.polynomial
        is_equation = [c.low == c.high for c in self.question.constraints for _ in c.walls]
        is_equation += [True, True] * len(self.question.site_counts)
        # An equation has two columns of opposite sign, and tabu search needs one of them.
        equations = self.tallies[:, :, np.flatnonzero(is_equation)[::2]]
        work_per_move = polynomial.size + len(polynomial.terms) * _WORK_PER_TERM / polynomial.size
        moves = int(min(_MOVES_PER_SITE * polynomial.size, _MOST_WORK / work_per_move))
        for _ in range(rounds):
            if not budget.remaining:
                return
            conserved = equations
            if not all(is_equation) and self._generator.random() < 0.5:
                conserved = np.concatenate([equations, self._composition_of_best()], axis=2)
            starts = self._starts()
            seed = int(self._generator.integers(2**31))
            _, found = tabu_search(polynomial, starts, moves, seed, keep=_STARTS, tallies=conserved)
            self.offer(found)

    def _composition_of_best(self) -> np.ndarray:
        """Columns like the tallies, whose sums are zero at the composition of the best state."""
        lattice = self.model.lattice
        species = np.arange(len(lattice.names))
        present = per_site(lattice, species, self.supercell)[:, :, None] == species
        return self.size * present - species_counts(lattice, self.found[0][1][None])

    def _starts(self) -> np.ndarray:
        starts = self.polynomial.random(_STARTS, self._generator)
        near = starts[:_STARTS_NEAR_BEST]
        draws = self._generator.random(near.shape)
        changed = draws < self._generator.random((len(near), 1)) / _CHANGED_ONE_IN
        near[:] = np.where(changed, near, self.found[0][1])
        return starts


def _check_size(lattice: Lattice, cells: int) -> None:
    if cells * (lattice.radices - 1).sum() > MOST_VARIABLES:
        most = MOST_VARIABLES * lattice.size // (lattice.radices - 1).sum()
        raise InputError(
            f"The supercell has {cells * lattice.size} active sites, over the limit of "
            f"{most}. Choose a smaller one, or none to search the infinite lattice."
        )


def check_length(lattice: Lattice, supercell: Matrix | None, count: int, random: int) -> None:
    """Refuse a cell or a list that `order` could not hold."""
    most, remedy = MOST_ORDERINGS, ", or a supercell"
    if supercell is not None:
        _check_size(lattice, cell_count(supercell))
        most = min(MOST_RANKED, _MOST_ENTRIES // (cell_count(supercell) * lattice.size))
        remedy = "" if most == MOST_RANKED else ", or a smaller supercell"
    elif random:
        raise InputError("Random orderings are those of one cell. Give supercell or max_atoms.")
    for name, value in (("count", count), ("random", random)):
        if value > most:
            raise InputError(f"{name} is {value}. Give at most {most}{remedy}.", parameter=name)


def _feasible(lattice: Lattice, question: Question, tallies: np.ndarray) -> np.ndarray:
    """Any configuration that the constraints allow."""
    size = len(tallies)
    configuration = np.zeros(size, dtype=np.int8)
    if not tallies.size:
        return configuration
    radices = np.resize(lattice.radices, size)
    no_energy = Polynomial(radices, np.zeros((0, 1), dtype=np.int64), np.zeros(0))
    if size <= _LARGE_CELL:
        _, found = tabu_search(no_energy, configuration[None], 2 * size, 0, tallies=tallies)
        if len(found):
            return found[0]
    from scipy.optimize import LinearConstraint, milp

    # Only a solver can say that there is none. Sites that look alike are of one kind, and the
    # unknowns are how many sites of each kind hold each species.
    looks = np.column_stack([radices, tallies.reshape(size, -1)])
    _, first, kind_of_site, sizes = np.unique(looks, True, True, True, axis=0)
    kinds, species = np.nonzero(np.arange(radices.max()) < radices[first, None])
    full = LinearConstraint(np.arange(len(first))[:, None] == kinds, sizes, sizes)
    allowed = LinearConstraint(tallies[first[kinds], species].T, ub=0)
    answer = milp(np.zeros(len(kinds)), integrality=1, constraints=[full, allowed])
    if not answer.success:
        wanted = [f"{c.describe(lattice.names)} {c.describe_range()}" for c in question.constraints]
        wanted += ["the site counts"] if question.site_counts else []
        raise InputError(
            f"No ordering of this supercell's {size} active sites has {' and '.join(wanted)}. "
            f"Fractions there are multiples of 1/{size}. Change the composition or the supercell."
        )
    by_kind = np.argsort(kind_of_site.ravel() + np.random.default_rng(0).random(size))
    configuration[by_kind] = np.repeat(species, np.rint(answer.x).astype(int))
    return configuration
