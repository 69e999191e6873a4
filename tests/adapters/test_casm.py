import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest

from ce_groundstate.adapters.load import load
from ce_groundstate.exceptions import InputError
from ce_groundstate.model.ordering import Ordering, sites_of
from tests.reference import REFERENCE, needs_reference

DATA = Path(__file__).parent / "data" / "casm"
ROOT_HALF = math.sqrt(0.5)
FUNCTIONS = [{"Ni": -1.2, "Al": 0.1, "Va": 1.3}, {"Ni": -0.7, "Al": 1.4, "Va": -0.6}]


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(data))
    return path


def prim(key="occupants"):
    return {
        "basis": [
            {"coordinate": [0.5, 0.5, 0.5], key: ["O"]},
            {"coordinate": [0, 0, 0], key: ["Ni", "Al", "Va"]},
        ],
        "coordinate_mode": "Fractional",
        "lattice_vectors": (3 * np.eye(3)).tolist(),
    }


def orbits(phi):
    """Sites, multiplicity, and each function's formula and ECI, on a simple cubic lattice."""
    pair = [[1, 0, 0, 0], [1, 0, -1, 0]]
    mixed = f"\\sqrt{{1/2}}({phi(0, 0)}{phi(1, 1)}+{phi(1, 0)}{phi(0, 1)})"
    return [
        ([], 1, [("1", 0.5)]),
        (pair[:1], 1, [(phi(0, 0), None), (phi(1, 0), -0.3)]),
        (
            pair,
            3,
            [(phi(0, 0) + phi(0, 1), 0.2), (mixed, 0.7), (f"-3/2{phi(1, 0)}{phi(1, 1)}", 0.1)],
        ),
    ]


def version_0():
    functions = [
        {"prototype_function": formula, "prototype": {"sites": sites}, "mult": mult}
        | ({} if eci is None else {"eci": eci})
        for sites, mult, listed in orbits(lambda f, n: f"\\phi_1_{f}(s_{n})")
        for formula, eci in listed
    ]
    basis = {f"\\phi_1_{f}": dict(values) for f, values in enumerate(FUNCTIONS)}
    return {"site_functions": [{"basis": None}, {"basis": basis}], "cluster_functions": functions}


def version_1():
    listed = [
        {
            "prototype": {"sites": sites},
            "mult": mult,
            "cluster_functions": [
                {"\\Phi_{0}": formula} | ({} if eci is None else {"eci": eci})
                for formula, eci in functions
            ],
        }
        for sites, mult, functions in orbits(lambda f, n: f"\\phi_{{1,{f}}}(s_{{{n}}})")
    ]
    basis = {f"\\phi_{{1,{f}}}": dict(values) for f, values in enumerate(FUNCTIONS)}
    sites = [{"occ": {"basis": None}}, {"occ": {"basis": basis}}]
    return {"prim": prim(), "site_functions": sites, "orbits": listed, "fit": {"cv": math.nan}}


@pytest.mark.parametrize("data", [version_0(), version_1()], ids=["0.x", "1.x"])
def test_three_species_against_a_direct_sum(tmp_path, data):
    write(tmp_path / "prim.json", prim("occupant_dof"))
    model = load(write(tmp_path / "eci.json", data))
    assert model.lattice.species == (("Ni", "Al", "Vac"),)

    codes = np.random.default_rng(0).integers(3, size=(4, 3, 2))
    first, second = (np.array(list(values.values()))[codes] for values in FUNCTIONS)
    expected = 0.5 - 0.3 * second.mean()
    for axis in range(3):
        a, b = np.roll(first, 1, axis), np.roll(second, 1, axis)
        pairs = 0.2 * first * a + 0.7 * ROOT_HALF * (first * b + second * a) - 0.15 * second * b
        expected += pairs.mean() / 3
    energy = model.energy_of(Ordering(np.diag(codes.shape), codes.ravel()))
    assert float(energy) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("name", ["binary", "two_binaries", "ternary", "reordered", "quaternary"])
def test_version_2_against_the_code_that_casm_compiles(tmp_path, name):
    case = json.loads((DATA / f"{name}.json").read_text())
    write(tmp_path / "basis.json", case["basis"])
    model = load(write(tmp_path / "eci.json", case["eci"]))
    sites = case["basis"]["prim"]["basis"]
    active = [b for b, site in enumerate(sites) if len(site["occupants"]) > 1]
    supercell = ((3, 0, 0), (0, 2, 0), (0, 0, 2))
    for state in case["states"]:
        names = dict(zip(map(tuple, case["sites"]), state["occupants"], strict=True))
        occupation = [
            model.lattice.species[p].index(names[active[p], i, j, k].replace("Va", "Vac"))
            for i, j, k, p in sites_of(supercell, len(active)).tolist()
        ]
        energy = float(model.energy_of(Ordering(supercell, occupation)))
        assert energy * len(active) == pytest.approx(state["energy"], abs=1e-9)


