"""The time, the cores and the memory that a piece of work may use."""

from __future__ import annotations

import errno
import math
import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_BATCH_SECONDS = 0.2  # less work than this is not worth sending to an executor
_LARGEST_BATCH = 64  # items, since quick ones may be followed by slow ones
_BATCH_WAIT = 2.0  # seconds to wait for a batch, whose worker may be compiling or gone
_SILENCE = 10.0  # seconds of late batches that are worth a warning
_POLL_SECONDS = 0.1  # between two looks at the deadline while waiting
_MOST_CORES = 8  # by default; one thread hands out all the jobs, and cannot keep many more busy
_FEWEST_SHARED = 3  # items; fewer are not worth starting threads for
_NO_MEMORY = ("can't start new thread", "failed to map segment", "cannot allocate memory")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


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
    """A deadline, a switch that brings it forward to now, and workers to share a search among.

    Sent to another process, it keeps its deadline and nothing else.
    """

    def __init__(
        self, seconds: float = math.inf, workers: int = 1, executor: Executor | None = None
    ) -> None:
        self.workers = workers
        self.executor = executor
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
        done = 0
        end = time.monotonic() + (_BATCH_SECONDS if self.executor else 0.0)
        alone = len(items) < _FEWEST_SHARED or (self.workers == 1 and not self.executor)
        while done < len(items) and (alone or time.monotonic() < end):
            self.check()
            yield function(items[done])
            done += 1
        if done < len(items) and self.executor:
            yield from self._shared(self.executor, _by_name(function), items[done:])
        elif done < len(items):
            with ThreadPoolExecutor(self.workers) as threads:
                yield from self._shared(threads, function, items)

    def on_threads(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        """The function of each item, on this machine, for a few short calls that must all end."""
        if min(self.workers, len(items)) == 1:
            return list(map(function, items))
        with ThreadPoolExecutor(self.workers) as threads:
            return list(threads.map(function, items))

    def _shared(
        self, executor: Executor, function: Callable[[Item], Answer], items: Sequence[Item]
    ) -> Iterator[Answer]:
        """Hand out batches. One that a worker loses, or is late with, is worked out here."""
        running: deque[tuple[Sequence[Item], Future[tuple[list[Answer], float]]]] = deque()
        given = 0
        size = 1
        late = False
        heard_at = time.monotonic()
        try:
            while running or given < len(items):
                while given < len(items) and len(running) < 2 * self.workers:
                    # Small enough at the end that every worker has some.
                    count = min(size, 1 + (len(items) - given) // (2 * self.workers))
                    batch = items[given : given + count]
                    given += count
                    running.append((batch, _submit(executor, partial(_batch, function, batch))))
                batch, future = running[0]
                end = math.inf  # a thread always answers
                if self.executor:
                    end = time.monotonic() + (0.0 if late else _BATCH_WAIT)
                self.check()
                while time.monotonic() < end and not wait([future], timeout=_POLL_SECONDS).done:
                    self.check()
                if late := not succeeded(future):
                    future.cancel()
                    if self.executor and time.monotonic() - heard_at > _SILENCE:
                        heard_at = math.inf
                        warnings.warn("The executor does not answer. Going on here.", stacklevel=1)
                else:
                    heard_at = time.monotonic()
                answers, seconds = _batch(function, batch) if late else future.result()
                running.popleft()
                if self.executor:
                    fitting = int(len(batch) * _BATCH_SECONDS / max(seconds, 1e-6))
                    size = max(1, min(fitting, 2 * size, _LARGEST_BATCH))
                yield from answers
        finally:
            for _, future in running:
                future.cancel()


def succeeded(future: Future[Any]) -> bool:
    """Whether a future holds an answer."""
    return future.done() and not future.cancelled() and future.exception() is None


def _submit(executor: Executor, call: Callable[[], Answer]) -> Future[Answer]:
    try:
        return executor.submit(call)
    except Exception as error:  # each executor has its own way of being broken
        failed: Future[Answer] = Future()
        failed.set_exception(error)
        return failed


def _batch(function: Callable[[Item], Answer], items: Sequence[Item]) -> tuple[list[Answer], float]:
    start = time.monotonic()
    return [function(item) for item in items], time.monotonic() - start


def _by_name(function: Callable[[Item], Answer]) -> Callable[[Item], Answer]:
    """A kernel as it is to be sent. numba would send its code, and compile that in each worker."""
    bound = partial(function)
    if (kernel := getattr(bound.func, "py_func", None)) is None:
        return function
    return partial(_call, kernel.__module__, kernel.__name__, *bound.args, **bound.keywords)


def _call(module: str, name: str, /, *arguments: Any, **keywords: Any) -> Any:
    return getattr(import_module(module), name)(*arguments, **keywords)


UNLIMITED = Budget()
