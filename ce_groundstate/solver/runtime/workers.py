"""Where each job runs, with its kernels ready: on a thread, in a process, or on an executor."""

from __future__ import annotations

import atexit
import ctypes
import gc
import logging
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, InvalidStateError, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ... import __version__
from ...budget import UNLIMITED, Budget, available_cores
from ...lower.blocks.growth import BlockMethod
from ...lower.registry import METHODS
from ...minimize.branch import Branch
from ...model.hamiltonian import Hamiltonian
from ...model.kernel import before_compiling, finish_compiling
from ...model.lattice import Lattice
from ...model.question import Question
from ...proof.certificate import Block, Certificate
from ...proof.check import check
from ...upper.fold import fold
from ...upper.search import explore_cells, solve_cells
from ...upper.supercells import supercells
from ..supercell.best import BestOrderings
from ..supercell.proofs import Branching
from .processes import POOL

Value = TypeVar("Value")

_log = logging.getLogger(__name__)

GRACE_SECONDS = 0.4
"""The time that stopped work has to hand in what it has."""

_PROCESSES_AFTER = 0.3  # seconds of jobs; a shorter search would end before a process was ready
_ATTEMPTS = 3  # on an executor, since the job itself may be what kills its workers
_SILENCE = 5.0  # seconds without an answer, beyond the next, after which workers count as lost
_SILENCE_IN_JOBS = 4  # times the longest job so far, since jobs lengthen as a search goes on
_LONG_SEARCH = 120.0  # seconds; it can spare a few to compile the rarer kernels, if it needs them
_OBJECTS_PER_COLLECTION = 200_000
_THREAD_NAME = "ce-groundstate"
_EXIT_SECONDS = 0.3  # that Python's exit waits for stopped jobs


@cache
def linear_algebra() -> ThreadpoolController:
    """The BLAS libraries. Our matrices are too small to share, so each job keeps to one thread."""
    import scipy.linalg  # noqa: F401  (loads its own BLAS, which must be found too)

    return ThreadpoolController()


@cache
def warm_up() -> None:
    """Run each kernel once on a small chain, with those that only a hard fit needs."""
    warm_up_common()
    with _collecting_rarely():
        _warm_up_checker(_chain(), np.zeros((3, 3), dtype=np.int64))
        for method in METHODS.values():
            method.warm_up(_chain())


