"""A study with a calculator, and with folders."""

import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import ase.db
import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.filters import UnitCellFilter
from ase.optimize import FIRE
from pymatgen.core import Structure
from pymatgen.io.vasp.inputs import Incar

import ce_groundstate as cg
from ce_groundstate.cli import main
from tests.reference import REPOSITORY, slow

from .oracles import CUTOFFS, cathode, deepest_fall, fcc, fcc_states, pair_energy
from .test_study import new_study


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    """They take most of the time."""
    monkeypatch.setattr("ce_groundstate.study.report.draw", lambda path, _: path.touch())


def command(capsys, host, folder, *arguments):
    host.to(str(folder.parent / "host.json"))
    common = ["study", folder.parent / "host.json", "-o", folder, "--json", "--proof-time", 0]
    assert main(list(map(str, [*common, *arguments]))) == 0
    return json.loads(capsys.readouterr().out)


def relaxed_by_emt(state):
    atoms = state.atoms
    atoms.calc = EMT()
    FIRE(UnitCellFilter(atoms), logfile=None).run(0.003, 2000)
    return atoms.get_potential_energy() / len(atoms)


@pytest.mark.parametrize("sites", [3, slow(6)])
def test_cu_au_with_emt_agrees_with_brute_force(tmp_path, capsys, sites):
    data = command(capsys, fcc(), tmp_path / "s", "--calculator", "emt", "--max-sites", sites)
    study, every = cg.Study(fcc(), tmp_path / "s"), fcc_states(sites)
    assert data["converged"] and [s["energy"] for s in data["states"]] == [
        s.energy for s in study.states
    ]
    assert abs(deepest_fall(study.states, every, list(map(relaxed_by_emt, every)))) < 2e-4
    rows = list(ase.db.connect(tmp_path / "s" / "calculations.db").select(status="computed"))
    assert len(rows) == data["calculations"]
    for row in rows:
        assert EMT().get_potential_energy(row.toatoms()) == pytest.approx(row.energy)


@pytest.mark.parametrize(
    ("relax", "volume", "shape", "places"),
    [
        ("none", False, False, False),
        ("positions", False, False, True),
        ("volume", True, False, False),
        ("cell", True, True, False),
        ("all", True, True, True),
        (lambda atoms: atoms.set_cell(1.01 * atoms.cell, scale_atoms=True), True, False, False),
    ],
)
def test_only_what_is_chosen_relaxes(tmp_path, relax, volume, shape, places):
    state = next(s for s in fcc_states(3) if s.space_group == "I4/mmm")
    new_study(tmp_path, candidates=[state]).run(EMT(), relax=relax, proof_time=0)
    before, after = state.atoms, ase.io.read(tmp_path / "calculations.db")
    scale = (after.get_volume() / before.get_volume()) ** (1 / 3)
    moves = after.get_scaled_positions(wrap=False) - before.get_scaled_positions(wrap=False)
    changes = [scale - 1, after.cell[:] / scale - before.cell[:], moves]
    assert [np.abs(change).max() > 1e-6 for change in changes] == [volume, shape, places]


def test_failures_and_relaxations_that_go_elsewhere_are_recorded():
    failing, leaving, moving, target = (s.ordering for s in fcc_states(3)[2:6])
    probe, calls = new_study(), []

    def compute(atoms):
        calls.append(ordering := probe._intake.ordering(atoms))
        if ordering == failing:
            raise RuntimeError("no\nconvergence")
        if ordering == leaving:
            atoms.set_cell(atoms.cell[:] @ np.diag([1.6, 1, 0.65]), scale_atoms=True)
        if ordering == moving:
            atoms = next(s.atoms for s in fcc_states(3) if s.ordering == target)
            atoms.calc = SinglePointCalculator(atoms, energy=pair_energy(atoms) - 3)
            return atoms
        return pair_energy(atoms)

    with pytest.warns(UserWarning, match="set aside"):
        study = new_study(max_sites=3).run(compute, proof_time=0)
    assert len(calls) == len(set(calls)) == study.calculations
    assert "RuntimeError: no convergence" in "".join(study.set_aside)
    assert "does not map" in "".join(study.set_aside)
    orderings = [state.ordering for state in study.states]
    assert target in orderings and moving not in orderings
    assert "1 relaxed into another ordering and 2 set aside" in study.summary()
    assert "leaves out 2 orderings" in study.summary()


