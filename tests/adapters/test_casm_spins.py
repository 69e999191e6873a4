"""Occupants that a prim declares, and symmetry that reverses their spins."""

import json

import numpy as np
import pytest
from pymatgen.core import Structure

import ce_groundstate as cg
from ce_groundstate.crystal.structures import to_structure
from ce_groundstate.model.ordering import Ordering
from tests.reference import INPUTS

SPINS = {
    name: {"name": "Mn", "properties": {"Cmagspin": {"value": [spin]}}}
    for name, spin in (("Mnup", 1), ("Mndown", -1))
}


def load(
    tmp_path, sites, species, mult, functions=None, formula="\\phi_{0,0}(s_{0})", cluster=None
):
    """A fit with an ECI of 1 on one function, by default that of the first site's last occupant."""
    prim = {
        "basis": [{"coordinate": at, "occupants": names} for at, names in sites],
        "coordinate_mode": "Fractional",
        "lattice_vectors": np.diag([4, 5, 6]).tolist(),
        "species": species,
    }
    bases = [
        {
            f"\\phi_{{{b},{f}}}": dict(zip(names, values, strict=True))
            for f, values in enumerate(functions or [(0, 1)])
        }
        if len(names) > 1
        else None
        for b, (_, names) in enumerate(sites)
    ]
    orbit = {
        "prototype": {"sites": cluster or [[0, 0, 0, 0]]},
        "mult": mult,
        "cluster_functions": [{"\\Phi_{0}": formula, "eci": 1}],
    }
    site_functions = [{"occ": {"basis": basis}} for basis in bases]
    data = {"prim": prim, "site_functions": site_functions, "orbits": [orbit]}
    (tmp_path / "eci.json").write_text(json.dumps(data))
    return cg.load(tmp_path / "eci.json")


def symbols(model):
    structure = to_structure(model, Ordering(np.diag([2, 1, 1]), (0, 1)), stand_ins=True)
    return [kind.symbol for kind in structure.species]


def test_an_occupant_is_the_atom_that_the_prim_declares(tmp_path):
    model = load(tmp_path, [([0, 0, 0], ["Mnup", "Mndown"])], SPINS, 1)
    assert model.lattice.names == ("Mnup", "Mndown") and symbols(model) == ["Mn", "Mn"]
    species = {"B": {"atoms": [{"name": "Ni"}]}, "hole": {"name": "Va"}}
    assert symbols(load(tmp_path, [([0, 0, 0], ["B", "hole"])], species, 1)) == ["Ni"]


@pytest.mark.parametrize(
    ("first", "second", "energies"),
    [
        (["Li", "Va"], ["Li", "Va"], [[0, 0.5], [0.5, 1]]),
        (["Li", "Mnup"], ["Mndown", "Li"], [[0.5, 0], [1, 0.5]]),
        (["Mnup", "Mndown"], ["Mnup", "Mndown"], [[0.5, 0], [1, 0.5]]),
    ],
)
def test_sites_that_only_time_reversal_relates(tmp_path, first, second, energies):
    sites = [([0, 0, 0], first), ([0.5, 0, 0], second)]
    sites += [([0, 0.3, 0], ["Mnup"]), ([0.5, 0.3, 0], ["Mndown"])]
    model = load(tmp_path, sites, SPINS, 2)
    for occupation in np.ndindex(2, 2):
        assert (
            2 * model.energy_of(Ordering(np.eye(3), occupation)) == np.array(energies)[occupation]
        )


def test_averaging_a_rounded_function_is_not_silent(tmp_path):
    formula = (
        "0.7071\\phi_{0,0}(s_{0})\\phi_{0,1}(s_{1})+0.70711\\phi_{0,1}(s_{0})\\phi_{0,0}(s_{1})"
    )
    sites, pair = [([0, 0, 0], ["Cu", "Ag", "Au"])], [[0, 0, 0, 0], [0, 1, 0, 0]]
    with pytest.warns(UserWarning, match="by at most 5.0e-06 eV"):
        load(tmp_path, sites, {}, 1, [(0, 1, 0), (0, 0, 1)], formula, pair)


def test_named_spins_from_casm():
    assert set(symbols(cg.load(INPUTS / "casm-named-spins"))) == {"Li", "Mn", "O"}


def test_an_antiferromagnet_has_the_energies_that_casm_gives():
    model = cg.load(INPUTS / "casm-antiferromagnet")
    expected = json.loads((INPUTS / "casm-antiferromagnet" / "expected.json").read_text())
    for names, energy in expected["states"]:
        structure = Structure(
            expected["cell"],
            [name[:2].replace("Va", "X") for name in names],
            expected["cart"],
            coords_are_cartesian=True,
            site_properties={"species_name": names},
        )
        assert model.energy(structure) == pytest.approx(energy, abs=1e-12)
