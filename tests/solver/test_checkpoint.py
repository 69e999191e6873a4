"""A search goes on from what was saved, and nothing that was saved can make it wrong."""

import errno
import json
import os
import random
import shutil
import time
import warnings
from dataclasses import replace

import numpy as np
import pytest

import ce_groundstate as cg
from ce_groundstate.solver.lattice import scheduler
from ce_groundstate.solver.runtime import checkpoint
from ce_groundstate.solver.runtime.checkpoint import Checkpoint
from tests.models import hull_energy, lower_bound, shell_model
from tests.reference import REPOSITORY
from tests.solver.long_runs import (
    frustrated,
    has_blocks,
    points,
    python,
    staircase,
    staircase_hull,
    stopping_when,
    wait_until,
)

SAMPLE = REPOSITORY / "tests" / "samples" / "checkpoint_v1.json"
FRACTIONS = [(1 - x / 12, x / 12) for x in range(13)]


def chain():
    """The model of `SAMPLE`."""
    return shell_model("chain", [1, 0.25])


def read(path):
    return Checkpoint.from_dict(json.loads(path.read_text()), str(path))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "checkpoint.json"


@pytest.fixture(scope="module")
def unfinished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unfinished")
    with stopping_when(lambda search: search.cells.exhaustive_up_to >= 8 and has_blocks(search)):
        hull = cg.find_hull(frustrated(), workers=1, checkpoint=folder / "saved.json")
    (folder / "result.json").write_text(json.dumps(hull.as_dict()))
    assert not hull.proven
    return hull, folder


def assert_no_worse(result, saved):
    assert result.gap <= saved.gap + 1e-9
    for x in FRACTIONS:
        assert lower_bound(result, x) >= lower_bound(saved, x) - 1e-9
        assert hull_energy(result, x) <= hull_energy(saved, x) + 1e-9


@pytest.mark.parametrize("source", ["object", "result", "folder", "checkpoint"])
def test_no_time_at_all_gives_back_what_was_saved(unfinished, source, path):
    saved, folder = unfinished
    shutil.copy(folder / "saved.json", path)
    sources = {"object": saved, "result": folder / "result.json", "folder": folder}
    options = {"resume": sources[source]} if source in sources else {"checkpoint": path}
    hull = cg.find_hull(frustrated(), time_limit=0, **options)
    assert_no_worse(hull, saved)
    if source == "checkpoint":
        assert hull.exhaustive_up_to == saved.exhaustive_up_to
        assert read(path).warm_starts and cg.verify(hull)
        assert_no_worse(cg.find_hull(frustrated(), time_limit=0, resume=path), saved)


def test_a_hull_that_is_slow_to_build_is_restored_whole(monkeypatch):
    saved, clock = staircase_hull(), iter(range(10**9))
    monkeypatch.setattr(time, "thread_time", lambda: next(clock))
    hull = cg.find_hull(staircase(), time_limit=0, resume=saved)
    assert hull.proven and points(hull) == points(saved)


@pytest.mark.parametrize("cell", [[5, 5, 1], [9, 11, 1]])
def test_a_supercell_is_continued(cell, path):
    question = {"supercell": cell, "chemical_potentials": {"Au": 3.0}, "workers": 1}
    saved = cg.find_ground_state(staircase(), time_limit=1, checkpoint=path, **question)
    for source in (saved, path):
        again = cg.find_ground_state(staircase(), time_limit=0, resume=source, **question)
        assert again.energy <= saved.energy + 1e-12 and again.gap <= saved.gap + 1e-12
        assert again.lower_bound >= saved.lower_bound - 1e-12


def test_a_supercells_certificate_is_not_used_for_another_composition(path):
    solve = {"supercell": [3, 3, 1], "time_limit": 120, "workers": 1}
    saved = cg.find_ground_state(staircase(), composition={"Au": "1/9"}, checkpoint=path, **solve)
    fresh = cg.find_ground_state(staircase(), **solve)
    for source in (saved, path):
        again = cg.find_ground_state(staircase(), resume=source, **solve)
        assert again.proven and again.energy == pytest.approx(fresh.energy) != saved.energy


def test_single_orderings_are_continued(path):
    question = {"composition": {"Au": "3/8"}, "max_sites": 8, "workers": 1}
    with stopping_when(has_blocks):
        saved = cg.find_ground_state(staircase(), checkpoint=path, **question)
    again = cg.find_ground_state(staircase(), time_limit=0, resume=path, **question)
    assert len(saved.orderings) == 5
    assert [s.energy for s in again.orderings] == [s.energy for s in saved.orderings]


def test_a_refit_starts_warm_but_takes_no_certificate(monkeypatch):
    saved, refit, warm_starts = staircase_hull(), staircase(0.101), []
    monkeypatch.setattr(checkpoint, "checked_bound", pytest.fail)
    start = cg.find_hull(refit, time_limit=0, resume=saved)
    assert [x for x, *_ in points(start)] == [x for x, *_ in points(saved)]
    assert not any(c.blocks for c in start.certificates) and not start.exhaustive_up_to

    raise_bound = scheduler.raise_bound
    monkeypatch.setattr(
        scheduler, "raise_bound", lambda *a: warm_starts.append(a[2]) or raise_bound(*a)
    )
    hull = cg.find_hull(refit, time_limit=120, workers=1, resume=saved)
    assert hull.proven and cg.verify(hull) and warm_starts[0].best is not None


