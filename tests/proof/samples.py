"""The committed results, and ways to edit and verify them."""

import json
from pathlib import Path

import ce_groundstate as cg

FOLDER = Path(__file__).parents[1] / "samples" / "results_v1"
KINDS = (
    "hull", "ground_state", "mixture", "supercell_scan", "supercell_branch", "spectral", "ewald"
)  # fmt: skip


def sample(kind):
    return json.loads((FOLDER / f"{kind}.json").read_text())


def verify(data, folder, **options):
    (folder / "result.json").write_text(json.dumps(data))
    return cg.verify(folder, **options)


def edited(data, path, value):
    """A copy with the entry at a path of keys replaced."""
    if not path:
        return value
    copy = data.copy()
    copy[path[0]] = edited(data[path[0]], path[1:], value)
    return copy
