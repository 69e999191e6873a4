"""Symmetry operations as integer maps of the lattice's sites, and the primitive cell."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from operator import mul
from typing import Any

import numpy as np

from .basis import HASH, Monomial, anchor, as_factors, largest_value, largest_values, orders
from .lattice import IDENTITY, Lattice, Matrix, as_matrix
from .ordering import hermite_normal_form

SYMMETRY_TOLERANCE = 1e-2
"""Angstrom. Generous, because an operation is used only if it also keeps the Hamiltonian."""

_ROUNDING = 1e-14  # of the sum of the terms: what a change of basis can lose
_FIRST_TERMS = 2000  # tested alone first, since most operations that fail do so at once

_MERGING_ERROR = 1e-13  # of the sum of the terms, when translates are averaged
_REDUCED = 0.5 + 1e-6  # a.b / b.b above 1/2 means that a - b is shorter; a tie must not loop
_SAME_SPECTATOR = 4 * SYMMETRY_TOLERANCE  # two images of one atom may both be displaced


@dataclass(frozen=True)
class Operation:
    """The map (n, p) -> (rotation @ n + images[p][:3], images[p][3]) of the active sites."""

    rotation: Matrix
    images: Matrix

    @classmethod
    def identity(cls, size: int) -> Operation:
        """The operation that moves nothing, for a cell of `size` active sites."""
        return cls(IDENTITY, tuple((0, 0, 0, p) for p in range(size)))

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        """The images of sites (..., 4)."""
        moved = np.take(np.array(self.images), sites[..., 3], axis=0)
        moved[..., :3] += sites[..., :3] @ np.transpose(self.rotation)
        return moved

    def move(self, monomial: Monomial) -> Monomial:
        """The image of a monomial, anchored."""
        (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = self.rotation
        factors = []
        for i, j, k, p, a in monomial:
            x, y, z, q = self.images[p]
            x += xx * i + xy * j + xz * k
            y += yx * i + yy * j + yz * k
            z += zx * i + zy * j + zz * k
            factors.append((x, y, z, q, a))
        return anchor(factors)

    def then(self, other: Operation) -> Operation:
        """This operation followed by another, up to a translation."""
        columns = list(zip(*self.rotation, strict=True))
        rotation = tuple(tuple(sum(map(mul, row, c)) for c in columns) for row in other.rotation)
        images = other(np.array(self.images)).tolist() if len(self.images) > 1 else self.images
        x, y, z, _ = images[0]
        return Operation(rotation, tuple((i - x, j - y, k - z, p) for i, j, k, p in images))

    def restricted(self, axes: tuple[bool, ...]) -> Operation | None:
        """The operation along `axes` alone, up to a translation; None if it leaves them."""
        kept = np.array(axes)
        rotation = np.array(self.rotation)
        images = np.array(self.images)
        if rotation[np.ix_(~kept, kept)].any():
            return None
        rotation = np.where(np.outer(kept, kept), rotation, IDENTITY)
        images[:, :3] = (images[:, :3] - images[0, :3]) * kept
        return Operation(as_matrix(rotation), as_matrix(images))


def symmetry_dataset(cell: Any, positions: np.ndarray, kinds: Any, tolerance: float) -> Any:
    """What spglib finds for a crystal whose `kinds` are numbers, or None if it finds nothing."""
    import spglib

    crystal: Any = (cell, positions, kinds)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        try:
            return spglib.get_symmetry_dataset(crystal, symprec=tolerance) if tolerance else None
        except Exception:  # overlapping sites; the class raised differs between versions
            return None


def space_group(lattice: Lattice, tolerance: float = SYMMETRY_TOLERANCE) -> list[Operation]:
    """The symmetry of the disordered crystal, spectators included. The identity comes first.

    Sites are equivalent only if they list the same species in the same order.
    """
    operations = {Operation.identity(lattice.size): None}
    if lattice.cell is None or lattice.positions is None:
        return list(operations)
    kinds = lattice.all_species
    cell = np.array(lattice.cell)
    active = np.array(lattice.positions)
    found = symmetry_dataset(cell, lattice.all_positions, list(map(kinds.index, kinds)), tolerance)
    if found is None:
        return list(operations)
    for rotation, shift in zip(found.rotations, found.translations, strict=True):
        offsets = (active @ rotation.T + shift)[:, None] - active
        targets = np.linalg.norm((offsets - np.rint(offsets)) @ cell, axis=2).argmin(axis=1)
        cells = np.rint(offsets[np.arange(lattice.size), targets])
        if len(set(targets)) == lattice.size and all(
            lattice.species[q] == names for q, names in zip(targets, lattice.species, strict=True)
        ):
            images = np.column_stack([cells - cells[0], targets])
            operations[Operation(as_matrix(rotation), as_matrix(images))] = None
    return list(operations)


def invariant_subgroup(
    operations: Sequence[Operation], factors: np.ndarray, coefficients: np.ndarray, slack: float
) -> list[Operation]:
    """The operations that change a Hamiltonian by no more than rounding and `slack`.

    That is in eV, or a share of the terms if they are smaller than 1 eV. Only generators are
    tested, so the result is a group even if the symmetry is approximate.
    """
    sizes = coefficients * largest_values(factors)
    scale = np.abs(sizes[orders(factors) > 0]).sum()
    allowed = slack * min(1.0, scale) + _ROUNDING * scale
    own = _translation_keys(factors, operations[0])
    by_key = np.argsort(own)
    group = {operations[0]}
    generators = []
    for operation in operations:
        if operation in group:
            continue
        for part in (slice(_FIRST_TERMS), slice(None)):
            keys = _translation_keys(factors[part], operation)
            at = by_key[np.searchsorted(own, keys, sorter=by_key) % max(len(own), 1)]
            if np.abs(sizes[part] - sizes[at] * (own[at] == keys)).sum() > allowed:
                break
        else:
            generators.append(operation)
            new = set(group)
            while new and len(group) <= len(operations):
                new = {first.then(second) for first in new for second in generators} - group
                group |= new
    found = [operation for operation in operations if operation in group]
    return found if len(found) == len(group) else found[:1]


def _translation_keys(factors: np.ndarray, operation: Operation) -> np.ndarray:
    """A 64-bit hash of each monomial's image, which ignores translations.

    It decides only which symmetry the search uses. No energy and no bound depends on it.
    """
    images = np.array(operation.images)
    real = factors[..., 4] > 0
    along = np.transpose(operation.rotation) @ HASH[:3]
    cells = factors[..., :3] @ along + (images[:, :3] @ HASH[:3])[factors[..., 3]]
    from_centre = real.sum(axis=1, keepdims=True) * cells - cells.sum(axis=1, where=real)[:, None]
    functions = images[factors[..., 3], 3] * HASH[3] + factors[..., 4] * HASH[4]
    x = (from_centre + functions).view(np.uint64)
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9  # splitmix64
    x = (x ^ x >> 27) * 0x94D049BB133111EB
    return (x ^ x >> 31).sum(axis=1, where=real)


def shorten(basis: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """A right-handed basis of short vectors for the lattice of integer rows `basis` in `cell`."""
    basis = np.array(basis, dtype=np.int64)
    changed = True
    while changed:
        changed = False
        for a, b, c in permutations(range(3)):
            for step in (basis[b], basis[b] + basis[c], basis[b] - basis[c]):
                ratio = (basis[a] @ cell) @ (step @ cell) / np.sum((step @ cell) ** 2)
                if abs(ratio) > _REDUCED:
                    basis[a] -= round(ratio) * step
                    changed = True
    return basis if np.linalg.det(basis @ cell) > 0 else -basis


def reduce_to_primitive(
    lattice: Lattice, terms: Mapping[Monomial, float], tolerance: float = SYMMETRY_TOLERANCE
) -> tuple[Lattice, Mapping[Monomial, float]]:
    """The same model in the smallest cell whose translations keep the Hamiltonian.

    No atom moves by more than about `tolerance` angstrom.
    """
    if lattice.size == 1:
        return lattice, terms
    shifts = [op for op in space_group(lattice, tolerance) if op.rotation == IDENTITY]
    if len(shifts) > 1:  # with no slack, since averaging over them changes the model itself
        shifts = invariant_subgroup(shifts, as_factors(terms), np.array(list(terms.values())), 0.0)
    count = len(shifts)
    if count == 1:
        return lattice, terms

    cell = np.array(lattice.cell)
    positions = np.array(lattice.positions)
    vectors = [np.add(op.images[0][:3], positions[op.images[0][3]] - positions[0]) for op in shifts]
    generators = np.rint(count * np.vstack([np.eye(3), vectors]))
    basis = shorten(np.array(hermite_normal_form(generators)), cell) / count
    old_cell = np.rint(np.linalg.inv(basis)).astype(np.int64)
    positions = positions @ old_cell

    first = [min(op.images[p][3] for op in shifts) for p in range(lattice.size)]
    kept = sorted(set(first))
    offsets = np.rint(positions - positions[first]).astype(np.int64)
    copies: dict[Monomial, list[float]] = defaultdict(list)
    for monomial, value in terms.items():
        factors = (
            (*(np.dot(f[:3], old_cell) + offsets[f[3]]).tolist(), kept.index(first[f[3]]), f[4])
            for f in monomial
        )
        copies[anchor(factors)].append(value)
    # The translations were found by hashing, so confirm that they merge only equal terms.
    reduced = {monomial: math.fsum(values) / count for monomial, values in copies.items()}
    change = sum(
        largest_value(monomial) * abs(value - reduced[monomial])
        for monomial, values in copies.items()
        for value in values + [0.0] * (count - len(values))
        if len(monomial)
    )
    scale = sum(abs(value) * largest_value(monomial) for monomial, value in terms.items())
    if change > _MERGING_ERROR * scale:
        return lattice, terms

    spectators: list[tuple[str, np.ndarray]] = []
    for name, old in lattice.spectators:
        at = np.dot(old, old_cell) % 1
        apart = ((at - other + 0.5) % 1 - 0.5 for _, other in spectators)
        if all(np.linalg.norm(d @ basis @ cell) > _SAME_SPECTATOR for d in apart):
            spectators.append((name, at))
    primitive = replace(
        lattice,
        species=tuple(lattice.species[p] for p in kept),
        cell=tuple(basis @ cell),
        positions=tuple(positions[kept]),
        spectators=tuple((name, tuple(at)) for name, at in spectators),
        source_cell=tuple(np.dot(lattice.source_cell, old_cell)),
    )
    return primitive, reduced
