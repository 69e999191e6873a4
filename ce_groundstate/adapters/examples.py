"""The example that comes with the package: a fit, and the orderings that it was trained on."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..crystal.structures import ideal_atoms
from ..exceptions import InputError
from ..model.lattice import as_matrix
from ..model.ordering import Ordering
from .formats.model_file import load_model_file

if TYPE_CHECKING:
    from ase import Atoms

PREFIX = "example:"
_FOLDER = Path(__file__).resolve().parents[1] / "examples"


def example_path(name: str) -> Path:
    """The model file of an example, such as ``example:naxnio2``."""
    examples = {PREFIX + path.stem: path for path in sorted(_FOLDER.glob("*.json"))}
    if name not in examples:
        raise InputError(f"There is no {name}. The examples are: {', '.join(examples)}.")
    return examples[name]


def example_training() -> list[tuple[Atoms, float]]:
    """The 400 Na/vacancy orderings to which ``example:naxnio2`` was fitted.

    The energies come from the machine-learned potential CHGNet. They are not DFT.

    Returns
    -------
    list of (Atoms, float)
        Each ordering on the ideal lattice, with ``X`` for a vacancy as icet wants it, and its
        formation energy from NiO2 and NaNiO2. That is in eV per active site, or per formula unit.
        ``atoms.info["energy_ev_per_formula_unit"]`` is the total energy, which voltages need.
        The list can be given wherever a ``training`` set is asked for.

    Examples
    --------
    >>> training = example_training()
    >>> atoms, energy = training[3]
    >>> len(training), atoms.get_chemical_formula(), round(energy, 3)
    (400, 'NaNi2O4X', -0.196)
    """
    path = example_path(f"{PREFIX}naxnio2")
    lattice = load_model_file(path).lattice
    codes = {"N": lattice.names.index("Na"), ".": lattice.names.index("Vac")}
    rows = list(csv.DictReader(path.with_suffix(".csv").read_text("utf-8").splitlines()))

    x = np.array([row["occupation"].count("N") / len(row["occupation"]) for row in rows])
    totals = np.array([float(row["energy_ev_per_formula_unit"]) for row in rows])
    formation = totals - x * totals[x == 1].min() - (1 - x) * totals[x == 0].min()

    training = []
    for row, total, energy in zip(rows, totals.tolist(), formation.tolist(), strict=True):
        supercell = as_matrix(np.array(row["supercell"].split(), dtype=int).reshape(3, 3))
        occupation = tuple(codes[mark] for mark in row["occupation"])
        atoms = ideal_atoms(lattice, Ordering(supercell, occupation))
        atoms.info["energy_ev_per_formula_unit"] = total
        training.append((atoms, energy))
    return training
