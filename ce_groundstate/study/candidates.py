"""The orderings that a study may compute next. Only the upper bound's tools are needed."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..budget import Budget
from ..fitting.space import ClusterSpace
from ..minimize.polynomial import every_energy
from ..model.composition import CompositionSpace, wall_rows
from ..model.equivalence import canonical
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Matrix, as_matrix
from ..model.ordering import Ordering, cell_count
from ..model.polytope import Point
from ..upper.enumeration import orderings_below
from ..upper.fold import fold
from ..upper.search import composition_groups, explore_cells, species_counts
from ..upper.supercells import supercells

_LISTED_BITS = 8.01  # cells with up to 2^8 configurations are listed whole
_TABLE_BITS = (
    16.01  # up to here every energy of a cell is looked at, and beyond it tabu search runs
)
_TABLE_CELLS, _TABU_CELLS = 400, 40  # for one set of ECIs; a random choice if there are more
_SWEEPS, _MOST_POTENTIALS, _NEIGHBOURS, _RANDOM_MODELS = 30, 24, 40, 3
_ROUNDING = 1e-9
_OF_A_CELL, _OF_A_COMPOSITION, _OF_A_SIZE = 12, 4, 60  # how many of the lowest are kept
_SAME = 11  # decimals of eV within which two orderings have the same correlations
_PULL = 100.0  # times the interactions: a chemical potential that only an end member can meet

Height = Callable[[np.ndarray], np.ndarray]
"""The computed hull's energy at rows of fractions, and infinity beyond its compositions."""

_Found = tuple[Matrix, np.ndarray, np.ndarray]  # a supercell, energies per site, occupations


class Pool(NamedTuple):
    """Orderings in their primitive cells, with a row of correlations and of fractions for each."""

    orderings: list[Ordering]
    correlations: np.ndarray
    fractions: np.ndarray

    @property
    def sites(self) -> np.ndarray:
        """The size of each."""
        return np.array([len(ordering.occupation) for ordering in self.orderings])

    def places(self, others: Pool, exact: bool) -> list[int]:
        """Where some canonical orderings stand. Unless `exact`, their correlations tell."""
        if exact:
            return [n for n, ordering in enumerate(self.orderings) if ordering in others.orderings]
        alike = (np.isclose(self.correlations, row).all(axis=1) for row in others.correlations)
        return [int(same.argmax()) for same in alike if same.any()]


