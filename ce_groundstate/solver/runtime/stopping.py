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
_SPARE_BYTES = 96 * 2**20  # enough to check and to write most results
_LAST_BYTES = 2**22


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


def at_memory_cap() -> bool:
    """Whether next to nothing is left. Libraries then fail with errors of any kind."""
    return spare_memory(_LAST_BYTES) is None


def spare_memory(size: int = _SPARE_BYTES) -> mmap.mmap | None:
    """Address space to give back when there is no other. Untouched, it takes no real memory."""
    try:
        return mmap.mmap(-1, size)
    except OSError:
        return None
