"""Version 1 of result.json stays readable, and files are written whole or not at all."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import ce_groundstate as cg
from ce_groundstate.results import encoding
from ce_groundstate.results import file as result_file
from tests.proof.samples import FOLDER, KINDS, edited, sample


@pytest.mark.parametrize("kind", KINDS)
def test_a_sample_loads_whole(kind):
    result = cg.load_result(FOLDER / f"{kind}.json")
    assert isinstance(result, cg.Hull if kind == "hull" else cg.GroundState)
    assert result.proven == (kind != "ewald")
    added = {"version": result_file.VERSION, "uncapped_states": [], "complete_up_to": 0}
    added["exhausted"] = False
    assert json.loads(encoding.dumps(result_file.encode(result))) == sample(kind) | added


def test_the_samples_verify_in_a_new_process():
    script = "import sys, ce_groundstate as cg; print(sum(map(cg.verify, sys.argv[1:])))"
    command = [sys.executable, "-c", script, *map(str, FOLDER.iterdir())]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    assert int(done.stdout) == len(KINDS)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("version",), result_file.VERSION + 1, "Upgrade"),
        (("format",), "other", "is not a result"),
        (("proven",), 1, "neither true nor false"),
        (("question", "tolerance"), 0, "tolerance"),
        (("question", "chemical_potentials"), None, "needs chemical potentials"),
        (("question", "supercell", 0, 1), 1, "Hermite"),
        (("question", "supercell"), [], "wrong length"),
        (("certificates", 0, "blocks", 0, "sites", 0, 0), 0.5, "other than integers"),
        (("states", 0, "occupation", 0), 2, "does not fit"),
        (("model", "terms", 0, 0), [[1, 0, 0, 0, 1]], "starting in cell"),
        (("model", "terms"), [[[], 1.0], [[], 2.0]], "repeated"),
    ],
)
def test_what_is_wrong_is_named(path, value, message):
    with pytest.raises(cg.InputError, match=message):
        result_file.decode(edited(sample("supercell_scan"), path, value), "result.json")


def test_digits_survive_the_round_trip():
    rows = np.arange(36).reshape(4, 9)
    assert (encoding.decode_digits(encoding.encode_digits(rows), 9) == rows).all()


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    encoding.write_atomically(path := tmp_path / "result.json", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(cg.InputError, match="No space left"):
        encoding.write_atomically(path, "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
