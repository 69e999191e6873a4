"""CIFs as databases, refinement programs and people write them."""

import json
import re
import warnings

import gemmi
import numpy as np
import pytest
import spglib
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.core import Composition, Element, Structure
from pymatgen.io.cif import CifParser, CifWriter

import ce_groundstate as cg
from ce_groundstate.adapters.structures.cif import NOTES, ROWS
from ce_groundstate.adapters.structures.load import load_structure
from ce_groundstate.exceptions import InputError

SYMBOL, HALL, NUMBER = (
    "_space_group_name_H-M_alt",
    "_space_group_name_Hall",
    "_space_group_IT_number",
)
TYPED = "label type_symbol fract_x fract_y fract_z occupancy"
LABELLED = "label fract_x fract_y fract_z occupancy"
PARAMETERS = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]


def cif(cell, group, atoms, more="", columns=TYPED):
    """A file whose rows, and any further lines, are separated by semicolons."""
    values = [*cell.split(), "90", "90", "90"]
    lines = ["data_x", *(f"_cell_{n} {x}" for n, x in zip(PARAMETERS, values, strict=False))]
    lines += [f"{SYMBOL} '{group}'"] if group else []
    lines += [*more.split(";"), "loop_", *(f"_atom_site_{name}" for name in columns.split())]
    return "\n".join(line.strip() for line in [*lines, *atoms.split(";")]) + "\n"


def operations(group, count=None):
    triplets = [op.triplet() for op in gemmi.SpaceGroup(group).operations()]
    return ";".join(["loop_", "_symmetry_equiv_pos_as_xyz", *triplets[:count], ""])


def charges(text):
    return f"loop_; _atom_type_symbol; _atom_type_oxidation_number; {text}"


def salt(
    atoms="Li1 Li+ 0 0 0 0.5; Fe1 Fe3+ 0 0 0 0.5; O1 O2- .5 .5 .5 1", group="F m -3 m", **more
):
    return cif("4.158 4.158 4.158", group, atoms, **more)


def layered(atoms, **more):
    return cif("2.83 2.83 5.2 90 90 120", "P -3 m 1", atoms, **more)


def spinel(group, origin=2, **more):
    a, b, o = (
        (".125 " * 3, ".5 " * 3, ".262 " * 3)
        if origin == 2
        else ("0 " * 3, ".625 " * 3, ".387 " * 3)
    )
    atoms = f"MgT {a} .75; AlT {a} .25; AlM {b} .875; MgM {b} .125; O {o} 1"
    return cif("8.09 8.09 8.09", group, atoms, columns=LABELLED, **more)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "a.cif").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / "a.cif"

    return save


@pytest.fixture
def read(saved):
    return lambda text: load_structure(saved(text), warn=False)


def notes(structure):
    return " ".join(structure.properties[NOTES])


def assert_same(structure, other):
    assert structure.species_and_occu == other.species_and_occu
    assert np.allclose(structure.lattice.matrix, other.lattice.matrix)
    assert np.allclose(structure.frac_coords, other.frac_coords)


def places(points):
    return {tuple(point) for point in (np.round(points, 6) % 1).round(6)}


