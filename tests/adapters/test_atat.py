import itertools
import math
import re

import numpy as np
import pytest

from ce_groundstate import list_ecis, sample_fits
from ce_groundstate.adapters.load import load
from ce_groundstate.adapters.structures.atat import format_str_out, read_str_outs
from ce_groundstate.adapters.structures.load import load_structure
from ce_groundstate.crystal.structures import to_structure
from ce_groundstate.exceptions import InputError
from ce_groundstate.model.ordering import Ordering
from tests.reference import INPUTS, REFERENCE, needs_reference

FCC = "3.8 3.8 3.8 90 90 90\n0 0.5 0.5\n0.5 0 0.5\n0.5 0.5 0\n0 0 0 Cu,Au\n"
CLUSTERS = "1\n0\n0\n\n1\n0\n1\n1.0 1.0 1.0\n\n6\n2.687\n2\n1.0 1.0 1.0\n1.0 0.5 1.5\n\n"
ECIS = "0.5\n0.25\n0.125\n"
CUBIC = "4 4 4 90 90 90\n1 0 0\n0 1 0\n0 0 1\n"
ONE_CELL = np.eye(3)
L11 = Ordering(((2, 0, 0), (0, 1, 0), (0, 0, 1)), (0, 1))


def fit(folder, lattice=FCC, clusters=CLUSTERS, ecis=ECIS, encoding="utf-8"):
    for name, text in (("lat.in", lattice), ("clusters.out", clusters), ("eci.out", ecis)):
        (folder / name).write_bytes(text.encode(encoding))
    return load(folder)


def test_the_first_species_has_spin_minus_one(tmp_path):
    model = fit(tmp_path)
    assert model.lattice.species == (("Cu", "Au"),)
    assert model.energy_of(Ordering(ONE_CELL, (0,))) == 0.5 - 0.25 + 6 * 0.125
    assert model.energy_of(Ordering(ONE_CELL, (1,))) == 0.5 + 0.25 + 6 * 0.125
    # Alternate (111) layers: three bonds in the layer and three out of it.
    assert model.energy_of(L11) == 0.5


def test_samples_are_in_the_order_and_the_signs_of_eci_out(tmp_path):
    fit(tmp_path)
    assert [(row["order"], row["eci"]) for row in list_ecis(tmp_path)] == [
        (0, 0.5),
        (1, 0.25),
        (2, 0.125),
    ]
    assert sample_fits(tmp_path, [[1, 2, 3]]) == [fit(tmp_path, ecis="1 2 3")]


@needs_reference
@pytest.mark.parametrize(("name", "column"), [("atat-tiof2", 2), ("atat-srtio3-nb", 5)])
def test_the_energies_that_atat_printed(name, column):
    folder = REFERENCE / name
    model = load(folder)
    printed = [float(row.split()[column]) for row in (folder / "gs.out").read_text().splitlines()]
    energies = [model.energy(structure) for structure in read_str_outs(folder / "gs_str.out")]
    # eci.out has six decimals, and a cell has up to 95 clusters.
    assert energies == pytest.approx(printed, abs=2e-5)


def trigo(radix, function, species):
    """The functions of van de Walle, Calphad 33, 266 (2009), which he counts from 1."""
    angle = 2 * math.pi * math.ceil((function + 1) / 2) * species / radix
    return -math.cos(angle) if (function + 1) % 2 else -math.sin(angle)


def cubic_images(points):
    """The distinct images of (doubled position, radix, function) under the group of the cube."""
    images = set()
    for axes in itertools.permutations(range(3)):
        for signs in itertools.product((1, -1), repeat=3):
            moved = sorted((tuple(np.array(at)[list(axes)] * signs), *rest) for at, *rest in points)
            shift = np.array(moved[0][0]) // 2 * 2
            images.add(tuple((tuple(at - shift), *rest) for at, *rest in moved))
    return images


