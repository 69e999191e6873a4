"""The time, the cores and the memory that work may use, and the signals that end it."""

from __future__ import annotations

import errno
import math
import mmap
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_MOST_CORES = 8  # by default; one thread hands out all the jobs, and cannot keep many more busy
_FEWEST_SHARED = 3  # items; fewer are not worth starting threads for
_NO_MEMORY = ("can't start new thread", "failed to map segment", "cannot allocate memory")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")

_FINISHING_SECONDS = 14.0  # after a signal, so as to end within 20; SLURM sends kill -9 after 30
_MARGIN_BYTES = 96 * 2**20  # malloc takes 64 MB at a time
_LEAST_MARGIN_BYTES = 6 * 2**20


def available_cores() -> int:
    """The cores that the machine, SLURM and the cgroups let this process use, up to a limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_CORES, *_slurm_share(), *_cgroup_shares())


def _slurm_share() -> list[int]:
    """The cores of this task, or else of the whole job on this node."""
    given = (os.environ.get(name, "") for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"))
    return [int(text) for text in given if text.isdecimal() and int(text)][:1]


def _cgroup_shares() -> Iterator[int]:
    """The CPU quota, in cores, of each cgroup that this process is in, and of their parents."""
    groups: list[str] = []
    with suppress(OSError, ValueError):
        groups = _OWN_CGROUPS.read_text().splitlines()
    for line in groups:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 1 has a tree for each set of controllers, and version 2 has one for all.
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        path = Path(group.lstrip("/"))
        for part in (path, *path.parents):  # a container sees its own group as the root
            folder = _CGROUPS / controllers / part
            with suppress(OSError, ValueError):  # without a quota, it reads "max" or -1
                words = " ".join((folder / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0 and period > 0:
                    yield math.ceil(quota / period)


class OutOfTime(Exception):
    """Raised inside long work whose `Budget` is spent. It never reaches a user."""


def is_out_of_memory(error: BaseException) -> bool:
    """Under a cap on the address space, a thread or a library may be what fails to fit."""
    if isinstance(error, RuntimeError | ImportError):
        return any(text in str(error).lower() for text in _NO_MEMORY)
    return isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM


@contextmanager
def handling_signals(handler: Callable[[int, object], None], once: bool = False) -> Iterator[None]:
    """Give Ctrl-C and SIGTERM to a handler: all of them, or only the first."""
    on_main = threading.current_thread() is threading.main_thread()
    before = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM) if on_main}
    before = {number: h for number, h in before.items() if h not in (None, signal.SIG_IGN)}

    def restore() -> None:
        for number, earlier in before.items():
            signal.signal(number, earlier)

    def handle_once(number: int, frame: object) -> None:
        restore()
        handler(number, frame)

    for number in before:
        signal.signal(number, handle_once if once else handler)
    try:
        yield
    finally:
        restore()


class Budget:
    """A deadline, a switch that brings it forward to now, and threads to share work among.

    Sent to another process, it keeps its deadline and nothing else.
    """

    def __init__(self, seconds: float = math.inf, workers: int = 1) -> None:
        self.workers = workers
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

        def checked(item: Item) -> Answer:
            self.check()
            return function(item)

        if len(items) < _FEWEST_SHARED or self.workers == 1:
            yield from map(checked, items)
            return
        with ThreadPoolExecutor(self.workers) as threads:
            running: deque[Future[Answer]] = deque()
            try:
                for item in items:  # only a few at a time, since the caller may stop early
                    running.append(threads.submit(checked, item))
                    if len(running) == 2 * self.workers:
                        yield running.popleft().result()
                while running:
                    yield running.popleft().result()
            finally:
                threads.shutdown(cancel_futures=True)

    def on_threads(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        """The function of each item, on this machine, for a few short calls that must all end."""
        if min(self.workers, len(items)) == 1:
            return list(map(function, items))
        with ThreadPoolExecutor(self.workers) as threads:
            return list(threads.map(function, items))


UNLIMITED = Budget()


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
