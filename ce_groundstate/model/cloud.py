"""Pairs of finite range whose energy is at most the Ewald energy of any neutral ordering.

Split each active charge into a background that makes the host neutral and a deviation from it.
The host's energy and its potential are point terms. For the deviations,

    1/r = (1/r - u(r)) + u(r),

where u is the energy of two spherical *clouds* of unit charge, whose diameter is the *reach*. The
first part vanishes beyond the reach. The second, with each cloud's own energy added, is the energy
of a smooth neutral charge density. That is never negative, even if the cloud is so in places, and
it is what we leave out: the *remainder*.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from itertools import product

import numpy as np

from .basis import Monomial, anchor, expand_exactly
from .ewald import COULOMB, ROUNDOFF, SHORTEST, background_charge, cells_to_sum, coulomb_form
from .lattice import IDENTITY, Lattice
from .work import spend

MOST_WEIGHTS = 16
"""In a cloud's shape."""

_LARGEST_WEIGHT = 1e12  # so that nothing overflows; a useful shape stays far below
_EDGE = 1e-6  # pairs this far beyond the reach are listed too, in case rounding put them there


@dataclass(frozen=True)
class Cloud:
    """A mix of the densities (1 - r^2 / a^2)^n within a radius a, each with unit charge.

    Attributes
    ----------
    reach
        The diameter 2a in angstrom.
    shape
        The weights of n = 1, 2, ... The uniform ball, n = 0, takes exactly what they leave of 1.
    """

    reach: float
    shape: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not SHORTEST <= self.reach < math.inf:
            raise ValueError("the range that stands in for the Ewald term is too short or infinite")
        if len(self.shape) > MOST_WEIGHTS or not all(abs(w) < _LARGEST_WEIGHT for w in self.shape):
            raise ValueError("the shape of its cloud has too many weights, or too large a one")

    @cached_property
    def _screening(self) -> tuple[list[int], int]:
        """The polynomial W(y) = 1 - r u(r) in y = 2 - r / a, as integers and their denominator.

        Let p(t) be the cloud's charge per unit depth t below a plane that touches it, in units of
        a. For density n it is proportional to (t (2 - t))^(n + 1). Poisson's equation gives
        W' = 2 p * p, and the convolution t^i * t^j is i! j! y^(i + j + 1) / (i + j + 1)!.
        """
        weights = [Fraction(weight) for weight in self.shape]
        weights.insert(0, 1 - sum(weights, Fraction(0)))
        profile = np.zeros(2 * len(weights) + 1, dtype=object)  # i! times the coefficient of t^i
        for m, weight in enumerate(weights, start=1):
            charge = Fraction(2 ** (2 * m + 1) * math.factorial(m) ** 2, math.factorial(2 * m + 1))
            for k in range(m + 1):
                binomial = math.comb(m, k) * 2 ** (m - k) * (-1) ** k
                profile[m + k] += weight / charge * binomial * math.factorial(m + k)
        square = [0, 0, *np.convolve(profile, profile)]
        terms = [Fraction(2 * value, math.factorial(n)) for n, value in enumerate(square)]
        denominator = math.lcm(*(term.denominator for term in terms))
        return [int(term * denominator) for term in terms], denominator

    @cached_property
    def overlap(self) -> Fraction:
        """u(0) = W'(2) / a, which is twice the cloud's own energy."""
        terms, denominator = self._screening
        slope = Fraction(sum(n * term * 2**n for n, term in enumerate(terms)), 2 * denominator)
        return 2 * slope / Fraction(self.reach)

    def screened(self, r: float) -> float:
        """1/r - u(r). It is exact until the last division, however much the weights cancel."""
        terms, denominator = self._screening
        y = max(2 - 2 * Fraction(r) / Fraction(self.reach), Fraction(0))
        total, power = 0, 1
        for term in reversed(terms):
            power *= y.denominator
            total = total * y.numerator + term * power
        top, bottom = r.as_integer_ratio()
        return total * bottom / (power * denominator * top)


