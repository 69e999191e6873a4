"""The checker's branch and bound for one supercell, with any number of species.

The energy is written as a floor, plus squares, plus tables that are nowhere negative. Fixing the
sites one by one fixes more and more of those, and a branch ends once their sum is too high. The
certificate's order and multipliers decide how soon that is. They cannot make the answer wrong.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property, partial, reduce

import numpy as np

from ..model.equivalence import cell_classes, cell_operations, cell_permutations
from ..model.hamiltonian import Hamiltonian
from ..model.ordering import hermite_normal_form
from ..model.question import Question
from ..model.work import spend
from . import cost
from .cell_energy import CellEnergy, Table, as_squares, cell_energy
from .certificate import Certificate, Multipliers
from .counting import barred_pairs, check_barred, holds_pair
from .exact import SAFE, Mapper
from .tree_kernel import UNFIXED, descend

MOST_CUT_ENTRIES = 4096
"""In the table of one cut."""

_MOST_PERMUTED = 2**22  # entries of all permutations; a cell with more is too large to branch on
_ASYMMETRY = 0.125  # of the tolerance; operations that change the energy by more are not used

# The orderings that refute a certificate are collected up to a number, for the search to use.
_FEWEST_LOWER = 4096
_LOWER_PER_ENTRY = 4  # of the list

# One round of the search.
_CALLS = 16
_PREFIXES_PER_CALL = 256


class LowerOrderings(ValueError):
    """A `Tree` is false, and these occupations show it."""

    def __init__(self, occupations: np.ndarray) -> None:
        super().__init__("its supercell has an ordering below its claimed minimum")
        self.occupations = occupations


def tree_bound(
    model: Hamiltonian, certificate: Certificate, question: Question, mapper: Mapper
) -> Fraction:
    """The first of the minima of a certificate's tree, after confirming them all."""
    tree = certificate.tree
    assert tree is not None
    supercell = hermite_normal_form(certificate.supercell)
    energy = cell_energy(model, supercell, certificate.chemical_potentials)
    search = BranchAndBound(energy, question, tree.order, tree.multipliers)
    if len(tree.minima) != len(tree.listed) + 1 or list(tree.minima) != sorted(tree.minima):
        raise ValueError("its minima do not ascend, one for each listed ordering and the rest")
    listed = tree.listed.reshape(-1, len(energy.radices))
    if len(listed) != len(tree.listed) or not ((listed >= 0) & (listed < energy.radices)).all():
        raise ValueError("a listed occupation does not fit its supercell")

    def classes(rows: np.ndarray) -> list[bytes]:
        return cell_classes(model, supercell).of(rows)[0] if len(listed) else [b""] * len(rows)

    spend(cost.fractions(len(tree.minima)))
    *rooms, last = map(search.room_below, tree.minima)
    own_rooms = dict(zip(classes(listed)[::-1], rooms[::-1], strict=True))
    enough = _FEWEST_LOWER + _LOWER_PER_ENTRY * max(len(listed), question.ranked)
    check_barred(model, question.barred)
    pairs = barred_pairs(model.lattice, supercell, question.barred)
    lower: list[np.ndarray] = []
    try:
        for rows, sums in search.leaves(last, mapper):
            allowed = ~holds_pair(rows, pairs)
            rows, sums = rows[allowed], sums[allowed]
            lower += list(rows[sums < [own_rooms.get(name, last) for name in classes(rows)]])
            if len(lower) >= enough:
                break
    except Exception:  # the mapper may run out of time, and a refuted tree stays refuted
        if not lower:
            raise
    if lower:
        raise LowerOrderings(np.array(lower))
    return Fraction(tree.minima[0])


