"""What the benchmarks share."""

import os
import re
import time
from pathlib import Path

import ce_groundstate as cg
from ce_groundstate.solver.runtime.processes import POOL

REPOSITORY = Path(__file__).resolve().parents[1]
REFERENCE = REPOSITORY.parent / "shared" / "reference"
FITS = {
    "Sr(Ti,Nb)O3": "atat-srtio3-nb",
    "Si-Ge": "casm-sige",
    "LiNiO2": "smol-lixnio2/basic_ce.mson",
    "LiNiO2 with Ewald": "smol-lixnio2/basic_ce_ewald.mson",
}
HARD_FITS = {
    "Li-Mn-O": "lmo-rocksalt/fit.mson.gz",
    "Pd-Pt-Ag": "icet-pdptag/pdptag.ce",
    "Ag-Pd": "icet-agpd/agpd.ce",
    "NASICON": "nasicon/model.json",
    "Zr-N": "casm-zrn",
    "Zr-O": "casm-zro",
    "Hf-N-O": "many-species/hfno.json.gz",
    "fcc6": "many-species/fcc6.json.gz",
    "drx7": "many-species/drx7.json.gz",
}


def fit_path(name):
    """Where someone else's fit is. Raises FileNotFoundError, which skips a benchmark."""
    if not (path := REFERENCE / (FITS | HARD_FITS)[name]).exists():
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


def gigabytes(measure):
    """Of this process and its workers together: "VmRSS" now, or "VmHWM" at each one's peak."""
    total = 0
    for pid in [os.getpid(), *(worker.process.pid for worker in POOL.workers if worker.alive)]:
        total += int(re.search(rf"{measure}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
    return total / 2**20


def status(result):
    return "proven" if result.proven else f"gap {1000 * result.gap:.3f} meV"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
