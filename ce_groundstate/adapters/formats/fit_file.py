"""The expansion in a file that `Fit.save` wrote. `fitting/file.py` adds its training set."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...building.model import Model
from ...exceptions import InputError
from ...model.correlations import Correlator
from ...model.hamiltonian import Hamiltonian
from ..format import UnknownFile, WithEcis
from ..parsing.text import Node, read_json
from .model_file import model_data, read_model_file

FORMAT = "ce-groundstate-fit"
VERSION = 1


def expansion_data(functions: Sequence[Hamiltonian], ecis: Sequence[float]) -> dict[str, Any]:
    """Each ECI is the coefficient of every monomial of its orbit, or the Ewald factor."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "host": model_data(Hamiltonian(functions[0].lattice, {})),
        "orbits": [
            {"eci": eci, "ewald": f.ewald, "terms": [[list(x) for x in m] for m in f.terms]}
            for f, eci in zip(functions, ecis, strict=True)
        ],
    }


def read_expansion(data: Any, source: str) -> tuple[list[Model], list[float]]:
    """The inverse of `expansion_data`."""
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f"{source} is not a saved fit of ce-groundstate. For any other, use load.")
    root = Node(data, source)
    if (version := root.member("version").integer()) not in range(1, VERSION + 1):
        raise InputError(
            f"{source} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade ce-groundstate."
        )
    host = {key: node.value for key, node in root.member("host").members().items()}
    if not (orbits := root.member("orbits").elements()):
        raise root.error("it has no orbits. Save the fit again.")
    functions = []
    for orbit in orbits:
        terms = [[term.value, 1.0] for term in orbit.member("terms").elements()]
        own = {"terms": terms, "ewald": orbit.member("ewald").real()}
        functions.append(read_model_file(host | own, orbit.place))
    return functions, [orbit.member("eci").real() for orbit in orbits]


def is_fit_file(file: UnknownFile) -> bool:
    """Whether a file says that it is one."""
    return isinstance(file.json, dict) and file.json.get("format") == FORMAT


def load_fit_file(path: Path) -> WithEcis:
    """The ECIs in a saved fit."""
    functions, ecis = read_expansion(read_json(path), str(path))
    orbits = Correlator(functions)

    def model_for(given: Sequence[float]) -> Model:
        total = orbits.combination(np.array(given))
        return Model(total.lattice, total.terms, total.ewald)

    return ecis, model_for
