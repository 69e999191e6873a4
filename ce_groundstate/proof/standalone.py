"""Check a result.json of ce-groundstate, with nothing but Python's standard library.

    python standalone.py result.json [--time-limit SECONDS]

This file follows docs/certificate.md, shares no code with the package, and may be copied anywhere.
All its arithmetic is exact. It checks hulls and ground states of the infinite lattice. It does not
cover Ewald terms, results for one supercell, or ranked lists, and it never accepts those.

Exit status: 0 if every claim holds, 1 if one is rejected, 2 if the file is unreadable or not
covered, and 3 if the check cannot finish in time.
"""

from __future__ import annotations

import argparse
import base64
import json
import math
import os
import sys
import threading
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cache, cached_property, reduce
from itertools import product
from operator import mul, or_
from pathlib import Path
from typing import Any

Row = tuple[int, ...]  # such as a site (i, j, k, p), or a factor (i, j, k, p, a)
Rows = tuple[Row, ...]  # such as a monomial, which is a product of factors, or a lattice map
Polynomial = dict[Rows, Any]  # the integer or fraction that multiplies each anchored monomial
Vector = tuple[Any, ...]  # an integer or fraction for each species: a composition, or a plane

HOLDS, REJECTED, NOT_CHECKED, TOO_SLOW = 0, 1, 2, 3
SIDE_BY_SIDE = 1024  # configurations that a scan holds in one long integer; sets only its speed
FASTEST_SCAN = 2e8  # configurations a second; a scan that is too long even at this rate is refused
LARGEST_ARRAY = 2**23  # entries of a packed array, so that a small file cannot fill the memory
KNOWN_KEYS = {  # any other key might change what is claimed
    "model": "format version comment cell sites spectators source_cell ewald terms charges "
    "elements vacancy_label @module @class @version",
    "question": "constraints chemical_potentials supercell tolerance merged",
    "certificate": "chemical_potentials bound exponent ewald_reach supercell blocks squares joint",
}