@pytest.mark.parametrize("option", ["checkpoint", "resume"])
def test_another_lattice_is_refused(option, path):
    shutil.copy(SAMPLE, path)
    with pytest.raises(cg.InputError, match=r"checkpoint.json is for another lattice"):
        cg.find_hull(staircase(), time_limit=1, **{option: path})
    assert path.read_bytes() == SAMPLE.read_bytes()


def test_a_result_is_not_overwritten_by_a_checkpoint(unfinished):
    before = (file := unfinished[1] / "result.json").read_bytes()
    with pytest.raises(cg.InputError, match=r"result.json is not a checkpoint"):
        cg.find_hull(frustrated(), time_limit=0, checkpoint=file)
    assert file.read_bytes() == before


@pytest.mark.filterwarnings("error")
def test_version_1_resumes():
    assert json.loads(SAMPLE.read_text())["version"] == 1 and read(SAMPLE).warm_starts
    hull = cg.find_hull(chain(), time_limit=0, resume=SAMPLE)
    assert hull.proven and cg.verify(hull)
    assert [s.energy for s in hull.states] == pytest.approx([1.25, -5 / 12, -0.75, -5 / 12, 1.25])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "checkpoint.json"),
        (lambda text: "", "checkpoint.json"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "version 4.*Upgrade"),
        (lambda text: text.replace('"orderings"', '"other"'), "damaged: 'orderings' is missing"),
    ],
)
def test_a_damaged_file_is_refused_and_kept(path, damage, message):
    path.write_text(text := damage(SAMPLE.read_text()))
    with pytest.raises(cg.InputError, match=message):
        cg.find_hull(chain(), time_limit=1, checkpoint=path)
    assert path.read_text() == text


def test_lost_states_and_inflated_claims_cost_only_time(path):
    data = json.loads(SAMPLE.read_text())
    data |= {"orderings": [], "searched": [[0, 999], [3, 999]]}
    for certificate in data["certificates"]:
        certificate["bound"] += 1
        for block in certificate["blocks"]:
            block["minimum"] += abs(block["minimum"]) // 10 + 1
    path.write_text(json.dumps(data))
    with pytest.warns(UserWarning, match="checkpoint.json has changed since it was written"):
        hull = cg.find_hull(chain(), time_limit=120, workers=1, checkpoint=path)
    assert hull.proven and len(hull.states) == 5 and hull.exhaustive_up_to < 999
    assert cg.verify(hull)


def places(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(child, dict | list):
            yield from places(child)


def test_no_edit_gives_a_false_bound(path):
    truth, generator = cg.find_hull(chain(), time_limit=0, resume=SAMPLE), random.Random(0)
    outcomes = set()
    for _ in range(100):
        data = json.loads(SAMPLE.read_text())
        node, key = generator.choice(list(places(data)))
        node[key] = generator.choice([0, 1, -1, 3, 0.5, -999, 10**15, 1e300, None, "1", [], {}])
        path.write_text(json.dumps(data))
        try:
            with warnings.catch_warnings(action="ignore"):
                hull = cg.find_hull(chain(), time_limit=0, resume=path)
        except cg.InputError as error:
            assert str(path) in str(error) and "\n" not in str(error)
            outcomes.add("refused")
        else:
            assert all(lower_bound(hull, x) <= hull_energy(truth, x) + 1e-9 for x in FRACTIONS)
            outcomes.add("used")
    assert outcomes == {"refused", "used"}


def test_an_objects_bounds_do_not_follow_a_swapped_model():
    swapped = replace(staircase_hull(), model=staircase(0.5))
    hull = cg.find_hull(staircase(0.5), time_limit=0, resume=swapped)
    assert not hull.proven and cg.verify(hull)


def fill_disk(monkeypatch, after):
    calls = iter(range(10**9))

    def fsync(_):
        if next(calls) >= after:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)


def test_a_disk_that_is_full_at_the_start_is_an_error(path, monkeypatch):
    shutil.copy(SAMPLE, path)
    fill_disk(monkeypatch, after=0)
    with pytest.raises(cg.InputError, match=r"checkpoint.json cannot be written: No space.*intact"):
        cg.find_hull(chain(), time_limit=1, checkpoint=path)
    assert path.read_bytes() == SAMPLE.read_bytes() and os.listdir(path.parent) == [path.name]


def test_a_disk_that_fills_later_does_not_cost_the_result(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SAVE_EVERY", 0.0)
    fill_disk(monkeypatch, after=2)
    with pytest.warns(UserWarning, match="No space.*The search goes on") as caught:
        hull = cg.find_hull(chain(), time_limit=120, workers=1, checkpoint=path)
    assert hull.proven and len(caught) == 1
    assert read(path).orderings and os.listdir(path.parent) == [path.name]


@pytest.mark.slow
def test_kill_9_at_random_moments(path):
    code = f"""
from ce_groundstate.solver.runtime.checkpoint import CheckpointFile as File
save = File.save
File.save = lambda self, state, now=False: save(self, state, True)  # more writes to be caught in
cg.find_hull(staircase(), time_limit=0)
print(flush=True)
cg.find_hull(staircase(), time_limit=120, workers=1, checkpoint={str(path)!r})
"""
    for delay in np.random.default_rng(0).uniform(0.02, 0.3, 3):
        with python(code) as process:
            assert process.stdout.readline() == "\n"
            wait_until(path.exists)
            time.sleep(delay)
        with warnings.catch_warnings(action="error"):
            assert read(path).model == staircase()
    hull = cg.find_hull(staircase(), time_limit=120, workers=1, checkpoint=path)
    assert hull.proven and points(hull) == points(staircase_hull())
    assert os.listdir(path.parent) == [path.name]