def test_five_and_three_species_against_a_direct_sum(tmp_path):
    corner, centre = ("Li", "Mn_pv", "Ti", "Nb", "Vac"), ("O", "F", "S")
    shapes = [
        [(0, 0, 0)],
        [(1, 1, 1)],
        [(0, 0, 0), (1, 1, 1)],
        [(2, 2, 2), (2, 2, 4)],
        [(1, 1, 1), (0, 0, 0), (2, 0, 0)],
        [(1, 1, 1), (3, 1, 1), (3, 3, 1)],
    ]
    random = np.random.default_rng(0)
    orbits, text = [], ""
    for shape in shapes:
        radices = [3 if at[0] % 2 else 5 for at in shape]
        for functions in itertools.product(*(range(radix - 1) for radix in radices)):
            points = list(zip(shape, radices, functions, strict=True))
            if (images := cubic_images(points)) not in orbits:
                orbits.append(images)
                text += f"{len(images)}\n0\n{len(points)}\n"
                text += "".join(
                    f"{x / 2} {y / 2} {z / 2} {m - 2} {f}\n" for (x, y, z), m, f in points
                )
    ecis = random.normal(size=len(orbits)).tolist()
    lattice = CUBIC + f".5 .5 .5 {', '.join(centre)}\n0 0 0 {','.join(corner)}\n"
    model = fit(tmp_path, lattice, text, "\n".join(map(str, ecis)))

    cells = list(itertools.product(range(3), range(2), range(2)))
    state = {}
    for cell in cells:
        state[tuple(2 * np.array(cell) + 1)] = int(random.integers(3))
        state[tuple(2 * np.array(cell))] = int(random.integers(5))
    total = sum(
        eci
        * math.prod(trigo(m, f, state[tuple((at + 2 * cell) % (6, 4, 4))]) for at, m, f in image)
        for eci, images in zip(ecis, orbits, strict=True)
        for image in images
        for cell in np.array(cells)
    )
    assert model.lattice.species == (centre, corner)
    ordering = Ordering(np.diag([3, 2, 2]), tuple(state.values()))
    assert float(model.energy_of(ordering)) == pytest.approx(total / 24, abs=1e-12)


def test_both_coordinate_systems_agree(tmp_path):
    rest = "1 0 0\n0 1 0\n0 0 1\n0 0 0 Li,Vac\n0.3333 0.6667 0.5 O\n0.6667 0.3333 0.5 O\n"
    clusters = "3\n3\n2\n0 0 0\n1 1 0\n\n2\n3\n3\n0 0 0\n1 0 0\n1 1 0\n"
    vectors = [[3, 0, 0], [-1.5, 1.5 * 3**0.5, 0], [0, 0, 5]]
    matrix = "".join(f"{x} {y} {z}\n" for x, y, z in vectors)
    first = fit(tmp_path, "3 3 5 90 90 120\n" + rest, clusters, "1\n2\n")
    second = fit(tmp_path, matrix + rest, clusters, "1 2")
    assert first.terms == second.terms
    assert np.allclose(first.lattice.cell, vectors)
    assert first.energy_of(Ordering(ONE_CELL, (0,))) == 3 * 1 - 2 * 2


def test_the_multiplicities_reveal_a_slight_distortion(tmp_path):
    lattice = "4 4 4.003 90 90 90\n1 0 0\n0 1 0\n0 0 1\n0 0 0 A,B\n"
    model = fit(tmp_path, lattice, "2\n4\n2\n0 0 0\n1 0 0\n1\n4\n2\n0 0 0\n0 0 1\n", "1\n10\n")
    assert model.energy_of(Ordering(np.diag([1, 1, 2]), (0, 1))) == 2 - 10


