"""The order in which supercells are searched, in batches of about equal cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.hamiltonian import Hamiltonian
from ..upper.supercells import supercells


@dataclass(frozen=True, eq=False)
class Batch:
    """Supercells of one size, on one of the passes through all sizes."""

    lap: int
    cells: int
    supercells: np.ndarray


class CellQueue:
    """Supercells in order of size, from `first` to `last` cells, for a number of laps.

    Attributes
    ----------
    done
        (lap, cells) up to which every batch is finished.
    """

    def __init__(self, model: Hamiltonian, last: int, laps: int, done: tuple[int, int]) -> None:
        self.model, self.last, self.laps, self.done = model, last, laps, done
        self.lap, self.cells = done
        self._left = np.zeros((0, 3, 3), dtype=np.int64)
        self._running: list[Batch] = []

    def upcoming(self, skip: int = 0) -> tuple[int, int] | None:
        """The (lap, cells) of the next batch, passing over sizes up to `skip`."""
        if len(self._left):
            return (self.lap, self.cells) if self.lap < self.laps else None
        lap, cells = self.lap, max(self.cells, skip) + 1
        if cells > self.last:
            lap, cells = lap + 1, skip + 1
        return (lap, cells) if lap < self.laps and cells <= self.last else None

    def take(self, upcoming: tuple[int, int], count: int) -> Batch:
        """The next batch, of at most `count` supercells."""
        if not len(self._left):
            self.lap, self.cells = upcoming
            self._left = supercells(self.model, self.cells)
        batch = Batch(self.lap, self.cells, self._left[:count])
        self._left = self._left[count:]
        self._running.append(batch)
        return batch

    def finish(self, batch: Batch) -> None:
        """Note that every supercell of a batch was searched."""
        self._running.remove(batch)
        unfinished = [(other.lap, other.cells - 1) for other in self._running]
        self.done = min([*unfinished, (self.lap, self.cells - bool(len(self._left)))])
