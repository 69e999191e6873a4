"""Guessed charges, against what a textbook gives for each family."""

from fractions import Fraction

import pytest
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.core import Structure

import ce_groundstate as cg
from tests.disorder import crystals as c
from tests.disorder.crystals import atoms_of

ONE = (1, 1, 1)
LSCF = c.perovskite("La .6 Sr .4", "Co .2 Fe .8", "O")
BRONZE = c.family(
    "2.83 2.83 10.9 90 90 120", "P 63/m m c", "0 0 .25", ".667 .333 .25", "0 0 0", ".333 .667 .09"
)
BY_LABEL = "loop_; _atom_type_symbol; _atom_type_oxidation_number; Fe1 3; Fe2 2; Ti1 4; O1 -2"
TITANOMAGNETITE = c.spinel("Fe", "Fe .75 Ti .25", "O", a=8.42, more=BY_LABEL).replace(
    ".255", ".257"
)
FAMILIES = {
    "NMC811": (c.layered("Li", "Ni .8 Mn .1 Co .1", "O"), (5, 2, 1), "Ni 23/8 Mn 4 Co 3"),
    "NMC622": (c.layered("Li", "Ni .6 Mn .2 Co .2", "O"), (5, 1, 1), "Ni 8/3 Mn 4 Co 3"),
    "NMC111": (c.layered("Li", "Ni .33 Mn .33 Co .33", "O"), ONE, "Ni 2 Mn 4 Co 3"),
    "NCA": (c.layered("Li", "Ni .8 Co .15 Al .05", "O"), (5, 4, 1), "Ni 3 Co 3 Al 3"),
    "charged": (c.layered("Li .5", "Ni .8 Mn .1 Co .1", "O"), (5, 2, 1), "Ni 7/2 Mn 4 Co 3"),
    "Li-rich": (c.layered("Li", "Li .2 Ni .2 Mn .6", "O"), (5, 1, 1), "Ni 2 Mn 4 O -2"),
    "NaFeMn": (c.cobaltate("Na .667", "Fe .5 Mn .5", "O"), (2, 1, 1), "Fe 3 Mn 11/3"),
    "LSCF": (LSCF, (5, 1, 1), "Co 17/5 Fe 17/5"),
    "LSM": (c.perovskite("La .75 Sr .25", "Mn .5 Cr .5", "O"), (2, 2, 1), "Mn 7/2 Cr 3"),
    "La2NiMnO6": (c.perovskite("La", "Ni .5 Mn .5", "O"), (2, 1, 1), "Ni 2 Mn 4"),
    "Sr2FeWO6": (c.perovskite("Sr", "Fe .5 W .5", "O"), (2, 1, 1), "Fe 2 W 6"),
    "KBT": (c.perovskite("K .5 Bi .5", "Ti", "O", a=3.95), (2, 1, 1), "Bi 3 Ti 4"),
    "PMN": (c.perovskite("Pb", "Mg .333 Nb .667", "O"), (3, 1, 1), "Pb 2 Nb 5"),
    "oxynitride": (c.perovskite("Sr", "Ta", "O .667 N .333"), ONE, "Ta 5 N -3"),
    "oxyhydride": (c.perovskite("Ba", "Ti", "O .8333 H .1667"), (2, 1, 1), "Ti 7/2 H -1"),
    "oxyfluoride": (c.salt("Li .667 Mn .333", "O .667 F .333"), (3, 1, 1), "Mn 3 F -1"),
    "GST": (c.salt("Ge .4 Sb .4", "Te", a=6.03), (5, 1, 1), "Ge 2 Sb 3 Te -2"),
    "AgSbTe2": (c.salt("Ag .5 Sb .5", "Te", a=6.08), ONE, "Ag 1 Sb 3 Te -2"),
    "ceria": (c.fluorite("Ce .75 Gd .25", "O .9375"), (2, 1, 1), "Ce 4 Gd 3"),
    "pyrite": (c.pyrite("Fe .5 Co .5", "S"), ONE, "Fe 2 Co 2 S -1"),
    "LNMO": (c.spinel("Li", "Ni .25 Mn .75", "O"), ONE, "Ni 2 Mn 4"),
    "ferrite": (c.spinel("Mn .75 Fe .25", "Mn .125 Fe .875", "O"), ONE, "Mn 2 Fe 3"),
    "ulvospinel": (c.spinel("Fe", "Fe .5 Ti .5", "O"), ONE, "Fe 2 Ti 4"),
    "garnet": (c.garnet("La", "Zr .5 Sb .5", "Li .5 Al .5", "O"), ONE, "Zr 4 Sb 5"),
    "YAG": (c.garnet("Y .5 Ca .5", "Fe", "Fe .5 Si .5", "O"), ONE, "Y 3 Fe 3 Si 4"),
    "LMFP": (c.olivine("Li .5", "Fe .5 Mn .5", "P", "O", "O", "O"), ONE, "Fe 3 Mn 2 P 5"),
    "sulfate": (c.barite("K .5 La .5", "S", "O", "O", "O"), ONE, "S 6 O -2"),
    "permanganate": (c.barite("K .5 Ba .5", "Mn .5 S .5", "O", "O", "O"), ONE, "Mn 7 S 6"),
    "scheelite": (c.scheelite("Na .5 Bi .5", "Mo", "O"), ONE, "Bi 3 Mo 6"),
    "feldspar": (c.sanidine("K", *["Si .75 Al .25"] * 2, *"OOOOO"), ONE, "Si 4 Al 3"),
    "hydroxide": (c.brucite("Mn .5 Ni .5", "O", "H"), (2, 1, 1), "Mn 2 Ni 2 H 1"),
    "borohydride": (c.borohydride("Na .5 Ca .25", "B", "H"), ONE, "B 3 H -1"),
    "argyrodite": (c.argyrodite("Li .5", *["S .5 Cl .5"] * 2, "P", "S"), ONE, "P 5 S -2 Cl -1"),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_gets_its_usual_charges(order, name):
    text, supercell, expected = FAMILIES[name]
    result = order(text, supercell, min_distance=0)
    found = {kind.symbol: kind.oxi_state for kind in result.structure.composition}
    words = expected.split()
    for symbol, charge in zip(words[::2], words[1::2], strict=True):
        assert found[symbol] == pytest.approx(float(Fraction(charge))), symbol
        assert f"{symbol} {'' if charge[0] == '-' else '+'}{charge}" in " ".join(result.notes)
    assert result.structure.charge == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "supercell", "charges", "energy"),
    [
        (LSCF, (5, 2, 2), None, -3430.9118),
        (c.salt("Te", "Ge .4 Sb .4", a=6.03), (1, 1, 5), None, -730.6471),
        (c.perovskite("Ba", "Ti", "O .8333 H .1667", a=4.02), (2, 2, 1), None, -586.9263),
        (c.argyrodite("Li .525", "Br", "S", "P .875 Si .125", "S"), ONE, None, -968.3628),
        (c.spinel("Fe3+", "Fe2+ .5 Fe3+ .5", "O"), ONE, None, -1806.4253),
        (c.spinel("Fe", "Fe .5 Fe .5", "O"), ONE, {"Fe": 3, "Fe2": 2}, -1806.4253),
        (c.salt("Fe .0625 Fe .90625", "O", a=4.3), (2, 2, 2), {"Fe1": 3, "Fe2": 2}, -1514.9853),
        (c.salt("Fe3+ .0625 Fe .90625", "O", a=4.3), (2, 2, 2), None, -1514.9853),
        (c.cobaltate("Na1+ .667", "Co3.33+", "O2-"), (3, 1, 1), None, -1038.4716),
        (c.cobaltate("Na .667", "Co", "O"), (3, 1, 1), {"Co": 3.33}, -1038.4716),
        (
            c.layered("Li", "Ni .3333 Mn .3333 Fe .25 Cu .0833", "O"),
            (2, 2, 1),
            {"Li": 1, "O": -2, "Ni": 2, "Mn": 4, "Cu": 2, "Fe": 3.333},
            -1344.1168,
        ),
        (c.refined_argyrodite("Li1+ .56(6)", "Cl1-", "S2-", "P5+", "S2-"), ONE, None, -1008.5241),
        (c.refined_argyrodite("Li .56(6)", "Cl", "S", "P", "S"), ONE, None, -1008.5241),
        (BRONZE("Na .25", "Na .5", "Co", "O"), (2, 2, 1), None, -936.2214),
        (TITANOMAGNETITE, ONE, None, -1826.1346),
    ],
    ids=range(15),
)
def test_energies_are_those_of_the_crystal_written_out(order, text, supercell, charges, energy):
    result = order(text, supercell, 60, charges=charges)
    assert result.proven
    assert result.orderings[0].total_energy == pytest.approx(energy, abs=1e-4)
    assert EwaldSummation(result.structure).total_energy == pytest.approx(energy, abs=1e-3)


