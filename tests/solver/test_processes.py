"""The local worker processes help, can be lost, and leave nothing behind."""

import os
import subprocess
import sys
import time
from functools import lru_cache

import pytest
from numba import njit
from threadpoolctl import threadpool_info

from ce_groundstate.budget import Budget
from ce_groundstate.solver.runtime import processes, workers
from ce_groundstate.solver.runtime.workers import warm_up
from tests.reference import slow
from tests.solver.long_runs import (
    ENVIRONMENT,
    assert_same_hull,
    small_staircase,
    staircase,
    wait_until,
)


@pytest.fixture
def pool(monkeypatch):
    """An empty pool in place of the one that other tests have used."""
    warm_up()  # compiles the kernels
    pool = processes.ProcessPool()
    pool.kernels_compiled.set()
    monkeypatch.setattr(workers, "POOL", pool)
    yield pool
    pool.end()


@pytest.fixture
def worker(pool):
    pool.start(1)
    wait_until(lambda: pool.workers[0].idle)
    return pool.workers[0]


@lru_cache
def first_seen(model):
    return model


def look_around(model, budget):
    print("a stray line", flush=True)
    blas = {library["num_threads"] for library in threadpool_info()}
    return first_seen(model) is model, blas


def wait_for_cancellation(_, budget):
    wait_until(lambda: budget.cancelled)
    return "cancelled"


def test_a_worker_keeps_its_model_obeys_cancellation_and_ends_when_idle(worker, monkeypatch):
    def run(function, budget):
        return worker.submit(function, workers._plain(staircase()), (), budget)

    for _ in range(2):
        assert run(look_around, Budget()).result(60)[0] == (True, {1})
    whole = Budget()
    answer = run(wait_for_cancellation, whole.part())
    monkeypatch.setattr(processes, "_IDLE_SECONDS", 0.05)
    whole.cancel()
    assert answer.result(60)[0] == "cancelled"
    wait_until(lambda: worker.process.returncode is not None)


def test_a_worker_shares_a_search_and_its_death_costs_only_time(worker, monkeypatch):
    submit, answers = worker.submit, []

    def submit_and_kill(*job):
        if answer := submit(*job):
            answers.append(answer)
            if len(answers) == 3:
                worker.process.kill()
        return answer

    monkeypatch.setattr(worker, "submit", submit_and_kill)
    assert_same_hull(staircase())
    assert answers[0].exception() is None and not worker.alive


def test_threads_take_over_if_no_process_can_start(pool, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    monkeypatch.setattr(workers, "_PROCESSES_AFTER", 0.0)
    assert_same_hull(small_staircase())
    assert [worker.alive for worker in pool.workers] == [False]


def test_a_short_search_starts_none(pool, monkeypatch):
    monkeypatch.setattr(workers, "_PROCESSES_AFTER", 600.0)
    assert_same_hull(staircase())
    assert not pool.workers


@pytest.mark.slow
def test_only_the_first_worker_compiles_before_its_parent_has_done(pool, monkeypatch, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    pool.kernels_compiled.clear()
    for count, folder in enumerate((first, second), start=1):
        folder.mkdir()
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder))
        pool.start(count)
        wait_until(lambda folder=folder: any(folder.iterdir()))  # it has imported the kernels
    wait_until(lambda: any(first.rglob("*.nbi")))
    time.sleep(3)
    assert pool.workers[1].alive and not list(second.rglob("*.nbi"))
    pool.kernels_compiled.set()
    wait_until(lambda: any(second.rglob("*.nbi")))


@pytest.mark.parametrize(("count", "started"), [(1, 0), (4, 1)])
def test_a_kernel_that_is_not_cached_starts_one_worker(pool, monkeypatch, count, started):
    workers.Workers(count, None).compile(supercell=False, time_limit=1)
    assert not pool.workers
    monkeypatch.setattr(workers, "warm_up", njit(lambda: 0))
    workers.Workers(count, None).compile(supercell=False, time_limit=1)
    assert len(pool.workers) == started


SCRIPT = """
import os, signal
import ce_groundstate as cg
from ce_groundstate.solver.runtime.processes import POOL
from tests.solver.long_runs import frustrated, wait_until

print("started")
cg.find_hull(frustrated(), workers=2, callback=lambda _: POOL.workers)
(worker,) = POOL.workers
wait_until(lambda: worker.idle)
cg.find_hull(frustrated(), workers=2, callback=lambda _: not worker.idle)
assert POOL.workers == [worker] and worker.alive
print(worker.process.pid, flush=True)
"""


def is_running(pid):
    """An orphan that has ended stays a zombie wherever nothing reaps it."""
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


@pytest.mark.skipif(os.name != "posix", reason="uses ps and SIGKILL")
@pytest.mark.parametrize("ending", ["", slow("os.kill(os.getpid(), signal.SIGKILL)")])
def test_a_script_needs_no_guard_and_leaves_no_orphan(ending, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT + ending)
    command = [sys.executable, tmp_path / "script.py"]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=120)
    assert not done.stderr
    started, pid = done.stdout.split()
    assert started == "started"
    wait_until(lambda: not is_running(pid), 20)