class Stop(Exception):
    """The check ends without accepting. The arguments are the exit status and the reason."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Stop(REJECTED, f"is rejected: {otherwise}")


def integers(values: Iterable[Any]) -> Row:
    row = tuple(values)
    if not all(type(value) is int for value in row):
        raise ValueError("a list holds something other than integers")
    return row


def exact(number: Any) -> Fraction:
    """A JSON number, as the exact value of the nearest double."""
    if type(number) not in (int, float):
        raise ValueError("a number is expected")
    return Fraction(float(number))


def unit(exponent: Any) -> Fraction:
    require(type(exponent) is int and abs(exponent) <= 1000, "an exponent is out of range")
    return Fraction(2) ** -exponent


def inflated(text: str, most: int) -> bytes:
    return zlib.decompressobj().decompress(base64.b64decode(text), most + 1)


def unpack(array: Any) -> list[Any]:
    """A packed array as nested tuples."""
    shape = integers(array["shape"])
    count = math.prod(shape)
    require(min(shape) > 0 and count <= LARGEST_ARRAY, "a packed array is empty or too large")
    repeats = inflated(array["repeats"], count) if "repeats" in array else bytes(count)
    stored, shift = repeats.count(0), array.get("shift", 0)
    data = inflated(array["data"], 8 * stored)
    whole = len(repeats) == count and stored and data and len(data) % stored == 0
    require(whole and shift in range(63), "a packed array does not have its shape")
    folded = (int.from_bytes(data[n::stored], "little") for n in range(stored))
    entries = ((-(x + 1) // 2 if x % 2 else x // 2) << shift for x in folded)
    nested: list[Any] = []
    for distance in repeats:
        nested.append(nested[-distance] if distance else next(entries))
    for size in reversed(shape[1:]):
        nested = [tuple(nested[n : n + size]) for n in range(0, len(nested), size)]
    return nested


def dot(left: Iterable[Any], right: Iterable[Any]) -> Any:
    return sum(map(mul, left, right))


# The model


def function(a: int, species: int) -> int:
    """The value of site function a. Function 0 is the constant."""
    if a == 0 or species < a:
        return 1
    return -a if species == a else 0


def largest(factors: Iterable[Row]) -> int:
    """The largest absolute value of a monomial."""
    return math.prod(factor[4] for factor in factors)


def anchored(factors: Iterable[Row]) -> Rows:
    """The translate of a monomial whose first factor lies in the cell at the origin."""
    ordered = sorted(factors)
    x, y, z = ordered[0][:3] if ordered else (0, 0, 0)
    return tuple([(i - x, j - y, k - z, p, a) for i, j, k, p, a in ordered])


def coefficients(values: Sequence[Any], radices: Sequence[int]) -> list[Fraction]:
    """A table on sites with so many species, in site functions. The last site changes fastest."""
    norms = [1]
    for radix in radices:  # the functions are orthogonal, so project on each in turn
        functions = [[function(a, s) for s in range(radix)] for a in range(radix)]
        step = len(values) // radix
        values = [dot(f, values[n::step]) for n in range(step) for f in functions]
        norms = [norm * dot(f, f) for norm in norms for f in functions]
    return list(map(Fraction, values, norms))


def moved(lattice_map: Rows, rows: Iterable[Row]) -> list[Row]:
    """The images of sites or of factors."""
    (a, b, c), (d, e, f), (g, h, m) = lattice_map[:3]
    images = []
    for i, j, k, p, *rest in rows:
        x, y, z, q = lattice_map[3 + p]
        x += a * i + b * j + c * k
        y += d * i + e * j + f * k
        z += g * i + h * j + m * k
        images.append((x, y, z, q, *rest))
    return images


class Model:
    """The species that each site of the cell allows, and the energy of one cell."""

    def __init__(self, data: Any) -> None:
        self.species = [tuple(site["species"]) for site in data["sites"]]
        require(all(len(set(s)) == len(s) > 1 for s in self.species), "a site has no choice")
        self.radices = list(map(len, self.species))
        self.size = len(self.species)
        self.names = list(dict.fromkeys(name for allowed in self.species for name in allowed))
        self.terms: Polynomial = {}
        for factors, coefficient in data["terms"]:
            monomial = self.factors(factors)
            self.sites(factor[:4] for factor in monomial)
            require(monomial == anchored(monomial), "a term is not anchored")
            require(monomial not in self.terms, "a term is repeated")
            self.terms[monomial] = exact(coefficient)

    def sites(self, rows: Iterable[Any]) -> Rows:
        """Distinct sites of the lattice."""
        sites = tuple(map(integers, rows))
        require(all(0 <= p < self.size for _, _, _, p in sites), "a site does not exist")
        require(len(set(sites)) == len(sites), "a site is repeated")
        return sites

    def factors(self, rows: Iterable[Any]) -> Rows:
        factors = tuple(map(integers, rows))
        exist = (0 <= p < self.size and 0 < a < self.radices[p] for _, _, _, p, a in factors)
        require(all(exist), "a site function does not exist")
        return factors

    def maps(self, entries: Iterable[Any]) -> list[Rows]:
        """Bijections of the lattice that keep each site's number of species."""
        maps = [tuple(map(integers, entry)) for entry in entries]
        for (a, b, c), (d, e, f), (g, h, m), *images in maps:
            determinant = a * (e * m - f * h) - b * (d * m - f * g) + c * (d * h - e * g)
            targets = [q for _, _, _, q in images]
            require(abs(determinant) == 1, "a map is not a bijection")
            require(sorted(targets) == list(range(self.size)), "a map is not a bijection")
            require([self.radices[q] for q in targets] == self.radices, "a map mixes unlike sites")
        return maps

    def by_species(self, values: Iterable[Fraction]) -> Vector:
        vector = tuple(values)
        require(len(vector) == len(self.names), "a list does not have one entry for each species")
        return vector


class State:
    """The composition and the energy of a periodic ordering, worked out from its occupation."""

    def __init__(self, model: Model, data: Any) -> None:
        (a, *zeros), (b, c, zero), (d, e, f) = map(integers, data["supercell"])
        occupation = integers(data["occupation"])
        require([*zeros, zero] == [0, 0, 0] and min(a, c, f) > 0, "a supercell is not triangular")
        require(len(occupation) == a * c * f * model.size, "an occupation does not fit its cell")
        require(min(occupation) >= 0, "an occupation names no species")

        def species_at(i: int, j: int, k: int, p: int) -> int:
            third, k = divmod(k, f)
            second, j = divmod(j - third * e, c)
            i = (i - third * d - second * b) % a
            return occupation[((i * c + j) * f + k) * model.size + p]

        def value(monomial: Rows, x: int, y: int, z: int) -> int:
            return math.prod(
                function(index, species_at(x + i, y + j, z + k, p))
                for i, j, k, p, index in monomial
            )

        allowed = model.species * (a * c * f)
        held = [names[s] for names, s in zip(allowed, occupation, strict=True)]
        cells = list(product(range(a), range(c), range(f)))
        sums = (sum(value(monomial, *cell) for cell in cells) for monomial in model.terms)
        self.energy = Fraction(dot(model.terms.values(), sums), len(held))
        self.x = tuple(Fraction(held.count(name), len(held)) for name in model.names)

        # If the species can be ranked so that each site holds the best that it allows, no other
        # ordering has this composition. Sites whose species no other site passes over go first.
        choices = set(zip(allowed, held, strict=True))
        for _ in model.names:
            passed_over = {name for names, chosen in choices for name in names if name != chosen}
            choices = {(names, chosen) for names, chosen in choices if chosen in passed_over}
        self.is_end_member = not choices