def test_a_decimal_charge_stays_where_it_is_neutral(order):
    result = order(c.perovskite("La .67 Sr .33", "Mn3.33+", "O"), (5, 5, 4))
    assert {kind.oxi_state for kind in result.structure.species if kind.symbol == "Mn"} == {3.33}


def test_a_rounded_charge_may_stand_for_the_one_that_balances(order):
    result = order(c.perovskite("Na+ .5185", "Mn4+", "O1.51-"), (3, 3, 3))
    assert "The charge -1.51 of O is read as -122/81." in result.notes


@pytest.mark.parametrize(
    ("text", "supercell", "atoms"),
    [
        (c.layered("Li .98", "Co", "O"), (4, 4, 1), {"Li": 47, "Co": 48, "O": 96}),
        (c.salt("Fe .97", "O"), (2, 2, 2), {"Fe": 31, "O": 32}),
        (c.salt("Li .6 Mn .2 Ti .2", "O"), (2, 2, 1), {"Li": 10, "Mn": 3, "Ti": 3, "O": 16}),
        (LSCF, (2, 2, 2), {"La": 5, "Sr": 3, "Co": 2, "Fe": 6, "O": 24}),
    ],
    ids=range(4),
)
def test_the_guess_follows_the_composition(order, text, supercell, atoms):
    result = order(text, supercell)
    assert atoms_of(result) == atoms
    assert result.structure.charge == pytest.approx(0, abs=1e-9)


