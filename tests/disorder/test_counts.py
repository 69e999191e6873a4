"""From occupancies to whole atoms: rounding, counts, pools, disordered sites and cell sizes."""

import json
import pickle
from itertools import combinations

import numpy as np
import pytest
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.core import Composition, Species, Structure

import ce_groundstate as cg
from ce_groundstate.cli import main
from ce_groundstate.model import composition
from tests.disorder import crystals as c
from tests.disorder.crystals import atoms_of

ONE = (1, 1, 1)
SPINEL = c.spinel("Mg .75 Al .25", "Mg .125 Al .875", "O", a=8.09)
LLTO = c.titanate("La .32 Li .5", "La .784 Li .16", "Ti", "O", "O", "O")
LFO = c.salt("Li .5 Fe .5", "O")
DOPED = c.perovskite("La .6 Li .4", "Ti .8 Al .2", "O")


def on_tetrahedra(structure, symbol):
    return sum(s.specie.symbol == symbol and s.a * 8 % 2 > 0.5 for s in structure)


@pytest.mark.parametrize(
    ("text", "supercell", "shape"),
    [
        (DOPED, ONE, (5, 1, 1)),
        (c.salt("Mg .99 Ni .01", "O"), (2, 1, 1), (5, 5, 1)),
        (c.salt("Fe3+ .0625 Fe2+ .90625", "O"), ONE, (2, 2, 2)),
        (c.perovskite("Sr", "Ti .996 Zr .004", "O"), (2, 2, 2), (10, 5, 5)),
    ],
    ids=range(4),
)
def test_no_species_is_rounded_away(order, text, supercell, shape):
    named = " x ".join(map(str, shape))
    with pytest.raises(cg.InputError, match=f"rounding would remove.*{named} .exact"):
        order(text, supercell)
    assert "rounded" not in " ".join(order(text, shape).notes)


def test_rounding_many_sites_keeps_the_formula(order):
    places = "0 0 0", ".5 0 0", "0 .5 0", "0 0 .5", ".5 .5 .5"
    cations = "Mg .7 Ca .3", "Mg .72 Ca .28", "Mg .68 Ca .32", "Mg .66 Ca .34"
    text = c.family("6 7 8", "P 1", *places)(*cations, "O")
    atoms = atoms_of(order(text, (2, 1, 1), charges={"O": -8}))
    assert atoms["Mg"] == 5  # of 5.52, where each site alone would round its 1.4 down


def test_max_atoms_does_not_double_a_dopant(order):
    result = order(c.salt("Mg .99 Ni .01", "O"), max_atoms=300)
    assert atoms_of(result) == {"Mg": 99, "Ni": 1, "O": 100}


def test_a_trace_element_may_be_left_out(order):
    text = c.salt("Li .498 Fe .498 Mg .004", "O")
    assert atoms_of(order(text, ONE, counts={"Mg": 0})) == {"Li": 2, "Fe": 2, "O": 4}
    assert order(text, None, 1, counts={"Mg": 0}, max_sites=4).orderings[0].formula == "LiFeO2"


def test_an_uncertain_occupancy_moves_first(order):
    def lithium(first, second):
        found = order(c.titanate(first, second, "Ti4+", "O2-", "O2-", "O2-"), (4, 3, 1))
        heights = [site.c for site in found.structure if site.specie.symbol == "Li"]
        return [sum(abs(z - plane) < 0.1 for z in heights) for plane in (0.5, 0)]

    assert lithium("La3+ .5 Li+ .42(9)", "La3+ .6667 Li+ .25") == [3, 3]
    assert lithium("La3+ .5 Li+ .4167", "La3+ .6667 Li+ .25(9)") == [5, 1]
    with pytest.raises(cg.InputError, match=r"charge of \+2"):
        lithium("La3+ .5 Li+ .4167", "La3+ .6667 Li+ .25")


def test_with_no_supercell_an_uncertain_occupancy_is_a_simple_fraction(order):
    result = order(c.cobaltate("Na .48(3)", "Co", "O"), None, 1, max_sites=2)
    assert result.orderings[0].formula == "NaCo2O4"


def test_counts_by_label_and_by_element(order):
    text = c.refined_argyrodite("Li .56", "Cl", "S", "P", "S")
    for counts in ({"Li1": 24}, {"Li": 24}):
        result = order(text, ONE, 60, counts=counts)
        assert result.orderings[0].total_energy == pytest.approx(-1008.5241, abs=1e-4)
    with pytest.raises(cg.InputError, match=r"charge of \+1 .*such as S=-41/20"):
        order(text, ONE, counts={"Li": 25})
    assert atoms_of(order(text, ONE, counts={"Li": 25}, charges={"S": "-41/20"}))["Li"] == 25