def test_a_broken_calculator_is_not_held_against_the_structures(tmp_path):
    with pytest.raises(cg.InputError, match=r"all failed \(ZeroDivisionError"):
        new_study(tmp_path).run(lambda atoms: 1 / 0)
    study = cg.Study(fcc(), tmp_path).run(pair_energy, max_calculations=7, proof_time=0)
    assert study.calculations == 7 and not study.set_aside


def test_an_executor_runs_a_batch_side_by_side():
    together, calls = threading.Barrier(3, timeout=60), []

    def compute(atoms):
        calls.append(atoms)
        if len(calls) <= 3:
            together.wait()
        return pair_energy(atoms)

    with ThreadPoolExecutor(3) as pool:
        study = new_study().run(compute, executor=pool, batch=3, max_calculations=8, proof_time=0)
    assert len(calls) == study.calculations == 8 and not study.set_aside


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dask", "processes"])
def test_other_processes_give_the_same_energies(tmp_path, capsys, kind):
    alone = new_study(max_sites=3).run(EMT(), proof_time=0)
    options = ["--calculator", "ase.calculators.emt:EMT", "--max-sites", 3]
    if kind == "dask":
        distributed = pytest.importorskip("distributed")
        with distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, dashboard_address=None
        ) as cluster:
            data = command(
                capsys, fcc(), tmp_path / "s", *options, "--scheduler", cluster.scheduler_address
            )
    else:
        data = command(capsys, fcc(), tmp_path / "s", *options, "--workers", 2)
    assert [s["energy"] for s in data["states"]] == pytest.approx([s.energy for s in alone.states])


KILLED = """
import os, signal, sys
import ce_groundstate as cg
from tests.study.oracles import CUTOFFS, fcc, pair_energy

calls = []
def compute(atoms):
    calls.append(atoms)
    if len(calls) == 8:
        os.kill(os.getpid(), signal.SIGKILL)
    return pair_energy(atoms)
cg.Study(fcc(), sys.argv[1], max_sites=3, cutoffs=CUTOFFS).run(compute)
"""


@pytest.mark.slow
def test_after_a_kill_nothing_is_computed_twice(tmp_path):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=REPOSITORY).returncode == -9
    study, calls = cg.Study(fcc(), tmp_path), []
    assert study.calculations == 7
    study.run(lambda atoms: calls.append(atoms) or pair_energy(atoms), proof_time=0)
    assert 7 + len(calls) == study.calculations == len(fcc_states(3))


def test_a_second_run_is_refused_but_may_look(tmp_path):
    seen = []

    def compute(atoms):
        other = cg.Study(fcc(), tmp_path)
        with pytest.raises(cg.InputError, match="in use by another run"):
            other.suggest(1)
        seen.append(other.calculations)
        return pair_energy(atoms)

    new_study(tmp_path).run(compute, max_calculations=3, proof_time=0)
    assert seen == [0, 1, 2]


def finish(folder, energy=pair_energy):
    atoms = ase.io.read(f"{folder}/POSCAR")
    atoms.calc = SinglePointCalculator(atoms, energy=energy(atoms))
    ase.io.write(f"{folder}/result.extxyz", atoms)


