"""Where the jobs run changes how long a search takes, and nothing else."""

import multiprocessing
import operator
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ce_groundstate as cg
from ce_groundstate.budget import Budget, OutOfTime
from ce_groundstate.solver.runtime import workers
from tests.models import shell_model
from tests.solver.long_runs import (
    ENVIRONMENT,
    assert_same_hull,
    frustrated,
    small_staircase,
    staircase,
    wait_until,
)


class Watched(Executor):
    """Records what an executor is given, and can act when it is given its nth piece of work."""

    def __init__(self, executor, at=None, action=None):
        self.executor, self.at, self.action, self.futures = executor, at, action, []

    def submit(self, function, *arguments):
        future = self.executor.submit(function, *arguments)
        if arguments:  # a call to get ready; these small searches could end before it does
            if not self.futures:
                future.exception(timeout=120)
            return future
        self.futures.append(future)
        if len(self.futures) == self.at:
            self.action()
        return future

    @property
    def answered(self):
        return sum(map(workers.succeeded, self.futures))


class Silent(Executor):
    """Workers that are still in the queue, or still compiling."""

    def __init__(self):
        self.futures = []

    def submit(self, *_):
        self.futures.append(Future())
        return self.futures[-1]


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_proves_a_chain(executor):
    hull = cg.find_hull(shell_model("chain", [1, 0.25]), time_limit=60, executor=executor)
    assert hull.proven and len(hull.states) == 5


@pytest.mark.slow
def test_two_local_workers():
    assert_same_hull(staircase())


def test_a_process_pool_and_then_one_that_breaks():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same_hull(small_staircase(), executor=(executor := Watched(pool)))
        assert executor.answered > 5
        kill = partial(os.kill, pool.submit(os.getpid).result(), signal.SIGKILL)
        with pytest.warns(UserWarning, match="The executor failed"):
            assert_same_hull(small_staircase(), executor=Watched(pool, 3, kill))


@pytest.mark.slow
def test_dask(client):
    assert_same_hull(small_staircase(), executor=(executor := Watched(client.get_executor())))
    assert executor.answered > 5


@pytest.mark.slow
def test_a_killed_dask_worker_costs_only_time(client):
    victim, pid = client.run(os.getpid).popitem()
    kill = partial(os.kill, pid, signal.SIGKILL)
    assert_same_hull(small_staircase(), executor=Watched(client.get_executor(pure=False), 4, kill))
    wait_until(lambda: victim not in client.nthreads())


@pytest.mark.parametrize("victim", ["worker", "scheduler"])
@pytest.mark.slow
def test_a_cluster_that_dies_is_reported_and_replaced(victim, monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_SILENCE", 0.5)
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", str(tmp_path / "cluster.json")]
    own = {"scheduler": ["--port", "0"], "worker": ["--no-nanny", "--nthreads", "1"]}
    with ExitStack() as stack:
        processes = {}
        for name, options in own.items():
            command = [sys.executable, "-m", f"distributed.cli.dask_{name}", *shared, *options]
            processes[name] = subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.DEVNULL)
            stack.enter_context(processes[name])
            stack.callback(processes[name].kill)
        client = distributed.Client(scheduler_file=shared[-1], set_as_default=False, timeout=60)
        stack.enter_context(suppress(OSError))
        stack.callback(client.close, timeout=1)
        executor = Watched(client.get_executor(pure=False), 3, processes[victim].kill)
        with pytest.warns(UserWarning, match="The executor (has not answered|failed)"):
            assert_same_hull(small_staircase(), executor=executor)


@pytest.mark.parametrize("loss", [OSError(), KeyboardInterrupt(), None])
def test_lost_jobs_are_run_here(loss):
    class Losing(Executor):
        def submit(self, _, *arguments):
            future = Future()
            if arguments:
                future.set_result(None)
            elif loss is None:
                future.cancel()
            else:
                future.set_exception(loss)
            return future

    assert_proves_a_chain(Losing())


def test_workers_that_never_answer_do_not_hold_up_the_search():
    assert_proves_a_chain(executor := Silent())
    assert executor.futures and all(future.cancelled() for future in executor.futures)


def test_workers_that_fall_silent_are_reported_and_replaced(monkeypatch):
    class FallingSilent(Silent):
        def submit(self, *_):
            future = super().submit()
            if len(self.futures) == 1:  # the first call to get ready
                future.set_result(None)
            return future

    monkeypatch.setattr(workers, "_SILENCE", 0.0)
    with pytest.warns(UserWarning, match="The executor has not answered"):
        assert_same_hull(small_staircase(), executor=FallingSilent())


def test_workers_of_another_version_are_not_used():
    class Older(ThreadPoolExecutor):
        def submit(self, function, _, n):
            return super().submit(function, "0.0.1", n)

    with Older(1) as executor, pytest.warns(UserWarning, match="a worker has .* not 0.0.1"):
        assert_proves_a_chain(executor)


def test_a_fault_in_a_job_is_not_hidden():
    def fail(*_):
        raise ZeroDivisionError

    with ThreadPoolExecutor(1) as executor:
        crew = workers.Workers(1, executor)
        crew.start(workers.Job(fail, staircase(), (), Budget(), pytest.fail))
        with pytest.raises(ZeroDivisionError):
            while crew.running:
                crew.collect(1)


def test_the_users_blas_threads_are_left_as_they_were():
    with threadpool_limits(2):
        before = threadpool_info()
        cg.find_hull(frustrated(), time_limit=0.3, workers=2)
        time.sleep(0.3)
        assert threadpool_info()[: len(before)] == before


def test_a_client_is_not_an_executor():
    with pytest.raises(cg.InputError, match=r"executor is a str.*get_executor"):
        cg.find_hull(staircase(), executor="client")


@pytest.mark.parametrize("threads", [1, 2])
def test_map_gives_every_answer_in_order(threads):
    shared = Budget(30, threads)
    assert list(shared.map(operator.neg, range(2000))) == [-n for n in range(2000)]
    shared.cancel()
    with pytest.raises(OutOfTime):
        list(shared.map(operator.neg, range(2000)))
