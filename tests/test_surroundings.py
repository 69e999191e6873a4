"""Little memory, a strict umask, and nowhere to cache the kernels."""

import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import ce_groundstate as cg
from ce_groundstate.cli import main
from ce_groundstate.solver.lattice.scheduler import Scheduler
from tests.output.textbook import cathode
from tests.solver.long_runs import ENVIRONMENT, has_blocks, staircase


def no_memory(*_):
    raise MemoryError


@pytest.mark.parametrize("in_a_job", [True, False])
def test_a_hull_that_runs_out_of_memory(monkeypatch, in_a_job):
    next_job = Scheduler._next_job

    def failing(scheduler):
        job = next_job(scheduler)
        if job and has_blocks(scheduler):
            job.function = no_memory if in_a_job else no_memory()
        return job

    monkeypatch.setattr(Scheduler, "_next_job", failing)
    with pytest.warns(UserWarning, match="The memory ran out"):
        hull = cg.find_hull(staircase(), workers=1)
    assert hull.interrupted and any(c.blocks for c in hull.certificates) and cg.verify(hull)


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")
@pytest.mark.parametrize("mask", [0o077, 0o002])
def test_files_follow_the_umask(tmp_path, mask):
    cathode().save(tmp_path / "fit.json")
    before = os.umask(mask)
    try:
        line = ["hull", tmp_path / "fit.json", "-o", tmp_path / "out", "--time-limit", 0]
        assert main(list(map(str, line))) == 0
    finally:
        os.umask(before)
    files = list((tmp_path / "out").iterdir())
    assert any(path.name.startswith("checkpoint") for path in files)
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o666 & ~mask}


def test_every_module_loads_without_a_kernel_cache():
    root = Path(cg.__file__).parent
    files = [
        path
        for path in root.rglob("*.py")
        if "numba" in (t := path.read_text("utf-8")) or "@compiled" in t
    ]
    names = [".".join(path.relative_to(root.parent).with_suffix("").parts) for path in files]
    code = f"""
from numba.core.caching import CacheImpl
CacheImpl._locator_classes = []
import {", ".join(names)}
"""
    assert len(names) > 10
    subprocess.run([sys.executable, "-c", code], env=ENVIRONMENT, check=True, timeout=120)