def deviations(lattice: Lattice) -> list[list[Fraction]]:
    """The charge of each species on each sublattice, less the background."""
    background = background_charge(lattice)
    return [[lattice.charge(name) - background for name in names] for names in lattice.species]


def pairs_within(
    lattice: Lattice, reach: float
) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
    """Each pair of one cell once, as (p, q, the cells of q, their distances from p)."""
    cell = np.array(lattice.cell)
    positions = np.array(lattice.positions)
    around = cells_to_sum(cell, reach + _EDGE)
    spend(lattice.size**2 * (3e-5 + 3e-8 * len(around)))
    for p in range(lattice.size):
        for q in range(p, lattice.size):
            apart = positions[q] - positions[p]
            cells = (
                around[len(around) // 2 + 1 :] if p == q else around - np.rint(apart).astype(int)
            )
            distances = np.linalg.norm((apart + cells) @ cell, axis=1)
            near = distances < reach + _EDGE
            yield p, q, cells[near], distances[near]


def short_range_terms(lattice: Lattice, cloud: Cloud) -> dict[Monomial, Fraction]:
    """One cell's terms, which are too high by no more than `rounding_error` for each site."""
    constant, field, pairs = coulomb_form(lattice, IDENTITY)
    background = np.full(lattice.size, float(background_charge(lattice)))
    terms: dict[Monomial, Fraction] = defaultdict(Fraction)
    terms[()] = Fraction(constant + field @ background + background @ pairs @ background / 2)
    charges = deviations(lattice)
    own = Fraction(COULOMB) * cloud.overlap / 2
    for p, potential in enumerate(map(Fraction, field + pairs @ background)):
        for a, share in enumerate(expand_exactly([potential * d - own * d**2 for d in charges[p]])):
            terms[((0, 0, 0, p, a),) if a else ()] += share

    shares = [[(a, x) for a, x in enumerate(expand_exactly(row)) if x] for row in charges]
    largest = [max(map(abs, row)) for row in charges]
    offsets = np.abs(np.array(lattice.positions))
    lengths = np.linalg.norm(np.array(lattice.cell), axis=1)

    @cache
    def energy_at(r: float) -> Fraction:
        spend(2e-5 + 1e-6 * len(cloud.shape) ** 2)
        return Fraction(COULOMB * cloud.screened(r))

    for p, q, cells, distances in pairs_within(lattice, cloud.reach):
        spend((1 + len(cells)) * (4e-5 + 1e-5 * len(shares[p]) * len(shares[q])))
        energies = list(map(energy_at, distances.tolist()))
        for (a, x), (b, y) in product(shares[p], shares[q]):
            if a and b:
                for (i, j, k), energy in zip(cells.tolist(), energies, strict=True):
                    terms[anchor([(0, 0, 0, p, a), (i, j, k, q, b)])] += energy * x * y
            else:
                point = (0, 0, 0, p, a) if a else (0, 0, 0, q, b)
                terms[(point,) if a or b else ()] += sum(energies) * x * y
        error = _pair_error(cloud, (np.abs(cells) + offsets[p] + offsets[q]) @ lengths, distances)
        terms[()] -= largest[p] * largest[q] * Fraction(error)
    return {monomial: value for monomial, value in terms.items() if value}


def _pair_error(cloud: Cloud, extents: np.ndarray, r: np.ndarray) -> float:
    """A bound on the summed errors of these pairs' energies, for unit charges.

    By the Cauchy-Schwarz inequality |W'| is at most W'(2), so the slope of 1/r - u is at most
    1/r^2 + 2 u(0) / r. A distance takes eight roundings, and the energy two more. They are
    relative to the `extents`, the summed lengths of all that the distance is made of.
    """
    shifts = 12 * ROUNDOFF * extents
    return COULOMB * float(shifts @ (1 / r**2 + 2 * float(cloud.overlap) / r))
