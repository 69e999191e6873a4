"""Finding a CASM fit, whose files may lie side by side or be spread over a project's folders."""

from __future__ import annotations

import re
from pathlib import Path

from ....exceptions import InputError
from ...format import UnknownFile, refuse_several
from ...parsing.text import list_files, plain_name

_IN_A_PROJECT = "cluster_expansions/clex.*/*/*/*/eci.*/eci.json"
_NAMED_ECI = re.compile(r"(?<![a-z])ecis?(?![a-z])")  # and not "species"


def is_casm_file(file: UnknownFile) -> bool:
    """Whether a file looks like an eci.json or a basis.json."""
    data = file.json
    if isinstance(data, list):
        return bool(data) and all(isinstance(pair, list) and len(pair) == 2 for pair in data)
    return isinstance(data, dict) and (
        "cluster_functions" in data
        or ("orbits" in data and bool({"site_functions", "bspecs"} & data.keys()))
    )


def fits_in(folder: Path) -> list[Path]:
    """The files of ECIs in a folder, or in the project whose root it is."""
    return [*filter(_holds_ecis, list_files(folder)), *sorted(folder.glob(_IN_A_PROJECT))]


def _holds_ecis(path: Path) -> bool:
    """The name counts too, since any list of pairs looks like the ECIs of CASM 2."""
    file = UnknownFile(path)
    if not (file.name.endswith(".json") and "eci" in file.name):
        return False
    try:
        return is_casm_file(file) or file.name == "eci.json"
    except InputError:
        # Broken ECIs may be any program's. To pass over them could select an older fit.
        if _NAMED_ECI.search(file.name):
            raise
        return False


def main_file_of(path: Path) -> Path:
    """The file of ECIs that goes with a prim.json or a basis.json, which may hold them itself."""
    folder = path.parent
    if folder.name == ".casm":
        folder = folder.parent
    if fits := fits_in(folder):
        refuse_several(folder, [(fit, "CASM") for fit in fits])
        return fits[0]
    if plain_name(path) == "basis.json":
        return path
    raise InputError(
        f"{path} describes a crystal, but there is no eci.json beside it or under "
        "cluster_expansions. Give the path of the eci.json."
    )