@pytest.mark.parametrize("inverted", [0, 3, 8])
@pytest.mark.parametrize("second", ["Mg2", "Mg"])
def test_the_other_atoms_of_a_site_take_up_the_rest(order, inverted, second):
    counts = {second: inverted if second == "Mg2" else 8, "Mg1": 8 - inverted}
    structure = order(SPINEL, ONE, counts=counts).structure
    assert structure.composition.element_composition == Composition("Mg8Al16O32")
    assert on_tetrahedra(structure, "Al") == inverted


def test_a_count_makes_vacancies_on_a_full_site(order):
    result = order(c.fluorite("Ce", "O"), (2, 1, 1), counts={"O": 15})
    assert atoms_of(result) == {"Ce": 8, "O": 15} and "Ce +15/4" in " ".join(result.notes)


def test_an_element_s_count_includes_its_full_sites(order):
    text = c.argyrodite("Li .5", "S .5 Cl .5", "S .5 Cl .5", "P", "S")
    result = order(text, ONE, counts={"S": 18, "Li": 22})
    assert atoms_of(result) == {"Li": 22, "S": 18, "Cl": 6, "P": 4}


def test_counts_and_pools_serve_a_fit():
    alloy = Structure(2 * (1 - np.eye(3)), [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])
    fit = cg.from_structure(alloy, {1: 0.1, 2: -0.025})
    result = cg.order(alloy, supercell=(2, 2, 2), counts={"Au": 2}, model=fit, workers=1)
    assert (result.orderings[0].formula, result.orderings[0].space_group) == ("Cu3Au", "Pm-3m")
    layers = alloy * (2, 1, 1)
    layers.replace(0, "Cu")
    layers.replace(1, "Au")
    result = cg.order(layers, supercell=(1, 2, 2), pool=["Cu", "Au"], model=fit, workers=1)
    assert result.configurations == 70


@pytest.mark.parametrize("text", [SPINEL, c.spinel("Mg", "Al", "O", a=8.09)], ids=range(2))
def test_pooled_sites_exchange_atoms(order, text):
    result = order(text, ONE, 60, pool=["Mg1", "Al"])
    assert result.configurations == 735471  # 8 of 24
    assert result.structure.composition.element_composition == Composition("Mg8Al16O32")
    assert result.proven and result.energy <= order(SPINEL, ONE, 60).energy
    assert "24 pooled sites" in " ".join(result.notes)


def test_a_site_left_disordered_counts_with_its_mean_charge(order, tmp_path):
    result = order(SPINEL, ONE, 60, disordered="Mg1", count=9)
    crystal = Structure(result.structure.lattice, *zip(*_mean_ions(result.structure), strict=True))
    octahedra = [n for n, site in enumerate(crystal) if site.specie.oxi_state in (2, 3)]
    ones = Structure(crystal.lattice, ["H+"] * len(crystal), crystal.frac_coords)
    matrix = EwaldSummation(ones, acc_factor=14).total_energy_matrix
    energies = set()
    for pair in combinations(octahedra, 2):
        q = np.array([kind.oxi_state for kind in crystal.species])
        q[octahedra], q[list(pair)] = 3, 2
        energies.add(round(q @ matrix @ q, 4))
    assert sorted({round(s.total_energy, 4) for s in result.orderings}) == sorted(energies)
    assert result.configurations == 120

    files = result.write(tmp_path / "out", formats=["cif", "vasp", "db"])
    assert {file.suffix for file in files} == {".json", ".csv", ".cif"} and cg.verify(
        tmp_path / "out"
    )
    written = Structure.from_file(next(file for file in files if file.suffix == ".cif"))
    again = (cg.load_result(tmp_path / "out"), pickle.loads(pickle.dumps(result)))
    for structure in (written, *(other.structure for other in again)):
        mixed = [site.species for site in structure if not site.is_ordered]
        assert mixed == [Composition({"Mg2+": 0.75, "Al3+": 0.25})] * 8


def _mean_ions(structure):
    for site in structure:
        charge = sum(kind.oxi_state * x for kind, x in site.species.items())
        yield Species("H", charge), site.frac_coords


def test_a_disordered_site_is_not_rounded_and_may_leave_a_charge(order):
    text = c.argyrodite("Li .56", "S .5 Cl .5", "S .5 Cl .5", "P", "S")
    result = order(text, ONE, disordered=["Li"])
    assert atoms_of(result)["Li"] == pytest.approx(26.88)
    assert "net charge of +2.88" in " ".join(result.notes)
    neutral = order(text, ONE, disordered=["Li"], counts={"Li": 24})
    assert "net charge" not in " ".join(neutral.notes) and neutral.structure.charge == 0