# The parts of a certificate


class Block:
    """A polynomial with integer weights on finitely many sites, and its claimed minimum."""

    def __init__(self, model: Model, data: Any) -> None:
        self.sites = model.sites(data["sites"])
        self.radices = [model.radices[site[3]] for site in self.sites]
        self.minimum, self.prefix = integers([data["minimum"], data["prefix"]])
        self.triangle = data["triangle"] and list(map(integers, data["triangle"]))
        require(0 < self.prefix <= len(self.sites) <= 64, "a block's size or prefix is wrong")

        group = list(map(integers, data["permutations"]))
        require(group, "a block has no permutations")
        for g in group:
            require(sorted(g) == list(range(len(self.sites))), "a permutation misses a site")
            require([self.radices[n] for n in g] == self.radices, "a permutation mixes sites")
        for g in group:
            products = [tuple(h[n] for n in g) for h in group]
            require(sorted(products) == sorted(set(group)), "a block's permutations are no group")
        heads = {g[: self.prefix] for g in group}
        self.symmetries = [head for head in heads if max(head) < self.prefix]

        self.terms: dict[Row, int] = defaultdict(int)
        for digits, weight in zip(data["terms"], integers(data["weights"]), strict=True):
            term = [int(digit, 36) for digit in digits]
            fits = all(0 <= a < radix for a, radix in zip(term, self.radices, strict=True))
            require(fits, "a block's term has a site function that does not exist")
            for g in group:
                self.terms[tuple(term[n] for n in g)] += weight

    def factors(self, term: Row) -> list[Row]:
        return [(*site, a) for site, a in zip(self.sites, term, strict=True) if a]

    def excess(self) -> Polynomial:
        """The block less its minimum."""
        part: Polynomial = defaultdict(int, {(): -self.minimum})
        for term, weight in self.terms.items():
            part[anchored(self.factors(term))] += weight
        return part

    def holds(self) -> bool:
        """Whether no configuration is below the claimed minimum."""
        return self.holds_by_branching() if self.triangle else self.holds_by_scan()

    def is_covered(self, fixed: Row) -> bool:
        """Whether these first species have a symmetry image that is tried instead."""
        return len(fixed) == self.prefix and any(
            tuple(fixed[n] for n in g) < fixed for g in self.symmetries
        )

    def holds_by_scan(self) -> bool:
        """Try every configuration.

        The energies of all configurations of the last few sites stand side by side in one long
        integer, `width` bits for each, so that one addition serves them all. Each is stored as
        2^(width - 1) + energy - minimum, whose top bit is set unless it is below the minimum.
        """
        first = 0  # of those last sites
        while math.prod(self.radices[first:]) > SIDE_BY_SIDE:
            first += 1
        span = sum(abs(w) * largest(self.factors(term)) for term, w in self.terms.items())
        width = (span + abs(self.minimum)).bit_length() + 1

        @cache
        def side_by_side(term: Row) -> int:
            values, shift = 1, width
            for a, radix in zip(term, self.radices[first:], strict=True):
                values = sum((function(a, s) * values) << (s * shift) for s in range(radix))
                shift *= radix
            return values

        def holds(fixed: Row, terms: dict[Row, int]) -> bool:
            """`terms` is the polynomial in the sites that are neither fixed nor side by side."""
            if self.is_covered(fixed):
                return True
            if len(fixed) == first:
                return terms[()] & top_bits == top_bits
            without = {term[1:]: values for term, values in terms.items() if not term[0]}
            with_site = [(term[0], term[1:], values) for term, values in terms.items() if term[0]]
            for s in range(self.radices[len(fixed)]):
                rest = dict(without)
                for a, term, values in with_site:
                    rest[term] = rest.get(term, 0) + function(a, s) * values
                if not holds((*fixed, s), rest):
                    return False
            return True

        ones = side_by_side((0,) * (len(self.sites) - first))
        top_bits = ones << (width - 1)
        terms = defaultdict(int, {(0,) * first: top_bits - self.minimum * ones})
        for term, weight in self.terms.items():
            terms[term[:first]] += weight * side_by_side(term[first:])
        return holds((), terms)

    def holds_by_branching(self) -> bool:
        """Branch and bound over spins. The block is the triangle's squares, plus a rest.

        A set of spins is written as the bits of an integer, and `down` holds those that are -1.
        """
        size = len(self.sites)
        rows = self.triangle
        triangular = all(len(r) == size + 1 and not any(r[n + 1 :]) for n, r in enumerate(rows))
        require(triangular and len(rows) == size + 1, "a block's triangle has the wrong shape")
        require(set(self.radices) == {2}, "a block with a triangle has more than two species")
        columns = list(zip(*rows, strict=True))
        bits = [1 << n for n in range(size)]
        rest = defaultdict(int, {dot(term, bits): w for term, w in self.terms.items()})
        for (m, left), (n, right) in product(zip([0, *bits], columns, strict=True), repeat=2):
            rest[m ^ n] -= dot(left, right)
        floor = rest.pop(0) - sum(map(abs, rest.values()))

        # A term counts once its last spin is fixed. Pairs are many and tiny, and wait for the end.
        due = defaultdict(list)
        for spins, weight in rest.items():
            due[spins.bit_length() if spins.bit_count() > 2 else size].append((spins, weight))

        def holds(fixed: Row, down: int, bound: int, roots: Sequence[int]) -> bool:
            """`roots` has the fixed spins' share of this row of the triangle and all later ones."""
            n = len(fixed)
            bound += roots[0] ** 2
            if bound < self.minimum:
                bound += sum(abs(w) + (-1) ** (m & down).bit_count() * w for m, w in due[n])
            if bound >= self.minimum or self.is_covered(fixed):
                return True
            if n == size:
                return False
            steps = list(zip(roots[1:], columns[n + 1][n + 1 :], strict=True))
            if not holds((*fixed, 0), down, bound, [root + step for root, step in steps]):
                return False
            return holds((*fixed, 1), down | bits[n], bound, [root - step for root, step in steps])

        return holds((), 0, floor, columns[0])


