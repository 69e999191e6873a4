"""The checker: from a certificate to a lower bound, in exact arithmetic.

Every function here raises `ValueError` for a certificate that it cannot accept.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from operator import index

import numpy as np

from ..model.basis import Monomial, anchor, expand_exactly, largest_value, site_functions
from ..model.cloud import Cloud, short_range_terms
from ..model.ewald import rounding_error
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import IDENTITY, Lattice
from ..model.ordering import hermite_normal_form
from ..model.question import Question
from ..model.symmetry import Operation
from ..model.work import spend
from . import cost
from .branch import confirm_minimum
from .certificate import Block, Certificate, Squares
from .exact import MOST_SITES, IntegerPolynomial, Mapper
from .joint import Averaged, group_of, joint_bound
from .orbits import Group
from .supercell import supercell_bound
from .tree import tree_bound

_MOST_SQUARED_FACTORS = 1000
_BOUND_BITS = (
    64  # a joint bound is rounded down to these, as long fractions slow the hull's geometry
)


@dataclass(frozen=True)
class Checked:
    """A certificate that `check` has accepted, and the bound that it does prove."""

    certificate: Certificate
    bound: Fraction

    @cached_property
    def plane(self) -> tuple[Fraction, ...]:
        """(b, *mu) such that E >= b + mu.x."""
        return (self.bound, *map(Fraction, self.certificate.chemical_potentials))


def check(
    model: Hamiltonian,
    certificate: Certificate,
    question: Question | None = None,
    mapper: Mapper = map,
) -> Checked:
    """Work out the bound on E - mu.x that a certificate proves, whatever it claims.

    The question matters only to a certificate for one supercell.
    """
    if certificate.supercell is None:
        return Parts(model.lattice, certificate, mapper).checked(model)
    _validate(model.lattice, certificate)
    rounding = Fraction(ewald_allowance(model, certificate))
    method = tree_bound if certificate.tree else supercell_bound
    bound = method(model, certificate, question or Question(), mapper)
    return Checked(certificate, bound - rounding)


def _validate(lattice: Lattice, certificate: Certificate) -> None:
    if len(certificate.chemical_potentials) != len(lattice.names):
        raise ValueError("it needs one chemical potential for each species")
    if abs(certificate.exponent) > 1000:
        raise ValueError("its exponent is out of range")
    kinds = (certificate.blocks or certificate.squares, certificate.joint, certificate.tree)
    misplaced = certificate.joint if certificate.supercell else certificate.tree
    if sum(map(bool, kinds)) > 1 or misplaced:
        raise ValueError("it mixes two kinds of evidence")


class Parts:
    """A certificate for the infinite lattice, with its blocks scanned.

    That a part is nowhere negative depends on no model, so one scan serves all on the lattice.
    """

    def __init__(self, lattice: Lattice, certificate: Certificate, mapper: Mapper = map) -> None:
        _validate(lattice, certificate)
        if certificate.supercell is not None:
            raise ValueError("it is about one supercell")
        self._lattice, self._certificate = lattice, certificate
        # `left` plus one cell's H is what remains of H - mu.x without the parts, less their minima.
        left: dict[Monomial, Fraction] = defaultdict(Fraction)
        for p, names in enumerate(lattice.species):
            mu = [certificate.chemical_potentials[lattice.names.index(name)] for name in names]
            for a, share in enumerate(expand_exactly(mu)):
                left[((0, 0, 0, p, a),) if a else ()] -= share
        unit = certificate.unit
        for block in certificate.blocks:
            _subtract(left, _block_excess(lattice, block, mapper), block.operations, lattice, unit)
        for part in certificate.squares:
            _subtract(left, _sum_of_squares(lattice, part), part.operations, lattice, unit**2)
        self._left, self._range = dict(left), _range(left.items())

    def checked(self, model: Hamiltonian) -> Checked:
        """The bound that they prove for a model."""
        lattice, certificate = self._lattice, self._certificate
        if model.lattice != lattice:
            raise ValueError("it was scanned for another lattice")
        rounding = Fraction(ewald_allowance(model, certificate))
        cloud = Cloud(certificate.ewald_reach, certificate.ewald_shape) if model.ewald else None
        if certificate.joint is not None:
            group = group_of(lattice, certificate.joint.operations)
            energy = _averaged(model, cloud, group)
            bound = joint_bound(group, certificate.joint, energy, Averaged(group, self._left))
            short = math.floor((bound / lattice.size - rounding) * 2**_BOUND_BITS)
            return Checked(certificate, Fraction(short, 2**_BOUND_BITS))

        # The rest is counted at its worst. It is summed again only where two of its sources meet.
        terms, left, pairs = model.terms, self._left, _ewald_pairs(lattice, model.ewald, cloud)
        shared = (left.keys() & terms.keys()) | pairs.keys()
        apart = [(m, source[m]) for source in (terms, left) for m in shared if m in source]

        def total(m: Monomial) -> Fraction:
            exact = left.get(m, 0) + Fraction(terms.get(m, 0))
            return exact + pairs[m] if m in pairs else exact

        together = _range((m, total(m)) for m in shared)
        worst = _whole_range(model) + self._range - _range(apart) + together
        return Checked(certificate, (total(()) - worst) / lattice.size - rounding)


def ewald_allowance(model: Hamiltonian, certificate: Certificate) -> float:
    """By how much `check` lowers a bound for the error of the Ewald sum, in eV per active site."""
    if not model.ewald:
        return 0.0
    supercell = hermite_normal_form(certificate.supercell or IDENTITY)
    return abs(model.ewald) * rounding_error(model.lattice, supercell)


def _range(terms: Iterable[tuple[Monomial, float | Fraction]]) -> Fraction:
    """How far from zero the terms can be, the constant aside."""
    sums: dict[int, int] = defaultdict(int)  # by denominator, since a Fraction per term is slow
    for monomial, value in terms:
        if monomial:
            numerator, denominator = value.as_integer_ratio()
            sums[denominator] += abs(numerator) * largest_value(monomial)
    return sum((Fraction(n, d) for d, n in sums.items()), Fraction(0))


@lru_cache(maxsize=2)
def _whole_range(model: Hamiltonian) -> Fraction:
    return _range(model.terms.items())


@lru_cache(maxsize=2)
def _ewald_pairs(
    lattice: Lattice, ewald: float, cloud: Cloud | None
) -> Mapping[Monomial, Fraction]:
    """Terms that are nowhere above the Ewald term alone, on neutral orderings."""
    if cloud is None:
        return {}
    if ewald < 0:
        raise ValueError("a negative Ewald term has no lower bound of finite range")
    factor = Fraction(ewald)
    return {monomial: factor * x for monomial, x in short_range_terms(lattice, cloud).items()}


@lru_cache(maxsize=2)
def _averaged(model: Hamiltonian, cloud: Cloud | None, group: Group) -> Averaged:
    return Averaged(group, model.terms, _ewald_pairs(model.lattice, model.ewald, cloud))


def _block_excess(lattice: Lattice, block: Block, mapper: Mapper) -> dict[Monomial, int]:
    """A block less its minimum, by translation class, after confirming that minimum."""
    radices = _radices(lattice, block.sites)
    if not 0 < len(radices) <= MOST_SITES:
        raise ValueError(f"a block has {len(radices)} sites, and 1 to {MOST_SITES} can be checked")
    if block.terms.dtype.kind not in "iu" or block.weights.dtype != np.int64:
        raise ValueError("a block's numbers are not integers")
    if len(set(map(tuple, block.sites.tolist()))) < len(radices):
        raise ValueError("a block repeats a site")
    if block.terms.shape != (len(block.weights), len(radices)) or (
        ((block.terms < 0) | (block.terms >= radices)).any()
    ):
        raise ValueError("a block's terms do not fit its sites")
    functions = np.array(site_functions(int(radices.max())))
    polynomial = IntegerPolynomial(radices, functions, block.terms, block.weights)
    polynomial = polynomial.summed_over(block.permutations)
    confirm_minimum(polynomial, block, mapper)

    spend(cost.anchoring(polynomial.terms))
    sums: dict[Monomial, int] = defaultdict(int, {(): -block.minimum})
    sites = block.sites.tolist()
    for term, weight in zip(polynomial.terms.tolist(), polynomial.weights.tolist(), strict=True):
        sums[anchor([(*sites[n], a) for n, a in enumerate(term) if a])] += weight
    return sums


def _sum_of_squares(lattice: Lattice, squares: Squares) -> dict[Monomial, int | Fraction]:
    """The squares multiplied out, by translation class."""
    radices = _radices(lattice, squares.factors[:, :4])
    factors = [tuple(factor) for factor in squares.factors.tolist()]
    if max(squares.forms.shape) > _MOST_SQUARED_FACTORS:
        raise ValueError("its spectral part is too large to check")
    if squares.forms.shape[1] != len(factors) + 1 or not all(
        0 < factor[4] < radix for factor, radix in zip(factors, radices, strict=True)
    ):
        raise ValueError("its squares do not fit their sites")
    entries = [index(entry) for entry in squares.forms.flat]  # Python's integers cannot overflow
    spend(cost.squaring(squares.forms, entries))
    columns = np.array(entries, dtype=object).reshape(squares.forms.shape).T
    sums: dict[Monomial, int | Fraction] = defaultdict(int, {(): columns[0] @ columns[0]})
    for n, first in enumerate(factors):
        sums[anchor([first])] += 2 * (columns[0] @ columns[n + 1])
        for m, product in enumerate(columns[1 : n + 2] @ columns[n + 1]):
            second, weight = factors[m], product if m == n else 2 * product
            if first[:4] != second[:4]:
                sums[anchor([first, second])] += weight
                continue
            spend(cost.fractions(radices[n]))
            functions = site_functions(int(radices[n]))
            values = (functions[first[4]] * functions[second[4]]).tolist()
            for a, share in enumerate(expand_exactly(values)):
                sums[((0, 0, 0, first[3], a),) if a else ()] += weight * share
    return sums


def _subtract(
    left: dict[Monomial, Fraction],
    part: Mapping[Monomial, int | Fraction],
    operations: Sequence[Operation],
    lattice: Lattice,
    unit: Fraction,
) -> None:
    """Take away the images of a part that is nowhere negative.

    They are nowhere negative either, as long as each map keeps distinct sites distinct and the
    number of species on each. It need not be a symmetry of anything.
    """
    spend(cost.images(operations, part))
    total: dict[Monomial, int | Fraction] = defaultdict(int)
    for operation in operations:
        (a, b, c), (d, e, f), (g, h, i) = operation.rotation
        targets = [image[3] for image in operation.images]
        if (
            abs(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)) != 1
            or sorted(targets) != list(range(lattice.size))
            or (lattice.radices[targets] != lattice.radices).any()
        ):
            raise ValueError("one of its maps is not a bijection of the lattice")
        move = _mover(operation)
        for monomial, weight in part.items():
            total[move(monomial)] += weight
    spend(cost.fractions(len(total)))
    for monomial, weight in total.items():
        left[monomial] -= weight * unit


@lru_cache(maxsize=96)
def _mover(operation: Operation) -> Callable[[Monomial], Monomial]:
    """`Operation.move` with a memory, since certificates share most of their monomials."""
    return lru_cache(maxsize=3000)(operation.move)


def _radices(lattice: Lattice, sites: np.ndarray) -> np.ndarray:
    if sites.shape[1:] != (4,) or not ((sites[:, 3] >= 0) & (sites[:, 3] < lattice.size)).all():
        raise ValueError("it names a site that the lattice does not have")
    return lattice.radices[sites[:, 3]]