class Candidates:
    """The orderings of up to `max_sites` active sites that obey every constraint, or given ones."""

    def __init__(
        self,
        host: Hamiltonian,
        clusters: ClusterSpace,
        space: CompositionSpace,
        max_sites: int,
        given: Sequence[Ordering] | None,
    ) -> None:
        self._host, self._clusters, self._space, self._given = host, clusters, space, given
        self._sizes = range(1, max_sites // host.lattice.size + 1)
        self._bits = float(np.log2(host.lattice.radices).sum())
        self._rows: dict[Ordering, tuple[np.ndarray, Point]] = {}
        # With random ECIs, equal energies mean equal correlations.
        self._probe = np.random.default_rng(0).normal(size=len(clusters.functions))

    @property
    def all_listed(self) -> bool:
        """Whether `find` misses no candidate."""
        return self._given is not None or len(self._sizes) * self._bits <= _LISTED_BITS

    def pool(self, orderings: Iterable[Ordering]) -> Pool:
        """These orderings with their rows, each of which is computed once."""
        orderings, lattice = list(orderings), self._host.lattice
        new = [ordering for ordering in dict.fromkeys(orderings) if ordering not in self._rows]
        for ordering, row in zip(new, self._clusters.correlations(new), strict=True):
            self._rows[ordering] = row, ordering.fractions(lattice)
        rows = [self._rows[ordering] for ordering in orderings]
        return Pool(
            orderings,
            np.reshape([row for row, _ in rows], (-1, len(self._probe))),
            np.array([x for _, x in rows], dtype=float).reshape(-1, len(lattice.names)),
        )

    def find(
        self,
        ecis: Sequence[np.ndarray],
        height: Height,
        slopes: np.ndarray,
        pending: Iterable[Ordering],
        done: Sequence[Ordering],
        generator: np.random.Generator,
    ) -> Pool:
        """The pending orderings, the listed ones, and the lowest for each set of ECIs.

        `slopes` are the chemical potentials of the hull's facets. With no ECIs, random ones give
        a variety of orderings.
        """
        old = set(done)
        listed = [o for o in dict.fromkeys([*self._listed, *pending]) if o not in old]
        if self._given is not None:
            return self.pool(listed)
        found: list[Ordering] = []
        for values in ecis:
            found += self._lowest(self._clusters.combination(values), height, slopes, generator)
        for _ in range(0 if len(ecis) else _RANDOM_MODELS):
            model = self._clusters.combination(generator.normal(size=len(self._probe)))
            slopes = generator.normal(0, model.scale / 4, (_MOST_POTENTIALS, slopes.shape[1]))
            flat = lambda x: np.where(np.isinf(height(x)), math.inf, 0.0)  # noqa: E731
            found += self._lowest(model, flat, slopes, generator)
        # A canonical form costs more than correlations, which tell nearly all crystals apart.
        known = [*done, *listed]
        keys = (self.pool([*known, *found]).correlations @ self._probe).round(_SAME - 3).tolist()
        first = dict(zip(reversed(keys), reversed([*known, *found]), strict=True))
        old.update(listed)
        new = [o for o in reversed(first.values()) if o not in old]
        kept = old.union(new)
        self._rows = {o: row for o, row in self._rows.items() if o in kept}
        return self.pool([*listed, *new])

    @cached_property
    def _generic(self) -> Hamiltonian:
        """A model with the symmetry and the reach of every fit."""
        return self._clusters.combination(self._probe)

    @cached_property
    def _listed(self) -> Sequence[Ordering]:
        if self._given is not None:
            return self._given
        return [
            canonical(self._host, ordering)
            for cells in self._sizes
            if cells * self._bits <= _LISTED_BITS
            for supercell in map(as_matrix, supercells(self._generic, cells))
            for _, ordering in orderings_below(
                self._generic,
                supercell,
                lambda x: 0.0 if all(c.holds(x) for c in self._space.constraints) else math.inf,
                math.inf,
                Budget(),
            )
        ]

    def _lowest(
        self, model: Hamiltonian, height: Height, slopes: np.ndarray, generator: np.random.Generator
    ) -> Iterator[Ordering]:
        """The orderings of each size that are lowest against the hull, a few to a composition."""
        corners = np.array(self._space.window, dtype=float)
        pulls = _PULL * (model.scale or 1.0) * (corners - corners.mean(axis=0))
        potentials = np.vstack([pulls[np.isinf(height(corners))], generator.permutation(slopes)])
        tabled = [n for n in self._sizes if n * self._bits <= _TABLE_BITS]
        large = self._some(self._sizes[len(tabled) :], _TABU_CELLS, generator)
        seen: set[float] = set()  # a large cell also holds the orderings of smaller ones
        for cells, shapes in (self._some(tabled, _TABLE_CELLS, generator) | large).items():
            if cells in large:
                found = list(self._by_tabu(model, shapes, potentials, generator))
            else:
                found = list(self._by_table(model, shapes, height))
            if not found:
                continue
            owners = [supercell for supercell, energies, _ in found for _ in energies]
            energies, occupations = (np.concatenate([part[k] for part in found]) for k in (1, 2))
            counts = species_counts(model.lattice, occupations)
            excess = energies - self._levels(counts, height)
            taken: Counter[bytes | None] = Counter()
            for n in np.lexsort((energies, excess))[: np.count_nonzero(excess < math.inf)]:
                group, key = counts[n].tobytes(), round(energies[n], _SAME)
                beyond = excess[n] == -math.inf  # each such composition may be an end member
                if key in seen or taken[group] >= (1 if beyond else _OF_A_COMPOSITION):
                    continue
                seen.add(key)
                taken.update([group] if beyond else [group, None])
                yield Ordering(owners[n], occupations[n]).primitive()
                if taken[None] == _OF_A_SIZE:
                    break

    def _some(
        self, sizes: Sequence[int], most: int, generator: np.random.Generator
    ) -> dict[int, list[Matrix]]:
        """About so many supercells, by size. The sizes with few shapes keep them all."""
        chosen = {}
        for done, cells in enumerate(sizes):
            shapes = supercells(self._generic, cells)
            count = min(len(shapes), max(most // (len(sizes) - done), 1))
            chosen[cells] = list(map(as_matrix, generator.permutation(shapes)[:count]))
            most -= count
        return chosen

    def _by_table(
        self, model: Hamiltonian, shapes: list[Matrix], height: Height
    ) -> Iterator[_Found]:
        """The lowest configurations of each cell, and the lowest of each composition beyond."""
        lattice, cells = model.lattice, cell_count(shapes[0])
        radices = np.tile(lattice.radices, cells)
        groups = composition_groups(lattice, cells)
        members = np.unravel_index(np.unique(groups, return_index=True)[1], radices)
        levels = self._levels(species_counts(lattice, np.transpose(members)), height)
        beyond = [np.flatnonzero(groups == g) for g in np.flatnonzero(levels == math.inf)]
        under = np.where(np.isfinite(levels), levels, -math.inf)[groups]
        # Translations repeat each ordering, and so does the cell's point group.
        wanted = min(2 * _OF_A_CELL * cells, len(groups) - 1)
        for supercell in shapes:
            energies = every_energy(fold(model, supercell)) / len(radices)
            best = np.argpartition(energies - under, wanted)[: wanted + 1]
            best = best[np.unique(energies[best].round(_SAME), return_index=True)[1]]
            best = np.array([*best, *(group[energies[group].argmin()] for group in beyond)])
            yield supercell, energies[best], np.transpose(np.unravel_index(best, radices))

    def _by_tabu(
        self,
        model: Hamiltonian,
        shapes: list[Matrix],
        potentials: np.ndarray,
        generator: np.random.Generator,
    ) -> Iterator[_Found]:
        """The minima at some chemical potentials, and orderings that differ little from those."""
        for supercell in shapes:
            findings = explore_cells(
                model,
                [supercell],
                Budget(),
                potentials=potentials[:_MOST_POTENTIALS],
                equations=self._space.equations,
                sweeps=_SWEEPS,
                seed=int(generator.integers(2**31)),
            )
            if not (minima := [ordering.occupation for _, ordering in findings.best.values()]):
                continue
            polynomial = fold(model, supercell)
            near = np.repeat(np.array(minima, dtype=np.int8), _NEIGHBOURS, axis=0)
            rows = np.flatnonzero(np.arange(len(near)) % _NEIGHBOURS)
            for sites in generator.integers(polynomial.size, size=(2, len(rows))):
                near[rows, sites] = generator.integers(polynomial.radices[sites])
            yield supercell, polynomial(near) / polynomial.size, near

    def _levels(self, counts: np.ndarray, height: Height) -> np.ndarray:
        """The hull's energy at rows of counts, or -inf where they break a constraint."""
        lattice, constraints = self._host.lattice, self._space.constraints
        walls = wall_rows(
            lattice, (wall for constraint in constraints for wall in constraint.walls)
        )
        x = counts / counts.sum(axis=1, keepdims=True)
        return np.where((x @ walls.T > _ROUNDING).any(axis=1), -math.inf, height(x))
