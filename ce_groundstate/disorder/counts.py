"""From occupancies to the nearest whole numbers of atoms that fit a cell and are neutral."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

import numpy as np

from ..crystal.species import EXACT
from ..exceptions import InputError
from ..model.composition import Constraint
from ..model.lattice import VACANCY
from ..model.ordering import MOST_VARIABLES, cell_count, hermite_normal_form
from ..model.polytope import whole
from .problem import Problem
from .split_sites import Clash

_LARGEST_CHANGE = 0.05  # of an occupancy, unless that is less than one atom
_ATOMS_TO_BALANCE = 2  # more, where neutrality needs them
_TWO_DECIMALS = 0.005 + EXACT  # 0.33 is within this of a third
_CLEARLY_BETTER = 0.7  # of the present change, for another cell to be worth naming
_SMALL_CELL = 50  # active sites; occupancies that are exact in such a cell are taken as they are
_MOST_COPIES = 64  # of a cell, when looking for one that fits

_DECIMALS = (2, 3, 4, 5)  # that an occupancy may have; 0.3 stands for 0.30, not for a rounded 1/3
_LARGEST_DENOMINATOR = 500  # the sites in any cell that a search could find
_SIMPLE = 1.5
"""Fractions with denominators up to q are about 3 / q^2 apart. A decimal is taken for one only if
its last digit is worth less than half of that, so that the match is no accident."""


@dataclass(frozen=True)
class Counts:
    """The atoms in so many of the model's cells, and the most that an occupancy had to change."""

    cells: int
    atoms: tuple[int, ...]
    change: float


