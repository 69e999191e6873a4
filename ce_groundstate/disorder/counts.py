"""From occupancies to the nearest whole numbers of atoms that fit a cell and are neutral."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from itertools import product

import numpy as np

from ..crystal.species import EXACT, has_mixtures
from ..exceptions import InputError
from ..model.composition import Constraint
from ..model.lattice import VACANCY
from ..model.ordering import MOST_VARIABLES, cell_count, hermite_normal_form
from ..model.polytope import whole
from .charges import Charges, Shares
from .occupants import Occupant
from .problem import Problem
from .split_sites import Clash

_LARGEST_CHANGE = 0.05  # of an occupancy, unless that is less than one atom
_ATOMS_TO_BALANCE = 2  # more, where neutrality needs them
_TWO_DECIMALS = 0.005 + EXACT  # 0.33 is within this of a third
_CLEARLY_BETTER = 0.7  # of the present change, for another cell to be worth naming
_SMALL_CELL = 50  # active sites; occupancies that are exact in such a cell are taken as they are
_MOST_COPIES = 64  # of a cell, when looking for one that fits
_MOST_SIZES = 8  # of cells that fit equally well, among which the most compact is chosen
_UNCERTAINTIES = 3  # standard ones, by which an occupancy may move if neutrality needs it
_HALF_AN_ATOM = 0.5 - 1e3 * EXACT  # an element with less would have its amount more than doubled
_DOUBLED = 0.04  # the misfit of a dopant whose amount is doubled, however small that is
_LEAST_SECONDS = 1.0  # for one rounding, whatever the time limit; it usually takes 0.01
_ADVICE_SECONDS = 1.0  # to look for cells that fit better

_DECIMALS = (2, 3, 4, 5)  # that an occupancy may have; 0.3 stands for 0.30, not for a rounded 1/3
_LARGEST_DENOMINATOR = 500  # the sites in any cell that a search could find
_SIMPLE = 1.5
"""Fractions with denominators up to q are about 3 / q^2 apart. A decimal is taken for one only if
its last digit is worth less than half of that, so that the match is no accident."""


@dataclass(frozen=True)
class Counts:
    """The atoms in so many of the model's cells.

    Attributes
    ----------
    change, misfit
        The most that an occupancy had to change: in all, and beyond its standard uncertainty.
        The misfit also counts a large relative change in a rare species.
    """

    cells: int
    atoms: tuple[int, ...]
    change: float
    misfit: float


class Rounding:
    """The counts that a problem's occupancies can take.

    Parameters
    ----------
    neutral
        Whether they must leave no net charge.
    charges
        What the atoms' charges may be, if not the model's.
    seconds
        After this long, no further cells are tried.
    """

    def __init__(
        self,
        problem: Problem,
        clashes: Sequence[Clash],
        neutral: bool,
        charges: Charges | None = None,
        seconds: float = math.inf,
    ) -> None:
        self._lattice = lattice = problem.model.lattice
        self._sets = problem.sets
        self._exact = problem.exact
        self._deadline = time.monotonic() + max(seconds, _LEAST_SECONDS)
        self._own = cell_count(hermite_normal_form(lattice.source_cell))
        rows = [(n, *share) for n, site in enumerate(problem.sets) for share in site.shares]
        self._set_of = np.array([row[0] for row in rows])
        self._atoms = [row[1] for row in rows]
        self._species = [row[2] for row in rows]
        self._shares = np.array([row[3] for row in rows], dtype=float)
        self._sizes = np.array([len(problem.sets[n].sublattices) for n in self._set_of])
        occupants = [
            own
            for site in problem.sets
            for own in site.occupants or [Occupant(None, 0)] * len(site.shares)
        ]
        self._uncertainties = np.array([own.uncertainty for own in occupants])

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
        counted = np.array([own.counted for own in occupants])
        named = [1 * (counted == name) for name in dict.fromkeys(filter(None, counted))]
        always = (self._shares > 1 - EXACT) & ~np.array([bool(name) for name in counted])
        self._counted = [*named, *np.eye(len(rows), dtype=int)[always]]
        everywhere = {name for name, _ in lattice.spectators}
        totals = {atom: 1 * (np.array(self._atoms) == atom) for atom in self._atoms}
        self._totals = list(totals.values())
        # The species that rounding could lose.
        self._kept = {} if self._exact else {a: totals[a] for a in totals if a not in everywhere}

        self._open = charges
        if charges is None:
            self._charges = [lattice.charge(names[0]) for names in self._species]
            self._fixed_charge = sum(lattice.charge(name) for name, _ in lattice.spectators)
        else:
            self._charges = [charges.usual[i] for s in self._sets for i in charges.ions[s.site]]
            empty = self.shares(Counts(1, (0,) * len(rows), 0, 0))
            self._fixed_charge = charges.net(charges.usual, empty) / self._own
        rows_of_charge = zip(self._charges, self._shares, self._sizes, strict=True)
        self._net_charge = self._fixed_charge + sum(map(math.prod, rows_of_charge))
        doubt = 2 * _TWO_DECIMALS * self._sizes @ np.abs(np.array(self._charges, dtype=float))
        self._is_balanced = abs(self._net_charge) <= doubt
        # An atom that may take several oxidation states leaves neutrality to the search.
        self._has_choice = any(len(names) > 1 for names in self._species)
        self._neutral = neutral and not self._exact and not self._has_choice
        self._may_be_charged = has_mixtures(lattice)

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

    def nearest(self, cells: int) -> Counts | None:
        """The counts with the least squared changes, or None if none are near enough.

        A guessed charge adapts to the counts where it can. The counts adapt to it only if the
        given occupancies bear it out.
        """
        plain = self._solved(cells, neutral=False)
        if plain is None or not self._neutral or self.is_neutral(plain):
            return plain
        charges = self._open
        if charges and charges.neutral(self.shares(plain)):
            if plain.change < EXACT or not charges.are_usual:
                return plain
            return self._solved(cells, neutral=True, tight=True) or plain
        if self._may_be_charged:
            return self._solved(cells, neutral=True, tight=True) or plain
        if not (charges and charges.guess(charges.usual)):
            return self._solved(cells, neutral=True)
        in_doubt = plain.change >= EXACT and charges.is_nearly_neutral({})
        if not (in_doubt or charges.are_usual or self._uncertainties.any()):
            return None
        counts = self._solved(cells, neutral=True)
        return counts if counts and (self._is_mixed(counts) or not self._is_mixed(plain)) else None

    def _solved(self, cells: int, neutral: bool, tight: bool = False) -> Counts | None:
        """`nearest`, for the present charges. If `tight`, each count is only rounded up or down."""
        if self._lost(cells):
            return None
        sites = self._sizes * cells
        wanted = self._shares * sites
        conditions = [(row, low * cells, high * cells) for row, low, high in self._conditions]
        conditions += [(row, round(row @ wanted), round(row @ wanted)) for row in self._counted]
        conditions += [(row, 1, math.inf) for row in self._kept.values()]
        if neutral:
            *charges, rest = whole([*self._charges, Fraction(self._fixed_charge * cells)])
            if rest % (math.gcd(*charges) or 1):
                return None
            conditions.append((np.array(charges, dtype=object), -rest, -rest))
        spread = self._uncertainties * sites
        reach = np.maximum(np.maximum(_LARGEST_CHANGE * sites, _UNCERTAINTIES * spread), 1)
        if neutral and self._is_balanced:  # the occupancies are right, and the cell is just small
            reach += _ATOMS_TO_BALANCE
        # Rounding many sites one by one could add up to another formula, so their sums come first.
        totals = [
            (row, math.floor(row @ wanted + 1e3 * EXACT), math.ceil(row @ wanted - 1e3 * EXACT))
            for row in self._totals
            if row.sum() > 1 and not (neutral and (row @ spread))
        ]
        nearest = partial(
            _least_squares,
            wanted,
            1 / (1 + (2 * spread) ** 2),  # rounding alone spreads a count by half an atom
            np.ones(len(sites)) if tight else reach,
            max(self._deadline - time.monotonic(), _LEAST_SECONDS),
        )
        atoms = nearest(conditions + totals)
        if atoms is None and totals:
            atoms = nearest(conditions)
        if atoms is None:
            return None
        changes = np.abs(atoms / sites - self._shares)
        misfit = max(0.0, (changes - self._uncertainties).max())
        for row in self._kept.values():
            excess = abs(row @ (atoms - wanted)) - row @ (self._uncertainties * sites)
            misfit = max(misfit, _DOUBLED * excess / (row @ wanted))
        return Counts(cells, tuple(atoms.tolist()), float(changes.max()), float(misfit))

    def _lost(self, cells: int) -> dict[str, float]:
        """The species of which so many cells hold too little for one atom, and how much."""
        amounts = {atom: row @ (self._shares * self._sizes) for atom, row in self._kept.items()}
        return {atom: n * cells for atom, n in amounts.items() if n * cells < _HALF_AN_ATOM}

    def _is_mixed(self, counts: Counts) -> bool:
        return bool((np.array(counts.atoms) % (self._sizes * counts.cells)).any())

    def shares(self, counts: Counts) -> Shares:
        """The counts as occupancies, for one site of each set."""
        shares = list(map(Fraction, counts.atoms, (self._sizes * counts.cells).tolist()))
        return {
            site.site: [shares[row] for row in np.flatnonzero(self._set_of == n)]
            for n, site in enumerate(self._sets)
        }

    def atom_count(self, counts: Counts) -> int:
        """All the atoms of the cell. A site that stays disordered counts as one."""
        return sum(counts.atoms) + counts.cells * len(self._lattice.spectators)

    def in_supercell(self, cells: int) -> tuple[Counts, list[str]]:
        """The counts in a given cell, and notes on what was rounded."""
        counts = self.nearest(cells)
        if counts is not None and counts.change < EXACT:
            return counts, []
        if self._exact:
            raise self._too_close()
        better = self._better_cells(counts.misfit if counts else math.inf)
        if counts is None:
            raise self._refusal(cells, cells, better)
        return counts, [*self.changes(counts), *filter(None, [better])]

    def in_any_cell(self) -> Counts:
        """The simplest counts that the occupancies' decimals and uncertainties can stand for."""
        small = max(self._own, _SMALL_CELL // self._lattice.size)
        if not self._uncertainties.any() and (exact := self._first_exact(range(1, small + 1))):
            return exact
        best = None
        for best in self._multiples(1, self._deadline):
            if best.misfit < _TWO_DECIMALS:
                break
        if best is None or best.misfit >= _LARGEST_CHANGE:
            raise self._refusal(self._most_copies(self._own) * self._own, self._own, "")
        return best

    def within(self, max_atoms: int) -> list[Counts]:
        """The counts of the largest cells of up to so many atoms, among those that fit best."""
        each = self._shares @ self._sizes + len(self._lattice.spectators)
        most = min(int(max_atoms / each) + 1, self._most_cells)
        found: list[Counts] = []
        for cells in sorted(range(most, 0, -1), key=lambda n: _grade(*self._least_change(n))):
            best = min((_grade(c.change, c.misfit) for c in found), default=math.inf)
            is_late = found and time.monotonic() > self._deadline
            if is_late or _grade(*self._least_change(cells)) > best:
                break
            counts = self.nearest(cells)
            if counts and self.atom_count(counts) <= max_atoms and self._holds(counts):
                found.append(counts)
                if sum(_grade(c.change, c.misfit) <= best for c in found) > _MOST_SIZES:
                    break
        if not found:
            first = next(filter(self._holds, self._multiples(1, self._deadline)), None)
            if first is None:
                raise self._refusal(self._most_copies(self._own) * self._own, self._own, "")
            remedy = f"Raise max_atoms to {self.atom_count(first)} or more."
            if self._lost(most):
                raise self._refusal(most, most, remedy)
            raise InputError(f"No cell of up to {max_atoms} atoms holds the occupancies. {remedy}")
        best = min(_grade(c.change, c.misfit) for c in found)
        return [counts for counts in found if _grade(counts.change, counts.misfit) == best]

    def _holds(self, counts: Counts) -> bool:
        """Whether a cell is worth choosing. In a tiny one, any occupancy is within an atom."""
        adapts = self._open is not None and bool(self._open.neutral({}))
        return counts.misfit < _LARGEST_CHANGE or not self._neutral or self._is_balanced or adapts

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
        """Whether the counts leave no net charge, or leave that to a choice of oxidation states."""
        atoms = sum(q * n for q, n in zip(self._charges, counts.atoms, strict=True))
        return self._has_choice or not atoms + self._fixed_charge * counts.cells

    @property
    def _most_cells(self) -> int:
        return MOST_VARIABLES // int((self._lattice.radices - 1).sum())

    def _most_copies(self, cells: int) -> int:
        """How far to look among the multiples of a cell. A rare species needs many."""
        rarest = min(self._lost(cells).values(), default=1)
        return min(max(_MOST_COPIES, math.ceil(1 / rarest)), self._most_cells // cells)

    def _least_change(self, cells: int) -> tuple[float, float]:
        """The `change` and `misfit` of whole atoms under no condition, which none can beat."""
        sites = self._sizes * cells
        changes = np.abs(np.rint(self._shares * sites) / sites - self._shares)
        return changes.max(), max(0.0, (changes - self._uncertainties).max())

    def _first_exact(self, sizes: Iterable[int]) -> Counts | None:
        """The counts in the first of these numbers of cells in which nothing need be rounded."""
        cells = next((n for n in sizes if self._least_change(n)[0] < EXACT), None)
        counts = self.nearest(cells) if cells else None
        return counts if counts and counts.change < EXACT else None

    def _multiples(self, cells: int, deadline: float) -> Iterator[Counts]:
        """The counts of each multiple of a cell that fits better than all smaller ones."""
        least = math.inf
        for size in range(cells, cells * self._most_copies(cells) + 1, cells):
            if self._least_change(size)[1] < least - EXACT and not self._lost(size):
                if (counts := self.nearest(size)) and counts.misfit < least - EXACT:
                    least = counts.misfit
                    yield counts
                if time.monotonic() > deadline:
                    return

    def _better_cells(self, misfit: float) -> str:
        """A sentence on the first multiples of the structure's cell that change less."""
        if any(own.counted for site in self._sets for own in site.occupants):
            return ""  # the counts are for this cell
        found: list[Counts] = []
        deadline = min(self._deadline, time.monotonic() + _ADVICE_SECONDS)
        for counts in self._multiples(self._own, deadline):
            if counts.misfit < min(_CLEARLY_BETTER * misfit, _LARGEST_CHANGE):
                found.append(counts)
                if counts.misfit < _TWO_DECIMALS:
                    break
        sizes = range(self._own, self._own * self._most_copies(self._own) + 1, self._own)
        exact = self._first_exact(sizes)
        fits = {
            self._compact_shape(own.cells // self._own): own.change
            for own in filter(None, [*found[:1], *found[-1:], exact])
        }
        shown = ", ".join(
            f"{shape} ({'exact' if change < EXACT else f'off by {change:.2g}'})"
            for shape, change in fits.items()
        )
        return shown and f"These supercells fit better, as do others of their size: {shown}."

    def _compact_shape(self, copies: int) -> str:
        lengths = np.linalg.norm(self._lattice.source_cell @ np.array(self._lattice.cell), axis=1)
        divisors = [n for n in range(copies, 0, -1) if copies % n == 0]
        shapes = (shape for shape in product(divisors, repeat=3) if math.prod(shape) == copies)
        return " x ".join(map(str, min(shapes, key=lambda shape: round(lengths @ shape, 6))))

    def changes(self, counts: Counts) -> list[str]:
        """A note on what was rounded, if anything was."""
        rows = zip(self._atoms, self._set_of, self._shares, counts.atoms, self._sizes, strict=True)
        changes = [
            f"{atom} on {self._sets[n].label} from {share:.6g} to {atoms}/{size * counts.cells}"
            for atom, n, share, atoms, size in rows
            if abs(atoms / (size * counts.cells) - share) >= EXACT
        ]
        note = f"Occupancies were rounded: {'; '.join(changes)}."
        if changes and counts != self._solved(counts.cells, neutral=False):
            note += f" The counts were chosen to leave no net charge{self._with_guess}."
        return [note] if changes else []

    @property
    def _with_guess(self) -> str:
        guess = self._open.guess(self._open.usual) if self._open else ""
        return guess and f" with the guessed charges {guess}"

    def _refusal(self, tried: int, cells: int, better: str) -> InputError:
        """Why so many cells as were `tried` have no counts, with the charge of so many `cells`."""
        if lost := self._lost(tried):
            held = " and ".join(f"{n:.2g} atoms of {atom}" for atom, n in lost.items())
            return InputError(
                f"A cell of {tried * self._lattice.size} active sites holds only {held}, which "
                f"rounding would remove. {better or 'Give a larger supercell.'} To leave "
                f"{min(lost, key=lost.__getitem__)} out, give it 0 in counts=."
            )
        plain = self._solved(tried, neutral=False)
        if self._crowded and plain is None:
            return self._too_close()
        cause = "No whole numbers of atoms were found near the occupancies"
        if not (self._neutral and plain):
            return InputError(f"{cause}. {better or 'Give another supercell.'}")
        cause += f" that leave no net charge{self._with_guess}."
        if abs(net := cells * self._net_charge) > EXACT:
            cause += f" As given, they leave a charge of {net:+.4g} in the cell."
        remedy = "Correct the occupancies or the counts=, or give charges= that balance"
        if self._open:
            shares = self.shares(plain) if tried == cells else {}
            remedy += f", such as {self._open.balancing(shares)}"
        return InputError(" ".join(filter(None, [cause, better, f"{remedy}."])))

    def _too_close(self) -> InputError:
        labels = dict.fromkeys(self._sets[n].label for pair in self._crowded for n in pair)
        return InputError(
            f"The split sites of {', '.join(labels)} are too close to be filled together, and no "
            "counts near their occupancies were found that keep them apart. Lower the "
            "occupancies, or give `order` a smaller min_distance."
        )


def _grade(change: float, misfit: float) -> float:
    """How badly a cell fits, in steps so coarse that a larger cell may win a tie."""
    return 0 if change < EXACT else max(1, math.ceil(misfit / _TWO_DECIMALS))


def _least_squares(
    wanted: np.ndarray,
    weights: np.ndarray,
    reach: np.ndarray,
    seconds: float,
    conditions: Sequence[tuple[np.ndarray, float, float]],
) -> np.ndarray | None:
    """The nearest integers under linear conditions, with a 0/1 variable for each candidate."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    def obey(atoms: np.ndarray) -> bool:
        return all(low <= row @ atoms <= high for row, low, high in conditions)

    if obey(atoms := np.rint(wanted).astype(int)):
        return atoms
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
        weights[which] * (counts - wanted[which]) ** 2,
        integrality=1,
        bounds=Bounds(0, 1),
        constraints=[
            LinearConstraint(chosen, 1, 1),
            LinearConstraint(rows[:, which] * counts, low, high),
        ],
        options={"time_limit": seconds},
    )
    if answer.x is None:
        return None
    atoms = chosen @ (counts * np.rint(answer.x).astype(int))
    return atoms if obey(atoms) else None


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
