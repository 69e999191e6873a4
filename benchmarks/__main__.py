"""Run the benchmarks and print their tables: python -m benchmarks [NAME ...]"""

import argparse

from . import (
    ensembles,
    ewald,
    fits,
    fitting,
    ordering,
    peers,
    random_models,
    release,
    spinel,
    study,
)
from .common import warm_up

PARTS = {
    part.__name__: part
    for part in (
        fits.command_line,
        fits.hulls,
        fits.hard_hulls,
        release.release,
        ewald.ewald,
        ordering.coulomb_cells,
        ordering.pymatgen_order,
        ordering.order_lists,
        ordering.order_sizes,
        spinel.spinel,
        study.study,
        study.emt,
        study.chgnet,
        ensembles.ensemble,
        ensembles.near,
        fitting.fit_errors,
        fitting.fit_time,
        fits.kagome,
        fits.ternary,
        random_models.figure2,
        random_models.pairs61,
        random_models.annealing,
        peers.enumeration,
        peers.fixed_cells,
        fits.workers,
        fits.time_limits,
        fits.memory,
    )
}


def main():
    listing = "\n".join(f"  {name:13} {part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="all of those below by default")
    parser.add_argument("--time-limit", type=float, default=300, help="for each of the hulls")
    parser.add_argument("--fits", nargs="+", help="only these of the hulls")
    parser.add_argument("--commit", default="7f5e06d", help="the release to compare with")
    options = parser.parse_args()
    if unknown := set(options.names) - set(PARTS):
        parser.error(f"there is no benchmark {min(unknown)!r}")
    warm_up()
    for name in options.names or PARTS:
        print(f"\n## {name}: {PARTS[name].__doc__}", flush=True)
        try:
            PARTS[name](options)
        except (FileNotFoundError, ImportError) as missing:
            print(f"skipped: {missing}")


if __name__ == "__main__":
    main()
