"""The operations of a magnetic prim that reverse every spin, which CASM counts as symmetry."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ....building.prototypes import Prototype
from ....model.lattice import Lattice
from ....model.symmetry import Operation, space_group
from .prim import Atom, Prim


class TimeReversal:
    """The images of a cluster under an operation that turns each spin into its opposite."""

    def __init__(self, prim: Prim) -> None:
        self._prim = prim
        # The active sites come first, so that they keep their numbers.
        fixed = [b for b in range(len(prim.occupants)) if b not in prim.active]
        self._order = prim.active + fixed
        self._atoms = [[self._atom(name) for name in prim.occupants[b]] for b in self._order]
        self._reversed = [[Atom(name, -spin) for name, spin in site] for site in self._atoms]

    def _atom(self, name: str) -> Atom:
        atom = self._prim.atoms[name]
        return atom if atom.spin else Atom(name, 0.0)

    @cached_property
    def _operation(self) -> Operation | None:
        """Any one of them. Each of the others is this one followed by an ordinary operation."""
        prim = self._prim
        if not any(atom.spin for atom in prim.atoms.values()):
            return None
        # Every site is made active, so that an operation also says where the spectators go.
        unsigned = [
            (str(prim.labels[b]), str(sorted((name, abs(spin)) for name, spin in site)))
            for b, site in zip(self._order, self._atoms, strict=True)
        ]
        crystal = Lattice(tuple(unsigned), tuple(prim.cell), tuple(prim.positions[self._order]))
        for operation in space_group(crystal):
            targets = [sorted(self._atoms[image[3]]) for image in operation.images]
            if targets == list(map(sorted, self._reversed)):
                return operation
        return None

    def images(self, prototype: Prototype) -> Iterator[Prototype]:
        """The reversed cluster, if the prim has such an operation."""
        if self._operation is None:
            return
        moved = self._operation(np.array(prototype.sites)).tolist()
        picks = [
            [self._reversed[old[3]].index(atom) for atom in self._atoms[new[3]]]
            for old, new in zip(prototype.sites, moved, strict=True)
        ]
        table = prototype.table and partial(_reordered, prototype.table, picks)
        yield replace(prototype, sites=list(map(tuple, moved)), table=table)


def _reordered(build: Callable[[], np.ndarray], picks: list[list[int]]) -> np.ndarray:
    return build()[np.ix_(*picks)]
