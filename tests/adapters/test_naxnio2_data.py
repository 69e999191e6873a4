import runpy

import numpy as np
import pytest

from ce_groundstate.adapters.examples import example_path, example_training
from ce_groundstate.adapters.load import load
from ce_groundstate.crystal.mapping import to_ordering
from ce_groundstate.fitting.training import read_training
from ce_groundstate.results.state import State
from tests.adapters.crystals import energy
from tests.reference import REFERENCE, REPOSITORY, needs_reference, slow

DATA = REPOSITORY / "data" / "naxnio2"
EXAMPLE = "example:naxnio2"


def test_the_end_members_of_the_model():
    model = load(EXAMPLE)
    assert model.lattice.species == (("Na", "Vac"),)
    assert energy(model, (1, 1, 1), [0]) == pytest.approx(-0.000196, abs=5e-7)
    assert energy(model, (1, 1, 1), [1]) == pytest.approx(-0.000333, abs=5e-7)


def test_the_training_set_is_one_that_a_hull_takes():
    empty, full, *others = example_training()
    assert len(others) == 398
    assert empty[0].info["energy_ev_per_formula_unit"] == -17.60341
    model = load(EXAMPLE)
    training = read_training(model.lattice, [empty, full, others[1]])
    fractions, energies = training.fractions, training.energies(model)
    assert fractions.tolist() == [[0, 1], [1, 0], [0.5, 0.5]]
    assert energies == pytest.approx([0, 0, -20.13525 + (17.60341 + 22.27518) / 2])


def test_the_script_reproduces_the_fit_and_the_model_file(tmp_path, capsys):
    pytest.importorskip("icet")
    runpy.run_path(str(DATA / "fit.py"))["main"](tmp_path / "model.json")
    assert "18 parameters, leave-one-out error 8.7 meV" in capsys.readouterr().out
    assert load(tmp_path / "model.json").terms == pytest.approx(load(EXAMPLE).terms)


@pytest.mark.slow
def test_all_400_orderings_map_and_have_icets_energies():
    icet = pytest.importorskip("icet")
    structures, formation = zip(*example_training(), strict=True)
    model, ce = load(EXAMPLE), icet.ClusterExpansion.read(str(DATA / "naxnio2.ce"))
    energies = np.array([model.energy(atoms[atoms.numbers > 0]) for atoms in structures])
    assert energies == pytest.approx([4 * ce.predict(atoms) for atoms in structures], abs=1e-9)
    assert np.std(energies - formation) < 0.009


@needs_reference
def test_the_data_are_the_reference_ones():
    ours = {name: DATA / name for name in ("POSCAR", "naxnio2.ce")}
    ours["orderings.csv"] = example_path(EXAMPLE).with_suffix(".csv")
    for name, path in ours.items():
        assert path.read_bytes() == (REFERENCE / "naxnio2" / name).read_bytes()


@pytest.mark.parametrize("step", [40, slow(1)])
def test_icet_takes_the_states_once_their_vacancies_are_put_back(step):
    """The way that tutorial 2 gives."""
    icet = pytest.importorskip("icet")
    from icet.tools import map_structure_to_reference

    structures = [atoms for atoms, _ in example_training()]
    space = icet.ClusterSpace(structures[1], [7.9, 3.1], [["Na", "X"], ["Ni"], ["O"], ["O"]])
    fit = icet.ClusterExpansion(space, np.random.default_rng(0).normal(size=len(space)))
    host = space.primitive_structure
    ours = load(fit, energy_per="active_site")
    for model in (ours, load(EXAMPLE)):
        for given in structures[::step]:
            state = State(model, to_ordering(model, given).primitive(), 0.0, 0.0, False)
            atoms, _ = map_structure_to_reference(state.atoms, host, assume_no_cell_relaxation=True)
            assert fit.predict(atoms) == pytest.approx(ours.energy(state.atoms), abs=1e-9)
