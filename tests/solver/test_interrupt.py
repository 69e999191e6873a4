"""A signal ends the search, and the best result so far is kept."""

import json
import os
import signal
import threading
import time
from unittest import mock

import pytest

import ce_groundstate as cg
from ce_groundstate.solver import search
from ce_groundstate.solver.runtime import checkpoint, session
from ce_groundstate.solver.runtime.workers import warm_up_supercell
from ce_groundstate.solver.supercell.proofs import Branching
from tests.reference import REPOSITORY, slow
from tests.solver.long_runs import frustrated, points, python, staircase, staircase_hull, wait_until

SANE = 60  # seconds; the searches here have 300


def has_states(path):
    return path.exists() and json.loads(path.read_text())["orderings"]


def interrupt():
    os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parametrize(
    ("number", "search"),
    [
        (signal.SIGINT, "find_hull(frustrated()"),
        (
            signal.SIGTERM,
            "find_ground_state(frustrated(), supercell=[5, 6, 7], composition={'Au': 0.3}",
        ),
        slow(signal.SIGINT, "find_ground_state(frustrated(), supercell=[10, 10, 10]"),
        slow(signal.SIGTERM, "find_ground_state(frustrated(), composition={'Au': '7/30'}"),
        slow(signal.SIGINT, "find_hull(frustrated(), executor=ProcessPoolExecutor(2)"),
    ],
    ids=["hull", "supercell", "large supercell", "single orderings", "process pool"],
)
def test_a_signal_to_the_process_group(tmp_path, number, search):
    code = f"""
from concurrent.futures import ProcessPoolExecutor
from monty.serialization import dumpfn
dumpfn(cg.{search}, time_limit=300, workers=2, checkpoint="saved.json"), "result.json")
"""
    with python(code, cwd=tmp_path) as process:
        wait_until(lambda: process.poll() is not None or has_states(tmp_path / "saved.json"))
        os.killpg(process.pid, number)
        errors = process.communicate(timeout=SANE)[1]
    assert process.returncode == 0 and "Interrupted" in errors, errors
    assert "Traceback" not in errors or "executor" in search  # idle workers print their own
    result = cg.load_result(tmp_path)
    assert result.interrupted and result.states and cg.verify(result)


def test_a_step_that_cannot_stop_is_left_behind(monkeypatch):
    warm_up_supercell()
    release = threading.Event()
    monkeypatch.setattr(Branching, "finish", lambda *_: interrupt() or release.wait(300))
    start = time.monotonic()
    with pytest.warns(UserWarning, match="Interrupted"):
        result = cg.find_ground_state(staircase(), supercell=[7, 3, 1], time_limit=300)
    release.set()
    assert time.monotonic() - start < SANE
    assert result.interrupted and not result.proven and result.energy < 0


@pytest.mark.parametrize("fault", [MemoryError(), RuntimeError("can't start new thread")])
@pytest.mark.parametrize("step", ["relax", "finish"])
def test_a_supercell_that_runs_out_of_memory(monkeypatch, step, fault):
    warm_up_supercell()
    monkeypatch.setattr(Branching, step, mock.Mock(side_effect=fault))
    with pytest.warns(UserWarning, match="The memory ran out"):
        result = cg.find_ground_state(staircase(), supercell=[7, 3, 1], workers=1)
    assert result.interrupted and not result.proven and result.energy < 0 and cg.verify(result)


def test_another_fault_is_not_taken_for_memory(monkeypatch):
    warm_up_supercell()
    monkeypatch.setattr(Branching, "relax", mock.Mock(side_effect=SystemError))
    with pytest.raises(SystemError):
        cg.find_ground_state(staircase(), supercell=[7, 3, 1], workers=1)


def test_a_step_is_stopped_short_of_the_memory_cap(monkeypatch):
    stopped = threading.Event()

    def greedy(*_):
        try:
            monkeypatch.setattr("mmap.mmap", mock.Mock(side_effect=OSError))
            wait_until(lambda: False)
        except MemoryError:
            stopped.set()
            raise

    warm_up_supercell()
    monkeypatch.setattr(Branching, "relax", greedy)
    with pytest.warns(UserWarning, match="The memory ran out"):
        result = cg.find_ground_state(staircase(), supercell=[7, 3, 1], workers=1)
    assert result.interrupted and result.energy < 0 and stopped.wait(SANE)


@pytest.fixture
def saved(tmp_path):
    staircase_hull().search_state.write(tmp_path / "saved.json")
    return tmp_path / "saved.json"


@pytest.mark.parametrize("from_file", [False, True])
def test_an_immediate_interrupt_gives_back_what_was_saved(saved, from_file, monkeypatch):
    source = saved if from_file else staircase_hull()
    monkeypatch.setattr(session, "_RECHECK_GRACE", SANE)
    monkeypatch.setattr(search, "restored", lambda *a: interrupt() or checkpoint.restored(*a))
    with pytest.warns(UserWarning, match="Interrupted"):
        hull = cg.find_hull(staircase(), time_limit=300, resume=source)
    assert hull.proven and points(hull) == points(staircase_hull())


def test_an_interrupt_in_a_long_recheck_leaves_no_weaker_result(saved, monkeypatch):
    def endless(model, certificate, budget, constraints):
        interrupt()
        wait_until(lambda: budget.cancelled)
        budget.check()

    before = saved.read_bytes()
    monkeypatch.setattr(session, "_RECHECK_GRACE", 0.1)
    monkeypatch.setattr(checkpoint, "checked_bound", endless)
    with pytest.raises(KeyboardInterrupt, match="What was saved is unchanged"):
        cg.find_hull(staircase(), time_limit=300, checkpoint=saved)
    assert saved.read_bytes() == before


def test_a_search_on_another_thread_needs_no_signals():
    results = []
    thread = threading.Thread(
        target=lambda: results.append(cg.find_hull(frustrated(), time_limit=0.1, workers=1))
    )
    thread.start()
    thread.join(60)
    assert not results[0].interrupted


def test_jupyter_shows_a_bar_and_can_interrupt():
    manager, client = pytest.importorskip("jupyter_client.manager").start_new_kernel(cwd=REPOSITORY)
    bars, printed = [], []

    def watch(message):
        content = message["content"]
        if message["msg_type"].endswith("display_data"):
            bars.append(content["data"].get("text/html"))
            if len(bars) == 2:
                manager.interrupt_kernel()
        elif content.get("name") == "stdout":
            printed.append(content["text"])

    code = """
import ce_groundstate as cg
from tests.solver.long_runs import frustrated
hull = cg.find_hull(frustrated(), time_limit=300, workers=1)
print(hull.interrupted, cg.verify(hull))
"""
    try:
        reply = client.execute_interactive(code, output_hook=watch, timeout=120)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok" and "".join(printed) == "True True\n"
    assert "<progress value=" in bars[1] and "/300 s, gap" in bars[1] and bars[-1] is None