@pytest.mark.parametrize("hall_number", range(1, 531, 7))
def test_settings_agree_with_spglib(read, hall_number):
    kind = spglib.get_spacegroup_type(hall_number)
    table = spglib.get_symmetry_from_database(hall_number)
    turns, point = table["rotations"], [0.0712, 0.1931, 0.3417]
    metric = np.mean(
        [r.T @ [[900, 90, 170], [90, 1100, 260], [170, 260, 1300]] @ r for r in turns], 0
    )
    lengths = np.sqrt(metric.diagonal())
    angles = np.degrees(np.arccos((metric / np.outer(lengths, lengths))[[1, 0, 0], [2, 2, 1]]))
    cell = " ".join(map(str, [*lengths, *angles]))
    origin = f":{kind.choice[0]}" if kind.choice[:1] in ("1", "2") else ""
    names = [f"{HALL} '{kind.hall_symbol}'", f"{SYMBOL} '{kind.international_full}{origin}'"]
    for name in names[: 1 if "e" in kind.international_full else 2]:  # e has two origins
        structure = read(cif(cell, "", "O1 O .0712 .1931 .3417 1", name))
        assert places(structure.frac_coords) == places(turns @ point + table["translations"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("group", ["P 42/m n m", "I 4/m m m", "P n m a", "P b n m", "C m c m"])
def test_sites_come_in_pymatgen_order(read, group, listed):
    atoms = "O2 O .31 .17 .09 1; Ti1 Ti 0 0 0 1; O1 O .11 .42 .33 1; Li1 Li .2 .07 .4 .5"
    text = cif("12 12 15", group, atoms, operations(group) if listed else "")
    theirs = CifParser.from_str(text).parse_structures(primitive=False)[0]
    assert_same(read(text), theirs)
    assert read(text).labels == theirs.labels


@pytest.mark.parametrize(
    ("group", "origin", "more", "note"),
    [
        ("F d -3 m :2", 2, "", ""),
        ("F d -3 m Z", 2, "", ""),
        ("F d 3 m S", 1, "", ""),
        ("Fd-3m O2", 2, "", ""),
        ("F4_1/d-32/m (origin choice 2)", 2, "", ""),
        ("F d -3 m", 2, "_space_group_IT_coordinate_system_code 2", ""),
        ("F d -3 m", 2, f"{HALL} '-F 4vw 2vw 3'", ""),
        ("F d -3 m", 2, "_chemical_formula_sum 'Al2 Mg O4'", "as F d -3 m:2 .*formula"),
        ("F d -3 m", 2, "", "as F d -3 m:2 .*distances"),
        ("F d -3 m", 1, "", "as F d -3 m:1 .*distances"),
        ("", 2, f"{NUMBER} 227", "as F d -3 m:2"),
        ("F d -3 m :1", 2, f"{HALL} '-F 4vw 2vw 3'", "as Hall symbol"),
        ("F d -3 m :1", 2, operations("F d -3 m:2"), "listed symmetry operations are used"),
        ("F d -3 m", 2, operations("F d -3 m:2", 100), "completed to F d -3 m:2"),
        ("F d -3 m :2", 2, operations("P 1") + "_chemical_formula_sum MgAl2O4", "as F d -3 m:2"),
    ],
    ids=range(15),
)
def test_spinel_in_either_origin(read, group, origin, more, note):
    structure = read(spinel(group, origin, more=more))
    assert structure.composition == Composition("Mg8 Al16 O32")
    assert np.sort(structure.distance_matrix)[:, 1].min() == pytest.approx(1.919, abs=1e-3)
    assert re.search(note, notes(structure)) if note else not notes(structure)


def test_an_origin_by_multiplicities_or_else_with_a_warning(read, saved):
    text = cif("9 9 9", "F d -3 m", "Si1 Si 0 0 0 1 16", columns=f"{TYPED} symmetry_multiplicity")
    assert len(read(text)) == 16
    for place, origin in ("0 0 0", 1), (".125 .125 .125", 2):
        with pytest.warns(UserWarning, match=f"a.cif.* as F d -3 m:{origin} .*only because"):
            assert len(load_structure(saved(cif("9 9 9", "F d -3 m", f"Si1 Si {place} 1")))) == 8


@pytest.mark.parametrize(
    ("cell", "group", "setting"),
    [
        ("5 5 5 33 33 33", "R -3 m", "R -3 m:R"),
        ("5 5 5 33 33 33", "R-3m:H", "R -3 m:R"),
        ("9 9 14 90 90 120", "R -3 m {rhombohedral axes}", "R -3 m:H"),
        ("6 7 8 90 90.2 90", "P21/n", "P 1 21/n 1"),
        ("6 7 8 90 90 104", "P 21/n", "P 1 1 21/n"),
        ("6 7 8 90 90 104", "P2(1)/b", "P 1 1 21/b"),
    ],
)
def test_the_cell_tells_the_axes(read, cell, group, setting):
    atoms = "Li1 Li .11 .29 .37 .5"
    structure, listed = (
        read(cif(cell, group, atoms)),
        read(cif(cell, "", atoms, operations(setting))),
    )
    assert places(structure.frac_coords) == places(listed.frac_coords) and not notes(structure)


def test_a_whole_cell_beside_the_name_of_its_group(read):
    corners = ["0 0 0", "0 .5 .5", ".5 0 .5", ".5 .5 0"]
    for shares in [1, 1, 1, 1], [1, 0.5, 0.5, 0.5]:
        atoms = ";".join(f"Cu Cu {at} {x}" for at, x in zip(corners, shares, strict=True))
        structure = read(salt(atoms, more=operations("P 1")))
        assert sorted(site.species.num_atoms for site in structure) == sorted(shares)
    assert len(read(salt(";".join(f"Cu Cu {at} 1" for at in corners)))) == 4


def test_translations_of_a_supercell(read):
    listed = "loop_; _space_group_symop_operation_xyz;" + ";".join(f"x+{n}/5,y,z" for n in range(5))
    assert read(cif("20 4 4", "", "Li1 Li 0 0 0 .5", listed)).frac_coords[:, 0] == pytest.approx(
        [0, 0.2, 0.4, 0.6, 0.8]
    )


SALT = salt(more="_chemical_formula_sum 'Fe Li O2'")
NO_ATOMS = salt("? ? ? ? ? ?")
EDITS = {
    "capitals": SALT.upper().replace("'FE LI O2'", "'Fe Li O2'"),
    "dotted": SALT.replace("_cell_", "_cell.").replace("_site_", "_site.").replace("p_n", "p.n"),
    "windows": b"\xef\xbb\xbf" + SALT.replace("\n", " \r\n").replace(" 0 ", "\t0\t").encode(),
    "latin-1": SALT.replace("data_x", "data_x\n_publ_author_name Müller # Å").encode("latin-1"),
    "no quotes": SALT.replace("'", ""),
    "curly quotes": SALT.replace(" '", " \u2018").replace("'\n", "\u2019\n"),
    "no data_": SALT.replace("data_x\n", ""),
    "one line": SALT.replace("\n_cell", " _cell").replace("\n_atom", " _atom"),
    "comments": SALT.replace("\n", " # was _cell_length_a 5\n\n"),
    "broken title": SALT + "_publ_section_title 'It's\nloop_\n_a\n_b\n1\n_journal_year\n",
    "text field": SALT + "_shelx_res_file\n;\ndata_y\n_cell_length_a 9\n;\n",
    "repeated tag": SALT + "_cell_length_a 4.158\n",
    "wrapped rows": SALT.replace("+ 0 0 0", "+\n0 0 0"),
    "fractions": SALT.replace(" 0.5", " 1/2").replace(" .5", " 5E-1"),
    "defaults": SALT.replace("0 0 0", ". . .").replace(".5 1", ".5 ."),
    "uncertainties": SALT.replace("4.158", "4.158(12)").replace(" 0.5", " 0.50(3)"),
    "global block": "data_global\n_journal_year 1999\n" + SALT,
    "empty blocks": NO_ATOMS + SALT + NO_ATOMS,
    "published cell": "".join(
        SALT.replace("data_x", f"data_sd1-{kind}")
        for kind in ("standardized_unitcell", "published_cell")
    ),
    "crystal system": re.sub(r"_cell_(angle|length_[bc]).*", "", SALT)
    + "_symmetry_cell_setting cubic",
}


@pytest.mark.parametrize("edit", EDITS)
def test_however_it_was_written(read, edit):
    assert read(SALT).composition == Composition({"Li+": 2, "Fe3+": 2, "O2-": 4})
    assert_same(read(EDITS[edit]), read(SALT))


def test_operations_without_their_quotes(read):
    listed = operations("F m -3 m").replace(",", ", ").replace("x+1/2", "X+0.5")
    assert len(read(salt(group="", more=listed))) == 8


@pytest.mark.parametrize(
    ("label", "formula", "element"),
    [
        ("AlT1", "", "Al"),
        ("MgM(2)", "", "Mg"),
        ("CA1", "", "Ca"),
        ("CA1", "C", "C"),
        ("PT1", "P", "P"),
        ("Co1", "", "Co"),
        ("fe1", "", "Fe"),
        ("Oeq", "", "O"),
        ("Wat3", "", "O"),
        ("OH1", "", "O"),
        ("O-H", "", "O"),
        ("NH4", "", "N"),
        ("HN1", "", "H"),
        ("D2", "", "D"),
    ],
)
def test_elements_from_labels(read, label, formula, element):
    more = f"_chemical_formula_sum {formula}" if formula else ""
    site = read(salt(f"{label} 0 0 0 .5", more=more, columns=LABELLED))[0]
    assert [kind.name for kind in site.species] == [element] and site.label == label


def test_a_mixed_type(read):
    site = read(salt("M1 '0.8Nb + 0.2Zr' 0 0 0 1"))[0]
    assert site.species == Composition({"Nb": 0.8, "Zr": 0.2})


@pytest.mark.parametrize(
    ("types", "listed", "expected"),
    [
        ("Fe Fe O", "Fe1 3; Fe2 2; O1 -2", "Fe3+ Fe2+ O2-"),
        ("Fe2.9+ Fe2.9+ O2-", "Fe1 +3; Fe2 +2", "Fe3+ Fe2+ O2-"),
        ("Fe Fe O", "Fe1 3", "Fe3+ Fe O"),
        ("Fe3+ Fe+2 O", "", "Fe3+ Fe2+ O"),
        ("Fe3+ Fe2+ O", "Fe3+ 3; Fe2+ ?; O .", "Fe3+ Fe2+ O"),
        ("Fe2+ Fe2+ O2-", "Fe2+ 2.5", "Fe2.50+ Fe2.50+ O2-"),
        ("Fe Fe O", "Fe3+ 3; O -2", "Fe3+ Fe3+ O2-"),
        ("Fe Fe O", "Fe3+ 3; Fe2+ 2; O 0", "Fe Fe O0+"),
    ],
)
def test_charges_are_those_that_the_file_states(read, types, listed, expected):
    atoms = "Fe1 {} 0 0 0 .06(2); Fe2 {} 0 0 0 .9; O1 {} .5 .5 .5 1".format(*types.split())
    structure = read(salt(atoms, more=charges(listed) if listed else ""))
    rows = json.loads(json.dumps(structure.properties[ROWS]))
    first, second, third = expected.split()
    assert rows == {
        "Fe1": {"species": first, "occupancy": 0.06, "uncertainty": 0.02},
        "Fe2": {"species": second, "occupancy": 0.9, "uncertainty": None},
        "O1": {"species": third, "occupancy": 1, "uncertainty": None},
    }
    assert set(map(str, structure.composition)) == {first, second, third}
    assert set(structure.labels) == {"Fe1/Fe2", "O1"}


def test_a_host_with_only_some_charges_gets_a_warning(saved):
    with pytest.warns(UserWarning, match="none to O, which will have 0"):
        load_structure(saved(SALT.replace("O2-", "O")))


def test_an_ordered_crystal_has_charges_in_its_types_only_to_tell_ions_apart(read):
    assert read(salt("Fe1 Fe2+ 0 0 0 1; O1 O2- .5 .5 .5 1"))[0].specie == Element("Fe")
    both = read(salt("Fe1 Fe2+ 0 0 0 1; Fe2 Fe3+ .5 .5 .5 1"))
    assert {kind.oxi_state for kind in both.species} == {2, 3}


@pytest.mark.parametrize("thirds", ["0.3333 0.6666", ".333 .667", "0.33 0.67", "0.33300 0.66600"])
@pytest.mark.parametrize("a", [2.83, 25])
def test_rounded_special_positions(read, thirds, a):
    structure = read(cif(f"{a} {a} 5 90 90 120", "P -3 m 1", f"Na1 Na {thirds} 0.19 0.25"))
    assert structure.composition == Composition({"Na": 0.5})
    assert places(structure.frac_coords) == places([[1 / 3, 2 / 3, 0.19], [2 / 3, 1 / 3, 0.81]])


@pytest.mark.parametrize(
    ("x", "share", "sites", "atoms"),
    [("0.024", 0.25, 4, 1), ("0.008", 0.25, 1, 1), ("0.008", 1, 1, 1), ("0.002(3)", 0.25, 1, 0.25)],
)
def test_split_sites_keep_their_atoms(read, x, share, sites, atoms):
    structure = read(cif("4 4 4.1", "P 4 m m", f"Pb1 Pb {x} {x} 0 {share}; O1 O .5 .5 .5 .9"))
    assert (len(structure) - 1, structure.composition["Pb"]) == (sites, atoms)
    assert ("Pb1 by" in notes(structure)) == (sites == 1)


@pytest.mark.parametrize(
    ("place", "share", "sites"),
    [(".5 .5 .545", 0.5, 1), (".515 .5 .56", 0.125, 1), (".5 .5 .5", 0.5, 2)],
)
def test_nearly_shared_sites_hold_one_atom(read, saved, place, share, sites):
    atoms = f"Sc1 Sc3+ .5 .5 .56 .5; Nb1 Nb5+ {place} {share}; Pb1 Pb2+ 0 0 0 1"
    text = cif("4.03 4.03 4.14", "P 4 m m", f"{atoms}; O1 O2- .5 .5 .09 1; O2 O2- .5 0 .61 1")
    assert len(read(text)) == 4 + sites and ("Sc1/Nb1" in read(text).labels) == (sites == 1)
    ordered = cg.order(saved(text), supercell=(2, 1, 1), workers=1).structure
    assert ordered.composition.element_composition == Composition("Pb2 Sc Nb O6")
    assert np.sort(ordered.distance_matrix)[:, 1].min() > 1.5


def test_sites_of_a_structure_that_coincide_are_named():
    sites = [[0, 0, 0], [0, 0, 0.01], [0.5, 0.5, 0.5]]
    crystal = Structure(
        4 * np.eye(3), [{"Na+": 0.5}, {"K+": 0.5}, "Cl-"], sites, labels=["A1", "A2", "Cl1"]
    )
    with pytest.raises(InputError, match=r"0.04 A apart: A1 at \[0.0, 0.0, 0.0\], and A2"):
        cg.order(crystal, supercell=(2, 1, 1))


METALS = "Mn1 Mn 0 0 0 .5 0; Ni1 Ni 0 0 0 .5 0"
HYDROXIDES = {
    "O1": (f"{METALS}; O1 O 1/3 2/3 .22 1 1", ""),
    "OH1": (f"{METALS}; OH1 O 1/3 2/3 .22 1 0", ""),
    "O2": (f"{METALS}; O2 O 1/3 2/3 .22 1 0", "_chemical_formula_sum 'H2 Mn0.5 Ni0.5 O2'"),
    "O3": (f"{METALS}; O3 O 1/3 2/3 .22 1 0; H1 H ? ? ? 1 0", ""),
}


@pytest.mark.parametrize("label", HYDROXIDES)
def test_hydrogen_is_not_lost(saved, label):
    atoms, more = HYDROXIDES[label]
    path = saved(layered(atoms, more=more, columns=f"{TYPED} attached_hydrogens"))
    for given in None, {"O": -2}:
        with pytest.raises(InputError, match=f"hydrogen.* has no position.*{label}.* -1 for OH"):
            cg.order(path, supercell=(2, 1, 1), charges=given)
    result = cg.order(path, supercell=(2, 1, 1), charges={label: -1, "Mn": 2}, workers=1)
    assert result.structure.composition == Composition({"Mn2+": 1, "Ni2+": 1, "O-": 4})
    assert "has no position, and is left out" in " ".join(result.notes)


def test_hydrogen_that_has_a_position(read):
    atoms = f"{METALS}; OH1 O 1/3 2/3 .22 1 1; H1 H 1/3 2/3 .41 1 0"
    structure = read(layered(atoms, columns=f"{TYPED} attached_hydrogens"))
    assert structure.composition == Composition("Mn0.5 Ni0.5 O2 H2") and not notes(structure)
    hydride = read(salt("O1 O 0 0 0 .75; H1 H 0 0 0 .25"))
    assert hydride.composition == Composition("O3 H")
    heavy = read(salt("O1 O 0 0 0 1; D1 D .5 .5 .5 1", more="_chemical_formula_sum 'D O'"))
    assert {kind.name for kind in heavy.species} == {"D", "O"}
    assert not notes(read(salt("W1 W 0 0 0 .5; OW1 O .5 .5 .5 1")))


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (salt("Li1 Li 0 0 0 .55(3); Fe1 Fe 0 0 0 .50(3)"), "scaled down to 1: Li1/Fe1"),
        (salt("Li1 Li 0 0 0 .5; Fe1 Fe 0 0 0 0"), "left out: Fe1"),
        (SALT.replace("0 0 0 0.5", "0 0 0 0.3", 1), "give Fe2 Li1.2 O4, and disagree"),
        (SALT.replace("length_c 4.158", "length_c 4.3"), "strained by 3.5%"),
        (SALT + "_cell_modulation_dimension 1", "average structure"),
        (
            salt("Li1 Li 0 0 0 .5 8", columns=f"{TYPED} symmetry_multiplicity"),
            "Li1 has 4 and not 8",
        ),
        (salt("S1 S 0 0 0 .5 1; S2 S .5 0 0 .5 2", columns=f"{TYPED} disorder_group"), "groups"),
    ],
    ids=range(7),
)
def test_what_is_changed_or_doubtful_is_noted(read, text, note):
    assert note in notes(read(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SALT + SALT.replace("data_x", "data_y"), r"2 structures \(data_x, data_y\)"),
        (SALT + "_cell_length_a 5", "_cell_length_a is given twice"),
        (SALT.replace("Fe3+ 0 0 0", "Fe3+ 0 0"), "line 18, 'Fe1 Fe3. 0 0 0.5', does not have"),
        (SALT.replace("Fe3+ 0 0 0 0.5", "Fe3+ 0 0 0 0,5"), "occupancy of Fe1 is '0,5'"),
        (SALT.replace("Fe3+ 0 0 0", "Fe3+ ? ? ?"), "Fe1 has no position"),
        (SALT.replace("Fe3+ 0 0 0 0.5", "Fe3+ 0 0 0 0.6"), "Li1/Fe1 sum to 1.1"),
        (SALT.replace("_cell_length_b 4.158", ""), "_cell_length_b is not given"),
        (SALT.replace("length_b 4.158", "length_b 0"), "no volume"),
        (SALT.replace("gamma 90", "gamma 120"), "do not have the symmetry of F m -3 m"),
        (SALT.rpartition("O1")[0], "the cell has Fe2 Li2, and the formula is Fe1 Li1 O2"),
        (
            salt(group="", more="_chemical_formula_sum LiFeO2; _cell_formula_units_Z 2"),
            "no symmetry",
        ),
        (salt(group="", more=f"{HALL} 'Q 9'"), "'Q 9' is not known"),
        (
            salt(group="", more=operations("F m -3 m", 100)),
            "100 symmetry operations are not a group",
        ),
        (salt(more=operations("P 1") + "x,y"), "'x,y' is not a symmetry operation"),
        (salt("Li1 Li 0 0 0 .5", more=operations("P 1")), "listed operations or F m -3 m"),
        (salt("Li1 Li 0 0 0 .5", more=f"{NUMBER} 221"), "F m -3 m or P m -3 m"),
        (spinel("F d -3 m :1"), "F d -3 m:1, full sites of .* are only"),
        (salt("T1 0 0 0 .5", columns=LABELLED), "'T1' is not an element"),
        (salt("Tet1 0 0 0 .5", columns=LABELLED), "'Tet1' is not an element"),
        (salt("VAC 0 0 0 .5", columns=LABELLED), "'VAC' is not an element"),
    ],
    ids=range(20),
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=f"a.cif: .*{message}"):
        read(text)