def test_usual_charges_that_are_neutral_choose_between_roundings(order):
    result = order(c.fluorite("Ce .8 Gd .2", "O .95"), (2, 2, 1))
    assert atoms_of(result) == {"Ce": 12, "Gd": 4, "O": 30}
    assert "no net charge with the guessed charges Ce +4, Gd +3, O -2" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("text", "supercell", "message"),
    [
        (c.perovskite("Sr", "Fe .5 Mo .5", "O"), (2, 1, 1), "Fe=3 Mo=5, or Fe=2 Mo=6"),
        (c.fluorite("Zr", "O .975"), (2, 2, 2), "guessed charges Zr .4, O -2.*O=-64/31"),
        (c.salt("Mg .96875", "O"), (2, 2, 2), "guessed charges Mg .2, O -2.*charge of -2"),
        (c.layered("Li .5", "Li .333 Mn .667", "O"), (2, 1, 1), "guessed charges Li .1, Mn .4"),
        (c.borohydride("Na .5 Cl .25", "C", "H"), ONE, "carbon that is bound to H"),
    ],
    ids=range(5),
)
def test_a_doubtful_guess_is_a_question(order, text, supercell, message):
    with pytest.raises(cg.InputError, match=message):
        order(text, supercell)


@pytest.mark.parametrize(
    ("text", "tie"),
    [
        (c.perovskite("K", "Ta .75 Nb .25", "O"), r"Ta5+ and Nb5+"),
        (c.perovskite("Au", "Fe .75 Si .25", "Cu"), "Fe and Si"),
        (c.perovskite("Ne", "Ar .75 Kr .25", "Ne"), "Ar and Kr"),
        (c.perovskite("Pd", "H .75", "Pd"), "H and vacancies"),
        (c.perovskite("K", "Se .75 Te .25", "K"), "Se and Te"),
        (c.perovskite("S", "S .75", "S", a=6), "S and vacancies"),
    ],
    ids=range(6),
)
@pytest.mark.filterwarnings("ignore:No Pauling")
def test_alloys_and_isovalent_mixtures_need_no_charges(order, text, tie):
    result = order(text, (2, 2, 2), 60, count=99)
    assert sorted(state.degeneracy for state in result.orderings) == [4, 12, 12]
    assert result.proven
    assert tie in result.notes[-1] and "Every ordering has the same energy" in result.notes[-1]


def test_two_species_that_tie_are_named(order):
    result = order(c.perovskite("La .5 K .5", "Ti .5 Zr .5", "O"), (2, 2, 1))
    assert "Ti4+ and Zr4+ tie, so which of them is where is arbitrary" in result.summary()


def test_one_element_may_be_both_anion_and_cation():
    nitrate = [[5, 5, 5], [6.25, 5, 5], [4.375, 6.08, 5], [4.375, 3.92, 5]]
    places = [*nitrate, [0, 0, 0], [2, 0, 0]]
    atoms = ["N", *"OOO", "N", {"Y": 0.5, "Ta": 0.5}]
    labels = ["N1", "O1", "O2", "O3", "N2", "M1"]  # newer pymatgen adds a suffix in a supercell
    cube = [[9, 0, 0], [0, 9, 0], [0, 0, 9]]
    crystal = Structure(cube, atoms, places, coords_are_cartesian=True, labels=labels)
    with pytest.warns(UserWarning, match=r"N1\S* .5, O -2, N2\S* -3, Y .3, Ta .5"):
        ordered = cg.CoulombOrderTransformation(workers=1).apply_transformation(crystal * (2, 1, 1))
    assert sorted(k.oxi_state for k in ordered.species if k.symbol == "N") == [-3, -3, 5, 5]
