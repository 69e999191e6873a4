"""What the benchmarks share."""

import time
from pathlib import Path

import ce_groundstate as cg

REPOSITORY = Path(__file__).resolve().parents[1]
REFERENCE = REPOSITORY.parent / "shared" / "reference"
FITS = {
    "Sr(Ti,Nb)O3": "atat-srtio3-nb",
    "Ag-Pd": "icet-agpd/agpd.ce",
    "Zr-O": "casm-zro",
    "Si-Ge": "casm-sige",
    "LiNiO2": "smol-lixnio2/basic_ce.mson",
    "LiNiO2 with Ewald": "smol-lixnio2/basic_ce_ewald.mson",
}


def fit_path(name):
    """Where someone else's fit is. Raises FileNotFoundError, which skips a benchmark."""
    if not (path := REFERENCE / FITS[name]).exists():
        raise FileNotFoundError(f"{name} needs {path}")
    return path


def timed(function, *arguments, **options):
    """A call's result and its seconds."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def solved(function, model, **options):
    """A verified result and the seconds of its search, which includes its own checking."""
    result, seconds = timed(function, model, progress=False, **options)
    cg.verify(result)
    return result, seconds


def warm_up():
    """Load the kernels, so that no measurement pays for it."""
    cg.find_ground_state("example:naxnio2", supercell=(2, 2, 2), composition={"Na": 0.5})


def status(result):
    return "proven" if result.proven else f"gap {1000 * result.gap:.3f} meV"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