@cache
def product_on_site(radix: int, a: int, b: int) -> list[tuple[int, Any]]:
    """The product of two functions of one site, as a sum of its functions."""
    shares = coefficients([function(a, s) * function(b, s) for s in range(radix)], [radix])
    return [(c, int(x) if x.denominator == 1 else x) for c, x in enumerate(shares) if x]


def squared(model: Model, rows: Sequence[Rows], forms: Sequence[Row]) -> Polynomial:
    """The sum of the squares of linear forms in `rows`, which are monomials, multiplied out."""
    require(all(len(form) == len(rows) for form in forms), "a square does not fit its rows")
    functions = [{factor[:4]: factor[4] for factor in row} for row in rows]
    require(list(map(len, functions)) == list(map(len, rows)), "a row repeats a site")
    columns = list(zip(*forms, strict=True))
    part: Polynomial = defaultdict(int)
    for m, column in enumerate(columns):
        for n in range(m + 1):
            weight = dot(column, columns[n]) * (1 if m == n else 2)
            shared = functions[m].keys() & functions[n].keys()
            terms = [([f for f in rows[m] + rows[n] if f[:4] not in shared], weight)]
            for site in shared:
                sums = product_on_site(
                    model.radices[site[3]], functions[m][site], functions[n][site]
                )
                terms = [([*f, (*site, c)] if c else f, w * x) for f, w in terms for c, x in sums]
            for factors, weight in terms:
                part[anchored(factors)] += weight
    return part


def table_energies(entry: Any) -> Iterator[Sequence[int]]:
    """Those of each table of an entry, whether it lists them or their coefficients."""
    if "coefficients" not in entry:
        yield from unpack(entry["energies"])
        return
    radices = integers(entry["species"])
    for values in unpack(entry["coefficients"]):
        fits = len(values) == math.prod(radices) and all(1 < m <= 64 for m in radices)
        require(fits, "a table does not fit its sites")
        terms = sorted(product(*map(range, radices)), key=lambda term: sum(map(bool, term)))
        listed = sorted(zip(terms, values, strict=True))
        values = [c >> sum(a.bit_length() - 1 for a in term if a) for term, c in listed]
        for radix in radices:
            columns = [[function(a, s) for a in range(radix)] for s in range(radix)]
            step = len(values) // radix
            values = [dot(column, values[n::step]) for n in range(step) for column in columns]
        least = min(values)
        yield [value - least for value in values]


def tabulated(model: Model, sites: Rows, values: Sequence[Any]) -> Iterator[tuple[Rows, Fraction]]:
    """The terms of a table with a value for each configuration of some sites."""
    radices = [model.radices[site[3]] for site in sites]
    require(len(values) == math.prod(radices), "a table does not fit its sites")
    terms = product(*map(range, radices))
    for term, value in zip(terms, coefficients(values, radices), strict=True):
        yield anchored((*site, a) for site, a in zip(sites, term, strict=True) if a), value


def subtract_images(left: Polynomial, part: Polynomial, maps: list[Rows], scale: Fraction) -> None:
    total: Polynomial = defaultdict(int)
    for lattice_map, (monomial, weight) in product(maps, part.items()):
        total[anchored(moved(lattice_map, monomial))] += weight
    for monomial, weight in total.items():
        left[monomial] -= scale * weight