class Rounding:
    """The counts that a problem's occupancies can take.

    Parameters
    ----------
    neutral
        Whether they must leave no net charge.
    """

    def __init__(self, problem: Problem, clashes: Sequence[Clash], neutral: bool) -> None:
        self._lattice = lattice = problem.model.lattice
        self._sets = problem.sets
        self._exact = problem.exact
        rows = [(n, *share) for n, site in enumerate(problem.sets) for share in site.shares]
        self._set_of = np.array([row[0] for row in rows])
        self._atoms = [row[1] for row in rows]
        self._species = [row[2] for row in rows]
        self._shares = np.array([row[3] for row in rows])
        self._sizes = np.array([len(problem.sets[n].sublattices) for n in self._set_of])

        # Each condition is a row of coefficients on the counts, with its range for one cell.
        self._conditions: list[tuple[np.ndarray, float, float]] = []
        for n, site in enumerate(problem.sets):
            size = len(site.sublattices)
            self._conditions.append(
                (1 * (self._set_of == n), size * (not site.may_be_vacant), size)
            )
        self._crowded = sorted(self._exclusive(clashes))
        for first, second in self._crowded:
            a, b = (len(problem.sets[n].sublattices) for n in (first, second))
            row = b * (self._set_of == first) + a * (self._set_of == second)
            self._conditions.append((row, 0, a * b))
        self._fixed_charge = sum(lattice.charge(name) for name, _ in lattice.spectators)
        self._charges = [lattice.charge(names[0]) for names in self._species]
        rows_of_charge = zip(self._charges, self._shares, self._sizes, strict=True)
        self._net_charge = self._fixed_charge + sum(map(math.prod, rows_of_charge))
        # An atom that may take several oxidation states leaves neutrality to the search.
        self._neutral = (
            neutral and not self._exact and all(len(names) == 1 for names in self._species)
        )

    def _exclusive(self, clashes: Sequence[Clash]) -> set[tuple[int, int]]:
        """The pairs of sets whose sites all clash equally often, so that they fill at most one."""
        set_of = {p: n for n, site in enumerate(self._sets) for p in site.sublattices}
        pairs = []
        for clash in clashes:
            p, q = (site[3] for site in clash.sites)
            if clash.barred.sum() == math.prod(clash.barred.shape[k] - 1 for k in (0, 1)):
                pairs += [(p, set_of[q]), (q, set_of[p])]

        def even(first: int, second: int) -> bool:
            return len({pairs.count((p, second)) for p in self._sets[first].sublattices}) == 1

        return {(set_of[p], n) for p, n in set(pairs) if even(set_of[p], n) and even(n, set_of[p])}

    def nearest(self, cells: int, neutral: bool = True) -> Counts | None:
        """The counts with the least sum of squared changes, or None if none are near enough."""
        conditions = [(row, low * cells, high * cells) for row, low, high in self._conditions]
        if self._neutral and neutral:
            *charges, rest = whole([*self._charges, Fraction(self._fixed_charge * cells)])
            conditions.append((np.array(charges, dtype=object), -rest, -rest))
        sites = self._sizes * cells
        wanted = self._shares * sites
        atoms = np.rint(wanted).astype(int)
        if not all(low <= row @ atoms <= high for row, low, high in conditions):
            reach = np.maximum(_LARGEST_CHANGE * sites, 1)
            # Occupancies that are neutral to their decimals are right, and the cell is just small.
            doubt = 2 * _TWO_DECIMALS * self._sizes @ np.abs(np.array(self._charges, dtype=float))
            if self._neutral and neutral and abs(self._net_charge) <= doubt:
                reach += _ATOMS_TO_BALANCE
            atoms = _least_squares(wanted, reach, conditions)
        if atoms is None or not all(low <= row @ atoms <= high for row, low, high in conditions):
            return None
        return Counts(
            cells, tuple(atoms.tolist()), float(np.abs(atoms / sites - self._shares).max())
        )

    def in_supercell(self, cells: int) -> tuple[Counts, list[str]]:
        """The counts in a given cell, and notes on what was rounded."""
        own = cell_count(hermite_normal_form(self._lattice.source_cell))
        counts = self.nearest(cells)
        if counts is not None and counts.change < EXACT:
            return counts, []
        if self._exact:
            raise self._too_close()
        better = self._better_cells(own, counts.change if counts else math.inf)
        if counts is None:
            raise self._refusal(cells, cells, better)
        return counts, [self._changes(counts), *filter(None, [better])]

    def in_any_cell(self) -> tuple[Counts, list[str]]:
        """The simplest counts that the occupancies' decimals can stand for, and a note on them."""
        own = cell_count(hermite_normal_form(self._lattice.source_cell))
        options = [counts for counts in self._multiples(1) if counts.change < _LARGEST_CHANGE]
        small = max(own, _SMALL_CELL // self._lattice.size)
        exact = [counts for counts in options if counts.change < EXACT and counts.cells <= small]
        near = [counts for counts in options if counts.change < _TWO_DECIMALS]
        if not options:
            raise self._refusal(_MOST_COPIES * own, own, "")
        counts = (exact or near or [min(options, key=lambda counts: counts.change)])[0]
        return counts, [] if counts.change < EXACT else [self._changes(counts)]

    def constraints(self, counts: Counts) -> tuple[Constraint, ...]:
        """The counts as equations on the model's fractions."""
        lattice = self._lattice
        found = []
        for names, atoms in zip(self._species, counts.atoms, strict=True):
            share = Fraction(atoms, counts.cells * lattice.size)
            row = tuple(Fraction(name in names and name != VACANCY) for name in lattice.names)
            found.append(Constraint(row, share, share))
        return tuple(found)

    def is_neutral(self, counts: Counts) -> bool:
        """Whether the counts leave no net charge."""
        atoms = sum(q * n for q, n in zip(self._charges, counts.atoms, strict=True))
        return not atoms + self._fixed_charge * counts.cells

    def _multiples(self, cells: int) -> Iterator[Counts]:
        """The counts of each multiple of a cell that fits better than all smaller ones."""
        most = MOST_VARIABLES // (cells * (self._lattice.radices - 1).sum())
        least = math.inf
        for copies in range(1, min(most, _MOST_COPIES) + 1):
            sites = self._sizes * cells * copies
            unconditional = np.abs(np.rint(self._shares * sites) / sites - self._shares).max()
            counts = self.nearest(cells * copies) if unconditional < least - EXACT else None
            if counts is not None and counts.change < least - EXACT:
                least = counts.change
                yield counts

    def _better_cells(self, own: int, change: float) -> str:
        """A sentence on the first multiples of the structure's cell that change less."""
        found = []
        for counts in self._multiples(own):
            if counts.change < min(_CLEARLY_BETTER * change, _LARGEST_CHANGE):
                fit = "exact" if counts.change < EXACT else f"off by {counts.change:.2g}"
                found.append(f"{self._compact_shape(counts.cells // own)} ({fit})")
                if counts.change < _TWO_DECIMALS:
                    break
        shown = ", ".join(dict.fromkeys(found[:2] + found[-1:]))
        return shown and f"These supercells fit better, as do others of their size: {shown}."

    def _compact_shape(self, copies: int) -> str:
        lengths = np.linalg.norm(self._lattice.source_cell @ np.array(self._lattice.cell), axis=1)
        divisors = [n for n in range(copies, 0, -1) if copies % n == 0]
        shapes = (shape for shape in product(divisors, repeat=3) if math.prod(shape) == copies)
        return " x ".join(map(str, min(shapes, key=lambda shape: round(lengths @ shape, 6))))

    def _changes(self, counts: Counts) -> str:
        rows = zip(self._atoms, self._set_of, self._shares, counts.atoms, self._sizes, strict=True)
        changes = [
            f"{atom} on {self._sets[n].label} from {share:.6g} to {atoms}/{size * counts.cells}"
            for atom, n, share, atoms, size in rows
            if abs(atoms / (size * counts.cells) - share) >= EXACT
        ]
        note = f"Occupancies were rounded: {'; '.join(changes)}."
        if counts != self.nearest(counts.cells, neutral=False):
            note += " The counts were chosen to leave no net charge."
        return note

    def _refusal(self, tried: int, cells: int, better: str) -> InputError:
        """Why so many cells as were `tried` have no counts, with the charge of so many `cells`."""
        if self._crowded and self.nearest(tried, neutral=False) is None:
            return self._too_close()
        wanted, remedy = "whole numbers of atoms", "Give another supercell."
        net = cells * self._net_charge
        if self._neutral:
            wanted += " with no net charge"
        cause = f"No {wanted} were found near the occupancies"
        if self._neutral and abs(net) > EXACT:
            cause += f", which leave a charge of {net:+.4g} in the cell"
            remedy = "Correct the occupancies, or give charges that balance, such as O=-95/54."
        return InputError(f"{cause}. {better or remedy}")

    def _too_close(self) -> InputError:
        labels = dict.fromkeys(self._sets[n].label for pair in self._crowded for n in pair)
        return InputError(
            f"The split sites of {', '.join(labels)} are too close to be filled together, and no "
            "counts near their occupancies were found that keep them apart. Lower the "
            "occupancies, or give `order` a smaller min_distance."
        )


def _least_squares(
    wanted: np.ndarray, reach: np.ndarray, conditions: Sequence[tuple[np.ndarray, float, float]]
) -> np.ndarray | None:
    """The nearest integers under linear conditions, with a 0/1 variable for each candidate."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    candidates = [
        (n, count)
        for n, (x, most) in enumerate(zip(wanted, reach, strict=True))
        for count in range(max(0, math.floor(x - most)), math.ceil(x + most) + 1)
        if abs(count - x) < most - 1e3 * EXACT
    ]
    which, counts = np.transpose(candidates)
    chosen = np.arange(len(wanted))[:, None] == which
    rows, low, high = (np.array(part, dtype=float) for part in zip(*conditions, strict=True))
    answer = milp(
        (counts - wanted[which]) ** 2,
        integrality=1,
        bounds=Bounds(0, 1),
        constraints=[
            LinearConstraint(chosen, 1, 1),
            LinearConstraint(rows[:, which] * counts, low, high),
        ],
    )
    return chosen @ (counts * np.rint(answer.x).astype(int)) if answer.success else None


def as_fractions(
    given: Mapping[str, float], full: bool, sites: int | None, max_sites: int | None
) -> tuple[dict[str, Fraction], list[str]]:
    """The fractions that one set's decimals stand for, and a note if they are not the same.

    Unlike `Rounding`, this moves no occupancy by a unit of its last decimal. The fractions are of
    so many `sites` if that is given, and sum to 1 if the set must be `full`.
    """
    written = (n for n in _DECIMALS if all(abs(round(x, n) - x) < EXACT for x in given.values()))
    unit = 10.0 ** -next(written, _DECIMALS[-1])
    simple = min(int(math.sqrt(_SIMPLE / unit)), _LARGEST_DENOMINATOR)
    # Each reading is some denominators, and how far from a multiple an occupancy may be.
    readings: list[tuple[Iterable[int], float]] = [
        (range(1, max(max_sites or 0, _SMALL_CELL) + 1), EXACT),
        (range(1, simple + 1), unit),
        (range(1, _LARGEST_DENOMINATOR + 1), EXACT),
        (range(1, _LARGEST_DENOMINATOR + 1), unit),
    ]
    for denominators, tolerance in [([sites], unit)] if sites else readings:
        for denominator in denominators:
            shares = {n: Fraction(round(x * denominator), denominator) for n, x in given.items()}
            change = max((abs(shares[name] - x) for name, x in given.items()), default=0)
            total = sum(shares.values())
            if change < tolerance - EXACT / 2 and (total == 1 if full else total <= 1):
                note = f"The occupancies {_listed(given)} are read as {_listed(shares)}."
                return shares, [note] if change > EXACT else []

    if full and abs(sum(given.values()) - 1) >= unit * len(given):
        cause, remedy = "do not fill their sites, which allow no vacancy", "Make them sum to 1"
    elif sites:
        cause = f"are no whole numbers of atoms on their {sites} site{'s' if sites > 1 else ''}"
        remedy = "Give a larger supercell, or leave keep_cell out"
    else:
        cause = f"are near no fractions of up to {_LARGEST_DENOMINATOR} sites that fit"
        remedy = "Give simple fractions"
    raise InputError(f"The occupancies {_listed(given)} {cause}. {remedy}.")


def _listed(shares: Mapping[str, float | Fraction]) -> str:
    return ", ".join(f"{name} {share}" for name, share in shares.items())