def test_the_files_of_a_project_are_found(tmp_path):
    fits = tmp_path / "cluster_expansions/clex.formation_energy/calctype.default/ref.default"
    write(tmp_path / "prim.json", prim())
    old = load(write(fits / "bset.default/eci.default/eci.json", version_0()))
    new = load(write(tmp_path / "copy" / "eci.json", version_1()))
    assert old.lattice == new.lattice
    assert old.terms == pytest.approx(new.terms, abs=1e-15)

    (tmp_path / "prim.json").unlink()
    case = json.loads((DATA / "binary.json").read_text())
    write(tmp_path / "basis_sets/bset.new/basis.json", case["basis"])
    assert load(write(fits / "bset.new/eci.a/eci.json", case["eci"])).lattice.names == (
        "Cu",
        "Au",
    )


@needs_reference
def test_the_hull_that_casm_printed_for_zr_o():
    """Each state of clex_gs is the lowest at its composition in cells of its size."""
    path = REFERENCE / "casm-zro" / "eci.json"
    model = load(path)
    states = json.loads(path.read_text())["fit"]["clex_gs"]
    assert len(states) == 7
    for state in states:
        cells = int(state["name"][4])
        oxygens = round(state["comp(a)"] * 2 * cells)
        supercells = [
            ((a, 0, 0), (b, c, 0), (d, e, f))
            for a, c, f in itertools.product(range(1, cells + 1), repeat=3)
            if a * c * f == cells
            for b, d, e in itertools.product(range(a), range(a), range(c))
        ]
        lowest = min(
            model.energy_of(Ordering(supercell, np.isin(range(2 * cells), filled).astype(int)))
            for supercell in supercells
            for filled in itertools.combinations(range(2 * cells), oxygens)
        )
        assert 2 * float(lowest) == pytest.approx(state["clex(formation_energy)"], abs=1e-7)


@needs_reference
def test_pure_silicon_and_germanium_are_signed_sums_of_the_ecis():
    path = REFERENCE / "casm-sige" / "eci.json"
    model = load(path)
    for species, spin in enumerate((-1, 1)):
        expected = sum(
            orbit["cluster_functions"][0].get("eci", 0) * spin ** len(orbit["prototype"]["sites"])
            for orbit in json.loads(path.read_text())["orbits"]
        )
        assert 2 * float(model.energy_of(Ordering(np.eye(3), [species] * 2))) == pytest.approx(
            expected
        )


def test_noise_a_cartesian_prim_and_utf16_change_nothing(tmp_path):
    write(tmp_path / "prim.json", prim())
    clean = load(write(tmp_path / "eci.json", version_0()))
    random = np.random.default_rng(0)
    changed = prim() | {"coordinate_mode": "Cartesian"}
    changed["lattice_vectors"] = (3 * np.eye(3) + random.uniform(-1e-4, 1e-4, (3, 3))).tolist()
    for site in changed["basis"]:
        site["coordinate"] = (3 * (site["coordinate"] + random.uniform(-1e-4, 1e-4, 3))).tolist()
    (tmp_path / "prim.json").write_text(json.dumps(changed, indent="\t"), "utf-16", newline="\r\n")
    model = load(tmp_path / "eci.json")
    assert model.terms == clean.terms
    assert np.allclose(model.lattice.spectators[0][1], 0.5, atol=1e-3)


def test_labels_tell_sublattices_apart(tmp_path):
    data = version_1()
    for site, label in zip(data["prim"]["basis"], (1, 2), strict=True):
        site.update(occupants=["Ni", "Al", "Va"], label=label)
    basis = {f"\\phi_{{0,{f}}}": values for f, values in enumerate(FUNCTIONS)}
    data["site_functions"][0]["occ"]["basis"] = basis
    model = load(write(tmp_path / "eci.json", data))
    energies = [model.energy_of(Ordering(np.eye(3), pair)) for pair in ((0, 0), (1, 0), (0, 1))]
    assert energies[0] == pytest.approx(energies[1], abs=1e-14)
    assert abs(energies[0] - energies[2]) > 0.1


