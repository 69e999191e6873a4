"""`fit`, on energies from models that are known."""

import csv
import json
import pickle

import ase.io
import matplotlib.pyplot as plt
import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator
from monty.json import MontyDecoder, MontyEncoder
from pymatgen.core import Lattice, Structure

import ce_groundstate as cg
from ce_groundstate.cli import main
from ce_groundstate.crystal.structures import ideal_atoms, to_atoms, to_structure
from ce_groundstate.fitting.host import host_space
from ce_groundstate.model.ewald import background_charge
from ce_groundstate.model.ordering import Ordering, cell_count, hermite_normal_form
from tests.fitting.runs import outcar, vasprun, write
from tests.reference import REPOSITORY

FCC = [[0, 2, 2], [2, 0, 2], [2, 2, 0]]
ALLOY = Structure(FCC, [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])
HYDRIDE = Structure(FCC, [{"Pd": 0.4, "Ag": 0.3, "Au": 0.3}, {"H": 0.5}], [[0] * 3, [0.5] * 3])
CATHODE = Structure(
    Lattice.rhombohedral(5, 33),
    [{"Li+": 0.5}, {"Ni3+": 0.5, "Ni4+": 0.5}, "O2-", "O2-"],
    [[0.5] * 3, [0] * 3, [0.26] * 3, [0.74] * 3],
)
BONDS = {0: {"Cu": -3.7, "Au": -3.2}, 1: 0.02, 2: -0.004, (1, 1, 1): 0.002}
SAMPLE = REPOSITORY / "tests" / "samples" / "fit_v1.json"


def orderings(model, count, seed=0, most=12):
    """Random neutral ones, in cells of many shapes."""
    lattice, rng, found = model.lattice, np.random.default_rng(seed), []
    charges = [lattice.charge(name) for name in lattice.names]
    while len(found) < count:
        matrix = rng.integers(-2, 3, size=(3, 3))
        if 3 < round(abs(np.linalg.det(matrix))) <= most:
            cell = hermite_normal_form(matrix)
            ordering = Ordering(cell, rng.integers(np.tile(lattice.radices, cell_count(cell))))
            if np.dot(ordering.fractions(lattice), charges) == background_charge(lattice):
                found.append(ordering)
    return found


def computed(model, count, noise=0.0, seed=0):
    """Atoms with their whole cell's energy, slightly relaxed and without vacancies."""
    rng, frames = np.random.default_rng(seed), []
    for ordering in orderings(model, count, seed):
        atoms = to_atoms(model, ordering)
        atoms.set_cell(atoms.cell @ np.diag(rng.uniform(0.99, 1.03, 3)), scale_atoms=True)
        atoms.rattle(0.02, rng=rng)
        energy = float(model.energy_of(ordering)) + noise * rng.normal()
        atoms.calc = SinglePointCalculator(atoms, energy=energy * len(ordering.occupation))
        frames.append(atoms)
    return frames


def worst_error(fit, truth):
    tests = [to_structure(truth, ordering) for ordering in orderings(truth, 10, seed=99, most=20)]
    return max(abs(fit.predict(structure) - truth.energy(structure)) for structure in tests)


pytestmark = pytest.mark.filterwarnings("ignore:Set aside")


@pytest.fixture(scope="module")
def truth():
    return cg.from_structure(ALLOY, BONDS)


@pytest.fixture(scope="module")
def noisy(truth):
    return cg.fit(ALLOY, computed(truth, 60, noise=0.002), [5, 3])


@pytest.fixture(scope="module")
def cathode_truth():
    ecis = {0: {"Li+": -6.0, "Ni3+": -18.0, "Ni4+": -18.0}, 1: {("Li+", "Li+"): 0.05}}
    return cg.from_structure(CATHODE, ecis, ewald=0.08)


@pytest.fixture(scope="module")
def cathode(cathode_truth):
    return cg.fit(CATHODE, computed(cathode_truth, 50), [5.1, 3])


@pytest.fixture(scope="module")
def hydride_truth():
    ecis = {0: {"H": -3.0, "Pd": -5.0}, 1: {("H", "Pd"): -0.05, ("Ag", "Au"): -0.02}}
    return cg.from_structure(HYDRIDE, ecis)


@pytest.fixture(scope="module")
def hydride(hydride_truth):
    return cg.fit(HYDRIDE, computed(hydride_truth, 60), [4.1, 2.9])


def test_the_default_cutoffs_recover_a_model_and_its_hull(truth):
    fit = cg.fit(ALLOY * (2, 1, 1), computed(truth, 100))
    assert fit.cutoffs == (8.95, 5.66, 4.9)
    assert worst_error(fit, truth) < 1e-5 and fit.error < 1e-5
    hulls = [cg.find_hull(m, max_sites=4, time_limit=2, workers=1) for m in (fit, truth)]
    assert {s.formula for s in hulls[0].states} >= {s.formula for s in hulls[1].states}