def test_the_same_command_reads_what_has_finished(tmp_path, capsys):
    def again(*more):
        return command(capsys, fcc(), tmp_path / "s", "--suggest", 6, *more)

    first = again("--max-sites", 4, "--cutoffs", *CUTOFFS)["folders"]
    for folder in first[:3]:
        finish(folder)
    finish(first[3], lambda atoms: np.nan)
    second = again()
    assert (second["calculations"], second["pending"], len(second["set_aside"])) == (4, 8, 1)
    folders = first + second["folders"]
    starts = [Structure.from_file(f"{folder}/POSCAR") for folder in folders]
    assert len(set(map(new_study()._intake.ordering, starts))) == 12

    finish(first[3])  # the user has mended it
    data = again("--skip", first[4], "--max-calculations", 12)
    assert (data["calculations"], data["pending"], data["folders"]) == (5, 7, [])
    assert "skipped on request" in data["set_aside"][0]["reason"]
    while not data["converged"]:
        for folder in (tmp_path / "s" / "calculations").iterdir():
            finish(folder)
        data = again()
    assert data["folders"] == [] and len(data["set_aside"]) == 1
    assert all((tmp_path / "s" / name).exists() for s in data["states"] for name in s["files"])


def test_moments_go_out_and_valences_come_back(tmp_path, capsys):
    options = ["--max-sites", 6, "--cutoffs", 3.2, "--voltage", -1.9, "--per", "MnO2"]
    for folder in command(capsys, cathode(), tmp_path / "s", "--suggest", 9, *options)["folders"]:
        start = Structure.from_file(f"{folder}/structure.json")
        unpaired = {"Mn2+": 5, "Mn3+": 4, "Mn4+": 3}
        moments = [unpaired.get(str(species), 0) for species in start.species]
        assert Incar.from_file(f"{folder}/MAGMOM")["MAGMOM"] == moments
        finish(folder, lambda atoms: -4.0 * atoms.symbols.count("Li"))
    data = command(capsys, cathode(), tmp_path / "s", "--suggest", 0, *options)
    assert (data["calculations"], data["set_aside"]) == (9, [])
    assert [step["volts"] for step in data["voltages"]] == [pytest.approx(2.1)]
    assert (tmp_path / "s" / "voltages.csv").exists()


def test_calculated_moments_decide_the_valences():
    structure = cathode() * (2, 1, 1)
    for site, species in zip(structure, ["Li+", "Li+", None, None, "Mn2+", "Mn4+"], strict=False):
        site.species = {species: 1} if species else {"Li+": 1}
    structure.remove_sites([2, 3])

    def compute(atoms):
        moments = np.where(atoms.symbols == "Mn", 3.9, 0.0)
        atoms.calc = SinglePointCalculator(atoms, energy=-1.0, magmoms=moments)
        return atoms

    (state,) = cg.Study(cathode(), candidates=[structure], cutoffs=[3.2]).run(compute).states
    assert state.fractions["Mn3+"] == 1 / 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--calculator", "vasp"], "--calculator is 'vasp'"),
        (["--calculator", "nowhere:thing"], "cannot be loaded"),
        (["--calculator", "emt", "--relax", "ions"], "--relax is 'ions'"),
        (["--calculator", "emt", "--suggest", "2"], "Leave one out"),
        (["--fmax", "0.1"], "Add --calculator"),
        (["--suggest", "-1"], "--suggest is -1"),
        (["--add", "nowhere"], "does not exist"),
    ],
)
def test_a_bad_command_is_one_error(tmp_path, capsys, arguments, message):
    fcc().to(str(tmp_path / "host.cif"))
    assert main(["study", str(tmp_path / "host.cif"), "-o", str(tmp_path / "s"), *arguments]) == 2
    assert message in capsys.readouterr().err


def test_the_bar_shows_the_calculations_and_the_risk(capsys):
    noise, limits = np.random.default_rng(0), {"max_calculations": 17, "proof_time": 0}
    new_study().run(lambda atoms: noise.normal(), progress=True, **limits)
    shown = capsys.readouterr().err
    assert "3 calculations, risk unknown" in shown and "16 calculations, risk about" in shown
