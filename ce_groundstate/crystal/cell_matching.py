"""Which supercell of a lattice a given cell is, up to a rotation and a small strain."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..model.geometry import cells_within
from ..model.ordering import hermite_normal_form

_MAX_VECTORS = 1500
"""Candidates for each cell vector, nearest in length first. The search is cubic in them."""

_MAX_MATCHES = 2000
"""The search ends with this many matches. Only cells of about a hundred sites or more have them."""

_FIRST_SLACK, _WIDENING = 0.005, 1.5
"""The number of matches grows as the fifth power of the slack, so it is widened in small steps."""


class Match(NamedTuple):
    """A cell as ``matrix @ cell @ F``, with the deformation F split into volume and shape.

    Attributes
    ----------
    scale
        The cube root of the ratio of the volumes.
    strain
        The largest relative change of any length that a uniform scaling cannot undo. For the
        longest and shortest principal stretch of F it is (a - b) / (a + b).
    """

    matrix: np.ndarray
    scale: float
    strain: float

    @property
    def misfit(self) -> float:
        """Both changes in one number."""
        return abs(self.scale - 1) + self.strain


def widening_matches(
    target: np.ndarray, cell: np.ndarray, sizes: Sequence[int], max_strain: float
) -> Iterator[tuple[list[Match], float]]:
    """`matching_supercells` in batches of growing strain, so that a caller can stop early.

    With each batch comes a misfit that no later match is below.
    """
    if not sizes:
        return
    scales = np.cbrt(abs(np.linalg.det(target) / np.linalg.det(cell)) / np.array(sizes))
    # At constant volume, a strain stretches most if it shortens the other two axes alike.
    widest = ((1 + max_strain) / (1 - max_strain)) ** (2 / 3) - 1
    if len(sizes) > 1:
        widest = (1 + widest) * max(scales.max(), 1 / scales.min()) - 1
    seen: set[bytes] = set()
    slack = _FIRST_SLACK / _WIDENING
    while slack < widest and len(seen) < _MAX_MATCHES:
        slack = min(_WIDENING * slack, widest)
        matches = matching_supercells(target, cell, sizes, slack)
        new = [m for m in matches if m.strain <= max_strain and m.matrix.tobytes() not in seen]
        seen.update(match.matrix.tobytes() for match in new)
        ratio = (1 + slack) ** (3 / 2)  # the relation above, the other way round
        unseen = (ratio - 1) / (ratio + 1)
        yield new, unseen + (abs(scales[0] - 1) if len(sizes) == 1 else 0)


def matching_supercells(
    target: np.ndarray, cell: np.ndarray, sizes: Sequence[int], slack: float
) -> list[Match]:
    """The integer matrices M for which ``target = M @ cell @ F`` and F is nearly orthogonal.

    Parameters
    ----------
    target, cell
        Short cell vectors as rows.
    sizes
        The values of |det M| to consider. If there is only one, it fixes the change of volume.
    slack
        Lengths may change by a factor of 1 + slack either way, on top of a fixed change of volume.

    Returns
    -------
    list of Match
        In order of the distance of F from the identity, so the unrotated setting is first.
    """
    scale = 1.0
    if len(sizes) == 1:
        scale = abs(np.linalg.det(target) / np.linalg.det(cell) / sizes[0]) ** (1 / 3)
    wanted = target / scale
    lengths = np.linalg.norm(wanted, axis=1)
    steps = cells_within(cell, lengths.max() * (1 + slack))
    reached = np.linalg.norm(steps @ cell, axis=1)
    options = []
    for length in lengths:
        misfit = np.abs(np.log(np.maximum(reached, 1e-12) / length))
        near = np.flatnonzero(misfit <= np.log1p(slack))
        options.append(steps[near[np.argsort(misfit[near])[:_MAX_VECTORS]]])

    def compatible(a: int, b: int) -> np.ndarray:
        """The sum and the difference of two vectors may change no more than the vectors."""
        u, v = options[a] @ cell, options[b] @ cell
        squares, products = (u**2).sum(axis=1)[:, None] + (v**2).sum(axis=1), 2 * u @ v.T
        fits = np.ones(squares.shape, dtype=bool)
        for sign in (1, -1):
            goal, found = np.sum((wanted[a] + sign * wanted[b]) ** 2), squares + sign * products
            fits &= (found <= goal * (1 + slack) ** 2) & (goal <= found * (1 + slack) ** 2)
        return fits

    ab, ac, bc = compatible(0, 1), compatible(0, 2), compatible(1, 2)
    found = [np.zeros((0, 3, 3), dtype=np.int64)]
    hopeful = ab.any(axis=1) & ac.any(axis=1)
    for first, with_b, with_c in zip(options[0][hopeful], ab[hopeful], ac[hopeful], strict=True):
        j, k = np.nonzero(bc[with_b][:, with_c])
        second, third = options[1][with_b][j], options[2][with_c][k]
        rows = np.stack([np.broadcast_to(first, second.shape), second, third], axis=1)
        size = np.abs(np.rint(np.linalg.det(rows)))
        found.append(rows[np.isin(size, sizes)])
    matrices = np.concatenate(found)

    deformations = np.linalg.solve(matrices @ cell, np.broadcast_to(target, matrices.shape))
    stretches = np.linalg.svd(deformations, compute_uv=False)
    scales = np.cbrt(stretches.prod(axis=1))
    strains = np.ptp(stretches, axis=1) / (stretches[:, 0] + stretches[:, 2])
    kept = np.flatnonzero(np.abs(np.log(stretches / scale)).max(axis=1) <= np.log1p(slack))
    misfits = np.abs(scales - 1) + strains
    kept = kept[np.argsort(misfits[kept], kind="stable")[:_MAX_MATCHES]]
    turns = np.linalg.norm(deformations[kept] - np.eye(3), axis=(1, 2))
    kept = kept[np.argsort(turns, kind="stable")]
    return [Match(matrices[n], float(scales[n]), float(strains[n])) for n in kept]


def common_supercell(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A basis of the vectors that belong to both of two integer lattices."""
    # The dual of an intersection is the sum of the duals.
    scale = math.lcm(round(abs(np.linalg.det(first))), round(abs(np.linalg.det(second))))
    duals = np.rint(scale * np.vstack([np.linalg.inv(first).T, np.linalg.inv(second).T]))
    return np.rint(scale * np.linalg.inv(np.array(hermite_normal_form(duals))).T).astype(np.int64)
