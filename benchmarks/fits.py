"""Real fits and hard cases, each in a process of its own so that its peak memory shows."""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction

import ce_groundstate as cg

from . import models
from .common import FITS, fit_path, row, solved, status, timed, warm_up


def _hull(name, time_limit):
    own = {"Na_xNiO2": lambda: "example:naxnio2", "Cu-Ag-Au": models.copper_silver_gold}
    model = cg.load(own[name]() if name in own else fit_path(name))
    warm_up()
    hull, seconds = solved(cg.find_hull, model, time_limit=time_limit)
    under = next((f"{t:.0f}" for t, _, _, gap in hull.history if gap < 1e-3), "never")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return name, len(hull.states), status(hull), f"{seconds:.1f}", under, f"{peak:.1f}"


def hulls(options):
    """Whole hulls of real fits."""
    row("fit", "states", "result", "seconds", "seconds to 1 meV", "GB")
    for name in options.fits or ("Na_xNiO2", "Cu-Ag-Au", *FITS):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            try:
                row(*fresh.submit(_hull, name, options.time_limit).result())
            except FileNotFoundError as missing:
                row(name, f"skipped: {missing}")


def command_line(options):
    """The README's command on one core, from start to exit, with and without numba's cache."""
    core = {min(os.sched_getaffinity(0))}
    row("numba's cache", "seconds", "GB")
    with tempfile.TemporaryDirectory() as scratch:
        for cache in ("empty", "warm"):
            command = [sys.executable, "-m", "ce_groundstate", "hull", "example:naxnio2"]
            process = subprocess.Popen(
                [*command, "-o", f"{scratch}/{cache}"],
                env=os.environ | {"NUMBA_CACHE_DIR": scratch},
                stdout=subprocess.DEVNULL,
                preexec_fn=lambda: os.sched_setaffinity(0, core),
            )
            (_, _, usage), seconds = timed(os.wait4, process.pid, 0)
            assert cg.load_result(f"{scratch}/{cache}").proven
            row(cache, f"{seconds:.1f}", f"{usage.ru_maxrss / 2**20:.1f}")


def kagome(options):
    """The 24-site chevrons."""
    result, seconds = solved(cg.find_ground_state, models.kagome())
    row(
        f"{result.states[0].sites} sites",
        f"{result.energy:.6f}",
        status(result),
        f"{seconds:.1f} s",
    )


def ternary(options):
    """The Cu-Ag-Au hull against icet's enumeration up to 8 sites."""
    from icet.tools import enumerate_structures

    expansion, species = models.copper_silver_gold(), ["Cu", "Ag", "Au"]
    hull, best = solved(cg.find_hull, expansion)[0], {}
    for atoms in enumerate_structures(expansion.primitive_structure, range(1, 9), species):
        x = tuple(Fraction(atoms.symbols.count(name), len(atoms)) for name in species)
        best[x] = min(best.get(x, 1e9), expansion.predict(atoms))
    above = [
        energy - sum(amount * s.energy for s, amount in hull.at(dict(zip(species, x, strict=True))))
        for x, energy in best.items()
    ]
    row(
        status(hull),
        f"{len(best)} compositions",
        f"least energy above the hull {min(above):.1e} eV",
    )


def time_limits(options):
    """How closely a time limit is kept, and what more time buys, on Ag-Pd."""
    model = cg.load(fit_path("Ag-Pd"))
    row("limit", "seconds", "result")
    for limit in (1, 3, 10, 30):
        hull, seconds = solved(cg.find_hull, model, time_limit=limit)
        row(limit, f"{seconds:.2f}", status(hull))


def workers(options):
    """One worker against two: a hull, shared by facet and cell, and one cell, by subtree."""
    oxide, alloy = cg.load(fit_path("Sr(Ti,Nb)O3")), cg.load(fit_path("Ag-Pd"))
    cell = {"supercell": (2, 3, 7), "composition": {"Pd": 3 / 7}}
    searches = {
        "Sr(Ti,Nb)O3 hull": (cg.find_hull, oxide, {}),
        "Ag-Pd hull, to 0.8 meV": (cg.find_hull, alloy, {"tolerance": 8e-4}),
        "Ag-Pd, one cell of 42 sites": (cg.find_ground_state, alloy, cell),
    }
    row("search", "one worker", "two", "ratio")
    for name, (function, model, question) in searches.items():
        runs = [solved(function, model, workers=n, time_limit=600, **question) for n in (1, 2)]
        assert all(result.proven for result, _ in runs)
        row(name, *(f"{seconds:.1f}" for _, seconds in runs), f"{runs[0][1] / runs[1][1]:.2f}")


def memory(options):
    """Resident memory through 20 minutes on Ag-Pd."""
    model, samples, done = cg.load(fit_path("Ag-Pd")), [], threading.Event()

    def watch():
        while not done.wait(1):
            with open("/proc/self/statm") as file:
                samples.append(int(file.read().split()[1]) * resource.getpagesize() / 2**30)

    threading.Thread(target=watch).start()
    try:
        hull = cg.find_hull(model, time_limit=1200, progress=False)
    finally:
        done.set()
    minutes = [samples[start : start + 120] for start in range(0, len(samples) - 60, 120)]
    row("minute", *range(2, 2 * len(minutes) + 1, 2))
    row("least GB", *(f"{min(span):.2f}" for span in minutes))
    row("most GB", *(f"{max(span):.2f}" for span in minutes))
    row(status(hull), f"verified: {cg.verify(hull)}")
