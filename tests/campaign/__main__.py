"""Run the campaign."""

import argparse
import itertools
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tests.campaign import examine, is_ionic


def _report(seed, time_limit, with_standalone):
    try:
        return examine(seed, time_limit, with_standalone)
    except Exception:
        print(f"seed {seed}:\n{traceback.format_exc(limit=-3)}", flush=True)
        return "fault", False


def main():
    parser = argparse.ArgumentParser(description="Random models against brute force.")
    parser.add_argument("--models", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float, default=0.3, help="seconds for each model")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--ionic", action="store_true", help="only the seeds of ionic models")
    parser.add_argument("--standalone", action="store_true", help="run that checker too")
    options = parser.parse_args()
    wanted = (
        seed for seed in itertools.count(options.first_seed) if is_ionic(seed) or not options.ionic
    )
    seeds = list(itertools.islice(wanted, options.models))
    report = partial(_report, time_limit=options.time_limit, with_standalone=options.standalone)
    with ProcessPoolExecutor(options.processes) as pool:
        tally = Counter(pool.map(report, seeds, chunksize=5))
    for kind in sorted({kind for kind, _ in tally}):
        proven = tally[kind, True]
        print(f"{kind:40} {proven + tally[kind, False]:5} models, {proven} proven")
    print(f"{tally['fault', False]} faults in {options.models} models")
    return int(tally["fault", False] > 0)


if __name__ == "__main__":
    sys.exit(main())
