"""What ends a search early and must not cost its result: signals, and running out of memory."""

from __future__ import annotations

import math
import mmap
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ...budget import Budget, handling_signals

_FINISHING_SECONDS = 14.0  # after a signal, so as to end within 20; SLURM sends kill -9 after 30
_MARGIN_BYTES = 96 * 2**20  # malloc takes 64 MB at a time
_LEAST_MARGIN_BYTES = 6 * 2**20


class Patience:
    """The command line's signal handler, which also covers the writing of the result.

    The first signal ends the search. Only Ctrl-C acts a second time, since ``timeout`` and queues
    repeat their SIGTERM.

    Attributes
    ----------
    budget
        That of the search, once it has begun.
    insisted
        Whether the program is to end at once.
    """

    def __init__(self) -> None:
        self.budget: Budget | None = None
        self.insisted = False
        self._end = math.inf

    def __call__(self, number: int, _: object) -> None:
        first = self._end == math.inf
        if self.budget is None or (number == signal.SIGINT and not first):
            self.insisted = True
            raise KeyboardInterrupt
        if first:
            self._end = time.monotonic() + _FINISHING_SECONDS
            self.budget.cancel()

    def is_over(self) -> bool:
        """Whether a signal came so long ago that all work that can be left out must be."""
        return time.monotonic() >= self._end


@contextmanager
def stop_on_signals(budget: Budget) -> Iterator[None]:
    """Let Ctrl-C, a Jupyter interrupt or SIGTERM spend the budget. A second one acts as usual."""
    for handler in map(signal.getsignal, (signal.SIGINT, signal.SIGTERM)):
        if isinstance(handler, Patience):
            handler.budget = budget
            yield
            return
    with handling_signals(lambda *_: budget.cancel(), once=True):
        yield


class MemoryWatch:
    """Keeps a search clear of a cap on its address space, as from ``ulimit -v``.

    At the cap itself NumPy can crash, and nothing would be left to check and write the result.
    """

    def __init__(self) -> None:
        self._margin = _MARGIN_BYTES
        while self._margin > _LEAST_MARGIN_BYTES and not _fits(3 * self._margin):
            self._margin //= 2

    @property
    def is_low(self) -> bool:
        """Whether less than the margin is left."""
        return not _fits(self._margin)


def _fits(size: int) -> bool:
    """Pages that are never touched take no real memory, and no time."""
    try:
        mmap.mmap(-1, size, access=mmap.ACCESS_COPY).close()
    except OSError:
        return False
    return True
