"""The local worker processes, which all searches in this process share.

Much of a job is Python, which threads cannot run side by side. `multiprocessing` would import the
user's script again, so a worker is a plain subprocess that runs `worker_main.py`. Pickles go back
and forth over its standard input and output.

This file imports nothing slow, so that the command line can start the workers first of all.
"""

from __future__ import annotations

import atexit
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from ... import __version__
from ...budget import Budget, available_cores

PACKAGE_ROOT = str(Path(__file__).parents[3])
"""The folder that this package is in."""

# What passes over the pipes, besides jobs and their answers.
READY = b"ce-groundstate worker ready\n"
MAY_COMPILE = "may compile"
CANCEL = "cancel"

_IDLE_SECONDS = 300.0  # long enough to edit a notebook's cell; then the memory is given back
_START_SECONDS = 10.0  # a worker that is not ready by then leaves its core to a thread
_POLL_SECONDS = 0.02  # between two looks at whether a running job is cancelled
_BLAS_THREADS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class WorkerProcess:
    """One worker, with a thread that writes to it and one that reads, so that no caller waits."""

    def __init__(self, may_compile: threading.Event) -> None:
        self.alive = True
        self.ready = False
        self.process: subprocess.Popen[bytes] | None = None
        self._started_at = time.monotonic()
        self._lock = threading.Lock()  # guards `alive` and `_answer`
        self._answer: Future[Any] | None = None
        self._jobs: queue.SimpleQueue[tuple[Any, ...] | None] = queue.SimpleQueue()
        threading.Thread(target=self._manage, args=(may_compile,), daemon=True).start()

    @property
    def idle(self) -> bool:
        """Whether it can take a job now."""
        return self.alive and self.ready and self._answer is None

    @property
    def usable(self) -> bool:
        """Whether it takes jobs, or is expected to soon."""
        return self.alive and (self.ready or time.monotonic() < self._started_at + _START_SECONDS)

    def submit(
        self, function: Callable[..., Any], model: Any, arguments: tuple[Any, ...], budget: Budget
    ) -> Future[Any] | None:
        """The future of a job's answer and its seconds, or None if the worker is not idle."""
        with self._lock:
            if not self.idle:
                return None
            answer: Future[Any] = Future()
            answer.set_running_or_notify_cancel()
            self._answer = answer
        self._jobs.put((answer, function, model, arguments, budget))
        return answer

    def end(self) -> None:
        """Stop the worker. Its job, if it has one, fails."""
        with self._lock:
            self.alive = False
        if answer := self._take_answer():
            answer.set_exception(ChildProcessError("a worker process has ended"))
        self._jobs.put(None)
        if self.process:
            self.process.kill()

    def _take_answer(self) -> Future[Any] | None:
        with self._lock:
            answer = self._answer
            self._answer = None
        return answer

    def _manage(self, may_compile: threading.Event) -> None:
        """The worker's whole life. Whatever goes wrong, threads can do its work."""
        with suppress(Exception), _launch() as process:
            self.process = process
            assert process.stdin and process.stdout
            try:
                threading.Thread(target=self._read, args=(process.stdout,), daemon=True).start()
                if may_compile.wait(_IDLE_SECONDS):
                    send(process.stdin, MAY_COMPILE)
                    self._write_jobs(process.stdin)
            finally:
                self.end()
        self.end()

    def _write_jobs(self, pipe: IO[bytes]) -> None:
        """Raises `queue.Empty` once the worker has been idle for too long."""
        held = None  # the model that the worker has, with all that it has cached about it
        while job := self._jobs.get(timeout=_IDLE_SECONDS):
            answer, function, model, arguments, budget = job
            send(
                pipe,
                (function, None if model == held else model, arguments, budget, budget.workers),
            )
            held = model
            while not wait([answer], _POLL_SECONDS).done:
                if budget.cancelled:
                    send(pipe, CANCEL)
                    wait([answer])

    def _read(self, pipe: IO[bytes]) -> None:
        with suppress(Exception):
            # Python's own start-up may print something before the worker can prevent it.
            self.ready = any(line.endswith(READY) for line in pipe)
            while True:
                value = pickle.load(pipe)
                if answer := self._take_answer():
                    answer.set_result(value)
        self.end()


def send(pipe: IO[bytes], message: object) -> None:
    """Write one message."""
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def _launch() -> subprocess.Popen[bytes]:
    if getattr(sys, "frozen", False):
        raise OSError("sys.executable is an application, and not Python")
    paths = [path for path in sys.path if path and isinstance(path, str)]
    if PACKAGE_ROOT not in paths:
        paths.insert(0, PACKAGE_ROOT)
    environment = os.environ | dict.fromkeys(_BLAS_THREADS, "1")
    environment["PYTHONPATH"] = os.pathsep.join(paths)
    # -P keeps the files in the working directory from hiding any module.
    command = [sys.executable, "-P", "-m", f"{__package__}.worker_main", __version__, PACKAGE_ROOT]
    return subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
        # Away from the terminal, whose Ctrl-C is for the search: on POSIX, and on Windows.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


class ProcessPool:
    """The workers that have been started.

    Attributes
    ----------
    kernels_compiled
        Set once this process has its kernels. Until then only the first worker compiles any.
    """

    def __init__(self) -> None:
        self.workers: list[WorkerProcess] = []
        self.kernels_compiled = threading.Event()
        self._lock = threading.Lock()

    def start(self, count: int) -> None:
        """Have at least this many workers alive. It returns at once."""
        with self._lock:
            alive = [worker for worker in self.workers if worker.alive]
            at_once = threading.Event()
            at_once.set()
            while len(alive) < count:
                alive.append(WorkerProcess(self.kernels_compiled if alive else at_once))
            self.workers = alive

    def end(self) -> None:
        """Stop every worker."""
        for worker in self.workers:
            worker.end()

    def disown(self) -> None:
        """In a forked child, let go of the parent's workers. Open pipes would keep them alive."""
        for worker in self.workers:
            pipes: Any = (worker.process.stdin, worker.process.stdout) if worker.process else ()
            for pipe in pipes:
                pipe.raw.close()  # the buffer's lock may belong to a thread that was not forked
        self.workers = []
        self.kernels_compiled = threading.Event()
        self._lock = threading.Lock()


POOL = ProcessPool()
atexit.register(POOL.end)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=POOL.disown)


def start_workers(workers: int | None = None) -> None:
    """Start the processes that a search with this ``workers`` option will use, without waiting."""
    POOL.start((available_cores() if workers is None else workers) - 1)
