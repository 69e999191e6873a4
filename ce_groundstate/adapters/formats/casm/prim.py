"""CASM's description of a crystal, the prim, and the operations that reverse its spins."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ....building.prototypes import Prototype, make_lattice
from ....checks import quote
from ....crystal.species import element_in, with_elements
from ....model.lattice import VACANCY, Lattice
from ....model.symmetry import Operation, space_group
from ...parsing.text import Node

_SAME = 0.02
"""Angstrom. Two copies of a prim that differ by less have only been rounded differently."""

# No rotation changes these, so an occupant that has them is carried onto itself.
_SPINS = ("Cmagspin", "Cunitmagspin")
_ISOTROPIC = {"selectivedynamics", *_SPINS}


class Atom(NamedTuple):
    """What the prim declares an occupant to be: its chemical name and its collinear spin."""

    name: str
    spin: float


@dataclass(frozen=True)
class Prim:
    """A prim whose only degree of freedom is occupation.

    Attributes
    ----------
    cell
        The lattice vectors as rows, in angstrom.
    positions
        Fractional coordinates of each sublattice b.
    occupants
        CASM's names for the species of each sublattice. Those that allow the same ones list them
        in one order, because CASM's symmetry goes by name.
    atoms
        The atom behind each of those names.
    labels
        Sublattices with different labels are never equivalent.
    lattice
        The active sites, and the rest as spectators.
    """

    cell: np.ndarray
    positions: np.ndarray
    occupants: list[tuple[str, ...]]
    atoms: dict[str, Atom]
    labels: list[int]
    lattice: Lattice

    @property
    def active(self) -> list[int]:
        """The sublattice b of each active site."""
        return [b for b, names in enumerate(self.occupants) if len(names) > 1]

    @property
    def crystal(self) -> Lattice:
        """`lattice` with its species marked by `labels`, which gives CASM's factor group."""
        marked = [
            tuple(f"{name} {label}" for name in names)
            for names, label in zip(self.occupants, self.labels, strict=True)
        ]
        fixed = zip(marked, self.positions, strict=True)
        return replace(
            self.lattice,
            species=tuple(marked[b] for b in self.active),
            spectators=tuple((names[0], at) for names, at in fixed if len(names) == 1),
        )

    def matches(self, other: Prim) -> bool:
        """Whether both have the same sites, in the same order, up to rounding."""
        return (
            list(map(set, self.occupants)) == list(map(set, other.occupants))
            and np.allclose(self.cell, other.cell, rtol=0, atol=_SAME)
            and np.allclose(_wrapped(self.positions - other.positions) @ self.cell, 0, atol=_SAME)
        )


def _wrapped(fractions: np.ndarray) -> np.ndarray:
    return fractions - np.rint(fractions)


def parse_prim(prim: Node) -> Prim:
    """Read a prim of any CASM version, and refuse one that is more than a lattice gas."""
    sites = prim.member("basis").elements()
    for owner in (prim, *sites):
        if dofs := owner.get("dofs"):
            refuse_continuous(dofs, list(dofs.members()))

    cell = np.array([row.vector() for row in prim.member("lattice_vectors").elements(3)])
    if not 1e-6 < abs(np.linalg.det(cell)) < 1e18:
        raise prim.error('"lattice_vectors" span no usable volume. Give three independent vectors.')
    positions = np.reshape([site.member("coordinate").vector() for site in sites], (-1, 3))
    mode = prim.member("coordinate_mode")
    if mode.text().lower() in ("cartesian", "cart"):
        positions = positions @ np.linalg.inv(cell)
    elif mode.text().lower() not in ("fractional", "frac", "direct"):
        raise mode.error(f'{quote(mode.value)} is unknown. Use "Fractional" or "Cartesian".')

    orders: dict[frozenset[str], tuple[str, ...]] = {}
    listed = [_occupants(site, prim) for site in sites]
    occupants = [orders.setdefault(frozenset(names), names) for names in listed]
    labels = [label.integer() if (label := site.get("label")) else -1 for site in sites]
    atoms = {name: _atom(prim, name) for names in occupants for name in names}
    species = [_species(names, atoms) for names in occupants]
    symbols = {name: symbol for name in atoms if (symbol := element_in(atoms[name].name))}
    lattice = with_elements(make_lattice(cell, positions, species, prim.place), symbols)
    return Prim(cell, positions, occupants, atoms, labels, lattice)


def _atom(prim: Node, name: str) -> Atom:
    """An occupant's definition may be absent, and may or may not list its one atom."""
    definition = prim.get("species", name)
    if definition is None:
        return Atom(name, 0.0)
    listed = definition.get("atoms")
    spin = 0.0
    for owner in (definition, *(listed.elements() if listed else [])):
        if (declared := owner.get("name")) and declared.value != "":
            name = declared.text()
        for key in _SPINS:
            if value := owner.get("properties", key, "value") or owner.get(
                "attributes", key, "value"
            ):
                spin = (value.elements(1)[0] if isinstance(value.value, list) else value).real()
    return Atom(name, spin)


def _species(occupants: tuple[str, ...], atoms: dict[str, Atom]) -> list[str]:
    """Our names for a site's occupants. A site has one vacancy at most, named or declared so."""
    vacant = [name for name in occupants if name.lower() in ("va", "vac")]
    if not vacant:
        vacant = [name for name in occupants if atoms[name].name.lower() in ("va", "vac")][:1]
    return [VACANCY if name in vacant else name for name in occupants]


def refuse_continuous(owner: Node, dofs: list[str]) -> None:
    """Raise `InputError` if any of the named degrees of freedom is not occupation."""
    if continuous := [name for name in dofs if name != "occ"]:
        raise owner.error(
            f"continuous degrees of freedom ({', '.join(continuous)}) are not supported. "
            "Fit a cluster expansion whose prim has occupants alone."
        )


def _occupants(site: Node, prim: Node) -> tuple[str, ...]:
    listed = site.get("occupant_dof") if site.get("occupants") is None else None
    names = tuple(node.text() for node in (listed or site.member("occupants")).elements())
    if not names or len(set(names)) < len(names):
        raise site.error(f"the occupants are {quote(list(names))}. List one or more, each once.")
    for name in names:
        if definition := prim.get("species", name):
            _check_isotropic(definition, name)
    return names


def _check_isotropic(definition: Node, name: str) -> None:
    atoms = listed.elements() if (listed := definition.get("atoms")) else []
    offsets = [at.vector() for atom in atoms if (at := atom.get("coordinate"))]
    if len(atoms) > 1 or np.any(offsets):
        raise definition.error(
            f"{name} is a molecule or an off-centre atom, which is not supported. Use a prim "
            "whose occupants are single atoms on their sites."
        )
    for owner in (definition, *atoms):
        properties = owner.get("properties") or owner.get("attributes")
        if properties and (oriented := sorted(properties.members().keys() - _ISOTROPIC)):
            raise properties.error(
                f"{name} has {', '.join(oriented)}, which symmetry may turn into another occupant. "
                "That is not supported: use occupants with a collinear spin or none."
            )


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