@pytest.mark.parametrize(
    "host",
    [
        HYDRIDE,
        CATHODE,
        Structure(FCC, [dict.fromkeys(["Cr", "Mn", "Fe", "Co", "Ni"], 0.2)], [[0, 0, 0]]),
        Structure(Lattice(np.diag([3, 3, 3]), (True, True, False)), [{"O": 0.5}], [[0, 0, 0]]),
        Structure(np.diag([14, 15, 16]), [{"Li": 0.5}], [[0, 0, 0]]),
    ],
    ids=["hydride", "cathode", "five species", "layer", "far apart"],
)
def test_any_host_gets_some_pairs_and_a_few_hundred_ecis_at_most(host):
    _, space = host_space(host)
    assert (space.orders == 2).any() and len(space.functions) < 360


def test_sublattices_and_vacancies(hydride, hydride_truth):
    assert worst_error(hydride, hydride_truth) < 1e-5


def test_valences_get_an_ewald_term_and_voltages_need_no_end_members(cathode, cathode_truth):
    assert cathode.model.ewald == pytest.approx(0.08, abs=1e-4)
    assert "dielectric constant of 12.5" in cathode.summary()
    assert not cathode.open_compositions and worst_error(cathode, cathode_truth) < 1e-5
    mean = []
    for model in (cathode, cathode_truth):
        steps = cg.find_hull(model, max_sites=2, time_limit=1, workers=1).voltages(-1.9)
        mean.append(sum(step.volts * (step.x_to - step.x_from) for step in steps))
    assert mean[0] == pytest.approx(mean[1], abs=1e-3)


def test_an_ewald_factor_is_never_negative(cathode_truth):
    backwards = cg.Model(cathode_truth.lattice, cathode_truth.terms, -0.08)
    fit = cg.fit(CATHODE, computed(backwards, 30), [5.1])
    assert fit.model.ewald == 0 and "came out negative" in fit.summary()
    assert not any(model.ewald for model in fit.sample(5))
    with pytest.raises(cg.InputError, match="oxidation states"):
        cg.fit(ALLOY, [], ewald=True)


def test_valences_come_from_the_moments_of_vasp_runs(cathode_truth, tmp_path):
    for n, atoms in enumerate(computed(cathode_truth, 25)):
        moments, energy = 1.0 * (atoms.arrays["oxi_states"] == 3), atoms.get_potential_energy()
        files = {"vasprun.xml.gz": vasprun(atoms, energy), "OUTCAR": outcar(atoms, energy, moments)}
        write(tmp_path / str(n), files)
    assert worst_error(cg.fit(CATHODE, tmp_path, [3]), cathode_truth) < 1e-4


def test_what_is_wrong_is_named_and_stops_nothing(truth):
    frames = computed(truth, 60, noise=0.001)
    frames[7].calc.results["energy"] += 0.5
    copy = frames[20].repeat((2, 1, 1))
    copy.rotate(40, "x", rotate_cell=True)
    copy.info["energy"] = 2 * frames[20].get_potential_energy() + 0.004 * len(copy)
    foreign = frames[0].copy()
    foreign.symbols[0], foreign.info["energy"] = "Zn", -1.0
    with pytest.warns(UserWarning, match=r"Set aside \d+ of 63"):
        fit = cg.fit(ALLOY, [*frames, copy, foreign, frames[1].copy()], [5, 3])
    assert fit.outliers == ("training[7]",)
    assert "duplicate of training[20], and 4.0 meV" in fit.set_aside[60]
    assert "Zn" in fit.set_aside[61] and "no energy" in fit.set_aside[62]
    assert all(0 < s.strain < 0.03 and 0 < s.displacement < 0.15 for s in fit.training.samples)


def test_a_species_that_was_never_computed_is_a_warning(truth):
    host = Structure(FCC, [{"Cu": 0.4, "Au": 0.3, "Ag": 0.3}], [[0, 0, 0]])
    with pytest.warns(UserWarning, match="other compositions mean nothing"):
        cg.fit(host, computed(truth, 10), [3])


def test_the_error_is_the_noise_and_the_draws_surround_the_truth(noisy, truth):
    assert noisy.error == pytest.approx(0.002, rel=0.3) and not noisy.outliers
    (ordering,) = orderings(truth, 1, seed=5)
    energies = [float(model.energy_of(ordering)) for model in noisy.sample(100)]
    assert 1e-4 < np.std(energies) < 0.002
    assert abs(np.mean(energies) - truth.energy_of(ordering)) < 3 * np.std(energies)
    assert noisy.sample(2, seed=1) == noisy.sample(2, seed=1) != noisy.sample(2)


def test_it_can_keep_the_training_ground_states():
    host, training = "example:naxnio2", cg.example_training()[:120]
    plain, kept = (cg.fit(host, training, keep_ground_states=keep) for keep in (False, True))
    reports = [cg.refit(f, f.training, time_limit=0, workers=1)[1] for f in (plain, kept)]
    assert reports[0].lost_before + reports[0].spurious_before
    assert not reports[1].lost_before + reports[1].spurious_before
    assert reports[1].error_before < 1.5 * plain.error
    assert "0 spurious" in kept.summary() and "before the change" in kept.summary()