def noisy(text):
    random = np.random.default_rng(1)
    rows = [row.split() for row in text.splitlines()]
    for row in rows:
        if len(row) >= 3:
            row[:3] = [f"{float(x) + random.choice([-1e-4, 1e-4]):.6f}" for x in row[:3]]
    return "\n".join(map(" ".join, rows))


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8-sig"),
        (lambda text: text.replace("\n", "\r\n"), "utf-16"),
        (lambda text: text.replace(" ", "\t"), "utf-8"),
        (lambda text: "\n" + text.replace("\n", "\n\n"), "utf-8"),
        (lambda text: text.replace("\n\n", "\n").rstrip(), "utf-8"),
        (
            lambda text: re.sub(r"\d\.\d+", lambda x: f"{float(x[0]):E}".replace("E", "D"), text),
            "utf-8",
        ),
        (lambda text: text.replace("Cu,Au", "Cu ; Au"), "utf-8"),
        (noisy, "utf-8"),
    ],
)
def test_how_the_files_were_saved_changes_nothing(tmp_path, change, encoding):
    clean = fit(tmp_path)
    model = fit(tmp_path, change(FCC), change(CLUSTERS), change(ECIS), encoding)
    assert (model.terms, model.lattice.species) == (clean.terms, clean.lattice.species)
    assert len(model.operations) == 48


