"""Write the JSON files in this folder: CASM 2 basis sets, and energies from CASM's own code.

Run it in an environment with casm-bset 2.2, libcasm-clexulator and a C++ compiler:

    CASM_PREFIX=$(python -m libcasm.casmglobal --prefix) python generate.py

Each file has a basis.json, random coefficients, and the energy per cell that the compiled
clexulator gives for three random occupations of a 3 x 2 x 2 supercell.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from casm import bset
from libcasm import clexulator, configuration, xtal

FCC = [[0, 2, 2], [2, 0, 2], [2, 2, 0]]
HCP = [[3, 0, 0], [-1.5, 1.5 * 3**0.5, 0], [0, 0, 4.7]]
SKEWED = [
    {"sublat_indices": [0], "composition": {"Li": 0.5, "Mn": 0.25, "Ti": 0.15, "Va": 0.1}},
    {"sublat_indices": [1], "composition": {"Mg": 1.0}},
    {"sublat_indices": [2], "composition": {"O": 0.8, "F": 0.2}},
]
CASES = {
    "binary": (FCC, {(0, 0, 0): "Cu Au"}, [4.1, 2.9], "occupation"),
    "two_binaries": (FCC, {(0, 0, 0): "Na Va", (0.5, 0.5, 0.5): "F Cl"}, [2.9, 2.9], "chebychev"),
    "ternary": (FCC, {(0, 0, 0): "Cu Ag Au"}, [4.1, 2.9, 2.9], "chebychev"),
    "reordered": (
        HCP,
        {(1 / 3, 2 / 3, 0.25): "Mg Zn Cd", (2 / 3, 1 / 3, 0.75): "Zn Cd Mg"},
        [3.1, 3.1],
        "occupation",
    ),
    "quaternary": (
        FCC,
        {(0, 0, 0): "Li Mn Ti Va", (0.25, 0.25, 0.25): "Mg", (0.5, 0.5, 0.5): "O F"},
        [2.9, 2.9],
        SKEWED,
    ),
}


def generate(cell, sites, cutoffs, functions, folder):
    occupants = [names.split() for names in sites.values()]
    lattice = xtal.Lattice(np.array(cell, dtype=float).T)
    prim = configuration.Prim(xtal.Prim(lattice, np.array(list(sites), dtype=float).T, occupants))
    specs = bset.make_clex_basis_specs(
        prim, max_length=[0, 0, *cutoffs], occ_site_basis_functions_specs=functions
    )
    source, _, neighbours = bset.write_clexulator(prim, specs, folder, project_name=folder.name)
    basis = json.loads((folder / "basis.json").read_text())
    for orbit in basis["orbits"]:
        orbit["prototype"] = {"sites": orbit["prototype"]["sites"]}

    compiled = clexulator.make_clexulator(str(source), neighbours)
    supercell = configuration.Supercell(prim, np.diag([3, 2, 2]))
    lists = clexulator.SuperNeighborList(supercell.transformation_matrix_to_super, neighbours)
    convert = supercell.site_index_converter.integral_site_coordinate
    coordinates = [convert(n).to_list() for n in range(supercell.n_sites)]
    random = np.random.default_rng(0)
    ecis = random.normal(size=compiled.n_functions()).round(4)
    states = []
    for _ in range(3):
        state = configuration.Configuration(supercell)
        codes = [int(random.integers(len(occupants[b]))) for b, *_ in coordinates]
        state.set_occupation(codes)
        correlations = clexulator.Correlations(lists, compiled, state.dof_values)
        energy = float(ecis @ correlations.per_unitcell(correlations.per_supercell()))
        names = [occupants[b][code] for (b, *_), code in zip(coordinates, codes, strict=True)]
        states.append({"occupants": names, "energy": energy})
    pairs = list(enumerate(ecis.tolist()))
    return {"basis": basis, "eci": pairs, "sites": coordinates, "states": states}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name, case in CASES.items():
            data = generate(*case, Path(scratch, name))
            Path(__file__).with_name(f"{name}.json").write_text(json.dumps(data) + "\n")
