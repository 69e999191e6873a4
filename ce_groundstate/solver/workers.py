"""Running jobs on threads or on a user's executor, and stopping them on a signal."""

from __future__ import annotations

import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ..budget import Budget
from .jobs import timed

_ATTEMPTS = 3


@dataclass(eq=False)
class Job:
    """A function with its arguments, the last of which is its budget, and what to do after it."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    budget: Budget
    then: Callable[[Any, float], None]
    attempts: int = 0


class Workers:
    """Keeps up to `count` jobs running.

    Without an executor they run on threads, which is enough because the kernels and the linear
    algebra release the interpreter. These are daemons, so that a job is never waited for.
    """

    def __init__(self, count: int, executor: Executor | None) -> None:
        self.count, self.executor = count, executor
        self.running: dict[Future[Any], Job] = {}

    @property
    def idle(self) -> bool:
        """Whether another job can start."""
        return len(self.running) < self.count

    def start(self, job: Job) -> None:
        """Start a job."""
        call: tuple[Any, ...] = (job.function, *job.arguments, job.budget)
        job.attempts += 1
        if self.executor is not None and job.attempts <= _ATTEMPTS:
            try:
                self.running[self.executor.submit(timed, *call)] = job
                return
            except (BrokenExecutor, RuntimeError) as error:
                warnings.warn(f"The executor failed ({error}). Going on without it.", stacklevel=2)
                self.executor = None
        job.attempts = _ATTEMPTS + 1
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(timed(*call))
            except BaseException as error:
                future.set_exception(error)

        self.running[future] = job
        threading.Thread(target=run, daemon=True).start()

    def collect(self, seconds: float) -> None:
        """Wait up to this long for jobs to end, and pass their answers on.

        A job that an executor lost is run again, in the end here, where a real fault will show.
        """
        for future in wait(self.running, seconds, FIRST_COMPLETED).done:
            job = self.running.pop(future)
            try:
                answer = future.result()
            except (Exception, CancelledError):
                if job.attempts > _ATTEMPTS:
                    raise
                self.start(job)
            else:
                job.then(*answer)

    def abandon(self) -> None:
        """Tell every running job to stop."""
        for future, job in self.running.items():
            job.budget.cancel()
            future.cancel()
        self.running.clear()


@contextmanager
def stop_on_signals(budget: Budget) -> Iterator[None]:
    """Let Ctrl-C, a Jupyter interrupt or SIGTERM spend the budget. A second one acts as usual."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    before = {number: h for number, h in before.items() if h not in (None, signal.SIG_IGN)}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def stop(*_: object) -> None:
        budget.cancel()
        restore()

    for number in before:
        signal.signal(number, stop)
    try:
        yield
    finally:
        restore()
