"""Symmetry operations as integer maps of the lattice's sites."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .basis import Monomial, anchor, largest_value
from .lattice import IDENTITY, Lattice, Matrix, as_matrix

SYMMETRY_TOLERANCE = 1e-2
"""Angstrom. Generous, because an operation is used only if it also keeps the Hamiltonian."""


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

    def restricted(self, axes: tuple[bool, ...]) -> Operation | None:
        """The operation along `axes` alone, up to a translation; None if it leaves them."""
        kept, rotation, images = np.array(axes), np.array(self.rotation), np.array(self.images)
        if rotation[np.ix_(~kept, kept)].any():
            return None
        rotation = np.where(np.outer(kept, kept), rotation, IDENTITY)
        images[:, :3] = (images[:, :3] - images[0, :3]) * kept
        return Operation(as_matrix(rotation), as_matrix(images))


def space_group(lattice: Lattice, tolerance: float = SYMMETRY_TOLERANCE) -> list[Operation]:
    """The symmetry of the disordered crystal, spectators included. The identity comes first.

    Sites are equivalent only if they list the same species in the same order.
    """
    import spglib

    operations = {Operation.identity(lattice.size): None}
    if lattice.cell is None or lattice.positions is None:
        return list(operations)
    kinds = [*lattice.species, *((name,) for name, _ in lattice.spectators)]
    cell, active = np.array(lattice.cell), np.array(lattice.positions)
    positions = [*lattice.positions, *(at for _, at in lattice.spectators)]
    crystal = (lattice.cell, positions, [kinds.index(kind) for kind in kinds])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            found = spglib.get_symmetry(crystal, symprec=tolerance)  # type: ignore[arg-type]
        except Exception:  # overlapping sites; the class raised differs between versions
            found = None
    if found is None:
        return list(operations)
    for rotation, shift in zip(found["rotations"], found["translations"], strict=True):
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
    operations: list[Operation], terms: Mapping[Monomial, float]
) -> list[Operation]:
    """The operations that leave a Hamiltonian unchanged, up to the rounding of its terms."""
    scale = sum(abs(value) * largest_value(m) for m, value in terms.items() if m)
    # Far below the tolerance of a proof, which is charged for whatever asymmetry is let through.
    allowed = min(1e-8, 1e-8 * scale) + 1e-14 * scale
    changes = [_change(operation, terms, allowed) for operation in operations]
    close = [op for op, change in zip(operations, changes, strict=True) if change <= allowed]
    exact = [op for op, change in zip(operations, changes, strict=True) if change == 0]
    return close if len(close) in (len(operations), len(exact)) or _is_group(close) else exact


def _change(operation: Operation, terms: Mapping[Monomial, float], enough: float) -> float:
    change = 0.0
    for monomial, value in terms.items():
        change += abs(terms.get(operation.move(monomial), 0.0) - value) * largest_value(monomial)
        if change > enough:
            break
    return change


def _is_group(operations: list[Operation]) -> bool:
    members = set(operations)
    for first in operations:
        for second in operations:
            images = second(np.array(first.images))
            images[:, :3] -= images[0, :3]
            rotation = np.dot(second.rotation, first.rotation)
            if Operation(as_matrix(rotation), as_matrix(images)) not in members:
                return False
    return True
