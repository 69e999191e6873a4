"""The lowest orderings of one supercell found so far, and the searches that lower them.

Constraints are held as a table tallies[site, species, k], from `Question.tallies`. A configuration
is allowed if, for every k, the sum over its sites is not positive.
"""

from __future__ import annotations

import time
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ...budget import UNLIMITED, Budget
from ...exceptions import InputError
from ...minimize.anneal import Annealer
from ...minimize.polynomial import Polynomial
from ...minimize.tabu import tabu_search
from ...model.composition import CompositionSpace
from ...model.correlations import rounding_noise
from ...model.equivalence import canonical
from ...model.hamiltonian import Hamiltonian
from ...model.lattice import Lattice
from ...model.ordering import MOST_VARIABLES, Ordering, cell_count, hermite_normal_form
from ...model.question import Question
from ...proof.cell_energy import CellEnergy, cell_energy
from ...proof.tree import equations_among, flatten
from ...upper.fold import fold
from ...upper.search import per_site, species_counts, tilted

_LARGE_CELL = 1000  # variables, from which a list of all its pairs takes seconds and gigabytes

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
    found
        Their energies, as E - mu.x of the whole cell, and their configurations, lowest first.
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
        if cells * (lattice.radices - 1).sum() > MOST_VARIABLES:
            most = MOST_VARIABLES * lattice.size // (lattice.radices - 1).sum()
            raise InputError(
                f"The supercell has {cells * lattice.size} active sites, over the limit of "
                f"{most}. Choose a smaller one, or none to search the infinite lattice."
            )
        self.tallies = question.tallies(lattice, self.supercell)
        self.size = cells * lattice.size
        self.bits = cells * float(np.log2(lattice.radices).sum())
        self.sweeps_per_second = 0.0
        self.is_large = cells * (lattice.radices - 1).sum() > _LARGE_CELL
        self._classes: dict[bytes, Ordering | None] = {}
        self._noise = rounding_noise([model], question.tolerance) * self.size
        self._generator = np.random.default_rng(0)
        start = _feasible(lattice, question, self.tallies)
        self.found = [(float(self._energies(start[None])[0]), start)]

    @cached_property
    def polynomial(self) -> Polynomial:
        """E - mu.x of the whole cell, for tabu search and the scan."""
        folded = fold(self.model, self.supercell)
        return tilted(self.model.lattice, folded, np.array(self.potentials))

    def _energies(self, configurations: np.ndarray) -> np.ndarray:
        return (self._annealer.energies if self.is_large else self.polynomial)(configurations)

    @property
    def orderings(self) -> list[Ordering]:
        """Those of `found`."""
        return [Ordering(self.supercell, tuple(occupation)) for _, occupation in self.found]

    @property
    def energy(self) -> CellEnergy:
        """The cell's energy as the checker writes it."""
        return cell_energy(self.model, self.supercell, self.potentials)

    def offer(self, configurations: np.ndarray) -> bool:
        """Take in those that obey the constraints and belong on the list. Say if any did."""
        net = self.tallies[np.arange(self.size), configurations].sum(axis=1)
        allowed = configurations[(net <= 0).all(axis=1)].astype(np.int8)
        energies = self._energies(allowed)
        found = self.found  # it is replaced and never changed, as other threads read it
        for n in np.argsort(energies):
            lower = energies[n] + self._noise
            if len(found) == self.count and lower >= found[-1][0]:
                break
            own = self._class_of(allowed[n])
            others = [row for row in found if self._class_of(row[1]) != own or row[0] <= lower]
            if all(self._class_of(occupation) != own for _, occupation in others):
                rows = [*others, (float(energies[n]), allowed[n])]
                found = sorted(rows, key=lambda row: row[0])[: self.count]
        changed = found is not self.found
        self.found = found
        return changed

    def offer_orderings(self, orderings: Iterable[Ordering]) -> None:
        """`offer` those that fit the cell."""
        fitting = [
            ordering.on(self.supercell).occupation
            for ordering in orderings
            if hermite_normal_form([*self.supercell, *ordering.supercell]) == ordering.supercell
        ]
        self.offer(np.array(fitting, dtype=np.int8).reshape(-1, self.size))

    def _class_of(self, configuration: np.ndarray) -> Ordering | None:
        """What equivalent orderings share. A list of one has no need to tell them apart."""
        key = configuration.tobytes()
        if key not in self._classes and self.count > 1:
            ordering = Ordering(self.supercell, tuple(configuration))
            self._classes[key] = canonical(self.model, ordering)
        return self._classes.get(key)

    def quench(self) -> None:
        """Relax the best ordering, which takes a moment and so needs no time limit."""
        self.offer(self._annealer.quench(self.found[0][1], UNLIMITED))

    def anneal(self, sweeps: int, budget: Budget) -> None:
        """One run on each worker."""
        annealer = self._annealer
        start = time.perf_counter()
        found = annealer.anneal(self.found[0][1], sweeps, self.count, budget)
        self.sweeps_per_second = sweeps / (time.perf_counter() - start)
        self.offer(found)

    def look_beside(self, budget: Budget) -> None:
        """Try every move from each listed ordering, since the next lowest is often one of those."""
        seen: set[bytes] = set()
        while self.count > 1 and budget.remaining:
            if not (new := [row for _, row in self.found if row.tobytes() not in seen]):
                break
            seen.add(new[0].tobytes())
            self.offer(self._annealer.neighbours(new[0], self.count, budget))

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
