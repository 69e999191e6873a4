"""Reading calculations. The energies are made up, or EMT's."""

import sqlite3
from contextlib import closing

import ase.db
import ase.io
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.optimize import BFGS
from monty.serialization import dumpfn
from pymatgen.entries.computed_entries import ComputedStructureEntry
from pymatgen.io.ase import AseAtomsAdaptor

from ce_groundstate import InputError
from ce_groundstate.crystal.species import read_moments
from ce_groundstate.fitting.calculations import read_calculations
from tests.fitting.runs import outcar, vasprun, write


def alloy(gold=1, energy=None):
    atoms = bulk("Cu", a=3.8, cubic=True)
    atoms.symbols[:gold] = "Au"
    if energy is not None:
        atoms.calc = SinglePointCalculator(atoms, energy=energy)
    return atoms


XML, LOG = vasprun(alloy(), -14.5), outcar(alloy(), -14.5, [0.5, 0, -1.25, 2])


@pytest.mark.parametrize(
    "files",
    [
        {"vasprun.xml": XML, "OUTCAR": LOG, "POSCAR": "", "CONTCAR": ""},
        {"vasprun.xml.gz": XML, "OUTCAR.gz": LOG},
        {"OUTCAR": LOG, "CONTCAR": ""},
        {"OUTCAR": LOG.replace("\n", "\r\n")},
        {"vasprun.xml": XML[:900], "OUTCAR": LOG},
        {
            "vasprun.xml.relax1.gz": vasprun(alloy(), -14),
            "OUTCAR.relax1.gz": outcar(alloy(), -14, relaxed=False),
            "vasprun.xml.relax2.gz": XML,
            "OUTCAR.relax2.gz": LOG,
        },
    ],
    ids=" ".join,
)
def test_a_vasp_run_gives_its_energy_and_moments(files, tmp_path):
    (found,) = read_calculations(write(tmp_path / "a" / "run", files).parent)
    assert (found.problem, found.energy) == (None, -14.5)
    assert found.label.startswith(str(tmp_path / "a" / "run"))
    assert read_moments(found.structure).tolist() == [0.5, 0, -1.25, 2]


@pytest.mark.parametrize(
    ("files", "pending", "cause"),
    [
        ({}, True, "holds no calculation"),
        ({"POSCAR": "", "INCAR": ""}, True, "no output yet"),
        ({"vasprun.xml": ""}, True, "still running"),
        ({"vasprun.xml": XML[:-300]}, True, "still running"),
        ({"OUTCAR": outcar(alloy(), -1, relaxed=False, finished=False)}, True, "still running"),
        ({"relax.traj": ""}, True, "empty"),
        ({"vasprun.xml": vasprun(alloy(), -1, ionic=5)}, False, "relaxation stopped"),
        ({"vasprun.xml": vasprun(alloy(), -1, electronic=6)}, False, "NELM"),
        ({"OUTCAR": outcar(alloy(), -1, electronic=6)}, False, "NELM"),
        ({"vasprun.xml": XML, "OUTCAR": outcar(alloy(), -1, relaxed=False)}, False, "stopped"),
        ({"vasprun.xml": XML[:900], "OUTCAR": "I REFUSE TO CONTINUE WITH"}, False, "an error"),
        ({"vasprun.xml": "<modeling></modeling>"}, False, "cannot be read"),
        ({"relax.traj": "not a trajectory"}, False, "cannot be read"),
        ({"all.db": "not a database"}, False, "cannot be read"),
    ],
)
def test_a_bad_run_has_its_reason_and_stops_no_other(files, pending, cause, tmp_path):
    paths = write(tmp_path / "bad", files), write(tmp_path / "good", {"vasprun.xml": XML})
    bad, good = read_calculations(paths)
    assert (bad.pending, good.energy) == (pending, -14.5)
    assert cause in bad.problem


def test_every_run_is_read_once(tmp_path):
    write(tmp_path / "a", {"POSCAR": ""})
    write(tmp_path / "a" / "relax", {"vasprun.xml": XML})
    write(tmp_path / "b", {"POSCAR": ""})
    (tmp_path / "a" / "loop").symlink_to(tmp_path)
    found = read_calculations([tmp_path, tmp_path / "a" / "relax" / "vasprun.xml", tmp_path / "a"])
    assert [(one.energy, one.pending) for one in found] == [(-14.5, False), (None, True)]
    with pytest.raises(InputError, match=r"nowhere.*does not exist"):
        read_calculations(tmp_path / "nowhere")


@pytest.mark.parametrize("name", ["a.db", "a@b.traj", "a.extxyz", "a.xyz.gz", "a.json"])
def test_the_files_of_ase(name, tmp_path):
    frames = [alloy(n, -14.0 - n) for n in range(3)]
    ase.io.write(tmp_path / name, frames)
    found = read_calculations(tmp_path / name)
    assert [(one.energy, one.structure.symbols.count("Au")) for one in found] == [
        (-14, 0),
        (-15, 1),
        (-16, 2),
    ]


def test_a_damaged_frame_costs_no_other(tmp_path):
    ase.io.write(path := tmp_path / "a.extxyz", [alloy(n, -14.0 - n) for n in range(3)])
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:9], *lines[10:12], "", *lines[12:]]))
    found = read_calculations(path)
    assert [one.energy for one in found] == [-14, None, -16]
    assert (found[1].label, found[1].pending) == (f"{path}@1", False)


def test_a_trajectory_counts_once_it_has_relaxed(tmp_path):
    atoms = alloy()
    atoms.rattle(0.1)
    atoms.calc = EMT()
    with BFGS(atoms, trajectory=str(tmp_path / "relax.traj"), logfile=None) as optimizer:
        optimizer.run(fmax=0.01, steps=1)
        (early,) = read_calculations(tmp_path)
        optimizer.run(fmax=0.01)
    (late,) = read_calculations(tmp_path)
    assert early.pending and "force" in early.problem
    assert (late.problem, late.energy) == (None, atoms.get_potential_energy())


def test_the_rows_of_a_database(tmp_path):
    database = ase.db.connect(tmp_path / "a.db")
    database.write(alloy(), dft_energy=-3.0)
    database.write(alloy(), dft_energy=-4.0, converged=False)
    database.reserve(name="running")
    plain, keyed = read_calculations(tmp_path), read_calculations(tmp_path, "dft_energy")
    assert "under dft_energy" in plain[0].problem and not plain[0].pending
    assert (keyed[0].energy, keyed[0].problem) == (-3, None)
    assert "not converged" in keyed[1].problem and keyed[2].pending


def test_another_programs_database_is_left_as_it_is(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "notes.db")) as database:
        database.execute("CREATE TABLE notes (text)")
    before = path.read_bytes()
    assert "cannot be read" in read_calculations(tmp_path)[0].problem
    assert path.read_bytes() == before


def test_entries_and_pairs(tmp_path):
    structure = AseAtomsAdaptor.get_structure(alloy())
    entry = ComputedStructureEntry(structure, -14.0, correction=-0.5)
    dumpfn([entry], tmp_path / "entries.json.gz")
    given = [entry, tmp_path / "entries.json.gz", (structure, -3.0), (structure, float("nan"))]
    found = read_calculations(given)
    assert [(one.energy, one.per_site) for one in found[:3]] == [(-14.5, False)] * 2 + [(-3, True)]
    assert found[1].structure == structure and "nan" in found[3].problem