def subtract_average(left: Polynomial, part: Polynomial, group: list[Rows], scale: Any) -> None:
    """The average over a group shares each orbit's total equally among its monomials."""
    while part:
        monomial, total = part.popitem()
        orbit = {anchored(moved(g, monomial)) for g in group}
        share = scale * (total + sum(part.pop(image, 0) for image in orbit)) / len(orbit)
        for image in orbit:
            left[image] -= share


def subtract_joint(left: Polynomial, model: Model, joint: Any) -> None:
    def after(g: Rows, h: Rows) -> Rows:
        """The map h and then g, translated so that site 0 stays in the cell at the origin."""
        rotation = [tuple(dot(row, c) for c in zip(*h[:3], strict=True)) for row in g[:3]]
        images = moved(g, h[3:])
        x, y, z, _ = images[0]
        return (*rotation, *((i - x, j - y, k - z, p) for i, j, k, p in images))

    group = model.maps(joint["maps"])
    identity = ((1, 0, 0), (0, 1, 0), (0, 0, 1), *((0, 0, 0, p) for p in range(model.size)))
    members = {after(identity, g) for g in group}
    closed = all({after(g, h) for h in group} == members for g in group)
    require(closed and identity in members, "its maps are not a group")

    choices = dict(enumerate([*((f,) for f in model.factors(unpack(joint["factors"]))), ()]))
    rows = [choices[m] + choices[n] for m, n in unpack(joint["rows"])]
    squares = squared(model, rows, unpack(joint["forms"]))
    subtract_average(left, squares, group, unit(joint["form_exponent"]) ** 2)
    tables: Polynomial = defaultdict(int)
    for entry in joint["tables"]:
        for sites, values in zip(unpack(entry["sites"]), table_energies(entry), strict=True):
            require(min(values) >= 0, "a table has a negative entry")
            for monomial, value in tabulated(model, model.sites(sites), values):
                tables[monomial] += value
    subtract_average(left, tables, group, unit(joint["table_exponent"]))


def certified_plane(model: Model, data: Any, blocks: list[Block]) -> Vector:
    """The plane that the theorem gives, provided that the blocks' minima hold."""
    mu = model.by_species(map(exact, data["chemical_potentials"]))
    left: Polynomial = defaultdict(Fraction, model.terms)
    for p, allowed in enumerate(model.species):
        potentials = [mu[model.names.index(name)] for name in allowed]
        for monomial, value in tabulated(model, ((0, 0, 0, p),), potentials):
            left[monomial] -= value
    scale = unit(data["exponent"])
    for block, entry in zip(blocks, data["blocks"], strict=True):
        subtract_images(left, block.excess(), model.maps(entry["maps"]), scale)
    for entry in data["squares"]:
        rows = [(), *((factor,) for factor in model.factors(entry["factors"]))]
        forms = unpack(entry["forms"]) if isinstance(entry["forms"], dict) else entry["forms"]
        squares = squared(model, rows, list(map(integers, forms)))
        subtract_images(left, squares, model.maps(entry["maps"]), scale**2)
    if "joint" in data:
        subtract_joint(left, model, data["joint"])
    constant = left.pop(())
    bound = (constant - sum(abs(c) * largest(m) for m, c in left.items())) / model.size
    require(exact(data["bound"]) <= bound, f"a certificate proves only {float(bound)!r} eV")
    return tuple(bound + value for value in mu)


# Convex geometry. Fractions x sum to 1, so the plane b + mu.x is the one vector b + mu.


