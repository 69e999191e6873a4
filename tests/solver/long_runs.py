"""Models for the tests of long runs, and searches in a process of their own."""

import math
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache
from unittest import mock

import ce_groundstate as cg
from ce_groundstate.lower.registry import METHODS
from ce_groundstate.solver.lattice.scheduler import Scheduler
from tests.models import shell_model
from tests.reference import REPOSITORY

ENVIRONMENT = os.environ | {"PYTHONPATH": str(REPOSITORY)}


def staircase(third=0.1):
    """13 ground states, proven in about a second."""
    return shell_model("triangular", [1, 0.3, third])


def small_staircase():
    """7 ground states. It takes a few dozen jobs, and a fraction of the time."""
    return shell_model("triangular", [1, 0.1])


@cache
def proven_hull(model):
    hull = cg.find_hull(model, workers=1)
    assert hull.proven
    return hull


def staircase_hull():
    hull = proven_hull(staircase())
    assert len(hull.states) == 13
    return hull


def assert_same_hull(model, **options):
    """With two workers and these options, as with one."""
    expected = points(proven_hull(model))
    hull = cg.find_hull(model, workers=2, **options)
    assert hull.proven and points(hull) == expected


def frustrated():
    """Far from proven in the seconds that a test gives it."""
    return shell_model("fcc", [1, 0.55, 0.3, 0.23, 0.14, 0.11])


def points(result):
    """Compositions and energies, since two orderings of one composition may tie."""
    lattice = result.model.lattice
    return [(s.ordering.fractions(lattice), round(s.energy, 9), s.sites) for s in result.states]


def after_cells_of(sites, gap):
    """A callback that ends a search at a point that does not depend on how busy the machine is."""
    return lambda progress: progress.exhaustive_up_to >= sites and progress.gap < gap


def stopping_when(condition):
    """Inside this, a search of the lattice is out of time once the condition holds of it.

    Unlike a callback it sees the certificates, and the steps that follow the search still run.
    """
    usual = Scheduler._final_check_seconds
    return mock.patch.object(
        Scheduler, "_final_check_seconds", lambda s: math.inf if condition(s) else usual(s)
    )


def has_blocks(scheduler):
    """Whether the lower bound has come further than the empty certificate."""
    return any(bound.certificate.blocks for bound in scheduler.certified.bounds)


def wait_until(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.01)


@contextmanager
def python(code, **options):
    """A process that has `cg` and the models above, and does not outlive the test."""
    preamble = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "import ce_groundstate as cg\nfrom tests.solver.long_runs import frustrated, staircase\n"
    )
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    command = [sys.executable, "-c", preamble + code]
    with subprocess.Popen(
        command, env=ENVIRONMENT, text=True, start_new_session=True, **options
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def joint_only():
    return mock.patch.dict(METHODS, {"joint": METHODS["joint"]}, clear=True)