class BranchAndBound:
    """The orderings of a supercell that a question allows, ready to be searched.

    Attributes
    ----------
    root
        The bound before any site is fixed, in eV per active site.
    """

    def __init__(
        self, energy: CellEnergy, question: Question, order: np.ndarray, multipliers: Multipliers
    ) -> None:
        size = len(energy.radices)
        if sorted(order.tolist()) != list(range(size)):
            raise ValueError("its order does not list each site of its supercell once")
        self.energy = energy
        self._order = order
        self._tolerance = Fraction(question.tolerance) * size
        self._tallies = question.tallies(energy.model.lattice, energy.supercell)

        taken, tables = take_out(energy, multipliers)
        tables += energy.tables
        self._tables = [(sites, table - table.min()) for sites, table in tables if np.ptp(table)]
        form = energy.form(energy.pairs - taken, order)
        self._squares = as_squares(form, equations_of(energy, self._tallies, order))
        floor = self._squares.floor + sum(len(sites) * int(table.min()) for sites, table in tables)
        self._floor = energy.constant + floor * energy.unit - energy.error
        self.root = self._floor / size

    def room_below(self, minimum: float) -> int:
        """What the squares and tables must reach for an ordering to be at or above a minimum."""
        # In plain integers, since a long list has many minima and fractions are slow.
        (n, d), (a, b) = minimum.as_integer_ratio(), self.root.as_integer_ratio()
        if n * b <= a * d:
            return 0
        slope, offset, divisor = self._rooms
        return -(-(slope * n + offset * d) // (divisor * d))

    @cached_property
    def _rooms(self) -> tuple[int, int, int]:
        """(a, b, c) such that a minimum m has the room (a m + b) / c."""
        slope = len(self._order) / self.energy.unit
        offset = (self._symmetry[1] - self._floor) / self.energy.unit
        divisor = slope.denominator * offset.denominator
        return int(slope * divisor), int(offset * divisor), divisor

    def leaves(self, room: int, mapper: Mapper) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """An image of each allowed occupation whose squares and tables sum to less than `room`.

        They come many rows at a time, with those sums.
        """
        if room >= SAFE:
            raise ValueError("its minimum is too large for 64-bit arithmetic")
        position = np.argsort(self._order)
        waiting = np.full((int(room > 0), len(position)), UNFIXED, dtype=np.int8)
        while len(waiting):
            waiting, due = np.split(waiting, [max(0, len(waiting) - _CALLS * _PREFIXES_PER_CALL)])
            calls = [due[n::_CALLS].copy() for n in range(min(_CALLS, len(due)))]
            for found, sums, rest in mapper(partial(descend, *self._arrays, room), calls):
                waiting = np.vstack([waiting, rest])
                if len(found):
                    yield found[:, position], sums

    @cached_property
    def _symmetry(self) -> tuple[np.ndarray, Fraction]:
        """A group of permutations that keep the tallies, and how much it can change an energy.

        It is the crystal's. An image under the energy's could be on the list while the crystal
        that it stands for is not.
        """
        energy = self.energy
        operations = cell_operations(energy.model, energy.supercell, crystal=True)
        if len(operations) * energy.moved.size > _MOST_PERMUTED:
            return energy.moved[:1], Fraction(0)
        group = cell_permutations(energy.model, energy.supercell, crystal=True)
        asymmetry = energy.asymmetry(operations)
        if asymmetry > _ASYMMETRY * self._tolerance:
            group, asymmetry = energy.moved, Fraction(0)
        by_site = self._tallies.reshape(len(self._order), -1)
        kinds = np.unique(by_site, axis=0, return_inverse=True)[1].ravel()
        return group[(kinds[group] == kinds).all(axis=1)], asymmetry

    @cached_property
    def _arrays(self) -> tuple:
        """The arguments of `descend` that do not change."""
        order = self._order
        position = np.argsort(order)
        radices = self.energy.radices[order]
        first = np.concatenate([[0], np.cumsum(radices - 1)])

        tallies = self._tallies[order]
        possible = np.arange(tallies.shape[1]) < radices[:, None]
        least = tallies.min(axis=1, where=possible[:, :, None], initial=SAFE)
        allowance = np.cumsum(least, axis=0) - least.sum(axis=0)

        permutations = position[self._symmetry[0][:, order]]
        return (
            first,
            self._squares.start,
            self._squares.columns,
            np.ascontiguousarray(tallies),
            np.ascontiguousarray(allowance),
            _by_last_site([(position[sites], table) for sites, table in self._tables], len(order)),
            _comparisons(np.ascontiguousarray(permutations)),
        )


def equations_among(tallies: np.ndarray) -> np.ndarray:
    """The tallies that are followed by their negative, and so must sum to 0."""
    return tallies[:, :, :-1][:, :, (tallies[:, :, :-1] == -tallies[:, :, 1:]).all(axis=(0, 1))]


def equations_of(energy: CellEnergy, tallies: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Those equations as rows (c, *a) with c + a.y = 0."""
    columns = equations_among(tallies)
    site, species = energy.variables(order)
    return np.vstack([columns[:, 0].sum(axis=0), columns[site, species] - columns[site, 0]]).T


def take_out(energy: CellEnergy, multipliers: Multipliers) -> tuple[np.ndarray, list[Table]]:
    """The same energy twice: as an array like `CellEnergy.pairs`, and as tables."""
    if abs(multipliers.exponent) > 500:
        raise ValueError("its exponent is out of range")
    radices = energy.radices
    sites, functions = multipliers.sites, multipliers.functions
    scale = float(Fraction(2) ** -multipliers.exponent / (2 * energy.unit))
    entries = np.rint(scale * multipliers.entries[:, 4])  # any rounding of them will do
    weights = np.rint(scale * multipliers.weights)
    largest = np.abs(weights) @ np.abs(functions.astype(float)).max(axis=2).sum(axis=1) ** 2
    if not largest + np.abs(entries).max(initial=0) < SAFE / (32 * len(radices)):
        raise ValueError("its multipliers are too large for 64-bit arithmetic")
    if sites.size and (sites.min() < 0 or functions.shape[2] != radices.max()):
        raise ValueError("its cuts do not fit its supercell")
    spend(cost.cuts(sites, len(energy.moved)))

    taken = np.zeros_like(energy.pairs)
    taken.flat[np.ravel_multi_index(tuple(multipliers.entries[:, :4].T), taken.shape)] = entries
    tables = []
    for p, n in np.argwhere(taken.any(axis=(1, 3))):
        table = 2 * taken[p, : radices[p], n, : radices[n]]
        if p == n:  # a site holds one species, so the other entries count for nothing
            tables.append((energy.moved[:, [p]], table.diagonal()))
        else:
            tables.append((energy.moved[:, [p, n]], table))

    weights = weights.astype(np.int64)
    for i, j in np.ndindex(sites.shape[1], sites.shape[1]):
        p, n = energy.from_first_cell(sites[:, i], sites[:, j])
        products = weights[:, None, None] * functions[:, i, :, None] * functions[:, j, None]
        np.add.at(taken.transpose(0, 2, 1, 3), (p, n), products)
    for members, values, weight in zip(sites, functions, weights, strict=True):
        used = values.any(axis=1)
        terms = [row[: radices[n]] for n, row in zip(members[used], values[used], strict=True)]
        if not len(terms) > 0 or math.prod(map(len, terms)) > MOST_CUT_ENTRIES:
            raise ValueError("a cut has no sites, or too many")
        tables.append(
            (energy.moved[:, members[used]], 2 * weight * reduce(np.add.outer, terms) ** 2)
        )
    return taken, tables


def _by_last_site(tables: Sequence[Table], size: int) -> tuple[np.ndarray, ...]:
    """Every copy of the tables, for `descend`."""
    members, strides, offsets, energies = flatten(tables)
    last = members.max(axis=1)
    ascending = np.argsort(last, kind="stable")
    first = np.searchsorted(last[ascending], np.arange(size + 1))
    return first, members[ascending], strides[ascending], offsets[ascending], energies


def flatten(tables: Sequence[Table]) -> tuple[np.ndarray, ...]:
    """(members, strides, offsets, energies), with a row of the first three for each copy.

    A copy's energy is ``energies[offset + strides . species[members]]``.
    """
    width = max((table.ndim for _, table in tables), default=1)
    count = sum(len(sites) for sites, _ in tables)
    members = np.zeros((count, width), dtype=np.int32)
    strides = np.zeros((count, width), dtype=np.int32)
    offsets = np.zeros(count, dtype=np.int64)
    row = 0
    offset = 0
    for sites, table in tables:
        rows = slice(row, row + len(sites))
        members[rows, : table.ndim] = sites
        strides[rows, : table.ndim] = [math.prod(table.shape[k + 1 :]) for k in range(table.ndim)]
        offsets[rows] = offset
        row += len(sites)
        offset += table.size
    energies = np.concatenate([np.zeros(0, np.int64), *(table.ravel() for _, table in tables)])
    return members, strides, offsets, energies


def _comparisons(permutations: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each site, the permutations of whose image fixing it reveals more, and how much."""
    size = permutations.shape[1]
    known_at = np.maximum.accumulate(permutations, axis=1)
    moves = np.logical_or.accumulate(permutations != np.arange(size), axis=1)
    tested, last = np.nonzero(moves & (np.diff(known_at, axis=1, append=size) > 0))
    site = known_at[tested, last]
    ascending = np.argsort(site, kind="stable")
    first = np.searchsorted(site[ascending], np.arange(size + 1))
    return first, tested[ascending], last[ascending] + 1, permutations
