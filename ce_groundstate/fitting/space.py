"""A cluster space: the functions of an ordering that a fit's parameters multiply."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import product

import numpy as np
from scipy.spatial.distance import pdist

from ..building.model import Model
from ..exceptions import InputError
from ..model.basis import Monomial, as_factors, mean_squares
from ..model.correlations import Correlator
from ..model.geometry import cartesian, sites_within
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice, Site
from ..model.symmetry import Operation

MOST_ECIS = 5000
"""They are solved for together, and each needs an energy."""

MOST_MONOMIALS = 500_000
"""In one cell of the host."""

SLACK = 1e-3
"""Angstrom. A cluster whose diameter is the cutoff, to the digits that were typed, is within it."""

_SAME_DIAMETER = 4  # decimals, in angstrom


class ClusterSpace(Correlator):
    """An expansion's energy per active site is ``correlations(orderings) @ parameters``.

    Parameters
    ----------
    functions
        For each parameter, the model in which that one is 1 and the others are 0.

    Attributes
    ----------
    clusters, orders, diameters
        The largest monomial of each function, its number of sites, and the longest distance
        between two of them in angstrom. The constant and an Ewald term have no sites.
    sizes
        Roughly how large each correlation can be, whatever the basis. It is 0 for an Ewald term.
    is_ewald, is_point
        Which parameter is the factor on the Ewald energy, and which the constant or a point term.
    cutoffs
        Those that it was built `within`, if it was.
    """

    cutoffs: tuple[float, ...] = ()

    def __init__(self, functions: Sequence[Hamiltonian]) -> None:
        super().__init__(functions)
        self.functions = functions
        self.clusters = [max(function.terms, key=len, default=()) for function in functions]
        self.orders = np.array(list(map(len, self.clusters)))
        self.diameters = np.array([diameter(self.lattice, cluster) for cluster in self.clusters])
        radices = self.lattice.radices
        sizes = [abs(f.coefficients) @ mean_squares(f.factors, radices) ** 0.5 for f in functions]
        self.sizes = np.array(sizes) / self.lattice.size
        self.is_ewald = np.array([bool(function.ewald) for function in functions])
        self.is_point = (self.orders < 2) & ~self.is_ewald

    @cached_property
    def spans(self) -> np.ndarray:
        """The mean distance between two sites of each cluster, in angstrom."""
        return np.array(
            [_distances(self.lattice, c).mean() if len(c) > 1 else 0.0 for c in self.clusters]
        )

    @cached_property
    def norms(self) -> np.ndarray:
        """The root mean square of each function's part on one cluster, over its occupations."""
        squares = mean_squares(as_factors(self.clusters), self.lattice.radices)
        for n, cluster in enumerate(self.clusters):
            sites, terms = [factor[:4] for factor in cluster], self.functions[n].terms
            squares[n] *= sum(c**2 for m, c in terms.items() if [f[:4] for f in m] == sites) or 1
        return np.sqrt(squares)

    @classmethod
    def of_orbits(
        cls,
        lattice: Lattice,
        monomials: Iterable[Monomial],
        operations: Sequence[Operation],
        ewald: bool = False,
    ) -> ClusterSpace:
        """A parameter for each symmetry orbit of the monomials: the coefficient of every member.

        The constant comes first. The orbits follow by their order, then by their diameter and
        then by their first member. The factor on the Ewald energy is last.
        """
        orbits: list[list[Monomial]] = []
        seen: set[Monomial] = set()
        for monomial in ((), *monomials):
            if monomial not in seen:
                orbits.append(sorted({operation.move(monomial) for operation in operations} - seen))
                seen.update(orbits[-1])
        orbits.sort(key=lambda orbit: (len(orbit[0]), diameter(lattice, orbit[0]), orbit[0]))
        functions = [Hamiltonian(lattice, dict.fromkeys(orbit, 1.0)) for orbit in orbits]
        return cls([*functions, Hamiltonian(lattice, {}, 1.0)] if ewald else functions)

    @classmethod
    def within(
        cls,
        lattice: Lattice,
        cutoffs: Sequence[float],
        operations: Sequence[Operation],
        periodic: tuple[bool, ...] = (True,) * 3,
        ewald: bool = False,
    ) -> ClusterSpace:
        """`of_orbits` for every cluster within the cutoffs for pairs, triplets and so on."""
        space = cls.of_orbits(lattice, _monomials(lattice, periodic, cutoffs), operations, ewald)
        if len(space.functions) > MOST_ECIS:
            raise _too_many(f"{len(space.functions):,} ECIs, over the limit of {MOST_ECIS:,}")
        space.cutoffs = tuple(cutoffs)
        return space

    def model(self, parameters: Sequence[float] | np.ndarray) -> Model:
        """The expansion with these parameters, in the lattice's own cell."""
        total = self.combination(np.asarray(parameters, dtype=float))
        return Model(total.lattice, total.terms, total.ewald)


def diameter(lattice: Lattice, monomial: Monomial) -> float:
    """The longest distance between two of its sites, or 0 on a lattice with no geometry."""
    if len(monomial) < 2 or lattice.cell is None:
        return 0.0
    return round(float(_distances(lattice, monomial).max()), _SAME_DIAMETER)


def _distances(lattice: Lattice, monomial: Monomial) -> np.ndarray:
    return pdist(cartesian(lattice, np.array(monomial)[:, :4]))


def _monomials(
    lattice: Lattice, periodic: tuple[bool, ...], cutoffs: Sequence[float]
) -> list[Monomial]:
    """All products of site functions, up to translations, that such an expansion can contain."""
    # In another basis a cluster's energy has a part on each of its subclusters.
    diameters = [max(cutoffs[n:]) + SLACK for n in range(len(cutoffs))]
    monomials: list[Monomial] = []
    for p in range(lattice.size):
        first = (0, 0, 0, p)
        centre = cartesian(lattice, np.array(first))
        near, _ = sites_within(lattice, centre, max(diameters, default=0.0), periodic)
        later = sorted(site for site in map(tuple, near.tolist()) if site > first)
        for cluster in _grow(lattice, [first], 0.0, np.array(later).reshape(-1, 4), diameters):
            choices = [[(*site, a) for a in range(1, lattice.radices[site[3]])] for site in cluster]
            monomials += product(*choices)
            if len(monomials) > MOST_MONOMIALS:
                raise _too_many(f"more than {MOST_MONOMIALS:,} terms in each cell")
    return monomials


def _grow(
    lattice: Lattice, cluster: list[Site], width: float, later: np.ndarray, cutoffs: list[float]
) -> Iterator[list[Site]]:
    """The cluster, and those that add some of the `later` sites to it within the cutoffs."""
    yield cluster
    if not cutoffs or not len(later):
        return
    apart = cartesian(lattice, later)[:, None] - cartesian(lattice, np.array(cluster))
    diameters = np.maximum(width, np.linalg.norm(apart, axis=2).max(axis=1))
    within = diameters <= cutoffs[0]
    later, diameters = later[within], diameters[within]
    for n, site in enumerate(map(tuple, later.tolist())):
        yield from _grow(lattice, [*cluster, site], diameters[n], later[n + 1 :], cutoffs[1:])


def _too_many(count: str) -> InputError:
    return InputError(
        f"These cutoffs give {count}. Shorten those of the larger clusters to what the fit has."
    )
