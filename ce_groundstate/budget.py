"""The time and the cores that a piece of work may use."""

from __future__ import annotations

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import nullcontext
from typing import Any, TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def available_cores() -> int:
    """The cores that this process may use, up to 8: more threads only queue for the interpreter."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


class OutOfTime(Exception):
    """Raised inside long work whose `Budget` is spent. It never reaches a user."""


class Budget:
    """A deadline, a switch that brings it forward to now, and workers to share a search among.

    Sent to another process, it keeps its deadline and nothing else.
    """

    def __init__(
        self, seconds: float = math.inf, workers: int = 1, executor: Executor | None = None
    ) -> None:
        self.workers, self.executor = workers, executor
        self._end = time.monotonic() + seconds
        self._switches = [threading.Event()]

    def __reduce__(self) -> tuple[Any, ...]:
        return Budget, (self.remaining,)

    @property
    def remaining(self) -> float:
        """Seconds left, or 0."""
        return 0.0 if self.cancelled else max(0.0, self._end - time.monotonic())

    @property
    def cancelled(self) -> bool:
        """Whether `cancel` was called, here or on a budget that this is a `part` of."""
        return any(switch.is_set() for switch in self._switches)

    def part(self, seconds: float = math.inf, workers: int = 1) -> Budget:
        """At most `seconds` of this budget, on threads, which can be cancelled by itself."""
        part = Budget(min(seconds, self.remaining), workers)
        part._switches += self._switches
        return part

    def cancel(self) -> None:
        """Make the deadline pass now."""
        self._switches[0].set()

    def check(self) -> None:
        """Raise `OutOfTime` once the deadline has passed."""
        if not self.remaining:
            raise OutOfTime

    def map(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[Answer]:
        """The function of each item, in order. Each call should take well under a second."""
        if self.workers == 1 or len(items) < 3:
            for item in items:
                self.check()
                yield function(item)
            return
        shared = nullcontext(self.executor) if self.executor else ThreadPoolExecutor(self.workers)
        running: deque[Future[Answer]] = deque()
        with shared as executor:
            try:
                for n in range(len(items)):
                    for item in items[n + len(running) : n + 2 * self.workers]:
                        running.append(executor.submit(function, item))
                    self.check()
                    while not wait([running[0]], timeout=0.1).done:
                        self.check()
                    yield running.popleft().result()
            finally:
                for future in running:
                    future.cancel()


UNLIMITED = Budget()
