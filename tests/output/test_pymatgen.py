import pickle

import pytest
from monty.serialization import dumpfn, loadfn
from pymatgen.alchemy.materials import TransformedStructure
from pymatgen.analysis.phase_diagram import CompoundPhaseDiagram, PhaseDiagram
from pymatgen.core import Composition, Structure

import ce_groundstate as cg
from tests.adapters.crystals import FCC, crystal
from tests.output import textbook
from tests.output.textbook import QUICK, alloy, cathode, chain, charged, hull_of


@pytest.mark.parametrize("model", [alloy(), chain("A", "B", "C")], ids=repr)
def test_phase_diagram(model):
    hull = hull_of(model)
    diagram = PhaseDiagram(hull.entries)
    assert len(diagram.stable_entries) == len(hull.states)
    assert list(map(diagram.get_form_energy_per_atom, hull.entries)) == pytest.approx(
        [state.formation_energy for state in hull.states]
    )


def test_compound_phase_diagram_with_oxidation_states():
    hull = hull_of(charged())
    ends = [Composition("NiO2"), Composition("LiNiO2")]
    diagram = CompoundPhaseDiagram(hull.entries, ends, normalize_terminal_compositions=False)
    energies = sorted(map(diagram.get_form_energy_per_atom, diagram.stable_entries))
    assert energies == pytest.approx([2 * hull.states[1].formation_energy, 0, 0])
    assert hull.entries[1].structure.composition["Ni3+"] == 1


def test_which_orderings_have_entries():
    assert len(hull_of(chain("Li", "Vac")).entries) == 2
    assert len(textbook.mixture().entries) == 2 + 5
    assert len(textbook.in_supercell().entries) == 1
    with pytest.raises(cg.InputError, match="no geometry"):
        _ = hull_of(chain("A", "B", geometry=False)).entries


@pytest.mark.parametrize(
    "solve", [lambda: hull_of(alloy()), textbook.mixture, textbook.in_supercell, textbook.unbounded]
)
def test_monty_and_pickle(solve, tmp_path):
    result = solve()
    parts = [result, result.model, result.states[0], result.entries]
    dumpfn(parts, tmp_path / "all.json.gz")
    for copy, model, state, entries in (
        loadfn(tmp_path / "all.json.gz"),
        pickle.loads(pickle.dumps(parts)),
    ):
        assert type(copy) is type(result) and str(copy) == str(result) and cg.verify(copy)
        assert (model, state, copy.states) == (result.model, result.states[0], result.states)
        assert state.stability == result.states[0].stability
        assert [e.energy for e in entries] == [e.energy for e in result.entries]


def test_the_transformation_finds_l12(tmp_path):
    dumpfn(cg.GroundStateTransformation(alloy(), max_sites=4, **QUICK), tmp_path / "t.json")
    transformation = loadfn(tmp_path / "t.json")
    assert (transformation.model, transformation.max_sites) == (alloy(), 4)
    disordered = crystal(1.02 * FCC, ({"Cu": 0.75, "Au": 0.25}, (0.1, 0, 0)))
    best = transformation.apply_transformation(disordered)
    assert best.formula == "Cu3 Au1" and best.get_space_group_info()[0] == "Pm-3m"

    ranked = transformation.apply_transformation(disordered, return_ranked_list=100)
    energies = [alloy().energy(row["structure"]) for row in ranked]
    # Hart and Forcade, Phys. Rev. B 77, 224115: fcc has seven A3B structures of four sites.
    assert len(ranked) == 7 and energies == pytest.approx(sorted(energies))
    assert [row["energy"] / 4 for row in ranked] == pytest.approx(energies)
    assert [row["energy_above_hull"] - 0.075 for row in ranked] == pytest.approx(energies)

    history = TransformedStructure(disordered)
    assert len(history.append_transformation(transformation, return_alternatives=3)) == 2
    assert history.final_structure == best


def test_the_transformation_keeps_a_cell_with_vacancies_and_spectators():
    host = hull_of(cathode()).states[-1].structure * (3, 1, 1)
    host.replace_species({"Li": {"Li": 0.667}})
    transformation = cg.GroundStateTransformation(cathode(), keep_cell=True, **QUICK)
    with pytest.warns(UserWarning, match="Li 0.667 are read as Li 2/3"):
        ordered = transformation.apply_transformation(host)
    assert ordered.composition == Composition("Li2Co3O6")
    assert sorted(ordered.lattice.abc) == pytest.approx(sorted(host.lattice.abc))
    # Each ion meets its own image once, and the two share one bond.
    assert cathode().energy(ordered) == pytest.approx((-6.0 + 0.3) / 3)


def test_the_transformation_reads_oxidation_states():
    host = hull_of(charged()).states[-1].structure
    host.replace_species({"Li+": {"Li+": 0.5}, "Ni3+": {"Ni3+": 0.5, "Ni4+": 0.5}})
    transformation = cg.GroundStateTransformation(charged(), max_sites=4, **QUICK)
    assert transformation.apply_transformation(host) == hull_of(charged()).states[1].structure
    host.remove_oxidation_states()
    with pytest.raises(cg.InputError, match=r"could be Ni3\+ or Ni4\+"):
        transformation.apply_transformation(host)


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (crystal(FCC, ({"Cu": 0.5, "Ag": 0.5}, (0, 0, 0))), "Ag, which is none of the model's"),
        (crystal(2 * FCC), "does not map onto the model's lattice"),
        (crystal(FCC, ({"Cu": 0.4, "Au": 0.6}, (0, 0, 0))), r"No ordering with x\(Cu\) = 2/5"),
        (crystal(FCC, ({"Cu": 0.4, "Au": 0.4}, (0, 0, 0))), "allow no vacancy"),
        (
            (crystal(FCC) * (2, 1, 1)).replace(0, {"Cu": 0.25, "Au": 0.75}),
            "need a cell of 8 active sites, and max_sites is 4",
        ),
    ],
)
def test_the_transformation_refuses(structure, message):
    with pytest.raises(cg.InputError, match=message):
        cg.GroundStateTransformation(alloy(), max_sites=4, **QUICK).apply_transformation(structure)


def test_entries_keep_deuterium():
    host = Structure([[3, 0, 0], [0, 3, 0], [0, 0, 3]], [{"D": 0.5, "Pd": 0.5}], [[0, 0, 0]])
    hull = cg.find_hull(cg.from_structure(host, {1: 0.1}), workers=1)
    assert [e.composition for e in hull.entries] == [s.structure.composition for s in hull.states]
    assert len(PhaseDiagram(hull.entries).stable_entries) == len(hull.states) == 3