def test_magnetic_files(read):
    moments = {"magmom": [2, -2]}
    iron = Structure(2.9 * np.eye(3), ["Fe", "Fe"], [[0, 0, 0], [0.5] * 3], site_properties=moments)
    with warnings.catch_warnings(action="ignore"):
        text = str(CifWriter(iron, write_magmoms=True))
    assert [moment[2] for moment in read(text).site_properties["magmom"]] == pytest.approx([2, -2])
    with pytest.raises(InputError, match=r"modulated.*without its moments"):
        read(text + "_cell_modulation_dimension 1\n")


@pytest.mark.parametrize(
    ("text", "supercell", "energy"),
    [
        (salt(group="", more=f"{HALL} '-F 4 2 3'"), (2, 2, 2), -1677.567),
        (spinel("F d -3 m"), (1, 1, 1), -1882.6397),
        (
            layered("Co1 Co3.5+ 0 0 0 1; O1 O2- .3333 .6666 .19 1; Li1 Li+ 0 0 .5 .5"),
            (2, 2, 1),
            -496.5764,
        ),
    ],
    ids=range(3),
)
def test_energies_of_the_crystals_that_are_meant(saved, text, supercell, energy):
    state = cg.order(saved(text), supercell=supercell, workers=1).orderings[0]
    assert state.total_energy == pytest.approx(energy, abs=1e-3)
    assert EwaldSummation(state.structure).total_energy == pytest.approx(energy, abs=1e-3)