def shortest(vector: Sequence[Any]) -> Row:
    """The shortest vector of integers in the same direction."""
    multiple = math.lcm(*(x.denominator for x in vector))
    whole = [int(x * multiple) for x in vector]
    divisor = math.gcd(*whole) or 1
    return tuple(x // divisor for x in whole)


def over_denominator(vector: Vector) -> tuple[int, Row]:
    """A common denominator and the numerators, since integers are far quicker than fractions."""
    denominator, *numerators = shortest((1, *vector))
    return denominator, tuple(numerators)


def least(points: Sequence[tuple[int, Row]], vector: Vector) -> Fraction:
    """The least scalar product of a vector with points that are `over_denominator`."""
    unit, row = over_denominator(vector)
    below, best = points[0][0], dot(row, points[0][1])
    for denominator, point in points:
        if (value := dot(row, point)) * below < best * denominator:
            below, best = denominator, value
    return Fraction(best, below * unit)


def axes(dimension: int) -> list[Row]:
    return [tuple(int(m == n) for m in range(dimension)) for n in range(dimension)]


def opposite(vector: Vector) -> Vector:
    return tuple(-x for x in vector)


def cone(rows: Sequence[Vector]) -> list[Row]:
    """Vectors whose non-negative sums are all the y with row.y >= 0 for every row.

    This is the double description method (Fukuda and Prodon, 1996). It cuts the whole space by one
    row at a time, and keeps the lines that are left, and each edge with the rows that it lies on.
    """

    def crossing(row: Row, y: Row, inside: Row) -> Row:
        """The vector on the row's boundary that is y plus a multiple of one inside it."""
        a, b = dot(row, inside), dot(row, y)
        return shortest([a * u - b * v for u, v in zip(y, inside, strict=True)])

    lines = axes(len(rows[0]))
    edges: dict[Row, int] = {}  # with bit n for row n
    earlier: set[Row] = set()
    repeats = 0  # rows that complete an equation: every edge is on them, and on their opposites
    for n, row in enumerate(map(shortest, rows)):
        bit = 1 << n
        if cut := next((line for line in lines if dot(row, line)), None):
            inside = cut if dot(row, cut) > 0 else opposite(cut)
            lines = [crossing(row, line, inside) for line in lines if line != cut]
            edges = {crossing(row, y, inside): on | bit for y, on in edges.items()}
            edges[inside] = bit - 1
        else:
            sides = [(y, on, dot(row, y)) for y, on in edges.items()]
            edges = {y: on if side else on | bit for y, on, side in sides if side >= 0}
            needed = len(row) - len(lines) - 2 + repeats  # rows that two neighbouring edges share
            outside = [(y, on) for y, on, side in sides if side < 0]
            touched = reduce(or_, (on for _, on in outside), 0)
            sides = [edge for edge in sides if (edge[1] & touched).bit_count() >= needed]
            for y, own in outside:
                near = [edge for edge in sides if (edge[1] & own).bit_count() >= needed]
                for z, on, side in near:
                    shared = on & own
                    if side > 0 and sum(other & shared == shared for _, other, _ in near) == 2:
                        edges[crossing(row, y, z)] = shared | bit
        repeats += opposite(row) in earlier
        earlier.add(row)
    return [*edges, *lines, *map(opposite, lines)]


def corners(model: Model, walls: list[Vector], planes: Iterable[Vector]) -> dict[Vector, Fraction]:
    """The height of the highest plane, at compositions that include all its corners in the window.

    The unknowns are that height, and the amount of each species on each kind of site.
    """
    kinds = Counter(model.species)
    slots = [(kind, model.names.index(name)) for kind in kinds for name in kind]
    rows: list[Vector] = [(0, *axis) for axis in axes(len(slots))]
    for kind, count in kinds.items():
        filled = (0, *(model.size * (other == kind) - count for other, _ in slots))
        rows += [filled, opposite(filled)]
    rows += [(0, *(wall[n] for _, n in slots)) for wall in walls]
    rows += [(1, *(-plane[n] for _, n in slots)) for plane in planes]
    found = {}
    for height, *amounts in cone(rows):
        if total := sum(amounts):
            x = [Fraction(0)] * len(model.names)
            for (_, n), amount in zip(slots, amounts, strict=True):
                x[n] += Fraction(amount, total)
            found[tuple(x)] = Fraction(height, total)
    return found


# The claims


class Claims:
    """Compares what a result states with its states' energies and the certified planes."""

    def __init__(self, data: Any, model: Model, planes: list[Vector]) -> None:
        self.data = data
        self.model = model
        self.planes = planes
        self.tolerance = exact(data["question"]["tolerance"])
        self.states = [State(model, entry) for entry in data["states"]]
        require(self.states, "it has no states")
        # Each row sums one conserved amount: a species, or all those of an element.
        sets = [integers(members) for members in data["question"].get("merged", {}).values()]
        merged, species = [n for members in sets for n in members], range(len(model.names))
        require(len(set(merged) & set(species)) == len(merged), "it merges a species twice")
        sets += [(n,) for n in species if n not in merged]
        self.sums = [tuple(int(n in members) for n in species) for members in sets]
        distinct = {self.amounts(state.x) for state in self.states}
        require(len(distinct) == len(self.states), "a composition is repeated")

        def fraction(text: str) -> Fraction:
            return Fraction(*map(int, text.split("/")))

        self.walls: list[Vector] = []  # the window is where wall.x >= 0 for each
        self.equations: list[Vector] = []  # those of the walls that every ordering obeys
        for constraint in data["question"]["constraints"]:
            row = model.by_species(map(fraction, constraint["coefficients"]))
            for sign, limit in ((1, constraint["low"]), (-1, constraint["high"])):
                if limit is not None:
                    self.walls.append(wall := tuple(sign * (c - fraction(limit)) for c in row))
                    obeyed = all(dot(wall, state.x) >= 0 for state in self.states)
                    require(obeyed or not constraint["each_state"], "a state breaks a constraint")
                    self.equations += [wall] if constraint["each_state"] else []
        self.window = list(corners(model, self.walls, [(0,) * len(model.names)]))
        require(self.window, "no composition obeys its constraints")

    @cached_property
    def floor(self) -> dict[Vector, Any]:
        """The lower bound at each of its corners in the window."""
        if len(self.window) == 1:
            return {x: self.height(x) for x in self.window}
        if not self.planes:
            return dict.fromkeys(self.window, -math.inf)
        return corners(self.model, self.walls, self.planes)

    def amounts(self, x: Vector) -> Vector:
        return tuple(dot(row, x) for row in self.sums)

    def height(self, x: Vector) -> Any:
        """No ordering with the conserved amounts of this composition has a lower energy."""
        alone = [state.energy for state in self.states if state.x == x and state.is_end_member]
        heights = [dot(plane, x) for plane in self.planes]
        if len(self.sums) < len(x):
            same = [tuple(c - dot(row, x) for c in row) for row in self.sums]
            walls = [*same, *map(opposite, same), *self.equations]
            alone = alone if len(corners(self.model, walls, [x])) == 1 else []
            heights = heights and [min(corners(self.model, walls, self.planes).values())]
        return max([*alone, *heights], default=-math.inf)

    def lowest(self, mu: Vector) -> Any:
        """No ordering in the window has a lower E - mu.x."""
        if len(self.window) == 1 or not self.planes:
            return min(height - dot(mu, x) for x, height in self.floor.items())
        return least(self.floor_rows, (1, *opposite(mu)))

    @cached_property
    def floor_rows(self) -> list[tuple[int, Row]]:
        return [over_denominator((height, *x)) for x, height in self.floor.items()]

    def compare_gap(self, entry: Any, gap: Any, what: str) -> None:
        require(gap >= 0, f"{what} is below a bound")
        stated = entry["gap"] is None or gap <= exact(entry["gap"])
        closed = entry["proven"] is False or (entry["proven"] is True and gap <= self.tolerance)
        require(stated and closed, f"the certificates leave {what} a gap of {float(gap):.6g} eV")

    def check_states(self) -> None:
        for n, (entry, state) in enumerate(zip(self.data["states"], self.states, strict=True), 1):
            fractions = dict(zip(self.model.names, map(float, state.x), strict=True))
            require(entry["fractions"] == fractions, f"state {n} has other fractions")
            require(entry["sites"] == len(entry["occupation"]), f"state {n} has other sites")
            require(entry["energy"] == float(state.energy), f"state {n} has another energy")
            self.compare_gap(entry, state.energy - self.height(state.x), f"state {n}")

    def check_hull(self) -> None:
        # Each (t, v) with v.x <= t E for all states is a facet v / t, or at t = 0 an upright side.
        rows = [shortest((state.energy, *opposite(self.amounts(state.x)))) for state in self.states]
        facets = {}
        for t, *slopes in cone([axes(len(rows[0]))[0], *rows]):
            v = [dot(slopes, column) for column in zip(*self.sums, strict=True)]
            if t:
                on = tuple(n for n, row in enumerate(rows) if dot(row, (t, *slopes)) == 0)
                facets[on] = tuple(Fraction(value, t) for value in v)
            else:
                require(all(dot(v, x) <= 0 for x in self.window), "its states miss a composition")

        # A facet's region is the part of the window in which it is the hull.
        regions: dict[Row, set[Any]] = {on: set(on) for on in facets}  # its states, if it is whole
        if self.walls != self.equations:
            hull = corners(self.model, self.walls, facets.values())
            regions = {on: {x for x in hull if dot(v, x) == hull[x]} for on, v in facets.items()}
        listed = {}
        for n, entry in enumerate(self.data["facets"], 1):
            on = integers(entry["states"])
            require(on in facets and on not in listed, f"facet {n} is repeated, or is no facet")
            if any(regions[on] < region for region in regions.values()):
                require(self.data["version"] == 1, f"facet {n} is outside the window")
            else:
                listed[on] = entry
        for region in regions.values():
            require(any(region <= regions[on] for on in listed), "a facet is missing")
        require(list(listed) == sorted(listed), "its facets are not in ascending order")
        require(len(set().union(*listed)) == len(self.states), "a state is on no facet")
        for n, (on, entry) in enumerate(listed.items(), 1):
            gap = -self.lowest(facets[on])
            self.compare_gap(entry, gap, f"facet {n}")
            self.compare_gap(self.data, gap, "the result")

    def check_ground_state(self, mu: Vector) -> None:
        # The amounts are rounded. The exact ones are a corner of the mixtures inside the window.
        stated = [entry["amount"] for entry in self.data["states"]]
        walls = [tuple(dot(wall, state.x) for state in self.states) for wall in self.walls]
        mixtures = ([Fraction(a, sum(y)) for a in y] for y in cone(axes(len(stated)) + walls))
        matches = [amounts for amounts in mixtures if list(map(float, amounts)) == stated]
        require(matches and all(stated), "its amounts are not those of a mixture in the window")
        upper = dot(matches[0], (state.energy - dot(mu, state.x) for state in self.states))
        lower = self.lowest(mu)
        require(self.data["energy"] == float(upper), f"its energy is {float(upper)!r} eV")
        claimed = self.data["lower_bound"]
        require(claimed is None or exact(claimed) <= lower, "its lower bound is too high")
        self.compare_gap(self.data, upper - lower, "the result")


def refuse_what_is_not_covered(data: Any) -> None:
    if data["format"] != "ce-groundstate-result" or data["version"] not in (1, 2, 3):
        raise ValueError("it is not a result of version 1 to 3")
    entries = [("model", data["model"]), ("question", data["question"])]
    entries += [("certificate", certificate) for certificate in data["certificates"]]
    found = ["an Ewald term"] if data["model"].get("ewald") else []
    found += ["a ranked list"] if data["question"].get("ranked") else []
    found += ["a model of a later version"] if data["model"]["version"] not in (1, 2) else []
    for kind, entry in entries:
        found += ["a claim about one supercell"] if entry.get("supercell") is not None else []
        found += [f"the key {key!r:.40}" for key in entry if key not in KNOWN_KEYS[kind].split()]
    if found:
        advice = "Use `ce-groundstate verify`"
        raise Stop(NOT_CHECKED, f"has {found[0]}, which this checker does not cover. {advice}")


def check(data: Any, time_limit: float = math.inf) -> None:
    """Return only if every claim of a parsed result holds."""
    refuse_what_is_not_covered(data)
    model = Model(data["model"])
    planes = []
    blocks = []
    for certificate in data["certificates"]:
        own = [Block(model, entry) for entry in certificate["blocks"]]
        planes.append(certified_plane(model, certificate, own))
        blocks += own
    claims = Claims(data, model, planes)
    claims.check_states()
    if (potentials := data["question"]["chemical_potentials"]) is None:
        claims.check_hull()
    else:
        claims.check_ground_state(model.by_species(map(exact, potentials)))

    # All of that rests on the blocks' minima. They come last because they take longest.
    scans = sum(math.prod(b.radices) // len(b.symmetries) for b in blocks if not b.triangle)
    if scans > FASTEST_SCAN * time_limit:
        raise Stop(TOO_SLOW, too_slow(time_limit))
    for block in blocks:
        require(block.holds(), "a block has a configuration below its claimed minimum")


def too_slow(seconds: float) -> str:
    return f"cannot be checked in {seconds:g} s, so nothing is confirmed. Raise --time-limit"


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object. With a repeated key, a reader might see another claim than the one checked."""
    if len(entries := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return entries


def outcome(text: str | bytes, time_limit: float = math.inf) -> tuple[int, str]:
    """The exit status for a file's text, and the rest of a sentence that begins with its name."""
    try:
        data = json.loads(text, object_pairs_hook=without_repeats)
        check(data, time_limit)
    except Stop as stop:
        return stop.args[0], stop.args[1]
    except MemoryError:
        return TOO_SLOW, "is too large for this computer's memory, so nothing is confirmed"
    except Exception as error:  # whatever does not follow the format ends here
        cause = f"{type(error).__name__}: {error!s:.200}"
        return NOT_CHECKED, f"cannot be read as a result ({cause}). Give an intact result.json"
    if data["proven"]:
        claim = f"It is proven, to within {data['question']['tolerance']} eV per active site"
    elif data["gap"] is None:
        claim = "It is not proven, and claims no lower bound"
    else:
        claim = f"It is not proven: the gap is at most {data['gap']} eV per active site"
    rivals = "the orderings of any size"
    if data["question"]["constraints"]:
        rivals += " that obey the constraints in its question"
    return HOLDS, f"is verified: its claims hold. {claim}, among {rivals}"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("result", type=Path, help="result.json, or the folder that holds it")
    parser.add_argument("--time-limit", type=float, default=600, help="in seconds (default: 600)")
    options = parser.parse_args()
    if not options.time_limit > 0:
        parser.error("--time-limit needs a positive number of seconds")
    path = options.result / "result.json" if options.result.is_dir() else options.result
    try:
        text = path.read_bytes()
    except OSError as error:
        parser.error(f"{path} cannot be read: {error.strerror}. Check the path.")

    def give_up() -> None:
        print(f"{path} {too_slow(options.time_limit)}.", file=sys.stderr, flush=True)
        os._exit(TOO_SLOW)

    timer = threading.Timer(min(options.time_limit, threading.TIMEOUT_MAX), give_up)
    timer.daemon = True
    timer.start()
    status, sentence = outcome(text, options.time_limit)
    timer.cancel()
    print(f"{path} {sentence}.", file=sys.stderr if status else sys.stdout)
    return status


if __name__ == "__main__":
    sys.exit(main())