@cache
def warm_up_common(backwards: bool = False) -> None:
    """The same for the kernels that nearly every search needs.

    Worker processes go `backwards`. On a first run, one of them and the search then compile half
    the kernels each, and find the other half in the cache.
    """
    linear_algebra()
    steps = [_warm_up_cells, _warm_up_checker, _warm_up_branch, BlockMethod().warm_up]
    with _collecting_rarely():
        for step in reversed(steps) if backwards else steps:
            step(_chain())


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """numba makes so many objects that collecting garbage would take a tenth of its time."""
    before = gc.get_threshold()
    gc.set_threshold(before[0] and _OBJECTS_PER_COLLECTION, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _warm_up_cells(chain: Hamiltonian) -> None:
    cells, potentials = np.array([np.diag([2, 1, 1])]), np.zeros((1, 2))
    # Tabu search is first, since the blocks need it too.
    explore_cells(chain, cells, UNLIMITED, potentials=potentials, equations=(), sweeps=1, seed=0)
    solve_cells(chain, supercells(chain, 2), UNLIMITED)


def _warm_up_checker(chain: Hamiltonian, triangle: np.ndarray | None = None) -> None:
    """A block of one bond, which a `triangle` has checked by branch and bound."""
    sites, order = np.array([(0, 0, 0, 0), (1, 0, 0, 0)]), np.array([[0, 1]])
    block = Block(sites, np.array([[1, 1]]), np.array([1]), order, -1, (), 1, triangle)
    check(chain, Certificate((0.0, 0.0), 0.0, blocks=(block,)))


def _warm_up_branch(chain: Hamiltonian) -> None:
    Branch(fold(chain, ((4, 0, 0), (0, 1, 0), (0, 0, 1))), np.arange(4)[None]).lowest(1, 0.0)


@cache
@_collecting_rarely()
def warm_up_supercell() -> None:
    """The same for the kernels that only a given supercell needs."""
    question = Question((), (0.0, 0.0), ((3, 0, 0), (0, 1, 0), (0, 0, 1)), ranked=2)
    best = BestOrderings(_chain(), question)
    best.anneal(1, UNLIMITED)
    branching = Branching(best)
    branching.relax(UNLIMITED)
    branching.finish(UNLIMITED)


@cache
def _chain() -> Hamiltonian:
    bond = [(0, 0, 0, 0), (1, 0, 0, 0)]
    return Hamiltonian.from_tables(Lattice((("A", "B"),)), [(bond, np.eye(2))])


@dataclass(eq=False)
class Job:
    """The call ``function(model, *arguments, budget)``.

    Attributes
    ----------
    then
        Takes the answer and the seconds that it took, on the thread that calls `Workers.collect`.
    losses
        How many times it was sent away and not answered.
    """

    function: Callable[..., Any]
    model: Hamiltonian
    arguments: tuple[Any, ...]
    budget: Budget
    then: Callable[[Any, float], None]
    place: Literal["thread", "process", "executor"] = "thread"
    losses: int = 0


class Workers:
    """Keeps up to `count` jobs running.

    Without an executor, one runs on a thread and the others in local processes. A thread takes the
    place of any process that cannot start or dies.

    An executor's workers may still be queued or compiling, so until the first of them answers,
    jobs run on threads. They do so again if it falls silent.
    """

    def __init__(self, count: int, executor: Executor | None) -> None:
        self.count = count
        self.executor = executor
        self.running: dict[Future[Any], Job] = {}
        self._waited = 0.0  # seconds in `collect`
        self._processes_started = False
        self._waking: list[Future[None]] = []
        self._awake = False  # whether the executor is answering
        self._heard_at = 0.0
        self._longest_job = 0.0

    @property
    def idle(self) -> bool:
        """Whether another job can start."""
        if len(self.running) >= self.count:
            return False
        if self.executor:
            return self._awake or len(self.running) < available_cores()
        return self._thread_is_free() or any(worker.idle for worker in POOL.workers)

    @property
    def threads_for_kernels(self) -> int:
        """How many threads a job may share a long exact minimum among."""
        return 1 if self.executor else self.count

    def _thread_is_free(self) -> bool:
        """No thread fills in for a process that is on its way: two would slow each other down."""
        processes = self.count - 1
        if self._processes_started:
            processes = min(processes, sum(worker.usable for worker in POOL.workers))
        return len(self._running_on("thread")) < self.count - processes

    def _running_on(self, place: str) -> list[Future[Any]]:
        return [future for future, job in self.running.items() if job.place == place]

    def compile(self, supercell: bool, time_limit: float) -> None:
        """Load the kernels. If any must be compiled, a worker process starts on the others."""
        helpers = 1 if self.count > 1 and not self.executor else 0
        with before_compiling(cache(partial(POOL.start, helpers))):
            if supercell:
                warm_up_supercell()
            (warm_up if time_limit < _LONG_SEARCH else warm_up_common)()

    def wake(self) -> None:
        """Have the workers elsewhere load the kernels, which this process must have by now."""
        POOL.kernels_compiled.set()
        try:
            for n in range(self.count):
                if self.executor:
                    self._waking.append(self.executor.submit(_get_ready, __version__, n))
        except Exception as error:  # each executor has its own
            self._dismiss(error)

    def start(self, job: Job) -> None:
        """Start a job."""
        if future := self._send_to_executor(job):
            job.place = "executor"
        elif future := self._send_to_process(job):
            job.place = "process"
        else:
            job.place = "thread"
            future = in_background(_call(job, job.model))
        self.running[future] = job

    def _send_to_executor(self, job: Job) -> Future[Any] | None:
        if not (self.executor and self._awake and job.losses < _ATTEMPTS):
            return None
        if not self._running_on("executor"):
            self._heard_at = time.monotonic()
        try:
            return self.executor.submit(_call(job, _plain(job.model)))
        except Exception as error:
            self._dismiss(error)
            return None

    def _send_to_process(self, job: Job) -> Future[Any] | None:
        if self.executor or job.losses or self._thread_is_free():
            return None
        for worker in POOL.workers:
            if future := worker.submit(job.function, _plain(job.model), job.arguments, job.budget):
                return future
        return None

    def collect(self, seconds: float) -> None:
        """Wait up to this long for jobs to end, and pass their answers on.

        A job that was lost is run again, in the end on a thread, where a real fault will show.
        """
        start = time.monotonic()
        if not any(future.cancelled() for future in self.running):  # `wait` overlooks those
            wait(self.running, seconds, FIRST_COMPLETED)
        self._waited += time.monotonic() - start
        for future in [future for future in self.running if future.done()]:
            job = self.running.pop(future)
            if not succeeded(future) and job.place != "thread":
                _log.info("A job was lost with its %s, and is run again", job.place)
                job.losses += 1
                self.start(job)
                continue
            answer, job_seconds = future.result()
            self._longest_job = max(self._longest_job, job_seconds)
            if job.place == "executor":
                self._heard_at = time.monotonic()
            job.then(answer, job_seconds)
        if self.executor:
            self._watch_executor()
        elif self._waited > _PROCESSES_AFTER and not self._processes_started:
            _log.debug("Using %d worker processes", self.count - 1)
            self._processes_started = True
            POOL.start(self.count - 1)

    def _watch_executor(self) -> None:
        silence = time.monotonic() - self._heard_at
        too_long = _SILENCE + _SILENCE_IN_JOBS * self._longest_job
        if self._running_on("executor") and silence > too_long:
            self._take_back(silence)
        if self.executor and not self._awake:
            self._awake = any(map(succeeded, self._waking))
            if not self._awake and self._waking and all(f.done() for f in self._waking):
                first = self._waking[0]
                self._dismiss("its jobs were cancelled" if first.cancelled() else first.exception())

    def _take_back(self, silence: float) -> None:
        """An executor that has lost its last worker, or its scheduler, keeps its jobs waiting."""
        warnings.warn(
            f"The executor has not answered for {silence:.0f} s, and may have lost its workers or "
            "its scheduler. Going on with local cores until it answers again.",
            stacklevel=2,
        )
        self._awake = False
        self._waking = []
        for future in self._running_on("executor"):
            future.cancel()
            self.start(self.running.pop(future))
        self.wake()

    def abandon(self) -> None:
        """Tell every running job to stop."""
        for future, job in self.running.items():
            job.budget.cancel()
            future.cancel()
        self.running.clear()

    def close(self) -> None:
        """Leave nothing of ours queued on the executor."""
        for future in self._waking:
            future.cancel()

    def _dismiss(self, cause: object) -> None:
        warnings.warn(f"The executor failed ({cause}). Going on without it.", stacklevel=2)
        self._awake = False
        self.executor = None
        self.count = min(self.count, available_cores())


def succeeded(future: Future[Any]) -> bool:
    """Whether a future holds an answer."""
    return future.done() and not future.cancelled() and future.exception() is None


def _plain(model: Hamiltonian) -> Hamiltonian:
    """The model as it is sent, with its caches. A `Model` would be pickled through slow JSON."""
    plain = Hamiltonian(model.lattice, model.terms, model.ewald)
    vars(plain).update(vars(model))
    return plain


def _call(job: Job, model: Hamiltonian) -> Callable[[], tuple[Any, float]]:
    return partial(_perform, os.getpid(), job.function, model, *job.arguments, job.budget)


def _get_ready(version: str, _: int) -> None:
    """The number keeps Dask from merging the calls into one."""
    if version != __version__:
        raise RuntimeError(f"a worker has ce-groundstate {__version__}, not {version}")
    warm_up()


def _perform(home: int, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A job's answer, and the seconds it took apart from compiling."""
    if os.getpid() != home:
        warm_up()
        start = time.monotonic()
        with linear_algebra().limit(limits=1):
            return function(*arguments), time.monotonic() - start
    # BLAS is limited already. A job that outlived the run would restore that limit for good.
    start = time.monotonic()
    return function(*arguments), time.monotonic() - start


def in_background(work: Callable[[], Value]) -> Future[Value]:
    """Start work on a daemon thread, which need never be waited for."""
    future: Future[Value] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        with suppress(MemoryError, InvalidStateError):  # `starve_threads` can strike anywhere
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

    threading.Thread(target=run, name=_THREAD_NAME, daemon=True).start()
    return future


def starve_threads() -> None:
    """Raise `MemoryError` in all background work, before it takes the last of the memory."""
    for thread in threading.enumerate():
        if thread.name == _THREAD_NAME and thread.ident:
            ident, error = ctypes.c_ulong(thread.ident), ctypes.py_object(MemoryError)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, error)


@atexit.register
def _let_threads_end() -> None:
    """Give stopped jobs a moment to leave compiled code before Python takes it apart."""
    end = time.monotonic() + _EXIT_SECONDS
    for thread in threading.enumerate():
        if thread.name == _THREAD_NAME:
            thread.join(max(end - time.monotonic(), 0.0))
    finish_compiling()