@pytest.mark.parametrize(
    ("text", "max_atoms", "formula"),
    [
        (LFO, 64, "LiFeO2"),
        (LFO, 7, "LiFeO2"),
        (DOPED, 99, "Li2La3Ti4AlO15"),
        (SPINEL, 60, "MgAl2O4"),
        (c.layered("Li", "Ni .8 Mn .1 Co .1", "O"), 130, "Li10MnCoNi8O20"),
        (LLTO, 120, "Li7La11Ti20O60"),
        (LFO, 1000, "LiFeO2"),
    ],
    ids=range(7),
)
def test_max_atoms_picks_a_compact_cell_that_holds_the_occupancies(order, text, max_atoms, formula):
    result = order(text, max_atoms=max_atoms)
    structure = result.structure
    assert result.scope == "supercell" and result.orderings[0].formula == formula
    assert max_atoms / 2 < len(structure) <= max_atoms
    width = min(structure.lattice.get_niggli_reduced_lattice().abc)
    assert width > 0.75 * structure.volume ** (1 / 3)
    assert f"{len(structure)} atoms, and each is {width:.1f} A from" in " ".join(result.notes)


def test_a_hopeless_search_says_so_before_it_starts(order):
    seen = []
    with pytest.warns(UserWarning, match="606 atoms or more.*max_atoms") as caught:
        result = order(LLTO, None, 1, callback=lambda _: seen.append(len(caught)))
    assert min(seen) == 1
    assert str(caught[0].message) in result.notes


def test_many_mixed_sites_do_not_list_the_corners_of_their_compositions(monkeypatch):
    corners = composition._corners

    def only_fixed(lattice, constraints):
        assert len(constraints) > 1 or len(composition.kinds(lattice)) == 1
        return corners(lattice, constraints)

    monkeypatch.setattr(composition, "_corners", only_fixed)
    grid = np.indices((4, 2, 2)).reshape(3, -1).T / [4, 2, 2]
    places = grid + np.random.default_rng(0).uniform(0, 0.02, grid.shape)
    species = [{"Na+": 0.5, "Cl-": 0.5}] * 15 + ["Ar0+"]
    cell = Structure(np.diag([12, 6, 6]), species, places) * (1, 2, 1)
    labels = [f"T{n // 2}" for n in range(32)]
    crystal = Structure(cell.lattice, cell.species_and_occu, cell.frac_coords, labels=labels)
    result = cg.order(crystal, supercell=ONE, workers=1)
    assert result.proven and result.configurations == 2**15 and len(result.axes) == 14


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LFO, {"supercell": ONE, "counts": {"Na1": 1}}, r"no Na1 to count.*\(Li1, Fe1, O1\)"),
        (LFO, {"supercell": ONE, "counts": {"Li": 5}}, "can hold from 0 to 4"),
        (LFO, {"supercell": ONE, "counts": {"Li": 3, "Fe": 2}}, "can hold from 0 to 1"),
        (LFO, {"supercell": ONE, "counts": {"Li": 1.5}}, "whole number"),
        (LFO, {"supercell": ONE, "counts": 3}, "Give a dict"),
        (LFO, {"supercell": ONE, "counts": {"Li": 0, "Fe": 0, "O": 0}}, "no atom"),
        (LFO, {"counts": {"Li": 2}}, "Give supercell"),
        (LFO, {"disordered": "Li"}, "nothing to order"),
        (LFO, {"disordered": "O"}, "O is on no mixed site"),
        (LFO, {"disordered": 3}, "Give a list"),
        (LFO, {"pool": ["Li1", "X9"]}, "no X9 to pool"),
        (SPINEL, {"pool": [["Mg1", "Mg2"], ["Al1", "O"]]}, "in common"),
        (SPINEL, {"supercell": ONE, "pool": "Mg", "counts": {"Mg1": 2}}, "no count of its own"),
        (LFO, {"supercell": ONE, "max_atoms": 9}, "not both"),
        (LFO, {"max_atoms": 0}, "at least 1"),
        (c.perovskite("Ca .5", "Ti4+", "O2-"), {"max_atoms": 9}, "leave a charge"),
        (LFO, {"max_atoms": 3}, "Raise max_atoms to 4"),
        (DOPED, {"max_atoms": 9}, "rounding would remove. Raise max_atoms"),
        (c.salt("Li+ .01042 Fe3+ .01042", "O2- .02083"), {"supercell": ONE}, "would remove"),
    ],
    ids=range(19),
)
def test_bad_options_are_named(order, text, options, message):
    with pytest.raises(cg.InputError, match=message):
        order(text, **options)


def test_the_command_has_these_options(tmp_path, capsys):
    (tmp_path / "a.cif").write_text(SPINEL)

    def answer(options):
        assert main(["order", *options.split(), str(tmp_path / "a.cif"), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    assert answer("--supercell 1 1 1 --counts Mg1=7 Mg2=1")["configurations"] == 8 * 16
    assert answer("--supercell 1 1 1 --disordered Mg2,Al2")["configurations"] == 28
    assert answer("--max-atoms 14 --pool Mg1,Mg2")["configurations"] == 15
