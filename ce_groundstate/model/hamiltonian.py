"""The Hamiltonian of the infinite lattice: the paper's Eq. 1."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Self

import numpy as np

from ..exceptions import InputError
from .basis import Monomial, anchor, expand_table, largest_value, site_functions
from .ewald import coulomb_energy, short_range_tables
from .geometry import embed
from .lattice import Lattice, Site
from .ordering import Ordering
from .primitive import reduce_to_primitive
from .symmetry import SYMMETRY_TOLERANCE, Operation, invariant_subgroup, space_group

Table = tuple[Sequence[Site], np.ndarray]
"""A cluster's sites, and its energy in eV indexed by the species on each of them."""


@dataclass(frozen=True, eq=False, repr=False)
class Hamiltonian:
    """A lattice and the energy of each of its cells.

    Attributes
    ----------
    lattice
        The sites and their species.
    terms
        The coefficient in eV of each anchored monomial. Each counts once for every cell.
    ewald
        The factor on the Ewald energy of the species' oxidation states (1 / dielectric constant).
    """

    lattice: Lattice
    terms: Mapping[Monomial, float]
    ewald: float = 0.0

    @classmethod
    def from_tables(cls, lattice: Lattice, tables: Iterable[Table], ewald: float = 0.0) -> Self:
        """Build a model from every cluster of one cell, symmetry images written out.

        A cluster with no sites is a constant. The result is in the primitive cell, and sites
        that allow the same species list them in one order.
        """
        orders: dict[frozenset[str], tuple[str, ...]] = {}
        aligned = [orders.setdefault(frozenset(names), names) for names in lattice.species]
        picks = [
            [old.index(name) for name in new]
            for old, new in zip(lattice.species, aligned, strict=True)
        ]
        checked = (_checked(lattice, sites, table) for sites, table in tables)
        terms = _expand((s, table[np.ix_(*(picks[x[3]] for x in s))]) for s, table in checked)
        primitive, reduced = reduce_to_primitive(replace(lattice, species=tuple(aligned)), terms)
        return cls(primitive, dict(reduced), float(ewald))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hamiltonian) and (
            (self.lattice, self.terms, self.ewald) == (other.lattice, other.terms, other.ewald)
        )

    def __hash__(self) -> int:
        return hash((self.lattice, len(self.terms)))

    @cached_property
    def axes(self) -> tuple[bool, ...]:
        """The cell vectors along which sites interact. Only these are worth repeating."""
        reached = tuple(any(f[n] for m in self.terms for f in m) for n in range(3))
        if self.ewald or not any(reached):
            return (True, True, True) if self.lattice.cell else (True, False, False)
        return reached

    @property
    def dimension(self) -> int:
        """The number of `axes`."""
        return sum(self.axes)

    @cached_property
    def geometry(self) -> Lattice:
        """The lattice, with a stand-in geometry if it has none."""
        return self.lattice if self.lattice.cell else embed(self.lattice, self.terms)

    @cached_property
    def operations(self) -> tuple[Operation, ...]:
        """The symmetry of the Hamiltonian, up to translations. The identity comes first."""
        # An Ewald energy follows the coordinates, so they must be symmetric themselves.
        crystal = space_group(self.geometry, 1e-5 if self.ewald else SYMMETRY_TOLERANCE)
        along_axes = dict.fromkeys(op.restricted(self.axes) for op in crystal)
        return tuple(invariant_subgroup([op for op in along_axes if op], self.terms))

    @cached_property
    def scale(self) -> float:
        """How far the interactions can move the energy, in eV per active site."""
        spans = (abs(value) * largest_value(m) for m, value in self.terms.items() if len(m) > 1)
        return (sum(spans) + abs(self.ewald)) / self.lattice.size

    @cached_property
    def factors(self) -> np.ndarray:
        """The monomials as one array (term, factor, 5), padded with site function 0."""
        order = max(map(len, self.terms), default=0)
        factors = np.zeros((len(self.terms), max(order, 1), 5), dtype=np.int64)
        for row, monomial in zip(factors, self.terms, strict=True):
            row[: len(monomial)] = np.reshape(monomial, (-1, 5))
        return factors

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The values of `terms` as an array."""
        return np.array(list(self.terms.values()), dtype=float)

    def energy_of(self, ordering: Ordering) -> Fraction:
        """The energy in eV per active site. Only an Ewald term is subject to rounding."""
        functions = site_functions(int(self.lattice.radices.max()))
        sums = np.zeros(len(self.terms), dtype=np.int64)
        step = max(1, 2**20 // len(ordering.occupation))  # bounds the memory of a large cell
        for start in range(0, len(sums), step):
            factors = self.factors[start : start + step]
            values = functions[factors[..., 4], ordering.translates(factors[..., :4])]
            sums[start : start + step] = values.prod(axis=2).sum(axis=0)
        numerators, denominator = self._integer_coefficients
        total = sum(map(int.__mul__, numerators, sums.tolist()))
        energy = Fraction(total, denominator * len(ordering.occupation))
        if self.ewald:
            energy += Fraction(self.ewald * coulomb_energy(self.lattice, ordering))
        return energy

    @cached_property
    def _integer_coefficients(self) -> tuple[list[int], int]:
        ratios = [float(value).as_integer_ratio() for value in self.terms.values()]
        denominator = max((d for _, d in ratios), default=1)
        return [n * (denominator // d) for n, d in ratios], denominator

    def short_ranged(self, reach: float) -> Hamiltonian:
        """A model with no Ewald term that is nowhere above this one on neutral orderings.

        The Ewald term, which must be positive, becomes pairs up to `reach` angstrom.
        """
        if self.ewald < 0:
            raise ValueError("a negative Ewald term has no lower bound of finite range")
        terms = defaultdict(float, self.terms)
        for monomial, value in _expand(short_range_tables(self.lattice, reach)).items():
            terms[monomial] += self.ewald * value
        return Hamiltonian(self.lattice, dict(terms))


def _checked(lattice: Lattice, sites: Sequence[Site], table: np.ndarray) -> Table:
    sites = [(int(i), int(j), int(k), int(p)) for i, j, k, p in sites]
    table = np.asarray(table, dtype=float)
    if len(set(sites)) < len(sites) or not all(0 <= site[3] < lattice.size for site in sites):
        raise InputError(f"The cluster {sites} repeats a site or names one that is not active.")
    if table.shape != tuple(lattice.radices[site[3]] for site in sites):
        raise InputError(f"The cluster {sites} needs one energy for each choice of its species.")
    if not np.isfinite(table).all():
        raise InputError(f"The cluster {sites} has an energy that is not finite. Check the fit.")
    return sites, table


def _expand(tables: Iterable[Table]) -> dict[Monomial, float]:
    shares: dict[Monomial, list[float]] = defaultdict(list)
    for sites, table in tables:
        table = np.asarray(table)
        coefficients = expand_table(table)
        # What the change of basis cannot tell from zero is its own rounding, not a term.
        noise = np.finfo(float).eps * np.abs(table).max() * (max(table.shape, default=0) > 2)
        for index in np.argwhere(np.abs(coefficients) > noise).tolist():
            monomial = anchor((*site, a) for site, a in zip(sites, index, strict=True) if a)
            shares[monomial].append(float(coefficients[tuple(index)]))
    terms = {m: math.fsum(shares[m]) for m in sorted(shares, key=lambda m: (len(m), m))}
    return {monomial: value for monomial, value in terms.items() if value}
