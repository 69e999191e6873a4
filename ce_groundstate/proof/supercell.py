"""The checker's part for a claim about one supercell."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cache

import numpy as np

from ..model.basis import expand_exactly, site_functions
from ..model.composition import Constraint, integer_charges
from ..model.ewald import coulomb_form, site_charges
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Matrix
from ..model.ordering import cell_count, hermite_normal_form, site_index, sites_of
from .certificate import Certificate
from .exact import IntegerPolynomial, Mapper
from .minimum import confirm_minimum

_MOST_SITES = 64

Function = tuple[int, ...]
Factor = tuple[int, Function]
Product = tuple[Factor, ...]


def supercell_bound(
    model: Hamiltonian, certificate: Certificate, constraints: Sequence[Constraint], mapper: Mapper
) -> Fraction:
    """The least E - mu.x among the supercell's orderings that obey the constraints."""
    lattice, (block,) = model.lattice, certificate.blocks
    supercell = hermite_normal_form(certificate.supercell)
    count = cell_count(supercell) * lattice.size
    if (
        count > _MOST_SITES
        or sorted(block.sites.tolist()) != sites_of(supercell, lattice.size).tolist()
    ):
        raise ValueError("its block is not its supercell")
    sublattices = block.sites[:, 3].tolist()
    if any(
        lattice.species[sublattices[n]] != lattice.species[p]
        for permutation in block.permutations.tolist()
        for n, p in zip(permutation, sublattices, strict=True)
    ):
        raise ValueError("a permutation exchanges sites of different species")

    # Each weight is rounded so that the sum over the permutations has the certificate's unit.
    copies = len(block.permutations)
    unit = Fraction(2) ** -certificate.exponent
    functions: dict[Function, int] = {(1,) * int(lattice.radices.max()): 0}
    shifts = sites_of(supercell, 1)[:, None]
    column = np.argsort(site_index(supercell, lattice.size, block.sites))
    columns = column[
        site_index(supercell, lattice.size, shifts + sites_of(supercell, lattice.size))
    ]
    products = _one_cell(model, supercell, certificate.chemical_potentials)
    home = np.zeros((len(products), count), dtype=np.int64)
    for row, product in zip(home, products, strict=True):
        for site, function in product:
            row[site] = functions.setdefault(function, len(functions))
    if len(functions) > 255:
        raise ValueError("its supercell is too small for the model's clusters to be checked in")
    terms = np.concatenate([home[:, np.argsort(moved)] for moved in columns])
    weights = np.tile([round(value / unit / copies) for value in products.values()], len(columns))
    radices, table = lattice.radices[sublattices], np.array(list(functions))
    folded = IntegerPolynomial(radices, table, terms, weights.astype(np.int64))
    rounding = IntegerPolynomial(radices, table, terms, np.full(len(terms), copies)).span()

    symmetric = folded.summed_over(block.permutations)
    asymmetry = symmetric.plus(terms, -copies * folded.weights).span()
    walls = [wall for constraint in constraints for wall in constraint.walls]
    confirm_minimum(symmetric, block, mapper, integer_charges(lattice, walls)[sublattices])
    return (block.minimum - asymmetry - rounding) * unit / count


def _one_cell(
    model: Hamiltonian, supercell: Matrix, potentials: Sequence[float]
) -> dict[Product, Fraction]:
    """One cell's share of E - mu.x, as products of one integer function for each site."""
    lattice = model.lattice
    largest = int(lattice.radices.max())
    basis = [tuple(row) for row in site_functions(largest).tolist()]
    wrapped = site_index(supercell, lattice.size, model.factors[..., :4]).tolist()

    def on_site(site: int, values: Sequence[float]) -> list[tuple[list[Factor], Fraction]]:
        shares = expand_exactly(values[: lattice.radices[site % lattice.size]])
        return [([(site, basis[a])], share) for a, share in enumerate(shares)]

    def terms() -> Iterator[tuple[list[Factor], float | Fraction]]:
        for (monomial, value), sites in zip(model.terms.items(), wrapped, strict=True):
            yield [(n, basis[f[4]]) for n, f in zip(sites, monomial, strict=False)], value
        for p, names in enumerate(lattice.name_index):
            yield from on_site(p, [-potentials[name] for name in names])
        if model.ewald:
            constant, field, pairs = coulomb_form(lattice, supercell)
            charges = site_charges(lattice).tolist()
            q = [on_site(n, charges[n % lattice.size]) for n in range(len(field))]
            yield [], model.ewald * constant / cell_count(supercell)
            for p in range(lattice.size):
                for first, x in q[p]:
                    yield first, model.ewald * field[p] * x
                    for n, pair in enumerate(pairs[p]):
                        yield from (
                            (first + second, model.ewald * pair * x * y / 2) for second, y in q[n]
                        )

    products: dict[Product, Fraction] = defaultdict(Fraction)
    for factors, value in terms():
        by_site: dict[int, Function] = {}
        for site, function in factors:
            by_site[site] = _times(by_site.get(site, basis[0]), function)
        products[tuple(sorted(f for f in by_site.items() if f[1] != basis[0]))] += Fraction(value)
    return products


@cache
def _times(left: Function, right: Function) -> Function:
    return tuple(a * b for a, b in zip(left, right, strict=True))
