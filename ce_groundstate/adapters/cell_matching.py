"""Which supercell of a lattice a given cell is, up to a rotation and a small strain."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.geometry import cells_within
from ..model.ordering import hermite_normal_form

_MAX_VECTORS = 1500
"""Candidates for each cell vector, nearest in length first. The search is cubic in them."""

_MAX_MATCHES = 2000
"""Matches returned, least strained first. Only cells of many hundred sites have more."""


def matching_supercells(
    target: np.ndarray, cell: np.ndarray, sizes: Sequence[int], slack: float, max_strain: float
) -> tuple[np.ndarray, np.ndarray]:
    """The integer matrices M for which ``target = M @ cell @ F`` and F is nearly orthogonal.

    Parameters
    ----------
    target, cell
        Short cell vectors as rows.
    sizes
        The values of |det M| to consider. If there is only one, it fixes the change of volume.
    slack
        The strain to search, on top of a fixed change of volume.
    max_strain
        The largest relative change of any length.

    Returns
    -------
    matrices, strains
        In order of the distance of F from the identity, so the unrotated setting is first.
    """
    scale = 1.0
    if len(sizes) == 1:
        scale = abs(np.linalg.det(target) / np.linalg.det(cell) / sizes[0]) ** (1 / 3)
    wanted = target / scale
    lengths = np.linalg.norm(wanted, axis=1)
    steps = cells_within(cell, lengths.max() / (1 - slack))
    reached = np.linalg.norm(steps @ cell, axis=1)
    options = []
    for length in lengths:
        misfit = np.abs(length / np.maximum(reached, 1e-12) - 1)
        near = np.flatnonzero(misfit <= slack)
        options.append(steps[near[np.argsort(misfit[near])[:_MAX_VECTORS]]])

    def compatible(a: int, b: int) -> np.ndarray:
        """The sum and the difference of two vectors may change no more than the vectors."""
        u, v = options[a] @ cell, options[b] @ cell
        squares, products = (u**2).sum(axis=1)[:, None] + (v**2).sum(axis=1), 2 * u @ v.T
        fits = np.ones(squares.shape, dtype=bool)
        for sign in (1, -1):
            goal, found = np.sum((wanted[a] + sign * wanted[b]) ** 2), squares + sign * products
            fits &= (found * (1 - slack) ** 2 <= goal) & (goal <= found * (1 + slack) ** 2)
        return fits

    ab, ac, bc = compatible(0, 1), compatible(0, 2), compatible(1, 2)
    found = [np.zeros((0, 3, 3), dtype=np.int64)]
    for first, with_b, with_c in zip(options[0], ab, ac, strict=True):
        j, k = np.nonzero(bc[with_b][:, with_c])
        second, third = options[1][with_b][j], options[2][with_c][k]
        rows = np.stack([np.broadcast_to(first, second.shape), second, third], axis=1)
        size = np.abs(np.rint(np.linalg.det(rows)))
        found.append(rows[np.isin(size, sizes)])
    matrices = np.concatenate(found)

    deformations = np.linalg.solve(matrices @ cell, np.broadcast_to(target, matrices.shape))
    stretches = np.linalg.svd(deformations, compute_uv=False)
    strains = np.abs(stretches - 1).max(axis=1)
    good = (strains <= max_strain) & (np.abs(stretches / scale - 1).max(axis=1) <= slack)
    kept = np.flatnonzero(good)[np.argsort(strains[good], kind="stable")[:_MAX_MATCHES]]
    turns = np.linalg.norm(deformations[kept] - np.eye(3), axis=(1, 2))
    order = np.argsort(turns, kind="stable")
    return matrices[kept[order]], strains[kept[order]]


def common_supercell(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A basis of the vectors that belong to both of two integer lattices."""
    # The dual of an intersection is the sum of the duals.
    scale = round(abs(np.linalg.det(first))) * round(abs(np.linalg.det(second)))
    duals = np.rint(scale * np.vstack([np.linalg.inv(first).T, np.linalg.inv(second).T]))
    return np.rint(scale * np.linalg.inv(np.array(hermite_normal_form(duals))).T).astype(np.int64)