@needs_reference
@pytest.mark.parametrize("name", ["atat-tiof2", "atat-srtio3-nb"])
def test_noise_changes_no_real_fit(tmp_path, name):
    files = [
        (REFERENCE / name / file).read_text() for file in ("lat.in", "clusters.out", "eci.out")
    ]
    assert fit(tmp_path, *map(noisy, files)).terms == load(REFERENCE / name).terms


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"ecis": "1\n2\n"}, "eci.out has 2 values but .*clusters.out has 3 clusters"),
        ({"ecis": "1\n-nan\n2\n"}, "eci.out, line 2: '-nan' is not a finite"),
        ({"ecis": "0,5\n0,25\n0,1\n"}, "eci.out, line 1: .*point for decimals"),
        ({"ecis": "1 0.5\n2\n"}, "eci.out, line 1: expected one ECI"),
        (
            {"clusters": CLUSTERS.replace("6\n2.", "12\n2.")},
            "line 10: the multiplicity is 12, .* give 6",
        ),
        ({"clusters": CLUSTERS.replace("0.5 1.5", "0.5 1.0")}, "line 14: the point is 1.90 A from"),
        ({"clusters": CLUSTERS.replace("0.5 1.5", "1.0 1.0")}, "line 14: .*already has this site"),
        ({"clusters": CLUSTERS.replace("0.5 1.5", "0.5 1.5 1 0")}, "line 14: .*site of 3 species"),
        ({"clusters": CLUSTERS.replace("0.5 1.5", "0.5 1.5 0 1")}, "line 14: .*0 to 0, not 1"),
        (
            {"clusters": CLUSTERS.replace("0.5 1.5", "0.5 99.5")},
            "line 10: .*over the limit of 60 A",
        ),
        ({"clusters": CLUSTERS.replace("\n2\n", "\n13\n")}, "line 12: .*13 sites, over the limit"),
        ({"clusters": CLUSTERS.replace("\n2\n", "\n1\n")}, "line 14: expected a multiplicity"),
        ({"clusters": CLUSTERS[:-14]}, "ends inside the cluster that begins on line 10"),
        ({"lattice": FCC.replace("Au", "Au,Ag")}, "clusters.out, line 8: .*lat.in allows 3"),
        ({"lattice": FCC.replace("Cu,Au", "Cu")}, "lat.in: The lattice has no active site"),
        ({"lattice": FCC.replace("Au", "Cu")}, "lat.in, line 5: a species is listed twice"),
        ({"lattice": FCC.replace("Cu,Au", "Cu=0.5,Au=0.5")}, "line 5: .*rndstr.in"),
        ({"lattice": FCC.replace("Cu,Au", "1 Cu,Au")}, "line 5: '1' is not the name"),
        ({"lattice": FCC.replace(" Cu,Au", "")}, "line 5: expected three coordinates and then"),
        ({"lattice": FCC.replace("90 90 90", "120 120 120")}, "line 1: .*describe no cell"),
        ({"lattice": FCC.replace("0.5 0.5 0", "0 1 1")}, "line 2: .*no usable volume"),
        (
            {"lattice": FCC.replace(" 90 90 90", "") + "0 0 .5 O\n" * 2},
            "line 5: expected a cell vector",
        ),
        ({"lattice": FCC + "1 0 0 O\n"}, "sites 1 and 2 are at the same place"),
        ({"lattice": FCC[:-12]}, "line 4: the file ends before its first site"),
    ],
)
def test_bad_fits(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        fit(tmp_path, **files)


def test_tables_that_would_fill_the_memory_are_refused_unbuilt(tmp_path):
    chain = "".join(f"{n} 0 0 3 0\n" for n in range(12))
    with pytest.raises(InputError, match="over the limit of 20,000,000"):
        fit(tmp_path, CUBIC + "0 0 0 A,B,C,D,E\n", "3\n44\n12\n" + chain, "1\n")


def test_a_fit_as_large_as_real_ones_is_within_the_limits(tmp_path):
    """250 ECIs, a pair of 16 angstrom, a cluster of 7 sites and 5 species on one site."""
    star = [(0, 0, 0), *np.vstack([2 * np.eye(3, dtype=int), -2 * np.eye(3, dtype=int)]).tolist()]
    clusters = [[(at, 2, 0) for at in star], [((0, 0, 0), 2, 0), ((8, 0, 0), 2, 0)]]
    for at in itertools.islice(itertools.product((3, 5, 7), repeat=3), 16):
        clusters += ([((1, 1, 1), 5, f), (at, 5, g)] for f in range(4) for g in range(4))
    counts = [len(cubic_images(points)) for points in clusters]
    text = "".join(
        f"{count}\n0\n{len(points)}\n"
        + "".join(f"{x / 2} {y / 2} {z / 2} {m - 2} {f}\n" for (x, y, z), m, f in points)
        for count, points in zip(counts, clusters, strict=True)
    )
    model = fit(tmp_path, CUBIC + "0 0 0 O,F\n.5 .5 .5 A,B,C,D,E\n", text, "1\n" * len(clusters))
    expected = sum(
        count * math.prod(trigo(m, f, 1) for _, m, f in points)
        for count, points in zip(counts, clusters, strict=True)
    )
    assert float(model.energy_of(Ordering(ONE_CELL, (1, 1)))) == pytest.approx(expected / 2)


def test_a_reciprocal_space_term_is_not_dropped(tmp_path):
    (tmp_path / "cs.in").write_text("1\n")
    with pytest.raises(InputError, match=r"cs\.in defines ATAT's constituent strain"):
        fit(tmp_path)


def test_str_out_is_a_supercell_of_lat_in_with_its_labels(tmp_path):
    """The cell of this lat.in holds two primitive cells."""
    sites = {(0, 0, 0): "Ti_sv,Vac", (2, 2, 2): "Ti_sv,Vac", (0, 0, 2): "O", (2, 2, 0): "O"}
    lattice = CUBIC + "".join(f"{x / 4} {y / 4} {z / 4} {at}\n" for (x, y, z), at in sites.items())
    model = fit(tmp_path, lattice, "2\n0\n1\n0 0 0\n8\n3.46\n2\n0 0 0\n.5 .5 .5\n", "1\n2\n")
    assert model.lattice.size == 1
    ordering = Ordering(np.diag([3, 1, 1]), (0, 0, 1))
    text = format_str_out(model, ordering)

    rows = [row.split() for row in text.splitlines()]
    numbers = np.array([row[:3] for row in rows], dtype=float)
    cell, points = np.split(numbers[3:] @ numbers[:3], [3])
    assert np.allclose(cell / 4, np.rint(cell / 4))
    assert np.linalg.det(cell) == pytest.approx(3 * 64)
    labels = [row[3] for row in rows[6:]]
    assert sorted(labels) == ["O"] * 6 + ["Ti_sv"] * 4 + ["Vac"] * 2
    for point, label in zip(points, labels, strict=True):
        assert label in sites[tuple(point.round(6) % 4)].split(",")

    (tmp_path / "str.out").write_text(text)
    structure = load_structure(tmp_path / "str.out")
    assert structure.composition.as_dict() == {"Ti": 4, "O": 6}
    assert model.energy(structure) == pytest.approx(float(model.energy_of(ordering)))


@pytest.mark.parametrize("names", ["A,B", "Fe_up,Fe_dn", "Fe+2,Fe-2", "Va,Li"])
@pytest.mark.parametrize("ordering", [L11, Ordering(ONE_CELL, (0,)), Ordering(ONE_CELL, (1,))])
def test_labels_that_are_not_elements_survive_str_out(tmp_path, names, ordering):
    model = fit(tmp_path, FCC.replace("Cu,Au", names))
    (tmp_path / "str.out").write_text(format_str_out(model, ordering))
    assert model.energy(load_structure(tmp_path / "str.out")) == model.energy_of(ordering)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FCC, "line 5: the site lists Cu, Au"),
        (2 * (FCC.replace(",Au", "") + "end\n\n"), "holds 2 structures"),
        ("end\n", "holds no structure"),
    ],
)
def test_bad_str_out(tmp_path, text, message):
    (tmp_path / "str.out").write_text(text)
    with pytest.raises(InputError, match=message):
        load_structure(tmp_path / "str.out")


