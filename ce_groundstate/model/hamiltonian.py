"""The Hamiltonian of the infinite lattice: the paper's Eq. 1."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, reduce
from typing import Self

import numpy as np

from ..exceptions import InputError
from .basis import Monomial, as_factors, expand_table, largest_values, orders, pack, site_functions
from .cloud import Cloud, short_range_terms
from .ewald import coulomb_energies
from .geometry import embed
from .lattice import Lattice, Matrix, Site
from .ordering import Ordering, site_index, sites_of
from .symmetry import (
    SYMMETRY_TOLERANCE,
    Operation,
    invariant_subgroup,
    reduce_to_primitive,
    space_group,
)

_MANY_TERMS = 100_000  # from here on, finding the symmetry takes seconds
_CHUNK = 2**17  # entries of a temporary array, which then stays within the cache
_ASYMMETRY = 3e-9  # far below the tolerance of a proof, whose bound drops by what is let through

# An Ewald energy follows the coordinates. Both tolerances are in angstrom.
_SAME_POSITION = 1e-9  # to reduce the cell, which moves sites: rounding and no more
_EWALD_SYMMETRY = 1e-5  # to skip a supercell as the image of another, which moves nothing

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
        tolerance = _SAME_POSITION if ewald else SYMMETRY_TOLERANCE
        primitive, reduced = reduce_to_primitive(
            replace(lattice, species=tuple(aligned)), terms, tolerance
        )
        model = cls(primitive, dict(reduced), float(ewald))
        if len(reduced) > _MANY_TERMS:  # seconds of work, better done now than within a time limit
            _ = model.operations, model.scale, model._for_exact_sums
        return model

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Hamiltonian)
            and (
                (self.lattice, self.terms, self.ewald) == (other.lattice, other.terms, other.ewald)
            )
        )

    def __hash__(self) -> int:
        return hash((self.lattice, len(self.terms)))

    @cached_property
    def axes(self) -> tuple[bool, ...]:
        """The cell vectors along which sites interact. Only these are worth repeating."""
        reached = tuple(bool(self.factors[..., n].any()) for n in range(3))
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
        """The symmetry of the energy, up to translations. The identity comes first.

        It may only skip work. Where layers do not interact, it also shifts them against each
        other, which gives another crystal.
        """
        along_axes = dict.fromkeys(op.restricted(self.axes) for op in self._space_group())
        return self._keeping_energy([operation for operation in along_axes if operation])

    @cached_property
    def crystal_operations(self) -> tuple[Operation, ...]:
        """The crystal's own symmetry, as far as the energy has it. It says what is distinct."""
        if all(self.axes) or self.lattice.cell is None:
            return self.operations
        return self._keeping_energy(self._space_group())

    def _space_group(self) -> list[Operation]:
        return space_group(self.geometry, _EWALD_SYMMETRY if self.ewald else SYMMETRY_TOLERANCE)

    def _keeping_energy(self, operations: Sequence[Operation]) -> tuple[Operation, ...]:
        return tuple(invariant_subgroup(operations, self.factors, self.coefficients, _ASYMMETRY))

    @cached_property
    def scale(self) -> float:
        """How far the interactions can move the energy, in eV per active site."""
        spans = np.abs(self.coefficients) * largest_values(self.factors)
        return float(spans[orders(self.factors) > 1].sum() + abs(self.ewald)) / self.lattice.size

    @cached_property
    def factors(self) -> np.ndarray:
        """The monomials as one array (term, factor, 5), padded with site function 0."""
        return as_factors(self.terms)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The values of `terms` as an array."""
        return np.array(list(self.terms.values()), dtype=float)

    def energy_of(self, ordering: Ordering) -> Fraction:
        """The energy in eV per active site. Only an Ewald term is subject to rounding."""
        return self.energies_of(ordering.supercell, np.array([ordering.occupation]))[0]

    def energies_of(self, supercell: Matrix, occupations: np.ndarray) -> list[Fraction]:
        """`energy_of` each row, all in one supercell."""
        variables, columns, which, numerators, denominator = self._for_exact_sums
        functions = site_functions(int(self.lattice.radices.max()))
        translates = variables[:, None, :4] + sites_of(supercell, 1)
        sites = site_index(supercell, self.lattice.size, translates)
        if float(len(functions)) ** len(columns) * sites.shape[1] * len(which) > 2**62:
            functions = functions.astype(object)  # which cannot overflow
        totals = []
        at_once = max(1, _CHUNK // max(sites.size, len(numerators), 1))
        for first in range(0, len(occupations), at_once):
            rows = occupations[first : first + at_once]
            values = functions[variables[:, 4, None, None], rows[:, sites].transpose(1, 0, 2)]
            sums = np.zeros((len(numerators), len(rows)), dtype=values.dtype)
            step = max(1, _CHUNK // (len(rows) * sites.shape[1]))
            for start in range(0, len(which), step):
                products = reduce(np.multiply, (values[c[start : start + step]] for c in columns))
                np.add.at(sums, which[start : start + step], products.sum(axis=2))
            totals += [sum(map(int.__mul__, numerators, row)) for row in sums.T.tolist()]
        energies = [Fraction(total, denominator * occupations.shape[1]) for total in totals]
        if not self.ewald:
            return energies
        coulomb = self.ewald * coulomb_energies(self.lattice, supercell, occupations)
        return [a + Fraction(b) for a, b in zip(energies, coulomb.tolist(), strict=True)]

    @cached_property
    def _for_exact_sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[int], int]:
        """The distinct factors and coefficients, and which of them each term has."""
        flat = self.factors.reshape(-1, 5)
        _, first, columns = np.unique(pack(flat), return_index=True, return_inverse=True)
        columns = columns.reshape(self.factors.shape[:2]).T.astype(np.int32, order="C")
        distinct, which = np.unique(self.coefficients, return_inverse=True)
        ratios = [value.as_integer_ratio() for value in distinct.tolist()]
        denominator = max((d for _, d in ratios), default=1)
        numerators = [n * (denominator // d) for n, d in ratios]
        return flat[first], columns, which, numerators, denominator

    def short_ranged(self, cloud: Cloud) -> Hamiltonian:
        """A model with no Ewald term that is nowhere above this one on neutral orderings.

        The Ewald term, which must be positive, becomes pairs within the cloud's reach.
        """
        if self.ewald < 0:
            raise ValueError("a negative Ewald term has no lower bound of finite range")
        terms = defaultdict(float, self.terms)
        for monomial, value in short_range_terms(self.lattice, cloud).items():
            terms[monomial] += self.ewald * float(value)
        return Hamiltonian(self.lattice, dict(terms))

    def with_terms(self, terms: Mapping[Monomial, float]) -> Hamiltonian:
        """Other terms with this model's symmetry, which rounding in them could otherwise cost."""
        model = Hamiltonian(self.lattice, dict(terms))
        model.__dict__.update(axes=self.axes, geometry=self.geometry, operations=self.operations)
        return model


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
        if not np.isfinite(coefficients).all():
            raise InputError(
                f"The energies of the cluster {sites} overflow. Check the fit's units."
            )
        # What the change of basis cannot tell from zero is its own rounding, not a term.
        noise = np.finfo(float).eps * np.abs(table).max() * (max(table.shape, default=0) > 2)
        kept = np.abs(coefficients) > noise
        order = sorted(range(len(sites)), key=sites.__getitem__)
        # choices[first][n][a] is site n's factor a in a monomial that begins with site `first`.
        choices = [
            [
                [(i - x, j - y, k - z, p, a) for a in range(m)]
                for (i, j, k, p), m in zip(sites, table.shape, strict=True)
            ]
            for x, y, z, _ in sites
        ]
        for index, value in zip(
            np.argwhere(kept).tolist(), coefficients[kept].tolist(), strict=True
        ):
            present = [n for n in order if index[n]]
            anchored = choices[present[0]] if present else []
            shares[tuple([anchored[n][index[n]] for n in present])].append(value)
    terms = {m: math.fsum(shares[m]) for m in sorted(shares, key=lambda m: (len(m), m))}
    return {monomial: value for monomial, value in terms.items() if value}