def test_its_training_set_is_mapped_again_for_another_lattice(noisy):
    other = Structure(np.array(FCC) * 1.01, [{"Au": 0.5, "Cu": 0.5}], [[0.1, 0, 0]])
    again = cg.fit(other, noisy.training, [5, 3])
    assert worst_error(again, noisy.model) < 1e-6


@pytest.mark.parametrize("name", ["noisy", "cathode"])
def test_it_is_saved_whole(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(path := tmp_path / "any.json")
    assert cg.load(path) == cg.load(tmp_path) == cg.load(fit) == fit.model
    assert cg.list_ecis(path) == cg.list_ecis(fit)
    monty = json.loads(json.dumps(fit, cls=MontyEncoder), cls=MontyDecoder)
    for again in (cg.Fit.load(path), pickle.loads(pickle.dumps(fit)), monty):
        assert again.as_dict() == fit.as_dict() and again.model == fit.model
        assert again.table("structures") == fit.table("structures") and again.table() == fit.table()


def test_a_file_of_version_1(truth):
    fit = cg.Fit.load(SAMPLE)
    assert cg.load(SAMPLE) == fit.model and worst_error(fit, truth) < 0.005
    assert (len(fit.training.samples), len(fit.set_aside)) == (19, 1)
    assert fit.error == pytest.approx(0.00113699, abs=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade"),
        ({"format": "other"}, "not a saved fit"),
        ({"orbits": []}, "no orbits"),
        ({"widths": [1]}, "at widths"),
        ({"structures": [{"supercell": np.eye(3).tolist(), "occupation": [2]}]}, "occupation"),
    ],
)
def test_a_damaged_file(change, message):
    with pytest.raises(cg.InputError, match=message):
        cg.Fit.from_dict(json.loads(SAMPLE.read_text()) | change)


@pytest.mark.parametrize("name", ["noisy", "hydride"])
def test_icet_gives_the_same_energies(name, request):
    pytest.importorskip("icet")
    fit = request.getfixturevalue(name)
    (drawn,) = fit.posterior.draw(1, np.random.default_rng(0))
    fit = cg.Fit(drawn + 0.001, fit.model_for, fit.clusters, fit.training, fit.posterior)
    theirs = fit.to_icet()
    for ordering in orderings(fit.model, 5, seed=3):
        energy = theirs.predict(ideal_atoms(fit.model.lattice, ordering))
        assert energy == pytest.approx(fit.model.energy_of(ordering), abs=1e-9)


@pytest.mark.parametrize("name", ["noisy", "hydride", "cathode"])
def test_smol_gives_the_same_energies(name, request):
    pytest.importorskip("smol")
    fit = request.getfixturevalue(name)
    theirs = fit.to_smol()
    for ordering in orderings(fit.model, 3, seed=3, most=6):
        total = theirs.predict(to_structure(fit.model, ordering))
        ours = fit.model.energy_of(ordering)
        assert total / len(ordering.occupation) == pytest.approx(ours, abs=1e-7)


def test_icet_has_no_valences(cathode):
    with pytest.raises(cg.InputError, match="Use to_smol"):
        cathode.to_icet()


def test_the_plots_show_the_fit(noisy):
    plt.switch_backend("agg")
    x, y = noisy.plot().lines[-1].get_data()
    assert np.sqrt(np.mean((x - y) ** 2)) == pytest.approx(1000 * noisy.error)
    diameters, ecis = noisy.plot_ecis().lines[1].get_data()
    assert diameters == pytest.approx([8**0.5, 4, 24**0.5], abs=1e-3)
    assert ecis == pytest.approx([20, -4, 0], abs=1)
    plt.close("all")


def test_the_command(truth, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ALLOY.to("host.cif")
    ase.io.write("=all.extxyz", computed(truth, 30))
    write(tmp_path / "runs" / "late", {"POSCAR": ""})
    command = ["fit", "host.cif", "--cutoffs", "5", "3", "=all.extxyz", "runs", "-o", "out"]
    assert main(command) == 0
    assert "late: It has no output yet" in capsys.readouterr().out
    assert main([*command, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["cutoffs"] == [5, 3] and printed["error"] < 1e-5
    assert [row["eci"] for row in printed["ecis"][2:]] == pytest.approx(
        [0.02, -0.004, 0, 0.002], abs=1e-6
    )
    assert worst_error(cg.Fit.load("out/fit.json"), truth) < 1e-5
    rows = list(csv.DictReader((tmp_path / "out" / "structures.csv").read_text().splitlines()))
    assert rows[0]["label"].startswith("./=all.extxyz@")

    (tmp_path / "out" / "fit.json").write_text('{"mine": 1}')
    assert main(command) == 2 and "not from an earlier fit" in capsys.readouterr().err
    assert main(["fit", "host.cif", "runs"]) == 2 and "no output yet" in capsys.readouterr().err
