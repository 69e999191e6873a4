"""The cuts of the master problem: for each block, a pool of low configurations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .block import WorkingBlock
from .interior import PrimalDual
from .split import Split


class Pools:
    """Configurations, each with its cut G x + h >= 0 and its entries in the interior point.

    Attributes
    ----------
    cuts, offsets
        G and h.
    owner
        The block that each row belongs to, ascending.
    """

    def __init__(
        self, blocks: Sequence[WorkingBlock], starts: Sequence[np.ndarray], split: Split
    ) -> None:
        self.blocks = blocks
        self.configurations = [
            start[np.unique(block.canonical(start), return_index=True)[1]]
            for block, start in zip(blocks, starts, strict=True)
        ]
        self.recut(split)

    def recut(self, split: Split) -> None:
        """Work out the rows for new variables."""
        self.split = split
        self.owner, self.cuts, self.offsets = self._rows(self.configurations)

    def _rows(self, batches: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        parts = [
            self.split.cuts(n, block.features(batches[n])) for n, block in enumerate(self.blocks)
        ]
        cuts, offsets = map(np.concatenate, zip(*parts, strict=True))
        return np.repeat(np.arange(len(batches)), list(map(len, batches))), cuts, offsets

    def energies(self, x: np.ndarray) -> list[np.ndarray]:
        """The energy of each block's configurations."""
        slacks = self.cuts @ x + self.offsets
        return [slacks[self.owner == n] + x[column] for n, column in enumerate(self.split.minima)]

    def unseen(self, n: int, configurations: np.ndarray) -> np.ndarray:
        """Those that are new to block n's pool, even up to symmetry, in the order given."""
        block = self.blocks[n]
        names, first = np.unique(block.canonical(configurations), return_index=True)
        is_new = ~np.isin(names, block.canonical(self.configurations[n]))
        return configurations[np.sort(first[is_new])]

    def update(
        self, found: Sequence[np.ndarray], point: PrimalDual, target: float, most: int
    ) -> None:
        """Keep each pool's `most` tightest rows, and add new ones.

        A new row's slack times its multiplier is `target`, as on the central path.
        """
        owner, cuts, offsets = self._rows(found)
        # A new cut is often violated, but an interior point needs a slack well above zero.
        slacks = np.maximum(np.abs(cuts @ point.x + offsets), np.median(point.slacks))
        chosen = []
        for n, new in enumerate(found):
            mine = np.flatnonzero(self.owner == n)
            kept = np.argsort(point.slacks[mine])[:most]
            self.configurations[n] = np.concatenate([self.configurations[n][kept], new])
            chosen += [mine[kept], len(self.owner) + np.flatnonzero(owner == n)]
        rows = np.concatenate(chosen)
        self.owner = np.append(self.owner, owner)[rows]
        self.cuts = np.concatenate([self.cuts, cuts])[rows]
        self.offsets = np.append(self.offsets, offsets)[rows]
        point.probabilities = np.append(point.probabilities, target / slacks)[rows]
        point.slacks = np.append(point.slacks, slacks)[rows]
