"""Find the hull of a fit, check its proof, and save the states, the table and the picture.

    python build_hull.py FIT FOLDER

FIT is a file or folder from icet, smol, ATAT or CASM, or example:naxnio2.
"""

import argparse

import ce_groundstate as cg

parser = argparse.ArgumentParser(description="Find, check and save the hull of a fit.")
parser.add_argument("fit", help="the fit's file or folder, or example:naxnio2")
parser.add_argument("folder", help="where to write the results")
arguments = parser.parse_args()

try:
    model = cg.load(arguments.fit)
    hull = cg.find_hull(model, time_limit=120)
    print(hull)
    cg.verify(hull)
    files = hull.write(arguments.folder)
except cg.InputError as error:
    parser.error(str(error))

print(f"Wrote {len(files)} files to {arguments.folder}")
