import signal

import pytest

from ce_groundstate.budget import available_cores
from ce_groundstate.solver.runtime.workers import warm_up, warm_up_supercell

MOST_PROCESSES = 4


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """Share the whole suite among the cores. Tests that are named by path run in this process."""
    undecided = getattr(config.option, "numprocesses", 0) is None  # xdist is there, and no -n
    whole = config.args_source is not pytest.Config.ArgsSource.ARGS
    if undecided and whole and not (config.option.usepdb or hasattr(config, "workerinput")):
        config.option.numprocesses = min(available_cores(), MOST_PROCESSES)
        config.option.dist = "loadfile"  # the tests of a file share their solved models
    return (yield)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Compile the kernels once, before the test processes would all write numba's cache."""
    warm_up()
    warm_up_supercell()


@pytest.fixture(autouse=True)
def usual_ctrl_c():
    """A shell's background jobs start with it ignored. Every search must put it back."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
