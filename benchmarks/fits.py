"""Real fits and hard cases, each in a process of its own so that its peak memory shows."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction

import ce_groundstate as cg

from . import models
from .common import FITS, HARD_FITS, fit_path, gigabytes, row, solved, status, timed, warm_up


def _hull(name, time_limit):
    own = {"Na_xNiO2": lambda: "example:naxnio2", "Cu-Ag-Au": models.copper_silver_gold}
    model = cg.load(own[name]() if name in own else fit_path(name))
    warm_up()
    hull, seconds = timed(cg.find_hull, model, time_limit=time_limit, progress=False)
    peak = gigabytes("VmHWM")
    at_a_minute = next((gap for t, _, _, gap in reversed(hull.history) if t < 60), hull.gap)
    with tempfile.TemporaryDirectory() as folder:
        (saved, *_), writing = timed(hull.write, folder)
        verify = [sys.executable, "-m", "ce_groundstate", "verify", folder]
        _, verifying = timed(subprocess.run, verify, check=True, stdout=subprocess.DEVNULL)
        figures = seconds, writing, verifying, saved.stat().st_size / 1e6, peak
    gaps = status(hull), f"{1000 * at_a_minute:.3f}"
    return name, len(hull.states), *gaps, *(f"{figure:.1f}" for figure in figures)


def _hulls(names, options):
    row("fit", "states", "result", "meV at 60 s", "seconds", "to write", "to verify", "MB", "GB")
    for name in (name for name in names if name in (options.fits or names)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            try:
                row(*fresh.submit(_hull, name, options.time_limit).result())
            except FileNotFoundError as missing:
                row(name, f"skipped: {missing}")


def hulls(options):
    """Whole hulls of real fits that take seconds."""
    _hulls(("Na_xNiO2", "Cu-Ag-Au", *FITS), options)


def hard_hulls(options):
    """Whole hulls of fits with long many-body clusters or many species."""
    _hulls(HARD_FITS, options)


def command_line(options):
    """The README's command on one core and on two, from start to exit, in its first two runs."""
    row("cores", "first run, s", "second run, s", "ratio", "GB")
    for count in (1, 2):
        cores = sorted(os.sched_getaffinity(0))[:count]
        with tempfile.TemporaryDirectory() as scratch:
            (first, peak), (second, _) = (_command(scratch, name, cores) for name in "ab")
        row(len(cores), *(f"{figure:.1f}" for figure in (first, second, first / second, peak)))


def _command(scratch, name, cores):
    """Its seconds and its peak GB, with numba's cache in the scratch folder."""
    command = [sys.executable, "-m", "ce_groundstate", "hull", "example:naxnio2"]
    process = subprocess.Popen(
        [*command, "-o", f"{scratch}/{name}"],
        env=os.environ | {"NUMBA_CACHE_DIR": scratch},
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )
    (_, _, usage), seconds = timed(os.wait4, process.pid, 0)
    assert cg.load_result(f"{scratch}/{name}").proven
    return seconds, usage.ru_maxrss / 2**20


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
    """One worker against two on one supercell, which is shared by subtree."""
    alloy = cg.load(fit_path("Ag-Pd"))
    cell = {"supercell": (2, 3, 7), "composition": {"Pd": 3 / 7}}
    runs = [solved(cg.find_ground_state, alloy, workers=n, **cell) for n in (1, 2)]
    assert all(result.proven for result, _ in runs)
    row("one worker", "two", "ratio")
    row(*(f"{seconds:.1f}" for _, seconds in runs), f"{runs[0][1] / runs[1][1]:.2f}")


def memory(options):
    """Resident memory through 20 minutes on Ag-Pd."""
    model, samples, done = cg.load(fit_path("Ag-Pd")), [], threading.Event()

    def watch():
        while not done.wait(1):
            samples.append(gigabytes("VmRSS"))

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
