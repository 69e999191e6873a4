"""The default number of workers."""

import os

import pytest

from ce_groundstate import budget

V1 = "4:memory:/other\n3:cpu,cpuacct:/job/step\n"


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("slurm", "groups", "files", "cores"),
    [
        ({}, None, {}, 6),
        ({"PER_TASK": "2", "ON_NODE": "4"}, None, {}, 2),
        ({"ON_NODE": "4"}, None, {}, 4),
        ({"PER_TASK": "64"}, None, {}, 6),
        ({"PER_TASK": "0", "ON_NODE": "4(x2)"}, None, {}, 6),
        ({}, "0::/job/step\n", {"job/step/cpu.max": "max 100000"}, 6),
        ({}, "0::/job/a\n", {"job/a/cpu.max": "400000 100000", "job/cpu.max": "25 10"}, 3),
        ({"PER_TASK": "4"}, "0::/\n", {"cpu.max": "50000 100000"}, 1),
        ({}, V1, quota("cpu,cpuacct/job/step", -1), 6),
        ({}, V1, quota("cpu,cpuacct/job", 200000), 2),
        ({}, V1, quota("cpu,cpuacct", 300000), 3),
        ({}, "nonsense", {"cpu.max": ""}, 6),
    ],
)
def test_the_share_of_cores(monkeypatch, tmp_path, slurm, groups, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.setattr(budget, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(budget, "_CGROUPS", tmp_path)
    for name in ("PER_TASK", "ON_NODE"):
        monkeypatch.setenv(f"SLURM_CPUS_{name}", slurm.get(name, ""))
    for name, text in (files | ({"own": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert budget.available_cores() == cores