FORMULA = ("orbits", 2, "cluster_functions", 0, "\\Phi_{0}")


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (("prim", "dofs"), {"GLstrain": {}}, r"continuous degrees of freedom \(GLstrain\)"),
        (("prim", "basis", 0, "dofs"), {"disp": {}}, r"basis\[0\].dofs: continuous .*\(disp\)"),
        (("site_functions", 1, "Cmagspin"), {"basis": {}}, r"continuous .*\(Cmagspin\)"),
        (("bspecs",), {"basis_function_specs": {"dofs": ["occ", "Hstrain"]}}, r"\(Hstrain\)"),
        (("bspecs",), {"cluster_specs": {"params": {"phenomenal": {}}}}, "local cluster expansion"),
        (("prim", "species"), {"Al": {"atoms": [{}, {}]}}, "Al is a molecule"),
        (("prim", "species"), {"Ni": {"properties": {"NCmagspin": {}}}}, "Ni has NCmagspin"),
        (("prim", "coordinate_mode"), "Polar", "'Polar' is unknown"),
        (("prim", "lattice_vectors", 2), [3, 3, 0], "no usable volume"),
        (
            ("prim", "basis", 1, "occupants", 1),
            "Co",
            "is for Ni, Al, Va, but the prim allows Ni, Co",
        ),
        (("site_functions",), [{}], "1 sublattices here but 2 in the prim"),
        (("orbits", 2, "mult"), 6, r"orbits\[2\]: the multiplicity is 6, .* give 3"),
        (("orbits", 2, "prototype", "sites", 1), [0, 0, 0, 0], "sublattice 0 .* does not allow"),
        (("orbits", 2, "prototype", "sites", 1), [1, 0, 0, 99], "over the limit of 60 A"),
        (("orbits", 2, "prototype", "sites", 1), [1, 0, 0], "expected an array of 4"),
        ((*FORMULA[:4], "eci"), math.nan, r"functions\[0\].eci: expected a finite number"),
        ((*FORMULA[:4], "eci"), None, "expected a finite number"),
        ((*FORMULA[:4], "ECI"), 1.0, 'Spell it "eci"'),
        (FORMULA, "e_1\\phi_{1,0}(s_{0})", "unexpected 'e_1'"),
        (FORMULA, "print(1)", "unexpected 'print'"),
        (FORMULA, "(\\phi_{1,0}(s_{0})", "unexpected end"),
        (FORMULA, "(" * 5000, r"unexpected '\('"),
        (FORMULA, "1/0", "no finite value"),
        (FORMULA, "\\phi_{1,2}(s_{0})", 'not one of the "site_functions" of site 0'),
        (FORMULA, "\\phi_{1,0}(s_{2})", 'not one of the "site_functions" of site 2'),
        (FORMULA, "[(\\phi_{1})]", "one factor for each of the 2 sites"),
        (FORMULA, "\\phi_{1,0}(s_{0})\\phi_{1,1}(s_{1})", "change when they are exchanged"),
    ],
    ids=range(27),
)
def test_bad_fits(tmp_path, keys, value, message):
    data = owner = version_1()
    for key in keys[:-1]:
        owner = owner[key]
    owner[keys[-1]] = value
    with pytest.raises(InputError, match=f"eci.json.*{message}"):
        load(write(tmp_path / "eci.json", data))


def test_files_that_are_missing_or_from_another_fit(tmp_path):
    with pytest.raises(InputError, match=r"Put the prim\.json of the project beside it"):
        load(write(tmp_path / "eci.json", version_0()))
    with pytest.raises(InputError, match=r"Put the basis\.json"):
        load(write(tmp_path / "eci.json", [[0, 1.0]]))

    basis = write(tmp_path / "basis.json", json.loads((DATA / "binary.json").read_text())["basis"])
    with pytest.raises(InputError, match="a basis set and not a fit"):
        load(write(tmp_path / "eci.json", json.loads(basis.read_text())))
    with pytest.raises(InputError, match="no function 99 among the 5"):
        load(write(tmp_path / "eci.json", [[99, 1.0]]))
    with pytest.raises(InputError, match="function 1 already has a coefficient"):
        load(write(tmp_path / "eci.json", [[1, 1.0], [1, 2.0]]))

    write(tmp_path / "prim.json", prim())
    with pytest.raises(InputError, match=r"prim\.json differs from the prim inside"):
        load(write(tmp_path / "eci.json", [[1, 1.0]]))
