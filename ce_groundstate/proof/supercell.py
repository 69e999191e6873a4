"""The checker's part for a claim about one supercell."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from ..model.basis import expand_exactly, site_functions
from ..model.ewald import coulomb_form, site_charges
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Matrix
from ..model.ordering import cell_count, hermite_normal_form, site_index, sites_of
from ..model.question import Question
from ..model.work import spend
from . import cost
from .branch import confirm_minimum
from .certificate import Certificate
from .exact import MOST_ENTRIES, MOST_FUNCTIONS, MOST_SITES, SAFE, IntegerPolynomial, Mapper

Function = tuple[int, ...]
Factor = tuple[int, Function]
Product = tuple[Factor, ...]


def supercell_bound(
    model: Hamiltonian, certificate: Certificate, question: Question, mapper: Mapper
) -> Fraction:
    """The least E - mu.x among the supercell's orderings that the question allows."""
    lattice = model.lattice
    supercell = hermite_normal_form(certificate.supercell)
    count = cell_count(supercell) * lattice.size
    if count > MOST_SITES:
        raise ValueError(f"a supercell of {count} sites is too large to check")
    sites = sites_of(supercell, lattice.size)
    if [sorted(block.sites.tolist()) for block in certificate.blocks] != [sites.tolist()]:
        raise ValueError("its block is not its supercell")
    (block,) = certificate.blocks
    sublattices = block.sites[:, 3]
    tallies = question.tallies(lattice, supercell)[site_index(supercell, lattice.size, block.sites)]
    kinds = np.array([lattice.species.index(names) for names in lattice.species])[sublattices]
    if not np.isin(block.permutations, np.arange(count)).all() or any(
        (kinds[moved] != kinds).any() or (tallies[moved] != tallies).any()
        for moved in block.permutations
    ):
        raise ValueError("a permutation does not keep each kind of site")

    # Each weight is rounded so that the sum over the permutations has the certificate's unit.
    copies = max(len(block.permutations), 1)
    unit = certificate.unit
    functions: dict[Function, int] = {(1,) * int(lattice.radices.max()): 0}
    shifts = sites_of(supercell, 1)[:, None]
    column = np.argsort(site_index(supercell, lattice.size, block.sites))
    columns = column[site_index(supercell, lattice.size, shifts + sites)]
    products = one_cell(model, supercell, certificate.chemical_potentials)
    for _, function in (factor for product in products for factor in product):
        functions.setdefault(function, len(functions))
    if (
        len(functions) > MOST_FUNCTIONS
        or max(max(map(abs, function)) for function in functions) >= SAFE
    ):
        raise ValueError("its supercell is too small for the model's clusters to be checked in")
    if len(products) * count * len(columns) > MOST_ENTRIES:
        raise ValueError("the model has too many terms to be checked in its supercell")
    home = np.zeros((len(products), count), dtype=np.uint8)
    for row, product in zip(home, products, strict=True):
        for site, function in product:
            row[site] = functions[function]
    terms = np.concatenate([home[:, np.argsort(moved)] for moved in columns])
    step = unit * copies
    weights = [round(value / step) for value in products.values()]
    if max(map(abs, weights)) >= SAFE:
        raise ValueError("the weights are too large for 64-bit arithmetic")
    radices = lattice.radices[sublattices]
    table = np.array(list(functions), dtype=np.int64)
    folded = IntegerPolynomial(radices, table, terms, np.tile(weights, len(columns)))
    rounding = IntegerPolynomial(radices, table, terms, np.full(len(terms), copies)).span()

    symmetric = folded.summed_over(block.permutations)
    asymmetry = symmetric.plus(terms, -copies * folded.weights).span()
    confirm_minimum(symmetric, block, mapper, tallies)
    return (block.minimum - asymmetry - rounding) * unit / count


def one_cell(
    model: Hamiltonian, supercell: Matrix, potentials: Sequence[float]
) -> dict[Product, Fraction]:
    """One cell's share of E - mu.x, as products of one integer function for each site."""
    lattice = model.lattice
    largest = int(lattice.radices.max())
    basis = [tuple(row) for row in site_functions(largest).tolist()]
    spend(cost.folding(model))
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
            spend(cost.coulomb_pairs(q, lattice.size))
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


@lru_cache(maxsize=4096)
def _times(left: Function, right: Function) -> Function:
    return tuple(a * b for a, b in zip(left, right, strict=True))
