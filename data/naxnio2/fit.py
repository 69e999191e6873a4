"""Repeat the Na_xNiO2 fit, check it against naxnio2.ce, and write the model file. Needs icet."""

from pathlib import Path

import ase.io
import numpy as np
from icet import ClusterExpansion, ClusterSpace

from ce_groundstate.adapters.examples import example_path, example_training
from ce_groundstate.adapters.formats.icet import read_fit
from ce_groundstate.adapters.load import load

HERE = Path(__file__).resolve().parent
OUTPUT = example_path("example:naxnio2")
CUTOFFS = [7.9, 5.95, 5.2]  # angstrom, for pairs, triplets and quadruplets
END_MEMBER_WEIGHT = 10
ROUNDING = 1e-5  # eV per formula unit: the last digit of the training energies


def fit() -> tuple[ClusterExpansion, float]:
    """The least-squares fit, and its leave-one-out error in eV per formula unit."""
    host = ase.io.read(HERE / "POSCAR")
    space = ClusterSpace(host, CUTOFFS, [["Na", "X"], ["Ni"], ["O"], ["O"]])
    structures, formation = zip(*example_training(), strict=True)
    vectors = np.array([space.get_cluster_vector(atoms) for atoms in structures])
    mixed = [{"Na", "X"} <= set(atoms.symbols) for atoms in structures]
    weights = np.where(mixed, 1, END_MEMBER_WEIGHT)
    solver = np.linalg.pinv(weights[:, None] * vectors) * weights
    parameters = solver @ formation
    left_out = (vectors @ parameters - formation) / (1 - np.diag(vectors @ solver))
    # icet's energies are per site, inactive ones included.
    return ClusterExpansion(space, parameters / len(host)), float(np.sqrt(np.mean(left_out**2)))


def main(output: Path = OUTPUT) -> None:
    """Save the model of naxnio2.ce, once the fit has been reproduced from its training set."""
    expansion, error = fit()
    saved = HERE / "naxnio2.ce"
    sites = len(expansion.get_cluster_space_copy().primitive_structure)
    difference = sites * np.abs(expansion.parameters - read_fit(saved).parameters).max()
    print(f"{len(expansion)} parameters, leave-one-out error {1000 * error:.1f} meV/formula unit")
    print(f"largest difference from the parameters of naxnio2.ce: {difference:.1e} eV/formula unit")
    if difference > ROUNDING:
        raise SystemExit("The fit no longer matches naxnio2.ce. Write that file again first.")
    # The saved fit, not this one, so that the .ce and the JSON file are one and the same model.
    load(saved).save(output)


if __name__ == "__main__":
    main()