def test_a_cell_with_less_symmetry_than_its_crystal(tmp_path):
    """fcc in a tetragonal cell of two sites has twice the clusters of the primitive cell."""
    primitive = fit(tmp_path)
    lattice = "3.8 3.8 3.8 90 90 90\n.5 .5 0\n-.5 .5 0\n0 0 1\n0 0 0 Cu,Au\n0 .5 .5 Cu,Au\n"
    clusters = CLUSTERS.replace("\n1\n0\n1\n", "\n2\n0\n1\n").replace("\n6\n", "\n12\n")
    model = fit(tmp_path, lattice, clusters, "1\n0.25\n0.125\n")
    for ordering in (L11, Ordering(((3, 0, 0), (1, 2, 0), (0, 0, 1)), (0, 1, 1, 0, 0, 0))):
        assert model.energy(to_structure(primitive, ordering)) == primitive.energy_of(ordering)
    with pytest.raises(InputError, match="multiplicity is 10"):
        fit(tmp_path, lattice, clusters.replace("\n12\n", "\n10\n"))


def test_a_tetragonal_cell_has_the_energy_that_atat_printed():
    folder = INPUTS / "atat-tetragonal-cell"
    energy = load(folder).energy(load_structure(folder / "str.out"))
    assert energy == pytest.approx(-0.074378, abs=1e-6)


def test_moments_are_labels_of_one_element_and_no_charges(tmp_path):
    model = fit(tmp_path, FCC.replace("Cu,Au", "Fe+2,Fe-2"))
    assert to_structure(model, L11, stand_ins=True).formula == "Fe2"
    assert not any(map(model.lattice.charge, model.lattice.names))


@pytest.mark.parametrize("label", ["Va", "Vac", "vac"])
def test_str_out_spells_a_vacancy_as_lat_in_does(tmp_path, label):
    model = fit(tmp_path, FCC.replace("Au", label))
    assert model.lattice.names == ("Cu", "Vac")
    assert format_str_out(model, L11).split()[-1] == label


def test_two_spellings_of_a_vacancy_are_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="both as Va and as Vac"):
        fit(tmp_path, FCC.replace("Au", "Va") + ".5 .5 .5 Vac\n")


def test_the_fitted_range_is_pointed_out(tmp_path):
    (tmp_path / "crange.in").write_text("1.0*Au <= 0.5\n\n1.0*Au>=0.1\n")
    with pytest.warns(UserWarning, match=r"crange.in: .*'1.0\*Au <= 0.5', '1.0\*Au>=0.1'"):
        fit(tmp_path)
