"""The outcome of a VASP run: its last structure and energy, if it finished and converged."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
from monty.io import zopen

from ..adapters.parsing.text import plain_name
from ..exceptions import InputError

_NAME = re.compile(r"(vasprun.*\.xml|outcar)(\.relax\d+)?")  # custodian numbers its relaxations
_MOMENTS = r"magnetization \({}\)\s+# of ion.*\n-+\n((?: *\d+ .*\n)+)"
_RELAXATIONS = ("1", "2", "3")  # values of IBRION

_ELECTRONS = "Its last electronic loop did not converge within NELM steps. Run it again."
_IONS = "Its relaxation stopped before it converged. Continue it from the CONTCAR."


class Unfinished(InputError):
    """A calculation that may yet give an energy."""


def is_output(path: Path) -> bool:
    """Whether a file that the user named is a vasprun.xml or an OUTCAR, perhaps renamed."""
    return "outcar" in plain_name(path) or ".xml" in plain_name(path)


def runs_among(files: list[Path]) -> list[Path]:
    """One file for each run in a folder: the last of each series, and rather XML than an OUTCAR."""
    outputs = [path for path in files if _NAME.fullmatch(plain_name(path))]
    outputs.sort(key=lambda path: (not _stage(path), len(_stage(path)), _stage(path)))
    last = {plain_name(path).removesuffix(_stage(path)): path for path in outputs}
    outcar = last.pop("outcar", None)
    return list(last.values()) or ([outcar] if outcar else [])


def _stage(path: Path) -> str:
    match = _NAME.fullmatch(plain_name(path))
    return (match and match[2]) or ""


def read_run(path: Path, beside: list[Path]) -> tuple[Any, float]:
    """The structure and the energy at zero smearing. The moments come from the run's OUTCAR."""
    name = plain_name(path)
    own = name.replace("vasprun.xml", "outcar")
    outcar = next((p for p in (path, *beside) if plain_name(p) == own and "xml" not in own), None)
    log = ""
    if outcar:
        with zopen(outcar, "rt", encoding="utf-8", errors="replace") as file:
            log = str(file.read())
    if "I REFUSE TO CONTINUE" in log:
        raise InputError("VASP stopped with an error. See the end of its OUTCAR.")
    if finished := "General timing and accounting" in log:
        _check_convergence(log)

    found = None if path == outcar else _from_xml(path, log)
    if found is None and not finished:
        raise Unfinished("It is still running, or was cut short. Wait for it, or run it again.")
    return found or _from_outcar(path, log)


def _check_convergence(log: str) -> None:
    def setting(tag: str) -> str:
        return (re.findall(rf"^ +{tag} *= *(-?\d+)", log, re.MULTILINE) or ["0"])[-1]

    steps = re.findall(r"Iteration *\d+\( *(\d+)\)", log)
    if steps and 0 < int(setting("NELM")) <= int(steps[-1]):
        raise InputError(_ELECTRONS)
    relaxes = setting("IBRION") in _RELAXATIONS and int(setting("NSW")) > 1
    if relaxes and "reached required accuracy" not in log:
        raise InputError(_IONS)


def _from_xml(path: Path, log: str) -> tuple[Any, float] | None:
    """None if the file breaks off."""
    from pymatgen.io.vasp import Vasprun

    try:
        run = Vasprun(path, parse_dos=False, parse_eigen=False, parse_potcar_file=False)
    except (ParseError, SyntaxError, EOFError):  # lxml's errors are SyntaxErrors
        return None
    if not run.converged_electronic:
        raise InputError(_ELECTRONS)
    if not run.converged_ionic and "reached required accuracy" not in log:
        raise InputError(_IONS)
    structure = run.final_structure
    if len(moments := _moments(log)) == len(structure):
        structure.add_site_property("magmom", moments.tolist())
    return structure, float(run.final_energy)


def _from_outcar(path: Path, log: str) -> tuple[Any, float]:
    from ase.io.vasp import read_vasp_out

    stream = io.StringIO(log)
    stream.name = str(path / "text")  # keeps ASE from the CONTCAR, whose constraints do not matter
    atoms = read_vasp_out(stream)
    energy, atoms.calc = atoms.get_potential_energy(), None
    energy += sum(map(float, re.findall(r"P V= *(\S+)", log)[-1:]))  # as vasprun.xml has it
    if len(moments := _moments(log)) == len(atoms):
        atoms.arrays["magmoms"] = moments
    return atoms, energy


def _moments(log: str) -> np.ndarray:
    """Each atom's last moment: a number, or a vector if the run is not collinear."""
    tables = [found[-1] for axis in "xyz" if (found := re.findall(_MOMENTS.format(axis), log))]
    parts = [[float(row.split()[-1]) for row in table.splitlines()] for table in tables]
    return np.array(parts[0]) if len(parts) == 1 else np.transpose(parts)
